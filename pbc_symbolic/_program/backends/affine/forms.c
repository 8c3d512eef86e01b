/* Runs a tape in affine arithmetic.

   Theorem. After `run`, for every x in the zonotope there are symbols η in [−1, 1] such that each
   slot that is defined holds

       value + slopes · (x − centre) + noise · η, to within ± error,

   and lies in [low, high]. The slopes are in x and not in the zonotope's generators, so the outputs
   give a linear inclusion at once. Jumps are enclosed with everything between their two sides.

   Premises: those of rows.c. Each operation is a linear function of its arguments and a bounded
   rest, on the ranges of those arguments. */

#define MOST_SYMBOLS 96
#define WORTH_A_SYMBOL 1e-9     /* of a form's size; a smaller error is only rounding */
#define LEAST_SYMBOL (ROUND / 2) /* but in the fast terms of a stiff plant, even that must cancel */

typedef struct {
    int operation, first, count, shared;
    double exponent, low, high;
    double rounding; /* of a sum and its weights, as a share of the sizes of its terms */
} Instruction;

typedef struct {
    int inputs, length, outputs;
    const Instruction *code;
    const int *arguments;
    const double *weights;
    const int *results;
} Tape;

/* centre + G ε. The first `round` entries of ε lie in the unit ball, and the others in [−1, 1]. */
typedef struct {
    int n, count, round, stride;
    double *centre, *G;
} Zonotope;

typedef struct {
    double value, error, low, high;
    double size;   /* at least the sum of the sizes of all its terms */
    int used;      /* so many coefficients are set, a multiple of 4; the rest count as 0 */
    int tightened; /* [low, high] is within the range of the form */
    double *c;     /* the slopes, and from `Machine.base` on the noise */
} Form;

typedef struct {
    const Tape *tape;
    const Zonotope *set;
    int base, symbols;
    Form *slots;
    double *first, *second; /* the terms of two forms, by generator and by symbol */
    double least_symbol;    /* a shared error gets a symbol from this share of its form's size on */
} Machine;

static Machine machine_for(const Tape *tape, int most_generators, Pool *pool) {
    const int count = tape->inputs + tape->length, base = padded(tape->inputs);
    Machine m = {tape, NULL, base, 0, take(pool, count * sizeof(Form) / sizeof(double))};
    double *coefficients = take(pool, (size_t)count * (base + MOST_SYMBOLS));
    m.least_symbol = WORTH_A_SYMBOL;
    m.first = take(pool, most_generators + MOST_SYMBOLS);
    m.second = take(pool, most_generators + MOST_SYMBOLS);
    for (int i = 0; i < count && !pool->failed; i++)
        m.slots[i].c = coefficients + (size_t)i * (base + MOST_SYMBOLS);
    return m;
}

static inline int is_defined(const Form *a) { return a->low <= a->high; }
static inline Form *output(const Machine *m, int i) { return m->slots + m->tape->results[i]; }

static inline double noise_of(const Machine *m, const Form *a, int symbol) {
    return m->base + symbol < a->used ? a->c[m->base + symbol] : 0;
}

static inline int is_whole(const Form *a) {
    return a->low == a->high && fabs(a->low) < 1e6 && a->low == (int)a->low;
}

static void set_interval(Form *y, double low, double high) {
    y->low = low, y->high = high, y->value = low / 2 + high / 2;
    y->error = low == high ? 0 : up(most(high - y->value, y->value - low));
    y->size = up(fabs(y->value) + y->error), y->used = 0, y->tightened = 1;
}

/* y = Σ weights[i] × argument i + something in [below, above]. It leaves y's interval alone. */
static void set_linear(Machine *m, Form *y, int count, const int *arguments, const double *weights,
                       double below, double above, double rounding) {
    double value = below / 2 + above / 2, error = above / 2 - below / 2;
    double size = fabs(value) + error;
    int used = 0;
    for (int i = 0; i < count; i++) {
        const Form *a = m->slots + arguments[i];
        const double w = weights[i];
        value += w * a->value, error += fabs(w) * a->error, size += fabs(w) * a->size;
        used = a->used > used ? a->used : used;
    }
    for (int j = 0; j < used; j += 8) {
        Lanes left = {0}, right = {0};
        for (int i = 0; i < count; i++) {
            const Form *a = m->slots + arguments[i];
            if (j < a->used) left += weights[i] * LANES(a->c + j);
            if (j + 4 < a->used) right += weights[i] * LANES(a->c + j + 4);
        }
        LANES(y->c + j) = left;
        if (j + 4 < used) LANES(y->c + j + 4) = right;
    }
    y->value = value, y->error = error + rounding * size + TINY, y->size = up(up(size));
    y->used = used, y->tightened = 0;
}

