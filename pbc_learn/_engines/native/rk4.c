/* One step of RK4, and its exact discrete adjoint. Each stage leaves its state and its activations
 * on the tape. */

#define STAGE (N + TAPE)
#define STEP_TAPE (4 * STAGE)
#define ROOM 0
static const real NODE[4] = {0, 0.5, 0.5, 1}, SHARE[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

static void advance(const struct motion *m, int64_t step, vec *x, vec *tape) {
    const real h = m->horizon / m->steps;
    vec rate[N], sum[N];
    for (int i = 0; i < N; i++) rate[i] = sum[i] = splat(0);
    _Pragma("GCC unroll 1") for (int k = 0; k < 4; k++, tape += STAGE) {
        vec t = splat((step + NODE[k]) * h);
        for (int i = 0; i < N; i++) tape[i] = x[i] + NODE[k] * h * rate[i];
        field(m->w, m->s, &t, tape, rate, tape + N);
        for (int i = 0; i < N; i++) sum[i] += SHARE[k] * rate[i];
    }
    for (int i = 0; i < N; i++) x[i] += h * sum[i];
}

static void retreat(const struct motion *m, int64_t step, const vec *tape, vec *x_bar, vec *s_bar,
                    vec *w_bar) {
    const real h = m->horizon / m->steps;
    vec rate_bar[N], stage_bar[N], sum[N], factors[4 * FACTORS + 1];
    for (int i = 0; i < N; i++) stage_bar[i] = sum[i] = splat(0);
    _Pragma("GCC unroll 1") for (int k = 3; k >= 0; k--) {
        vec t = splat((step + NODE[k]) * h);
        const vec *stage = tape + k * STAGE;
        real next = k < 3 ? NODE[k + 1] : 0;
        for (int i = 0; i < N; i++) rate_bar[i] = h * (SHARE[k] * x_bar[i] + next * stage_bar[i]);
        field_adjoint(m->w, m->s, &t, stage, stage + N, rate_bar, stage_bar, s_bar, w_bar,
                      factors + k * FACTORS);
        for (int i = 0; i < N; i++) sum[i] += stage_bar[i];
    }
    field_matrices(factors, w_bar);
    for (int i = 0; i < N; i++) x_bar[i] += sum[i];
}
