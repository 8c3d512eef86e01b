/* Branch and bound on H_d' = s · f, in the shell inner ≤ |z|² ≤ outer.

   The tape's inputs are z and then the set points. Its outputs are s and then f.

   Theorem. On a cell with the centre c and the radii r, let s_i = a_i + S_i d and f_i = b_i + J_i d
   up to their rests, where d is the distance from c. Then s · f is at most

       a · b + (aᵀJ + bᵀS) d + dᵀ SᵀJ d + the terms with a rest.

   Only the symmetric part Q of SᵀJ counts, so what merely turns the state cancels. Since
   2 |d_j d_k| ≤ d_j² r_k/r_j + d_k² r_j/r_k, the bound falls apart into one parabola for each side.
   In the shell, adding μ (|z|² − inner) for μ ≥ 0, or μ (|z|² − outer) for μ ≤ 0, cannot lower it.

   Where H_d rises, or a cell cannot be cleared, `outer` is lowered to leave that place out. If the
   outcome is CLEARED, H_d' < 0 on the part of the box that is in the shell as it is then. */

enum { CLEARED, HURRIED, EXHAUSTED };

#define MEASURE_AFTER 6  /* halvings, what halving each side would gain */
#define CLOCK_EVERY 256  /* cells */
#define LEAST_GAIN 0.02  /* of the best: a side that is far longer is halved in the end */
#define NARROWEST 1e-7   /* of a side, as a share of what it was at first */
#define NARROWEST_UNDEFINED 1e-4

typedef struct {
    const Tape *tape;
    int states;
    double inner, outer, seconds;
    double retreat;     /* `outer` is lowered to this share of an obstacle's |z|² */
    const double *unit; /* the first radius of each side */
    double *point;      /* the last obstacle */
    double cells;
} Shell;

typedef struct {
    Shell *shell;
    Machine machine;
    Zonotope box;
    double *S, *J, deadline;
} Sweeper;

/* H_d' ≤ value + Σ (slope_j t_j + bend_j t_j²) + rest, for some t in the unit cube. `doubt` is the
   part that a smaller cell would save. */
typedef struct {
    double value, rest, doubt, size;
    Vector slope, bend;
} Parabolas;

/* Returns whether H_d' is defined on the whole cell. */
static int expand_rate(Sweeper *w, const double *centre, const double *radius, Parabolas *p) {
    Machine *m = &w->machine;
    const int n = w->shell->states, sides = w->box.n;
    EACH(j, sides) w->box.centre[j] = centre[j], ROW(&w->box, j)[j] = radius[j];
    if (!run(m, &w->box)) return 0;
    Vector a, b, column;
    p->value = p->rest = p->size = 0;
    EACH(i, n) {
        const Form *s = output(m, i), *f = output(m, n + i);
        double loose = s->error;
        EACH(k, m->symbols) loose += fabs(noise_of(m, s, k));
        EACH(j, sides) {
            w->S[j * n + i] = s->used ? s->c[j] * radius[j] : 0;
            w->J[j * n + i] = f->used ? f->c[j] * radius[j] : 0;
        }
        double reach = fabs(a[i] = s->value);
        EACH(j, sides) reach += fabs(w->S[j * n + i]);
        p->value += a[i] * (b[i] = f->value);
        p->rest += reach * f->error + loose * most(-f->low, f->high);
        p->size += s->size * f->size;
    }
    EACH(k, m->symbols) {
        EACH(i, n) column[i] = noise_of(m, output(m, n + i), k);
        p->rest += fabs(dot(a, column, n));
        EACH(j, sides) p->rest += fabs(dot(w->S + j * n, column, n));
    }
    p->doubt = p->rest;
    EACH(j, sides) {
        const double *S = w->S + j * n, *J = w->J + j * n;
        p->slope[j] = dot(a, J, n) + dot(b, S, n), p->bend[j] = dot(S, J, n);
        EACH(k, j) {
            const double cross = fabs(dot(S, w->J + k * n, n) + dot(J, w->S + k * n, n)) / 2;
            p->bend[j] += cross, p->bend[k] += cross, p->doubt += cross;
        }
    }
    return 1;
}

/* Bounds H_d' + μ (|z|² − edge) from above. */
static double highest(const Sweeper *w, const Parabolas *p, const double *centre,
                      const double *radius, double mu, double edge) {
    double bound = p->value + p->rest - mu * edge, size = p->size + p->rest + fabs(mu) * edge;
    EACH(j, w->box.n) {
        const double c = centre[j], r = radius[j], weight = j < w->shell->states ? mu : 0;
        const double slope = fabs(p->slope[j] + 2 * weight * c * r);
        const double bend = p->bend[j] + weight * r * r;
        bound += weight * c * c + (slope < -2 * bend ? slope / (-4 * bend) * slope : slope + bend);
        size += fabs(weight) * (fabs(c) + r) * (fabs(c) + r);
    }
    return bound + 4 * ROUND * size + TINY;
}

