/* Dormand-Prince and the continuous adjoint, with a step size for each lane. _engines/dopri.py
 * states the method, and gives the constants. */

static const real NODE[6] = NODES, STAGE[6][6] = STAGES, ERROR[7] = ERRORS, QUARTIC[7] = DENSE;
#define EPSILON BY_PRECISION(0x1p-23, 0x1p-52)

/* An accepted step. With a from 0 to 1 and r = 1 - a, x = p0 + a (p1 + r (p2 + a (p3 + r p4))). */
struct piece {
    vec t, h, p[5][N];
};
#define PIECE ((int)(sizeof(struct piece) / sizeof(vec)))

static void copy_lane(struct piece *to, const struct piece *from, int lane) {
    for (int i = 0; i < PIECE; i++) ((vec *)to)[i][lane] = ((const vec *)from)[i][lane];
}

static int any(mask m) {
    word found = 0;
    for (int l = 0; l < LANES; l++) found |= m[l];
    return found != 0;
}

/* Entry i of the first `count` rates, weighted and added. */
INLINE vec combine(const real *weights, int count, vec rates[7][N], int i) {
    vec sum = splat(0);
    for (int k = 0; k < count; k++) sum += weights[k] * rates[k][i];
    return sum;
}

/* The largest error of a step from y to next, as a multiple of what is allowed. */
static vec error_ratio(real tolerance, const real *unit, vec h, const vec *y, const vec *next,
                       vec rates[7][N]) {
    vec ratio = splat(0), undefined = splat(0);
    for (int i = 0; i < N; i++) {
        const vec error = pbc_abs(h * combine(ERROR, 7, rates, i));
        ratio = pbc_max(ratio, error / (unit[i] + pbc_max(pbc_abs(y[i]), pbc_abs(next[i]))));
        undefined += 0 * error + 0 * next[i];
    }
    return CHOOSE(undefined == 0, ratio / tolerance, splat(INFINITY));
}

/* Step size control. A lane that fails stops going. */
struct control {
    vec h; /* the length to try next */
    mask going, failed, rejected;
    real shortest;
};

static struct control start_control(const struct job *job, mask going) {
    return (struct control){splat(job->horizon / job->steps), going, {0}, {0},
                            SHORTEST * EPSILON * job->horizon};
}

/* Returns the lanes that accept a step of length h, and chooses the next. */
static mask judge(struct control *control, vec h, vec ratio) {
    const mask least = (mask)(control->h <= control->shortest);
    const mask defined = (mask)(ratio < (real)INFINITY);
    const mask accepted = control->going & ((mask)(ratio <= 1) | (least & defined));
    const vec most = choose(control->rejected, splat(1), splat(MOST_FACTOR));
    const vec factor = (real)SAFETY * pbc_exp(pbc_log(ratio) * (real)-0.2);
    vec next = h * pbc_max(pbc_min(factor, most), splat(LEAST_FACTOR));
    /* A step that was cut short to meet an end says little about the next. */
    next = choose((mask)(h < control->h) & (mask)(factor > 1), pbc_max(next, control->h), next);
    control->h = pbc_max(next, splat(control->shortest));
    control->rejected = ~accepted;
    control->failed |= control->going & least & ~defined;
    control->going &= ~control->failed;
    return accepted;
}

