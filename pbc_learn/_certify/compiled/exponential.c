/* The flow Φ(s) = exp(A s) of a linear system over a span t, however long.

   Theorem. Let σ = s/t, and take means over 0 ≤ s ≤ t. Entry by entry,

       |Φ(t) − I − E| ≤ E_error      mean |Φ| ≤ size
       |mean Φ − M|   ≤ M_error      mean |Φ − M − (σ − 1/2) P| ≤ scatter.

   And if y' = A y + p + s q + w(s), where y(0), p, q and w keep the bounds of a `Forcing`, then
   |y| ≤ reach throughout.

   A short span is summed as a series. With P_k = (A t)ᵏ/k!, Φ is its mean plus
   Σ P_k (σᵏ − 1/(k + 1)), and the mean of |σᵏ − 1/(k + 1)| is at most VARIATION. A long one is
   reached by doubling, since Φ(t + s) = Φ(t) Φ(s). A slow row of Φ is near that of I for most
   doublings, so E is kept in its place, and each error is in proportion to its own row of A. */

#define VARIATION 0.26
#define LONGEST_SERIES 4.0    /* of |A| t, in the maximum norm; it loses exp of that in rounding */
#define MOST_SERIES_BEND 0.5  /* of |P_2|; beyond it, doubling gives tighter bounds */
#define FIRST_SPAN 0.03       /* of |A| t, where doubling starts; `size` is too large by this share */
#define SERIES_ERROR 1e-12
#define MOST_TERMS 60
#define SCRATCH_MATRICES 7

typedef struct {
    Vector start, p, q, w;
} Forcing;

typedef struct {
    int n;
    double *E, *M, *P;
    double *E_error, *M_error, *size, *scatter;
    double *scratch;
    Vector reach;
    double span, norm, bend; /* of the series: its t, and the norms of P_1 and P_2 */
} Exponential;

static Exponential exponential_for(int n, Pool *pool) {
    Exponential e = {n};
    double **matrices[] = {&e.E, &e.M, &e.P, &e.E_error, &e.M_error, &e.size, &e.scatter};
    EACH(i, (int)(sizeof matrices / sizeof *matrices)) *matrices[i] = take(pool, n * n);
    e.scratch = take(pool, SCRATCH_MATRICES * n * n);
    return e;
}

static double norm_of(const double *matrix, int n) {
    Vector rows;
    EACH(i, n) rows[i] = sum_of_sizes(matrix + i * n, n);
    return up(largest(rows, n));
}

static void multiply(double *restrict product, const double *left, const double *right, int n) {
    EACH(i, n) mix_rows(product + i * n, left + i * n, right, n, n, n);
}

static double weighed(const double *row, const double *sizes, int n) {
    double sum = 0;
    EACH(j, n) sum += fabs(row[j]) * sizes[j];
    return sum;
}

/* Adds the tail and the rounding to the sums. Row i of P_k is within |row i of P_1| normᵏ⁻¹/k!, and
   the terms after the last at least halve. */
static void bound_series(Exponential *e, const double *last) {
    const int n = e->n;
    const double rounding = ROUND * exp(e->norm);
    EACH(i, n) {
        const double tail = sum_of_sizes(last + i * n, n);
        const double error = up(tail + rounding * sum_of_sizes(e->P + i * n, n));
        for (int j = i * n; j < (i + 1) * n; j++) {
            e->E_error[j] = e->M_error[j] = error;
            e->size[j] += error;
            e->scatter[j] = VARIATION * e->scatter[j] + 2 * error;
        }
        const int own = i * n + i;
        e->M[own] += 1, e->M_error[own] += ROUND, e->scatter[own] += ROUND;
        e->size[own] = up(e->size[own] + 1);
    }
}

/* Returns whether the span is short enough. */
static int sum_series(Exponential *e, const double *A, double t) {
    const int n = e->n;
    double *term = e->scratch, *next = term + n * n;
    EACH(i, n * n) term[i] = e->P[i] = A[i] * t;
    e->span = t, e->norm = norm_of(e->P, n);
    if (!(e->norm <= LONGEST_SERIES)) return 0;
    EACH(i, n * n) {
        e->E[i] = e->P[i], e->M[i] = e->P[i] / 2;
        e->size[i] = fabs(e->M[i]), e->scatter[i] = 0;
    }
    for (int k = 2; k <= MOST_TERMS; k++) {
        multiply(next, term, e->P, n);
        const double per_k = 1.0 / k, share = 1.0 / (k + 1);
        EACH(i, n * n) {
            const double entry = term[i] = next[i] * per_k;
            e->E[i] += entry, e->M[i] += entry * share;
            e->size[i] += fabs(entry) * share, e->scatter[i] += fabs(entry);
        }
        const double last = norm_of(term, n);
        if (k == 2 && (e->bend = last) > MOST_SERIES_BEND) return 0;
        if (last < SERIES_ERROR && 2 * e->norm <= k + 1) return bound_series(e, term), 1;
    }
    return 0;
}

