/* Arithmetic on one trajectory per SIMD lane, in the vector types that gcc and clang share.
 * The error of each approximation is stated in docs/engines.md. Every function passes NaN on. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if PBC_DOUBLE
typedef double real;
typedef int64_t word;
#define BY_PRECISION(single, twice) twice
#else
typedef float real;
typedef int32_t word;
#define BY_PRECISION(single, twice) single
#endif

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

#define LANES ((int)(BYTES / sizeof(real)))
#define MANTISSA BY_PRECISION(23, 52)
#define BIAS BY_PRECISION(127, 1023)
#define SIGN BY_PRECISION(INT32_MIN, INT64_MIN)
#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))
#define UNROLL _Pragma("GCC unroll 20")

typedef real vec __attribute__((vector_size(BYTES)));
typedef word mask __attribute__((vector_size(BYTES)));

INLINE vec splat(real a) { return a - (vec){0}; }
INLINE vec choose(mask m, vec a, vec b) { return (vec)(((mask)a & m) | ((mask)b & ~m)); }
#define CHOOSE(test, a, b) choose((mask)(test), a, b)

INLINE vec pbc_abs(vec a) { return (vec)((mask)a & ~SIGN); }
#if BYTES == 64 && !defined(__clang__) /* the same in one instruction, which gcc does not find */
#define ALL_LANES(op, a, b) BY_PRECISION(__builtin_ia32_##op##ps512_mask, __builtin_ia32_##op##pd512_mask)(a, b, a, -1, 4)
INLINE vec pbc_min(vec a, vec b) { return ALL_LANES(min, b, a); }
INLINE vec pbc_max(vec a, vec b) { return ALL_LANES(max, b, a); }
#elif BYTES == 32
INLINE vec pbc_min(vec a, vec b) { return BY_PRECISION(__builtin_ia32_minps256, __builtin_ia32_minpd256)(b, a); }
INLINE vec pbc_max(vec a, vec b) { return BY_PRECISION(__builtin_ia32_maxps256, __builtin_ia32_maxpd256)(b, a); }
#else
INLINE vec pbc_min(vec a, vec b) { return CHOOSE(a > b, b, a); }
INLINE vec pbc_max(vec a, vec b) { return CHOOSE(a < b, b, a); }
#endif
INLINE vec pbc_less(vec a, vec b) { return CHOOSE(a < b, splat(1), splat(0)); }
INLINE vec pbc_less_equal(vec a, vec b) { return CHOOSE(a <= b, splat(1), splat(0)); }
INLINE vec pbc_where(vec c, vec a, vec b) { return CHOOSE(c != 0, a, b); }
INLINE vec pbc_sign(vec a) { return CHOOSE(a > 0, splat(1), CHOOSE(a < 0, splat(-1), a)); }
INLINE vec clamp(vec a, real limit) { return pbc_max(pbc_min(a, splat(limit)), splat(-limit)); }

INLINE vec pbc_powi(vec a, int n) {
    if (n == 2) return a * a;
    vec result = splat(1);
    for (; n > 1; n /= 2, a *= a)
        if (n % 2) result *= a;
    return result * a;
}

INLINE vec pbc_sqrt(vec a) {
    UNROLL for (int l = 0; l < LANES; l++) a[l] = BY_PRECISION(sqrtf, sqrt)(a[l]);
    return a;
}

/* Adding ROUNDER rounds to an integer, which then sits in the low bits. */
#define ROUNDER ((real)BY_PRECISION(0x1.8p23, 0x1.8p52))
INLINE mask integer_of(vec rounded) { return (mask)rounded - (mask)splat(ROUNDER); }
INLINE vec two_to(mask n) { return (vec)((n + BIAS) << MANTISSA); }

static const real INVERSE_FACTORIAL[] = {
    1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
    1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000};

/* The sum of a^j / (first + j step)! for first + j step <= last. */
INLINE vec taylor(vec a, int first, int step, int last) {
    vec sum = splat(INVERSE_FACTORIAL[last]);
    UNROLL for (int k = last - step; k >= first; k -= step) sum = sum * a + INVERSE_FACTORIAL[k];
    return sum;
}