/* Takes x to the horizon, or to NaN. Lane l of the first `taken[l]` pieces holds its steps. */
static void solve_state(const struct job *job, const vec *s, vec *x, struct piece *pieces,
                        int64_t *taken) {
    struct control control = start_control(job, ~(mask){0});
    vec t = splat(0), rates[7][N], next[N], tape[TAPE + 1];
    field(job->w, s, &t, x, rates[0], tape);
    for (int64_t n = 0; n < job->segment && any(control.going) && !job->stop; n++) {
        const mask last = (mask)(t + control.h >= (real)job->horizon);
        const vec end = choose(last, splat(job->horizon), t + control.h), h = end - t;
        _Pragma("GCC unroll 1") for (int k = 0; k < 6; k++) {
            const vec time = t + NODE[k] * h;
            for (int i = 0; i < N; i++) next[i] = x[i] + h * combine(STAGE[k], k + 1, rates, i);
            field(job->w, s, &time, next, rates[k + 1], tape);
        }
        const vec ratio = error_ratio(STATE_SHARE * job->tolerance, job->sizes, h, x, next, rates);
        const mask accepted = judge(&control, h, ratio);
        struct piece piece = {t, h};
        for (int i = 0; i < N; i++) {
            piece.p[0][i] = x[i];
            piece.p[1][i] = h * combine(STAGE[5], 6, rates, i);
            piece.p[2][i] = h * rates[0][i] - piece.p[1][i];
            piece.p[3][i] = piece.p[1][i] - h * rates[6][i] - piece.p[2][i];
            piece.p[4][i] = h * combine(QUARTIC, 7, rates, i);
            x[i] = choose(accepted, next[i], x[i]);
            rates[0][i] = choose(accepted, rates[6][i], rates[0][i]);
        }
        for (int l = 0; job->gradients && l < LANES; l++)
            if (accepted[l]) copy_lane(pieces + taken[l]++, &piece, l);
        t = choose(accepted, end, t);
        control.going &= ~(accepted & last);
    }
    for (int i = 0; i < N; i++) x[i] = choose(control.going | control.failed, splat(NAN), x[i]);
}

/* Two steps in a row. Where only one is left, the earlier has no length. */
struct pair {
    struct piece earlier, later;
};

static void take_pair(struct pair *pair, const struct piece *pieces, int64_t *taken, int lane) {
    copy_lane(&pair->later, pieces + --taken[lane], lane);
    if (taken[lane]) copy_lane(&pair->earlier, pieces + --taken[lane], lane);
    else pair->earlier.h[lane] = 0;
}

/* A point of the forward solution, with the field's activations there. */
struct point {
    vec t, x[N], tape[TAPE + 1];
};

static void visit(const struct job *job, const vec *s, const struct pair *pair, vec share,
                  struct point *at) {
    const vec offset = share * (pair->earlier.h + pair->later.h);
    const mask early = (mask)(offset < pair->earlier.h);
    struct piece in;
    for (int i = 0; i < PIECE; i++)
        ((vec *)&in)[i] = choose(early, ((vec *)&pair->earlier)[i], ((vec *)&pair->later)[i]);
    const vec a = choose(early, offset, offset - pair->earlier.h) / in.h, r = 1 - a;
    vec(*p)[N] = in.p, rate[N];
    at->t = in.t + a * in.h;
    for (int i = 0; i < N; i++)
        at->x[i] = p[0][i] + a * (p[1][i] + r * (p[2][i] + a * (p[3][i] + r * p[4][i])));
    field(job->w, s, &at->t, at->x, rate, at->tape);
}

/* Where each stage leaves its factors. The second and the seventh have no share in the integral,
 * and the seventh is the first of the next step. */
static const int SLOT[7] = {0, 5, 1, 2, 3, 4, 5};

