/* RK4 and its exact discrete adjoint, around the functions that are generated above.
 *
 * The state has N entries; the last is the integral of the running cost. Going forwards, each
 * stage leaves its state and its activations on a tape. The tape holds one segment of steps, and
 * only the state at the start of each segment is kept, so earlier segments are run again on the
 * way back. */

#ifdef _WIN32
__declspec(dllimport) int SwitchToThread(void);
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

#define STAGE (N + TAPE)
static const real NODE[4] = {0, 0.5, 0.5, 1}, SHARE[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

static void advance(const real *w, const vec *s, int64_t step, real h, vec *x, vec *tape) {
    vec rate[N], sum[N];
    for (int i = 0; i < N; i++) rate[i] = sum[i] = splat(0);
    _Pragma("GCC unroll 1") for (int k = 0; k < 4; k++, tape += STAGE) {
        vec t = splat((step + NODE[k]) * h);
        for (int i = 0; i < N; i++) tape[i] = x[i] + NODE[k] * h * rate[i];
        field(w, s, &t, tape, rate, tape + N);
        for (int i = 0; i < N; i++) sum[i] += SHARE[k] * rate[i];
    }
    for (int i = 0; i < N; i++) x[i] += h * sum[i];
}

static void retreat(const real *w, const vec *s, int64_t step, real h, const vec *tape,
                    vec *x_bar, vec *s_bar, vec *w_bar) {
    vec rate_bar[N], stage_bar[N], sum[N], factors[4 * FACTORS + 1];
    for (int i = 0; i < N; i++) stage_bar[i] = sum[i] = splat(0);
    _Pragma("GCC unroll 1") for (int k = 3; k >= 0; k--) {
        vec t = splat((step + NODE[k]) * h);
        const vec *stage = tape + k * STAGE;
        real next = k < 3 ? NODE[k + 1] : 0;
        for (int i = 0; i < N; i++) rate_bar[i] = h * (SHARE[k] * x_bar[i] + next * stage_bar[i]);
        field_adjoint(w, s, &t, stage, stage + N, rate_bar, stage_bar, s_bar, w_bar,
                      factors + k * FACTORS);
        for (int i = 0; i < N; i++) sum[i] += stage_bar[i];
    }
    field_matrices(factors, w_bar);
    for (int i = 0; i < N; i++) x_bar[i] += sum[i];
}

struct job {
    const real *w, *starts, *context;
    real *costs;     /* per trajectory: loss, terminal cost, running cost */
    real *gradients; /* per chunk: the sum over its trajectories; NULL for costs alone */
    int64_t count, chunk, steps, segment;
    double horizon;
    int64_t next;    /* the first chunk that no thread has taken */
    int64_t done;    /* the number of finished chunks */
    volatile int64_t stop;
};

static void run_block(struct job *job, int64_t first, vec *w_bar, vec *checkpoints, vec *tape) {
    const real *w = job->w, h = job->horizon / job->steps;
    const int64_t count = job->count - first, steps = job->steps, segment = job->segment;
    vec x[N], x_bar[N], c[CONTEXT + 1], s[SETUP + 1], s_bar[SETUP + 1], costs[3], seed;
    load_rows(x, job->starts + first * (N - 1), N - 1, count);
    load_rows(c, job->context + first * CONTEXT, CONTEXT, count);
    x[N - 1] = splat(0);
    setup(w, c, s);
    for (int64_t step = 0; step < steps && !job->stop; step++) {
        if (step % segment == 0) memcpy(checkpoints + step / segment * N, x, sizeof x);
        advance(w, s, step, h, x, tape + (job->gradients ? step % segment * 4 * STAGE : 0));
    }
    for (int l = 0; l < LANES; l++) seed[l] = l < count;
    finish(w, c, x, &seed, costs, x_bar, w_bar);
    store_rows(job->costs + first * 3, costs, 3, count);
    if (!job->gradients) return;

    memset(s_bar, 0, sizeof s_bar);
    for (int64_t end = steps; end > 0 && !job->stop;) {
        int64_t begin = (end - 1) / segment * segment;
        if (end < steps) {
            memcpy(x, checkpoints + begin / segment * N, sizeof x);
            for (int64_t step = begin; step < end; step++)
                advance(w, s, step, h, x, tape + (step - begin) * 4 * STAGE);
        }
        for (; end > begin; end--)
            retreat(w, s, end - 1, h, tape + (end - 1 - begin) * 4 * STAGE, x_bar, s_bar, w_bar);
    }
    setup_adjoint(w, c, s_bar, w_bar);
}

/* The bytes of scratch memory that one thread needs. */
int64_t pbc_scratch(const struct job *job) {
    int64_t checkpoints = (job->steps / job->segment + 1) * N;
    return (WEIGHTS + checkpoints + job->segment * 4 * STAGE + 1) * BYTES;
}

/* Every thread calls this with the same job, and takes chunks until none are left. It returns once
 * `chunks` are finished: waking a sleeping thread would take longer than a small job does. */
void pbc_rollout(struct job *job, char *scratch, int64_t chunks) {
    vec *w_bar = (vec *)(scratch + BYTES - (uintptr_t)scratch % BYTES);
    vec *checkpoints = w_bar + WEIGHTS, *tape = checkpoints + (job->steps / job->segment + 1) * N;
#ifdef __SSE2__ /* adjoints of a damped loop decay into denormals, which are slow: flush them */
    unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
    while (!job->stop) {
        int64_t chunk = __atomic_fetch_add(&job->next, 1, __ATOMIC_RELAXED);
        int64_t first = chunk * job->chunk;
        if (first >= job->count) break;
        memset(w_bar, 0, WEIGHTS * sizeof(vec));
        for (int64_t i = first; i < first + job->chunk && i < job->count; i += LANES)
            run_block(job, i, w_bar, checkpoints, tape);
        for (int i = 0; job->gradients && i < WEIGHTS; i++) {
            real sum = 0;
            for (int l = 0; l < LANES; l++) sum += w_bar[i][l];
            job->gradients[chunk * WEIGHTS + i] = sum;
        }
        __atomic_fetch_add(&job->done, 1, __ATOMIC_RELEASE);
    }
    while (__atomic_load_n(&job->done, __ATOMIC_ACQUIRE) < chunks && !job->stop) sched_yield();
#ifdef __SSE2__
    __builtin_ia32_ldmxcsr(mode);
#endif
}