/* Finds n and q with exp(a) = 2^n (1 + q). */
INLINE vec reduce_exp(vec a, mask *n) {
    vec rounded = a * (real)1.4426950408889634 + ROUNDER, k = rounded - ROUNDER;
    vec r = a - k * (real)0.693145751953125 - k * (real)1.4286068203094173e-6;
    *n = integer_of(rounded);
    return r * taylor(r, 1, 1, BY_PRECISION(7, 13));
}

INLINE vec pbc_exp(vec a) {
    mask n;
    vec q = reduce_exp(clamp(a, BY_PRECISION(110, 750)), &n);
    return (1 + q) * two_to(n >> 1) * two_to(n - (n >> 1)); /* two factors reach 0 and infinity */
}

/* log((1 + s) / (1 - s)) for |s| <= 1/3. */
INLINE vec log_ratio(vec s) {
    vec square = s * s, sum = splat(0);
    UNROLL for (int k = BY_PRECISION(13, 31); k > 0; k -= 2) sum = sum * square + (real)2 / k;
    return s * sum;
}

OUTLINE vec pbc_log(vec a) {
    mask tiny = (mask)(a < (real)0x1p-100);
    vec scaled = choose(tiny, a * (real)0x1p64, a);
    mask n = ((mask)scaled - (mask)splat(0.7071067811865476)) >> MANTISSA;
    vec m = (vec)((mask)scaled - (n << MANTISSA));
    vec k = (vec)(n - (tiny & 64) + (mask)splat(ROUNDER)) - ROUNDER;
    vec result = k * (real)0.6931471805599453 + log_ratio((m - 1) / (m + 1));
    result = CHOOSE(a == 0, splat(-INFINITY), CHOOSE(a < 0, splat(NAN), result));
    return CHOOSE(a < (real)INFINITY, result, a);
}

INLINE vec pbc_tanh(vec a) {
#if PBC_DOUBLE
    mask n;
    vec q = reduce_exp(2 * clamp(a, 20), &n), scale = two_to(n), e = scale * q + (scale - 1);
    return e / (e + 2);
#else /* the minimax rational function of degree (9, 8) on [-9, 9] */
    a = clamp(a, 9);
    vec s = a * a;
    vec p = (((1.341996938e-8f * s + 2.066136885e-5f) * s + 3.499002525e-3f) * s + 1.338398570e-1f) * s + 1;
    vec q = (((7.804789696e-7f * s + 3.291048927e-4f) * s + 2.589023089e-2f) * s + 4.671730718e-1f) * s + 1;
    return a * p / q;
#endif
}

INLINE vec pbc_sigmoid(vec a) { return 1 / (1 + pbc_exp(-a)); }

INLINE vec pbc_softplus(vec a) {
    vec e = pbc_exp(-pbc_abs(a));
    return pbc_max(a, splat(0)) + log_ratio(e / (2 + e));
}

/* sin(a + turns pi/2), with pi/2 in three parts so that the first products are exact. */
INLINE vec sine(vec a, int turns) {
    vec rounded = a * (real)0.6366197723675814 + ROUNDER, k = rounded - ROUNDER;
    vec r = a - k * (real)BY_PRECISION(0x1.92p0, 0x1.921fb5p0)
              - k * (real)BY_PRECISION(0x1.fb4p-12, 0x1.110b46p-26)
              - k * (real)BY_PRECISION(7.549789954891882e-8, 6.123233995736766e-17);
    mask quadrant = integer_of(rounded) + turns;
    vec odd = r * taylor(-r * r, 1, 2, BY_PRECISION(9, 17));
    vec even = taylor(-r * r, 0, 2, BY_PRECISION(10, 16));
    vec value = choose(-(quadrant & 1), even, odd);
    return (vec)((mask)value ^ (-((quadrant >> 1) & 1) & SIGN));
}

OUTLINE vec pbc_sin(vec a) { return sine(a, 0); }
OUTLINE vec pbc_cos(vec a) { return sine(a, 1); }
OUTLINE vec pbc_tan(vec a) { return sine(a, 0) / sine(a, 1); }

