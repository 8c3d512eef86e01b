/* Sums over rows of numbers, four at a time, and the bounds on rounding that all proofs here use.

   A sum of up to 4096 products, in any order and with or without fused multiply-add, errs by less
   than ROUND/2 times the sum of their sizes. The other half covers the rounding of the bound itself
   and the error of the C library's functions. TINY covers underflow, for sizes below LARGEST. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || __FLT_EVAL_METHOD__ == 2
#error "proofs need IEEE 754 doubles: take -ffast-math and the like out of CC"
#endif

#define ROUND 0x1p-40
#define TINY 1e-130
#define LARGEST 1e100

typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long Bits __attribute__((vector_size(32)));
#define LANES(pointer) (*(Lanes *)(pointer))
#define SIZES(lanes) ((Lanes)((Bits)(lanes) & 0x7fffffffffffffffLL))
#define TOTAL(lanes) (((lanes)[0] + (lanes)[1]) + ((lanes)[2] + (lanes)[3]))

/* Both return b if either is NaN. */
static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }

static inline double up(double bound) { return bound + ROUND * fabs(bound) + TINY; }
static inline double down(double bound) { return bound - ROUND * fabs(bound) - TINY; }
static inline int padded(int count) { return (count + 3) & ~3; }

static inline double sum_of_sizes(const double *row, int count) {
    Lanes sum = {0};
    int j = 0;
    for (; j + 4 <= count; j += 4) sum += SIZES(LANES(row + j));
    double total = TOTAL(sum);
    for (; j < count; j++) total += fabs(row[j]);
    return total;
}

static inline double dot(const double *a, const double *b, int count) {
    Lanes sum = {0};
    int j = 0;
    for (; j + 4 <= count; j += 4) sum += LANES(a + j) * LANES(b + j);
    double total = TOTAL(sum);
    for (; j < count; j++) total += a[j] * b[j];
    return total;
}

static inline void add_multiple(double *to, double factor, const double *row, int count) {
    int j = 0;
    for (; j + 4 <= count; j += 4) LANES(to + j) += factor * LANES(row + j);
    for (; j < count; j++) to[j] += factor * row[j];
}

/* out = Σ factors[i] × row i, for n rows that lie `stride` apart. */
static inline void mix_rows(double *restrict out, const double *factors, const double *rows, int n,
                            int stride, int count) {
    int j = 0;
    for (; j + 16 <= count; j += 16) {
        Lanes a = {0}, b = {0}, c = {0}, d = {0};
        for (int i = 0; i < n; i++) {
            const double *row = rows + i * stride + j, factor = factors[i];
            a += factor * LANES(row), b += factor * LANES(row + 4);
            c += factor * LANES(row + 8), d += factor * LANES(row + 12);
        }
        LANES(out + j) = a, LANES(out + j + 4) = b, LANES(out + j + 8) = c, LANES(out + j + 12) = d;
    }
    for (; j + 4 <= count; j += 4) {
        Lanes sum = {0};
        for (int i = 0; i < n; i++) sum += factors[i] * LANES(rows + i * stride + j);
        LANES(out + j) = sum;
    }
    for (; j < count; j++) {
        double sum = 0;
        for (int i = 0; i < n; i++) sum += factors[i] * rows[i * stride + j];
        out[j] = sum;
    }
}

/* Memory that is handed out in pieces, all zero, and freed at once. */
typedef struct {
    void *pieces[64];
    int count, failed;
} Pool;

static void *take(Pool *pool, size_t doubles) {
    void *piece = pool->count < 64 ? calloc(doubles + 1, sizeof(double)) : NULL;
    if (piece) pool->pieces[pool->count++] = piece;
    else pool->failed = 1;
    return piece;
}

static void release(Pool *pool) {
    while (pool->count) free(pool->pieces[--pool->count]);
}
