/* Rolls a batch out and back, by the `advance` and `retreat` of the method above.
 *
 * The state has N entries; the last is the integral of the running cost. The tape holds one segment
 * of steps, and only the state at the start of each segment is kept, so earlier segments are run
 * again on the way back. */

#ifdef _WIN32
__declspec(dllimport) int SwitchToThread(void);
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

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
    const real *w = job->w;
    const int64_t count = job->count - first, steps = job->steps, segment = job->segment;
    vec start[N], x[N], x_bar[N], c[CONTEXT + 1], s[SETUP + 1], s_bar[SETUP + 1], costs[3], seed;
    const struct motion m = {w, s, start, w_bar + WEIGHTS, steps, job->horizon};
    load_rows(start, job->starts + first * (N - 1), N - 1, count);
    load_rows(c, job->context + first * CONTEXT, CONTEXT, count);
    start[N - 1] = splat(0);
    memcpy(x, start, sizeof x);
    setup(w, c, s);
    for (int64_t step = 0; step < steps && !job->stop; step++) {
        if (step % segment == 0) memcpy(checkpoints + step / segment * N, x, sizeof x);
        advance(&m, step, x, tape + (job->gradients ? step % segment * STEP_TAPE : 0));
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
                advance(&m, step, x, tape + (step - begin) * STEP_TAPE);
        }
        for (; end > begin; end--)
            retreat(&m, end - 1, tape + (end - 1 - begin) * STEP_TAPE, x_bar, s_bar, w_bar);
    }
    setup_adjoint(w, c, s_bar, w_bar);
}

/* The bytes of scratch memory that one thread needs. */
int64_t pbc_scratch(const struct job *job) {
    int64_t checkpoints = (job->steps / job->segment + 1) * N;
    return (2 * WEIGHTS + checkpoints + job->segment * STEP_TAPE + 1) * BYTES;
}

/* Every thread calls this with the same job, and takes chunks until none are left. It returns once
 * `chunks` are finished: waking a sleeping thread would take longer than a small job does. */
void pbc_rollout(struct job *job, char *scratch, int64_t chunks) {
    vec *w_bar = (vec *)(scratch + BYTES - (uintptr_t)scratch % BYTES);
    vec *checkpoints = w_bar + 2 * WEIGHTS;
    vec *tape = checkpoints + (job->steps / job->segment + 1) * N;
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