/* Writes a form's terms, by generator and then by symbol. */
static void expand(const Machine *m, const Form *a, double *terms) {
    const Zonotope *set = m->set;
    const int noise = a->used ? a->used - m->base : 0;
    mix_rows(terms, a->c, set->G, a->used ? set->n : 0, set->stride, set->count);
    for (int k = 0; k < padded(m->symbols); k += 4)
        LANES(terms + set->count + k) = k < noise ? LANES(a->c + m->base + k) : (Lanes){0};
}

static double reach_of(const Machine *m, const double *terms) {
    const int round = m->set->round, others = m->set->count + padded(m->symbols) - round;
    return (round ? sqrt(dot(terms, terms, round)) : 0) + sum_of_sizes(terms + round, others);
}

static void tighten_with(const Machine *m, Form *a, double *terms) {
    expand(m, a, terms);
    const double radius = reach_of(m, terms) + a->error + ROUND * a->size + TINY;
    a->low = most(a->value - radius, a->low), a->high = least(a->value + radius, a->high);
    a->tightened = 1;
}

static Form *tightened(Machine *m, Form *a) {
    if (!a->tightened && is_defined(a)) tighten_with(m, a, m->first);
    return a;
}

/* A sum has one or two terms, with weights of ±1. Its interval is exact if the result is 0. */
static void run_linear(Machine *m, Form *y, const Instruction *step, const int *arguments) {
    const double *weights = m->tape->weights + step->first;
    double low = 0, high = 0, low_size = 0, high_size = 0;
    int negative = 0;
    for (int i = 0; i < step->count; i++) {
        const Form *a = m->slots + arguments[i];
        const double w = weights[i], first = w * a->low, last = w * a->high;
        const double lower = least(first, last), upper = most(first, last);
        low += lower, low_size += fabs(lower), high += upper, high_size += fabs(upper);
        negative |= ((w < 0) & (a->high > 0)) | ((w > 0) & (a->low < 0));
    }
    if (step->operation == OP_SUM && is_whole(m->slots + arguments[0]) &&
        is_whole(m->slots + arguments[step->count - 1]))
        return set_interval(y, low, high);
    set_linear(m, y, step->count, arguments, weights, 0, 0, step->rounding);
    if (step->operation == OP_SUM)
        y->low = low - ROUND * fabs(low), y->high = high + ROUND * fabs(high);
    else
        y->low = low - ROUND * low_size - TINY, y->high = high + ROUND * high_size + TINY;
    if (!negative) y->low = most(0, y->low);
}

/* With u and v the factors mapped onto [−1, 1], uv = ((u + v)² − (u − v)²)/4. That bound is exact
   for a square, and never worse than |uv| ≤ 1. */
static void run_product(Machine *m, Form *y, const int *arguments) {
    Form *a = m->slots + arguments[0], *b = m->slots + arguments[1];
    if (is_whole(a) && is_whole(b)) return set_interval(y, a->low * b->low, a->low * b->low);
    double *u = m->first, *v = m->second;
    tighten_with(m, a, u), tighten_with(m, b, v);
    const double mid_a = a->low / 2 + a->high / 2, mid_b = b->low / 2 + b->high / 2;
    const double half_a = up(most(a->high - mid_a, mid_a - a->low));
    const double half_b = up(most(b->high - mid_b, mid_b - b->low));
    const double per_a = 1 / half_a, per_b = 1 / half_b;
    const int count = m->set->count + padded(m->symbols);
    int j = 0;
    for (; j + 4 <= count; j += 4) {
        const Lanes p = per_a * LANES(u + j), q = per_b * LANES(v + j);
        LANES(u + j) = p + q, LANES(v + j) = p - q;
    }
    for (; j < count; j++) {
        const double p = per_a * u[j], q = per_b * v[j];
        u[j] = p + q, v[j] = p - q;
    }
    const double off_a = (a->value - mid_a) * per_a, off_b = (b->value - mid_b) * per_b;
    const double loose =
        (a->error + 2 * ROUND * a->size) * per_a + (b->error + 2 * ROUND * b->size) * per_b;
    const double sum = least(up(fabs(off_a + off_b) + reach_of(m, u) + loose), 2);
    const double gap = least(up(fabs(off_a - off_b) + reach_of(m, v) + loose), 2);
    const double unit = half_a * half_b / 4, middle = mid_a * mid_b;
    const double slack = ROUND * fabs(middle), weights[2] = {mid_b, mid_a};
    set_linear(m, y, 2, arguments, weights, -middle - slack - up(unit * gap * gap),
               -middle + slack + up(unit * sum * sum), ROUND);
    const double p = a->low * b->low, q = a->low * b->high;
    const double r = a->high * b->low, s = a->high * b->high;
    y->low = down(least(least(p, q), least(r, s))), y->high = up(most(most(p, q), most(r, s)));
    if (a->low >= 0 && b->low >= 0) y->low = most(0, y->low);
}

static void set_copy(Form *y, const Form *a) {
    double *own = y->c;
    *y = *a;
    y->c = memcpy(own, a->c, a->used * sizeof(double));
}

