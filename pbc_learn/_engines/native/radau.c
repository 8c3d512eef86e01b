/* One step of Radau IIA with two stages, and its exact discrete adjoint. _engines/radau.py states
 * the method and Newton's iteration, and gives the constants. The tape holds the two stages. */

#define BOTH (2 * N)
#define STEP_TAPE BOTH
#define ROOM (WEIGHTS + BOTH * (BOTH + 1)) /* adjoints of the weights that nothing reads; a System */
static const real NODE[2] = {1. / 3, 1}, SHARE[2][2] = {{5. / 12, -1. / 12}, {3. / 4, 1. / 4}};

typedef vec (*System)[BOTH + 1]; /* a matrix, with a right-hand side as its last column */

struct stages {
    real h;
    vec t[2], rate[2][N], tape[2][TAPE + 1];
};

static double time_at(const struct motion *m, int64_t step) {
    const double share = (double)step / m->steps;
    return m->horizon * share * share * (2 - share);
}

/* Evaluates both stages at y, and writes the derivative of their equations, or its transpose. */
static void linearise(const struct motion *m, int64_t step, const vec *y, struct stages *at,
                      System system, int transposed) {
    const double start = time_at(m, step);
    vec seed[N], row[N], s_bar[SETUP + 1], factors[FACTORS + 1];
    memset(seed, 0, sizeof seed), memset(s_bar, 0, sizeof s_bar);
    at->h = time_at(m, step + 1) - start;
    for (int k = 0; k < 2; k++) {
        at->t[k] = splat(start + NODE[k] * at->h);
        field(m->w, m->s, at->t + k, y + k * N, at->rate[k], at->tape[k]);
        for (int i = 0; i < N; i++) {
            seed[i] = splat(1);
            field_adjoint(m->w, m->s, at->t + k, y + k * N, at->tape[k], seed, row, s_bar,
                          m->room, factors);
            seed[i] = splat(0);
            for (int r = i; r < BOTH; r += N)
                for (int j = 0, c = k * N; j < N; j++, c++)
                    system[transposed ? c : r][transposed ? r : c] =
                        (real)(r == c) - at->h * SHARE[r / N][k] * row[j];
        }
    }
}

/* Gauss's elimination. Each lane swaps rows for a larger pivot on its own. */
static void solve(System a, vec *solution) {
    for (int c = 0; c < BOTH; c++)
        for (int r = c + 1; r < BOTH; r++) {
            const mask swap = (mask)(pbc_abs(a[r][c]) > pbc_abs(a[c][c]));
            const vec lesser = choose(swap, a[c][c], a[r][c]);
            const vec factor = CHOOSE(lesser == 0, lesser, lesser / choose(swap, a[r][c], a[c][c]));
            for (int j = c; j <= BOTH; j++) {
                const vec upper = choose(swap, a[r][j], a[c][j]);
                a[r][j] = choose(swap, a[c][j], a[r][j]) - factor * upper;
                a[c][j] = upper;
            }
        }
    for (int r = BOTH - 1; r >= 0; r--) {
        vec sum = a[r][BOTH];
        for (int j = r + 1; j < BOTH; j++) sum -= a[r][j] * solution[j];
        solution[r] = sum / a[r][r];
    }
}

/* The inner product of two changes of the stages. The running cost has no effect on them. */
static vec inner(const vec *a, const vec *b, const vec *per_size) {
    vec sum = splat(0);
    for (int i = 0; i < N - 1; i++)
        sum += (a[i] * per_size[i]) * (b[i] * per_size[i]) +
               (a[N + i] * per_size[i]) * (b[N + i] * per_size[i]);
    return sum;
}

static void advance(const struct motion *m, int64_t step, vec *x, vec *y) {
    struct stages at;
    const System system = (System)(m->room + WEIGHTS);
    vec change[BOTH], last[BOTH], per_size[N], largest = splat(0);
    vec radius = splat(INFINITY), length = splat(0), error = splat(0);
    mask done = {0};
    for (int i = 0; i < BOTH; i++) y[i] = x[i % N], last[i] = splat(0);
    for (int i = 0; i < N - 1; i++)
        largest += pbc_abs(x[i]) + pbc_abs(m->start[i]);
    for (int iteration = 0, open = 1; open && iteration < MOST_ITERATIONS; iteration++) {
        linearise(m, step, y, &at, system, 0);
        for (int r = 0; r < BOTH; r++)
            system[r][BOTH] = x[r % N] - y[r] + at.h * (SHARE[r / N][0] * at.rate[0][r % N] +
                                                        SHARE[r / N][1] * at.rate[1][r % N]);
        solve(system, change);
        for (int i = 0; !iteration && i < N; i++)
            per_size[i] = 1 / (pbc_abs(x[i]) + pbc_abs(change[i]) + pbc_abs(change[N + i]) +
                               (real)NEWTON_TOLERANCE * largest + (real)TINY);
        const vec wanted = pbc_sqrt(inner(change, change, per_size));
        const mask defined = (mask)(wanted < (real)INFINITY);
        const mask back = ~defined | (mask)(inner(change, last, per_size) < 0);
        radius = choose(back, length / 2, radius * (real)GROWTH);
        length = choose(defined, pbc_min(wanted, radius), radius);
        const vec share = CHOOSE(wanted > radius, radius / wanted, splat(1));
        for (int i = 0; i < BOTH; i++) {
            last[i] = choose(defined, share * change[i], last[i] / 2);
            y[i] += choose(done, splat(0), choose(defined, last[i], -last[i]));
        }
        error = choose(done, error, wanted);
        done |= (mask)(length <= (real)NEWTON_TOLERANCE);
        open = 0;
        for (int l = 0; l < LANES; l++) open |= !done[l];
    }
    for (int i = 0; i < N; i++) x[i] = CHOOSE(error <= (real)WORST_ERROR, y[N + i], splat(NAN));
}

static void retreat(const struct motion *m, int64_t step, const vec *y, vec *x_bar, vec *s_bar,
                    vec *w_bar) {
    struct stages at;
    const System system = (System)(m->room + WEIGHTS);
    vec bar[BOTH], rate_bar[N], unused[N], factors[2 * FACTORS + 1];
    linearise(m, step, y, &at, system, 1);
    for (int i = 0; i < N; i++) system[i][BOTH] = splat(0), system[N + i][BOTH] = x_bar[i];
    solve(system, bar);
    for (int k = 0; k < 2; k++) {
        for (int i = 0; i < N; i++)
            rate_bar[i] = at.h * (SHARE[0][k] * bar[i] + SHARE[1][k] * bar[N + i]);
        field_adjoint(m->w, m->s, at.t + k, y + k * N, at.tape[k], rate_bar, unused, s_bar, w_bar,
                      factors + k * FACTORS);
    }
    field_matrices(factors, w_bar);
    for (int i = 0; i < N; i++) x_bar[i] = bar[i] + bar[N + i];
}