/* Takes x_bar back to time 0, adds the integral to s_bar and w_bar, and returns who failed. */
static mask solve_adjoint(const struct job *job, const vec *s, mask going,
                          const struct piece *pieces, int64_t *taken, vec *x_bar, vec *s_bar,
                          vec *w_bar, vec *factors) {
    struct control control = start_control(job, going);
    struct pair pair = {0};
    struct point at;
    vec rates[7][N], next[N], share = splat(1); /* of the pair, that is still to go */
    vec *first = factors + 6 * FACTORS;
    real unit[N];
    for (int i = 0; i < N; i++) unit[i] = 1 / job->sizes[i];
    for (int l = 0; l < LANES; l++)
        if (going[l]) take_pair(&pair, pieces, taken, l);
    visit(job, s, &pair, share, &at);
    field_adjoint(job->w, s, &at.t, at.x, at.tape, x_bar, rates[0], first);

    for (int64_t n = 0; n < 2 * job->segment && any(control.going) && !job->stop; n++) {
        /* Two halves serve better than a full step and a scrap. */
        const vec length = pair.earlier.h + pair.later.h, left = share * length;
        const mask last = (mask)(control.h >= left);
        const vec h = choose(last, left, pbc_min(control.h, left / 2));
        const vec part = choose(last, share, h / length);
        _Pragma("GCC unroll 1") for (int k = 0; k < 6; k++) {
            if (k < 5) /* the last two stages are at one time */
                visit(job, s, &pair, share - NODE[k] * part, &at);
            for (int i = 0; i < N; i++) next[i] = x_bar[i] + h * combine(STAGE[k], k + 1, rates, i);
            field_adjoint(job->w, s, &at.t, at.x, at.tape, next, rates[k + 1],
                          factors + SLOT[k + 1] * FACTORS);
        }
        const vec ratio = error_ratio(job->tolerance, unit, h, x_bar, next, rates);
        const mask accepted = judge(&control, h, ratio);
        for (int k = 0; k < 6; k++) { /* weights the factors for the integral */
            if (k == 1) continue;
            vec *to = factors + SLOT[k] * FACTORS;
            const vec *from = k ? to : first, weight = h * STAGE[5][k];
            for (int i = 0; i < FACTORS; i++)
                to[i] = choose(accepted, i < LINEAR ? weight * from[i] : from[i], splat(0));
        }
        if (any(accepted)) field_weights(factors, s_bar, w_bar);
        for (int i = 0; i < FACTORS; i++)
            first[i] = choose(accepted, factors[SLOT[6] * FACTORS + i], first[i]);
        for (int i = 0; i < N; i++) {
            x_bar[i] = choose(accepted, next[i], x_bar[i]);
            rates[0][i] = choose(accepted, rates[6][i], rates[0][i]);
        }
        share = choose(accepted, choose(last, splat(1), share - part), share);
        for (int l = 0; l < LANES; l++) {
            if (!(accepted[l] && last[l])) continue;
            if (taken[l]) take_pair(&pair, pieces, taken, l);
            else control.going[l] = 0;
        }
    }
    return control.going | control.failed;
}

/* The vectors of scratch memory that a block needs. Only the pieces that are used are touched. */
static int64_t block_scratch(const struct job *job) { return 7 * FACTORS + job->segment * PIECE; }

static void run_block(struct job *job, int64_t first, vec *w_bar, vec *scratch) {
    const int64_t count = job->count - first;
    struct piece *pieces = (struct piece *)(scratch + 7 * FACTORS);
    int64_t taken[LANES] = {0};
    vec x[N], x_bar[N], c[CONTEXT + 1], s[SETUP + 1], s_bar[SETUP + 1], costs[3], seed;
    load_rows(x, job->starts + first * (N - 1), N - 1, count);
    load_rows(c, job->context + first * CONTEXT, CONTEXT, count);
    x[N - 1] = splat(0);
    setup(job->w, c, s);
    solve_state(job, s, x, pieces, taken);
    for (int l = 0; l < LANES; l++) seed[l] = l < count;
    finish(job->w, c, x, &seed, costs, x_bar, w_bar);
    if (job->gradients) {
        const mask going = (mask)(seed != 0) & (mask)(x[0] == x[0]);
        memset(s_bar, 0, sizeof s_bar);
        const mask lost = solve_adjoint(job, s, going, pieces, taken, x_bar, s_bar, w_bar, scratch);
        setup_adjoint(job->w, c, s_bar, w_bar);
        costs[0] = choose(lost, splat(NAN), costs[0]);
    }
    store_rows(job->costs + first * 3, costs, 3, count);
}
