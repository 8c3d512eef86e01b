/* Rolls a block out and back, by the `advance` and `retreat` of the method above.
 *
 * The state has N entries; the last is the integral of the running cost. The tape holds one segment
 * of steps, and only the state at the start of each segment is kept, so earlier segments are run
 * again on the way back. */

/* The vectors of scratch memory that a block needs. */
static int64_t block_scratch(const struct job *job) {
    return ROOM + (job->steps / job->segment + 1) * N + job->segment * STEP_TAPE;
}

static void run_block(struct job *job, int64_t first, vec *w_bar, vec *scratch) {
    const real *w = job->w;
    const int64_t count = job->count - first, steps = job->steps, segment = job->segment;
    vec start[N], x[N], x_bar[N], c[CONTEXT + 1], s[SETUP + 1], s_bar[SETUP + 1], costs[3], seed;
    vec *checkpoints = scratch + ROOM, *tape = checkpoints + (steps / segment + 1) * N;
    const struct motion m = {w, s, start, scratch, steps, job->horizon};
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
