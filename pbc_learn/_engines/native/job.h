/* One call of the engine, which all threads share. */
struct job {
    const real *w, *starts, *context;
    real *costs;     /* per trajectory: loss, terminal cost, running cost */
    real *gradients; /* per chunk: the sum over its trajectories; NULL for costs alone */
    int64_t count, chunk, steps;
    int64_t segment; /* the steps that the scratch memory holds */
    double horizon, tolerance;
    const real *sizes; /* of the states, to which the tolerance is relative */
    int64_t next;    /* the first chunk that no thread has taken */
    int64_t done;    /* the number of finished chunks */
    volatile int64_t stop;
};
