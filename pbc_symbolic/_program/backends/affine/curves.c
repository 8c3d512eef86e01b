/* A function of one variable on an interval, as a line and a bound on the distance from it.

   Theorem. Let f be convex or concave on [a, b], and g(x) = f(x) − slope x. Then g lies between its
   chord and its tangent at any point p. So g(a), g(b) and that tangent's values at a and b span an
   interval that holds g. Any slope and any p are valid; good ones make the interval narrow.

   Premise: every curve here but the sine is monotone, and convex or concave, on each side of 0. */

typedef struct {
    double slope, below, above; /* f(x) − slope x lies in [below, above] */
    double low, high;           /* and f(x) in [low, high] */
} Line;

static double curve(int operation, double x, double exponent) {
    switch (operation) {
    case OP_RECIPROCAL: return 1 / x;
    case OP_SQRT: return sqrt(x);
    case OP_EXP: return exp(x);
    case OP_LOG: return log(x);
    case OP_TANH: return fabs(x) < 0.1 ? tanh(x) : copysign(1 - 2 / (exp(2 * fabs(x)) + 1), x);
    case OP_SIGMOID: return 1 / (1 + exp(-x));
    case OP_SOFTPLUS: return most(x, 0) + log1p(exp(-fabs(x)));
    case OP_ATAN: return atan(x);
    case OP_ASIN: return asin(x);
    case OP_ERF: return erf(x);
    default: return exponent == 2 ? x * x : pow(x, exponent);
    }
}

/* The derivative at x, where the value is y. It errs by less than ROUND/2 times |y| + its size. */
static double derivative(int operation, double x, double y, double exponent) {
    switch (operation) {
    case OP_RECIPROCAL: return -y * y;
    case OP_SQRT: return 0.5 / y;
    case OP_EXP: return y;
    case OP_LOG: return 1 / x;
    case OP_TANH: return 1 - y * y;
    case OP_SIGMOID: return y * (1 - y);
    case OP_SOFTPLUS: return 1 / (1 + exp(-x));
    case OP_ATAN: return 1 / (1 + x * x);
    case OP_ASIN: return 1 / sqrt((1 - x) * (1 + x));
    case OP_ERF: return M_2_SQRTPI * exp(-x * x);
    default: return exponent == 2 ? 2 * x : exponent * pow(x, exponent - 1);
    }
}

/* About where the derivative is `slope`, on the side of 0 that has the sign of `side`. */
static double touching(int operation, double slope, double side, double exponent) {
    switch (operation) {
    case OP_RECIPROCAL: return side * sqrt(-1 / slope);
    case OP_SQRT: return 0.25 / (slope * slope);
    case OP_EXP: return log(slope);
    case OP_LOG: return 1 / slope;
    case OP_TANH: return side * log((1 + sqrt(most(1 - slope, 0))) / sqrt(slope));
    case OP_SIGMOID: return 2 * touching(OP_TANH, 4 * slope, side, 0);
    case OP_SOFTPLUS: return log(slope / most(1 - slope, 0));
    case OP_ATAN: return side * sqrt(most(1 / slope - 1, 0));
    case OP_ASIN: return side * sqrt(most(1 - 1 / (slope * slope), 0));
    case OP_ERF: return side * sqrt(most(log(M_2_SQRTPI / slope), 0));
    default:
        return exponent == 2 ? slope / 2 : side * pow(fabs(slope) / exponent, 1 / (exponent - 1));
    }
}

static int is_defined_on(int operation, double a, double b) {
    switch (operation) {
    case OP_RECIPROCAL: return a > 0 || b < 0;
    case OP_LOG: return a > 0;
    case OP_SQRT:
    case OP_POW: return a >= 0;
    case OP_ASIN: return a >= -1 && b <= 1;
    default: return 1;
    }
}

static inline void include(Line *line, double distance, double size) {
    if (!(size < LARGEST)) distance = 0, size = INFINITY;
    line->below = least(line->below, distance - ROUND * size - TINY);
    line->above = most(line->above, distance + ROUND * size + TINY);
}

/* The ends of the result are NaN if the function is not defined on all of [a, b]. */
static Line line_of_curve(int operation, double a, double b, double exponent) {
    if (!is_defined_on(operation, a, b)) return (Line){0, NAN, NAN, NAN, NAN};
    const int pieces = a < 0 && b > 0 ? 2 : 1;
    double x[3] = {a, 0, 0}, y[3];
    x[pieces] = b;
    for (int i = 0; i <= pieces; i++) y[i] = curve(operation, x[i], exponent);
    const double slope = b > a ? (y[pieces] - y[0]) / (b - a) : 0;
    Line line = {slope, INFINITY, -INFINITY, INFINITY, -INFINITY};
    for (int i = 0; i <= pieces; i++) {
        include(&line, y[i] - slope * x[i], fabs(y[i]) + fabs(slope * x[i]));
        line.low = least(line.low, signbit(y[i]) ? down(y[i]) : most(down(y[i]), 0));
        line.high = most(line.high, up(y[i]));
    }
    for (int i = 0; i < pieces && b > a; i++) {
        const double wanted = touching(operation, slope, x[i] < 0 ? -1 : 1, exponent);
        const double p = least(most(wanted, x[i]), x[i + 1]), at = curve(operation, p, exponent);
        const double rise = derivative(operation, p, at, exponent), width = x[i + 1] - x[i];
        const double size =
            fabs(at) + fabs(slope * p) + width * (fabs(at) + fabs(rise) + fabs(slope));
        for (int end = i; end <= i + 1; end++)
            include(&line, at - slope * p + (rise - slope) * (x[end] - p), size);
    }
    return line;
}

/* sin x − slope x is extreme at an end, or where cos x = slope. Its own slope is at most 2, so the
   rounding of such a point costs no more than twice that rounding. */
static void include_sine(Line *line, double a, double b, double at_a, double at_b) {
    const double slope = line->slope, angle = acos(slope);
    include(line, at_a - slope * a, 1 + fabs(a));
    include(line, at_b - slope * b, 1 + fabs(b));
    for (int side = -1; side <= 1; side += 2) {
        const double first = ceil((a - side * angle) / (2 * M_PI));
        for (int turn = 0; turn < 2; turn++) {
            const double x = side * angle + 2 * M_PI * (first + turn);
            if (x <= b) include(line, sin(x) - slope * x, 1 + fabs(x));
        }
    }
}

static Line line_of_sine(double a, double b) {
    if (!(b - a < 6 && fabs(a) < 1e9)) return (Line){0, -1, 1, -1, 1};
    const double at_a = sin(a), at_b = sin(b), slope = b > a ? (at_b - at_a) / (b - a) : 0;
    Line level = {0, INFINITY, -INFINITY}, line = {least(most(slope, -1), 1), INFINITY, -INFINITY};
    include_sine(&level, a, b, at_a, at_b);
    include_sine(&line, a, b, at_a, at_b);
    line.low = most(level.below, -1), line.high = least(level.above, 1);
    return line;
}