/* The arguments are a, b and a − b. For any share s in [0, 1], max(a, b) − s a − (1 − s) b is
   between 0 and the larger of (1 − s)(a − b) and s (b − a). */
static void run_max(Machine *m, Form *y, const int *arguments) {
    const Form *a = m->slots + arguments[0], *b = m->slots + arguments[1];
    const Form *gap = tightened(m, m->slots + arguments[2]);
    if (gap->low >= 0 || gap->high <= 0) return set_copy(y, gap->low >= 0 ? a : b);
    const double share = gap->high / (gap->high - gap->low), weights[2] = {share, 1 - share};
    const double rest = up(most(weights[1] * gap->high, -share * gap->low));
    set_linear(m, y, 2, arguments, weights, 0, rest, ROUND);
    y->low = most(a->low, b->low), y->high = most(a->high, b->high);
}

/* The arguments are the condition, a, b and a − b. A branch that is not taken may be undefined. */
static void run_where(Machine *m, Form *y, const int *arguments) {
    const Form *condition = tightened(m, m->slots + arguments[0]);
    Form *a = m->slots + arguments[1], *b = m->slots + arguments[2];
    if (condition->low > 0 || condition->high < 0) return set_copy(y, a);
    if (condition->low == 0 && condition->high == 0) return set_copy(y, b);
    const Form *gap = tightened(m, m->slots + arguments[3]);
    if (!is_defined(gap)) return set_interval(y, NAN, NAN);
    const double rest = up(most(gap->high, -gap->low) / 2), weights[2] = {0.5, 0.5};
    set_linear(m, y, 2, arguments + 1, weights, -rest, rest, ROUND);
    tightened(m, a), tightened(m, b);
    y->low = least(a->low, b->low), y->high = most(a->high, b->high);
}

static void run_unary(Machine *m, Form *y, const Instruction *step, const int *arguments) {
    const Form *a = tightened(m, m->slots + arguments[0]);
    if (step->operation == OP_POSITIVE) return set_interval(y, a->low > 0, a->high > 0);
    if (step->operation == OP_FLOOR) return set_interval(y, floor(a->low), floor(a->high));
    const Line line = step->operation == OP_SIN
                          ? line_of_sine(a->low, a->high)
                          : line_of_curve(step->operation, a->low, a->high, step->exponent);
    if (!(line.above - line.below < line.high - line.low))
        return set_interval(y, line.low, line.high);
    set_linear(m, y, 1, arguments, &line.slope, line.below, line.above, ROUND);
    y->low = line.low, y->high = line.high;
}

static void run_step(Machine *m, Form *y, const Instruction *step) {
    const int *arguments = m->tape->arguments + step->first;
    for (int i = 0; i < (step->operation == OP_WHERE ? 1 : step->count); i++)
        if (!is_defined(m->slots + arguments[i])) return set_interval(y, NAN, NAN);
    switch (step->operation) {
    case OP_CONSTANT: return set_interval(y, step->low, step->high);
    case OP_SUM:
    case OP_LINEAR: return run_linear(m, y, step, arguments);
    case OP_MUL: return run_product(m, y, arguments);
    case OP_MAX: return run_max(m, y, arguments);
    case OP_WHERE: return run_where(m, y, arguments);
    default: return run_unary(m, y, step, arguments);
    }
}

static void give_symbol(Machine *m, Form *y) {
    const int place = m->base + m->symbols++;
    for (; y->used <= place; y->used += 4) LANES(y->c + y->used) = (Lanes){0};
    y->c[place] = y->error, y->error = 0;
}

/* Returns whether every output is defined. */
static int run(Machine *m, const Zonotope *set) {
    const Tape *tape = m->tape;
    m->set = set, m->symbols = 0;
    for (int i = 0; i < tape->inputs; i++) {
        Form *x = m->slots + i;
        const double centre = set->centre[i];
        const double radius = up(sum_of_sizes(set->G + i * set->stride, set->count));
        *x = (Form){centre, 0, down(centre - radius), up(centre + radius),
                    up(fabs(centre) + radius), m->base, !set->round, x->c};
        memset(x->c, 0, m->base * sizeof(double));
        x->c[i] = 1;
        if (!(x->size < LARGEST)) set_interval(x, NAN, NAN);
    }
    for (int i = 0; i < tape->length; i++) {
        const Instruction *step = tape->code + i;
        Form *y = m->slots + tape->inputs + i;
        run_step(m, y, step);
        y->low = most(step->low, y->low), y->high = least(step->high, y->high);
        if (!(y->size < LARGEST && -LARGEST < y->low && y->high < LARGEST))
            set_interval(y, NAN, NAN);
        else if (step->shared && m->symbols < MOST_SYMBOLS && y->error > m->least_symbol * y->size)
            give_symbol(m, y);
    }
    int defined = 1;
    for (int i = 0; i < tape->outputs; i++) defined &= is_defined(output(m, i));
    return defined;
}
