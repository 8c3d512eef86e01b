/* Shares a batch out among threads, each of which calls the `run_block` above. */

#ifdef _WIN32
__declspec(dllimport) int SwitchToThread(void);
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

/* The bytes of scratch memory that one thread needs. */
int64_t pbc_scratch(const struct job *job) { return (WEIGHTS + block_scratch(job) + 1) * BYTES; }

/* Every thread calls this with the same job, and takes chunks until none are left. It returns once
 * `chunks` are finished: waking a sleeping thread would take longer than a small job does. */
void pbc_rollout(struct job *job, char *scratch, int64_t chunks) {
    vec *w_bar = (vec *)(scratch + BYTES - (uintptr_t)scratch % BYTES);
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
            run_block(job, i, w_bar, w_bar + WEIGHTS);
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
