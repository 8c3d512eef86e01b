/* The explicit steps of solver.py, for a compiled field. A block of trajectories advances together,
 * and one that ends makes room for the next. One that is not easy is left as NaN. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define BLOCK 32

struct job {
    void (*field)(const double *w, const double *inputs, double *outputs, int64_t count);
    const double *w, *starts, *context, *times, *sizes;
    const double *nodes, *stages, *errors; /* the tableau: 7, 7 by 7, and 7 numbers */
    double *states;                        /* times by count by n */
    int64_t count, n, contexts, moments, most_steps;
    double tolerance, first_step, escape;
    int64_t next; /* the first trajectory that no thread has taken */
    volatile int64_t stop;
};

struct motion {
    int64_t row, goal, attempts;
    double t, h, step;
};

/* Judges the step to `next`, and returns whether the trajectory goes on. Rates lie `apart`. */
static int judge(const struct job *job, struct motion *m, double *x, const double *next,
                 double *rates, int64_t apart) {
    const int64_t n = job->n;
    double ratio = 0;
    for (int i = 0; i < n; i++) {
        double error = 0;
        for (int k = 0; k < 7; k++) error += job->errors[k] * rates[k * apart + i];
        error = fabs(m->step * error) / (job->sizes[i] + fabs(next[i])) / job->tolerance;
        if (!(error <= ratio) && !isnan(ratio)) ratio = error;
    }
    const double proposal = m->step * fmin(fmax(0.9 * pow(ratio, -0.2), 0.2), 5);
    const int arrived = ratio <= 1 && m->h >= job->times[m->goal] - m->t;
    m->h = arrived ? fmax(m->h, proposal) : proposal;
    if (ratio <= 1) {
        m->t = arrived ? job->times[m->goal] : m->t + m->step;
        for (int i = 0; i < n; i++) {
            x[i] = next[i], rates[i] = rates[6 * apart + i];
            if (fabs(x[i]) > job->escape * job->sizes[i]) return 0;
        }
    }
    if (arrived) memcpy(job->states + (m->goal++ * job->count + m->row) * n, x, n * sizeof *x);
    return m->goal < job->moments && ++m->attempts < job->most_steps;
}

/* Every thread calls this with the same job. */
void pbc_solve(struct job *job) {
    const int64_t n = job->n, width = 1 + n + job->contexts, apart = BLOCK * n;
    double x[BLOCK][n], rates[7][BLOCK][n], in[BLOCK][width];
    struct motion m[BLOCK];
    for (int live = 0; !job->stop;) {
        const int old = live;
        while (live < BLOCK) {
            const int64_t row = __atomic_fetch_add(&job->next, 1, __ATOMIC_RELAXED);
            if (row >= job->count) break;
            m[live] = (struct motion){row, 1, 0, job->times[0], job->first_step, 0};
            in[live][0] = job->times[0];
            for (int i = 0; i < n; i++) in[live][1 + i] = x[live][i] = job->starts[row * n + i];
            memcpy(in[live++] + 1 + n, job->context + row * job->contexts, job->contexts * sizeof **x);
        }
        if (!live) return;
        if (live > old) job->field(job->w, in[old], rates[0][old], live - old);

        for (int r = 0; r < live; r++) m[r].step = fmin(m[r].h, job->times[m[r].goal] - m[r].t);
        for (int k = 1; k < 7; k++) {
            for (int r = 0; r < live; r++) {
                in[r][0] = m[r].t + job->nodes[k] * m[r].step;
                for (int i = 0; i < n; i++) {
                    double sum = 0;
                    for (int j = 0; j < k; j++) sum += job->stages[7 * k + j] * rates[j][r][i];
                    in[r][1 + i] = x[r][i] + m[r].step * sum;
                }
            }
            job->field(job->w, in[0], rates[k][0], live);
        }
        for (int r = live - 1; r >= 0; r--)
            if (!judge(job, m + r, x[r], in[r] + 1, rates[0][r], apart) && r < --live) {
                m[r] = m[live];
                memcpy(x[r], x[live], sizeof *x), memcpy(in[r], in[live], sizeof *in);
                memcpy(rates[0][r], rates[0][live], sizeof *x);
            }
    }
}