/* Rarer functions go to the C library, lane by lane. */
#define LANEWISE(name) OUTLINE vec pbc_##name(vec a) { \
    for (int l = 0; l < LANES; l++) a[l] = BY_PRECISION(name##f, name)(a[l]); \
    return a; }
#define LANEWISE2(name) OUTLINE vec pbc_##name(vec a, vec b) { \
    for (int l = 0; l < LANES; l++) a[l] = BY_PRECISION(name##f, name)(a[l], b[l]); \
    return a; }
LANEWISE(asin) LANEWISE(acos) LANEWISE(atan) LANEWISE(sinh) LANEWISE(cosh)
LANEWISE(asinh) LANEWISE(acosh) LANEWISE(atanh) LANEWISE(erf) LANEWISE(floor)
LANEWISE2(pow) LANEWISE2(atan2)

/* Up to 12 sums at once, which stay in registers and hide each other's latency. With few rows,
 * each is split into several partial sums. */
INLINE void matvec_rows(vec *restrict out, const real *restrict matrix, const vec *restrict in,
                        int rows, int columns, int row_step, int column_step) {
    const int parts = columns % 4 ? 1 : rows <= 3 ? 4 : rows <= 6 ? 2 : 1;
    vec sum[12];
    UNROLL for (int k = 0; k < 12; k++) sum[k] = splat(-0.0);
    _Pragma("GCC unroll 2") for (int c = 0; c < columns; c += parts)
        UNROLL for (int k = 0; k < 12; k++)
            if (k < rows * parts)
                sum[k] += matrix[k % rows * row_step + (c + k / rows) * column_step] * in[c + k / rows];
    UNROLL for (int k = 11; k >= 0; k--)
        if (k < rows) out[k] = sum[k];
        else if (k < rows * parts) sum[k - rows] += sum[k];
}

INLINE void pbc_matvec(vec *restrict out, const real *restrict matrix, const vec *restrict in,
                       int rows, int columns, int row_step, int column_step) {
    const int block = rows % 12 && rows % 8 == 0 ? 8 : 12;
    int r = 0;
    for (; r + block <= rows; r += block)
        matvec_rows(out + r, matrix + r * row_step, in, block, columns, row_step, column_step);
    if (rows % block)
        matvec_rows(out + r, matrix + r * row_step, in, rows % block, columns, row_step, column_step);
}

/* sum += a b^T, where a and b each hold `count` <= 5 vectors that lie `step` apart. Taking those
 * together, for two rows at once, saves the loads and stores that limit the speed. */
INLINE void add_outer(vec *restrict sum, const vec *restrict a, const vec *restrict b,
                      int rows, int columns, int count, int step) {
    for (int r = 0; r < rows; r += 2) {
        const int next = r + 1 < rows ? r + 1 : r;
        _Pragma("GCC unroll 2") for (int c = 0; c < columns; c++) {
            vec first = sum[r * columns + c], second = sum[next * columns + c];
            UNROLL for (int k = 0; k < count; k++) {
                first += a[k * step + r] * b[k * step + c];
                second += a[k * step + next] * b[k * step + c];
            }
            sum[r * columns + c] = first;
            sum[next * columns + c] = second;
        }
    }
}

/* sum += a, where a holds `count` vectors that lie `step` apart. */
INLINE void add_stages(vec *restrict sum, const vec *restrict a, int size, int count, int step) {
    for (int i = 0; i < size; i++)
        UNROLL for (int k = 0; k < count; k++) sum[i] += a[k * step + i];
}

/* Moves up to LANES rows into the lanes. Spare lanes repeat the first row. */
INLINE void load_rows(vec *to, const real *rows, int size, int64_t count) {
    for (int l = 0; l < LANES; l++)
        for (int i = 0; i < size; i++) to[i][l] = rows[(l < count ? l : 0) * size + i];
}

INLINE void store_rows(real *rows, const vec *from, int size, int64_t count) {
    for (int l = 0; l < LANES && l < count; l++)
        for (int i = 0; i < size; i++) rows[l * size + i] = from[i][l];
}
