/* Coordinates z, with x = T z, in which the fast modes of x' = A x do not drive the slower ones.

   Bounds that go entry by entry cannot see that a fast reaction leaves a sum of its species alone.
   Here that sum is a coordinate. Each fast mode takes one state as its own, and multiples of that
   state are taken off the slower ones: T = I + L, where L is strictly triangular in that order.

   Theorem. `separate` gives T⁻¹ Y to within ROUND/2 times `spread` of |Y|, and `spread` of b is at
   least |T⁻¹| b. Both are substitutions, in which no term is rounded more than 4096 times.

   Floating point chooses L, and any choice is valid. The mean of exp(A s) over a time is near 0 on
   the modes that are faster than that, and near 1 on the slower ones. Iterating 3 Q² − 2 Q³ turns
   I − mean into the projector on the first. Its diagonal tells, in any units, which states they move. */

#define LEAST_FAST_TRACE 0.6 /* of I − mean: one mode has gone through two time constants */
#define PURIFICATIONS 8      /* too few to part two modes whose rates are alike */
#define IMPURITY 1e-7        /* of the trace before the last one, which squares it */

typedef struct {
    int n, fast;
    int order[MOST_STATES]; /* the states of the fast modes, the fastest first */
    char is_fast[MOST_STATES];
    Vector lasting; /* for such a state, about how long its mode lasts */
    double *L;
    double *lift;               /* from the slow coordinates to the motion of the slow modes */
    double *left, *Q, *scratch; /* A on the modes that are left, a projector, and two matrices */
} Modes;

static Modes modes_for(int n, Pool *pool) {
    return (Modes){n, .L = take(pool, n * n), .lift = take(pool, n * n), .left = take(pool, n * n),
                   .Q = take(pool, n * n), .scratch = take(pool, 2 * n * n)};
}

/* Multiplies rows by T⁻¹. */
static void separate(const Modes *m, double *rows, int stride, int count) {
    EACH(k, m->fast) EACH(i, m->n) {
        const double multiple = m->L[i * m->n + m->order[k]];
        if (multiple) add_multiple(rows + i * stride, -multiple, rows + m->order[k] * stride, count);
    }
}

/* Multiplies rows by T. */
static void rejoin(const Modes *m, double *rows, int stride, int count) {
    for (int k = m->fast - 1; k >= 0; k--) EACH(i, m->n) {
        const double multiple = m->L[i * m->n + m->order[k]];
        if (multiple) add_multiple(rows + i * stride, multiple, rows + m->order[k] * stride, count);
    }
}

/* Turns a bound on |x| into one on |z|, or a bound on |z| into one on |x|. */
static void spread(const Modes *m, double *bound) {
    EACH(k, m->fast) EACH(i, m->n)
        bound[i] = up(bound[i] + fabs(m->L[i * m->n + m->order[k]]) * bound[m->order[k]]);
}

/* Writes T⁻¹ A T. */
static void separate_matrix(const Modes *m, const double *A, double *B) {
    const int n = m->n;
    memcpy(B, A, n * n * sizeof(double));
    EACH(k, m->fast) EACH(i, n) EACH(j, n)
        B[i * n + m->order[k]] += A[i * n + j] * m->L[j * n + m->order[k]];
    separate(m, B, n, n);
}

/* Replaces rows by their part in the slow modes. `spare` has room for as many. */
static void keep_slow(const Modes *m, double *rows, int stride, int count, double *spare) {
    if (!m->fast) return;
    EACH(i, m->n) memcpy(spare + i * count, rows + i * stride, count * sizeof(double));
    separate(m, spare, count, count);
    EACH(i, m->n) mix_rows(rows + i * stride, m->lift + i * m->n, spare, m->n, count, count);
}

static double trace_of(const double *matrix, int n) {
    double sum = 0;
    EACH(i, n) sum += matrix[i * n + i];
    return sum;
}

/* Makes Q the projector on the modes that a mean has lost, and returns its rank, or 0. */
static int project(Modes *m, const double *mean) {
    const int n = m->n;
    double *Q = m->Q, *square = m->scratch, *cube = square + n * n, impurity = 0;
    if (!(n - trace_of(mean, n) > LEAST_FAST_TRACE)) return 0;
    EACH(i, n * n) Q[i] = -mean[i];
    EACH(i, n) Q[i * n + i] += 1;
    EACH(pass, PURIFICATIONS) {
        multiply(square, Q, Q, n), multiply(cube, square, Q, n);
        impurity = fabs(trace_of(Q, n) - trace_of(square, n));
        if (!(impurity < n)) return 0;
        EACH(i, n * n) Q[i] = 3 * square[i] - 2 * cube[i];
    }
    const double rank = round(trace_of(Q, n));
    return impurity < IMPURITY && rank >= 1 && rank <= n - m->fast ? (int)rank : 0;
}

/* Gives each mode of Q a state. Column operations make those rows of Q the identity's. */
static void take_modes(Modes *m, int rank, double lasting) {
    const int n = m->n, first = m->fast;
    double *Q = m->Q;
    multiply(m->scratch, m->lift, Q, n);
    EACH(i, n * n) m->lift[i] -= m->scratch[i];
    EACH(k, rank) {
        int p = -1;
        EACH(i, n) if (!m->is_fast[i] && (p < 0 || Q[i * n + i] > Q[p * n + p])) p = i;
        m->is_fast[p] = 1, m->lasting[p] = lasting, m->order[m->fast++] = p;
        Vector row;
        EACH(j, n) row[j] = (Q[p * n + j] - (j == p)) / Q[p * n + p];
        EACH(i, n) add_multiple(Q + i * n, -Q[i * n + p], row, n);
    }
    for (int k = first; k < m->fast; k++) EACH(i, n) {
        const int p = m->order[k];
        if (!m->is_fast[i]) m->L[i * n + p] = Q[i * n + p];
        m->lift[i * n + p] = 0;
    }
}

/* Takes the fastest of the modes that are left. Returns 0 if none is fast against the time h. */
static int take_fastest(Modes *m, Exponential *e, double h) {
    const int n = m->n, doublings = sum_first_span(e, m->left, h);
    EACH(k, doublings) {
        double *EM = m->scratch, *EE = EM + n * n;
        multiply(EM, e->E, e->M, n), multiply(EE, e->E, e->E, n);
        EACH(i, n * n) e->M[i] += EM[i] / 2, e->E[i] = 2 * e->E[i] + EE[i];
        const int rank = project(m, e->M);
        if (rank) return take_modes(m, rank, ldexp(e->span, k)), 1;
    }
    return 0;
}

static void forget_modes(Modes *m) {
    m->fast = 0;
    memset(m->is_fast, 0, m->n);
}

/* Separates the modes that are fast against the time h. It uses up what `e` holds. */
static void find_modes(Modes *m, Exponential *e, const double *A, double h) {
    const int n = m->n;
    forget_modes(m);
    EACH(i, n) EACH(j, n) m->L[i * n + j] = 0, m->lift[i * n + j] = i == j;
    memcpy(m->left, A, n * n * sizeof(double));
    while (take_fastest(m, e, h)) {
        separate_matrix(m, A, m->left);
        EACH(i, n) EACH(j, n) if (m->is_fast[i] || m->is_fast[j]) m->left[i * n + j] = 0;
    }
    if (!(sum_of_sizes(m->L, n * n) < 1 / ROUND)) forget_modes(m);
}