/* Sums the series for a part of t. Returns how often that part must be doubled, or −1. */
static int sum_first_span(Exponential *e, const double *A, double t) {
    const double spans = norm_of(A, e->n) * t / FIRST_SPAN;
    if (!(spans < LARGEST)) return -1;
    const int doublings = spans > 1 ? ilogb(spans) + 1 : 0;
    return sum_series(e, A, ldexp(t, -doublings)) ? doublings : -1;
}

/* Bounds y over the span of the series, on which |Φ − I| ≤ |P| + scatter/VARIATION. */
static void start_reach(Exponential *e, const Forcing *f) {
    const int n = e->n;
    Vector push;
    EACH(i, n) push[i] = e->span * (f->p[i] + f->w[i] + e->span / 2 * f->q[i]);
    EACH(i, n) {
        const double moved = weighed(e->P + i * n, f->start, n) +
                             dot(e->scatter + i * n, f->start, n) / VARIATION;
        e->reach[i] = up(f->start[i] + moved + dot(e->size + i * n, push, n));
    }
}

/* y(t + s) is Φ(t) y(s), and what the forcing adds in the time t. */
static void extend_reach(Exponential *e, const double *F, const Forcing *f, double t) {
    const int n = e->n;
    Vector steady, changing, later;
    EACH(i, n) steady[i] = t * (f->p[i] + t * f->q[i]), changing[i] = t * (f->w[i] + t * f->q[i]);
    EACH(i, n)
        later[i] = dot(F + i * n, e->reach, n) + dot(e->size + i * n, changing, n) +
                   weighed(e->M + i * n, steady, n) + dot(e->M_error + i * n, steady, n);
    EACH(i, n) e->reach[i] = most(e->reach[i], up(later[i]));
}

/* With F ≥ |Φ(t)|, the second half adds F times each bound of the first. The new line has the mean
   M + E M/2 and the slope 2 E M, so that it meets the line of each half in the middle of that. */
static void double_span(Exponential *e, const Forcing *forcing, double t) {
    const int n = e->n, count = n * n;
    double *F = e->scratch, *blur = F + count, *slip = blur + count, *EM = slip + count;
    double *EP = EM + count, *a = EP + count, *b = a + count;
    EACH(i, count) F[i] = e->E[i];
    EACH(i, n) F[i * n + i] += 1;
    EACH(i, count) {
        F[i] = up(fabs(F[i]) + e->E_error[i]);
        blur[i] = up(e->E_error[i] + ROUND * fabs(e->E[i])); /* and the rounding of a product */
        a[i] = fabs(e->M[i]) + fabs(e->P[i]) / 4;
    }
    multiply(slip, blur, a, n), multiply(EM, e->E, e->M, n), multiply(EP, e->E, e->P, n);

    extend_reach(e, F, forcing, t);
    multiply(a, F, e->size, n);
    EACH(i, count) e->size[i] = up(e->size[i] + a[i]) / 2;

    multiply(a, F, e->scatter, n), multiply(b, F, e->M_error, n);
    EACH(i, count) {
        const double first = e->P[i] - EM[i], turn = (fabs(first) + fabs(first + EP[i])) / 4;
        e->M[i] += EM[i] / 2, e->P[i] = 2 * EM[i];
        const double rounding = slip[i] + ROUND * fabs(e->M[i]);
        e->scatter[i] = up(e->scatter[i] + a[i] + turn + rounding) / 2;
        e->M_error[i] = up(e->M_error[i] + b[i] + rounding) / 2;
    }

    /* The rounding of 2 E + E E is covered, since |E| ≤ F + I. */
    multiply(a, F, blur, n), multiply(b, e->E_error, F, n);
    EACH(i, count) e->E_error[i] = up(a[i] + b[i] + 3 * ROUND * fabs(e->E[i]));
    multiply(a, e->E, e->E, n);
    EACH(i, count) e->E[i] = 2 * e->E[i] + a[i];
}

/* Returns whether the bounds hold. They do unless the flow nears overflow. A series alone is
   quicker, but its bounds do not see that a mode decays. */
static int enclose_flow(Exponential *e, const double *A, const Forcing *f, double t, int decays) {
    const int doublings = !decays && sum_series(e, A, t) ? 0 : sum_first_span(e, A, t);
    if (doublings < 0) return 0;
    start_reach(e, f);
    EACH(k, doublings) {
        double_span(e, f, ldexp(e->span, k));
        if (!(sum_of_sizes(e->E_error, e->n * e->n) < ROUND * LARGEST)) return 0;
    }
    return largest(e->reach, e->n) < LARGEST;
}