static int falls(const Sweeper *w, const Parabolas *p, const double *centre, const double *radius) {
    if (highest(w, p, centre, radius, 0, 0) < 0) return 1;
    double along = 0, square = 0; /* for the μ that leaves the least slope */
    EACH(j, w->shell->states) {
        const double outward = 2 * centre[j] * radius[j];
        along += outward * p->slope[j], square += outward * outward;
    }
    const double mu = -along / square;
    return highest(w, p, centre, radius, mu, mu > 0 ? w->shell->inner : w->shell->outer) < 0;
}

static void measure_gains(Sweeper *w, const double *centre, double *radius, double doubt, double *gains) {
    Parabolas trial;
    EACH(j, w->box.n) {
        radius[j] /= 2;
        gains[j] = expand_rate(w, centre, radius, &trial) ? most(doubt - trial.doubt, 0) : 0;
        radius[j] *= 2;
    }
}

/* Returns −1 if the cell is too narrow to be halved. */
static int side_to_halve(const Sweeper *w, const double *radius, const double *gains,
                         double narrowest) {
    const int sides = w->box.n;
    Vector widths;
    EACH(j, sides) widths[j] = radius[j] / w->shell->unit[j];
    const double best = largest(gains, sides), widest = largest(widths, sides);
    int side = -1;
    double top = 0;
    EACH(j, sides) {
        const double gain = best > 0 && best < LARGEST ? gains[j] / best : 0;
        const double score = gain + LEAST_GAIN * widths[j] / widest;
        if (widths[j] > narrowest && score > top) top = score, side = j;
    }
    return side;
}

static void retreat(Sweeper *w, const double *centre, double square) {
    memcpy(w->shell->point, centre, w->box.n * sizeof(double));
    w->shell->outer = least(w->shell->outer, w->shell->retreat * square);
}

/* The gains were measured `age` halvings ago. */
static int sweep(Sweeper *w, const double *low, const double *high, const double *known, int age) {
    Shell *shell = w->shell;
    const int sides = w->box.n;
    Vector centre, radius, gains, top, bottom;
    double nearest = 0, farthest = 0;
    EACH(j, shell->states) {
        const double near = most(most(low[j], -high[j]), 0), far = most(-low[j], high[j]);
        nearest += near * near, farthest += far * far;
    }
    if (most(down(nearest), shell->inner) > shell->outer || up(farthest) < shell->inner)
        return CLEARED;
    EACH(j, sides) {
        centre[j] = low[j] / 2 + high[j] / 2;
        radius[j] = up(most(high[j] - centre[j], centre[j] - low[j]));
    }
    if (fmod(shell->cells++, CLOCK_EVERY) == 0 && now() > w->deadline) return HURRIED;
    Parabolas p;
    const int defined = expand_rate(w, centre, radius, &p);
    if (defined && falls(w, &p, centre, radius)) return CLEARED;
    const double square = dot(centre, centre, shell->states);
    if (defined && p.value > p.rest && shell->inner < square && square < shell->outer)
        retreat(w, centre, square);

    if (!defined) memset(gains, 0, sizeof gains), age = MEASURE_AFTER;
    else if (age >= MEASURE_AFTER) measure_gains(w, centre, radius, p.doubt, gains), age = 0;
    else memcpy(gains, known, sides * sizeof(double));
    const int side = side_to_halve(w, radius, gains, defined ? NARROWEST : NARROWEST_UNDEFINED);
    if (side < 0) return retreat(w, centre, down(nearest)), CLEARED;
    gains[side] /= 2;
    memcpy(top, high, sides * sizeof(double)), memcpy(bottom, low, sides * sizeof(double));
    top[side] = bottom[side] = centre[side];
    const int upper = defined && p.slope[side] > 0; /* first, since it is nearer to any obstacle */
    const int outcome = sweep(w, upper ? bottom : low, upper ? high : top, gains, age + 1);
    return outcome ? outcome : sweep(w, upper ? low : bottom, upper ? top : high, gains, age + 1);
}

int pbc_sweep(Shell *shell, const double *low, const double *high) {
    const int sides = shell->tape->inputs;
    Pool pool = {0};
    Sweeper w = {shell, machine_for(shell->tape, sides, &pool), zonotope_for(sides, sides, &pool),
                 take(&pool, sides * shell->states), take(&pool, sides * shell->states),
                 now() + shell->seconds};
    w.box.count = sides;
    const int outcome = pool.failed ? EXHAUSTED : sweep(&w, low, high, NULL, MEASURE_AFTER);
    release(&pool);
    return outcome;
}
