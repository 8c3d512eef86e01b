/* One validated step of x' = f(x), from a zonotope c + G ε over the time h.

   Theorem. Take any v, V and margin > 0, and let the sweep be the set of all

       c + G ε + s (v + V ε) + y,   0 ≤ s ≤ h,   |y| ≤ margin.

   Let f(x) ∈ A (x − c) + d + D η on the sweep, with η in [−1, 1]. While a motion is in the sweep it
   solves this linear inclusion, which bounds its y. If that bound is below the margin, no motion can
   be the first to leave. Then each stays in the sweep, and ends in

       c + exp(A h) G ε + ∫ exp(A s) (d + D η(h − s)) ds.

   No derivative of f is used, so f may have kinks. Where it jumps, the inclusion is convex and holds
   on a neighbourhood of the motion, so that every solution in Filippov's sense is enclosed.

   With P_k = (A h)ᵏ/k! and σ = s/h, exp(A s) is its mean over the step plus Σ P_k (σᵏ − 1/(k + 1)).
   The mean of |σᵏ − 1/(k + 1)| is 1/4 for k = 1, and at most VARIATION for every k. */

#define VARIATION 0.26
#define LONGEST_STEP 4.0 /* of |A| h, in the maximum norm; the series loses exp of it in rounding */
#define SERIES_ERROR 1e-12
#define MOST_TERMS 60

typedef struct {
    double *first;         /* P_1 */
    double *whole, *mean;  /* Σ P_k and Σ P_k/(k + 1) */
    double *sizes, *later; /* Σ |P_k|/(k + 1), and Σ |P_k| from k = 2 on */
    double *term, *next;
    double bend;  /* the norm of P_2 */
    double slack; /* bounds the norm of the tail, and of the rounding here and in one product */
} Series;

typedef struct {
    Machine field;
    Inclusion guess, f; /* of an earlier step, and on the sweep */
    Zonotope sweep, V, scratch;
    Series series;
    Reducer reducer;
    Vector v, drift, needed; /* drift is d; needed is the bound on y */
} Stepper;

static double norm_of(const double *matrix, int n) {
    Vector rows;
    EACH(i, n) rows[i] = sum_of_sizes(matrix + i * n, n);
    return up(largest(rows, n));
}

/* Returns whether the step is short enough for the series. */
static int sum_series(Series *s, const double *A, int n, double h) {
    EACH(i, n * n) s->term[i] = s->first[i] = A[i] * h;
    const double norm = norm_of(s->first, n);
    if (!(norm <= LONGEST_STEP)) return 0;
    EACH(i, n * n) {
        s->whole[i] = s->first[i], s->mean[i] = s->first[i] / 2;
        s->sizes[i] = fabs(s->mean[i]), s->later[i] = 0;
    }
    EACH(i, n) s->whole[i * n + i] += 1, s->mean[i * n + i] += 1, s->sizes[i * n + i] += 1;
    for (int k = 2; k <= MOST_TERMS; k++) {
        EACH(i, n) mix_rows(s->next + i * n, s->term + i * n, s->first, n, n, n);
        const double per_k = 1.0 / k, share = 1.0 / (k + 1);
        EACH(i, n * n) {
            const double entry = s->term[i] = s->next[i] * per_k;
            s->whole[i] += entry, s->mean[i] += entry * share;
            s->sizes[i] += fabs(entry) * share, s->later[i] += fabs(entry);
        }
        const double last = norm_of(s->term, n);
        if (k == 2) s->bend = last;
        if (last < SERIES_ERROR && 2 * norm <= k + 1) { /* later terms at least halve */
            s->slack = last + 4 * ROUND * exp(norm);
            return 1;
        }
    }
    return 0;
}

static Stepper stepper_for(const Tape *field, int generators, Pool *pool) {
    const int n = field->inputs, swept = 2 * generators + 1 + n;
    const int grown = generators + 2 * MOST_SYMBOLS + 3 * n;
    Stepper s = {machine_for(field, swept, pool), inclusion_for(field, pool),
                 inclusion_for(field, pool), zonotope_for(n, swept, pool),
                 zonotope_for(n, generators, pool), zonotope_for(n, grown, pool)};
    Series *e = &s.series;
    double **matrices[] = {&e->first, &e->whole, &e->mean, &e->sizes, &e->later, &e->term, &e->next};
    EACH(i, 7) *matrices[i] = take(pool, n * n);
    s.reducer = reducer_for(n, grown, pool);
    return s;
}

/* Writes the middle of an inclusion at x, and a bound on its rounding. */
static void rate_at(const Inclusion *f, const double *x, double *rate, double *error) {
    const int n = f->rest.n;
    EACH(i, n) {
        double sum = f->rest.centre[i], size = fabs(sum);
        EACH(j, n) {
            const double term = f->A[i * n + j] * (x[j] - f->origin[j]);
            sum += term, size += fabs(term);
        }
        rate[i] = sum, error[i] = ROUND * size + TINY;
    }
}

/* Chooses v and V for the steps from a set. */
static void predict(Stepper *s, const Zonotope *set) {
    Vector unused;
    rate_at(&s->guess, set->centre, s->v, unused);
    s->V.count = 0;
    add_image(&s->V, s->guess.A, set);
}

static void build_sweep(Stepper *s, const Zonotope *set, double h, const double *margin) {
    const int count = set->count;
    Vector box;
    EACH(i, set->n) {
        double *row = ROW(&s->sweep, i);
        const double *G = ROW(set, i), *V = ROW(&s->V, i), shift = h / 2 * s->v[i];
        EACH(j, count) row[count + j] = h / 2 * V[j], row[j] = G[j] + h / 2 * V[j];
        row[2 * count] = shift, s->sweep.centre[i] = set->centre[i] + shift;
        box[i] = up(margin[i] + ROUND * (fabs(set->centre[i]) + sum_of_sizes(row, 2 * count + 1)));
    }
    s->sweep.count = 2 * count + 1;
    add_box(&s->sweep, box);
}

enum { ENCLOSED, NEEDS_MARGIN, TOO_LONG };

/* Checks the theorem's premise: y' = A y + (d − v) + (A G − V) ε + D η + s A (v + V ε). */
static int enclose_step(Stepper *s, const Zonotope *set, double h, const double *margin) {
    const int n = set->n, count = set->count;
    const double *A = s->f.A;
    build_sweep(s, set, h, margin);
    if (!linearise(&s->field, &s->sweep, &s->f) || !sum_series(&s->series, A, n, h)) return TOO_LONG;
    Vector error, rest, radius, speed, push;
    rate_at(&s->f, set->centre, s->drift, error);
    EACH(i, n) { /* the last n generators of the rest are a box */
        double *own = ROW(&s->f.rest, i) + s->f.rest.count - n + i;
        *own = up(*own + error[i]);
    }
    radii_of(&s->f.rest, rest), radii_of(set, radius), radii_of(&s->V, speed);
    double *row = s->scratch.G;
    EACH(i, n) {
        double size = fabs(s->drift[i]) + fabs(s->v[i]) + speed[i];
        EACH(j, n) size += fabs(A[i * n + j]) * (radius[j] + h * (fabs(s->v[j]) + speed[j]));
        mix_rows(row, A + i * n, set->G, n, set->stride, count);
        add_multiple(row, -1, ROW(&s->V, i), count);
        push[i] = fabs(s->drift[i] - s->v[i]) + sum_of_sizes(row, count) + rest[i] + ROUND * size;
        mix_rows(row, A + i * n, s->V.G, n, s->V.stride, count);
        push[i] = up(push[i] + h / 2 * (fabs(dot(A + i * n, s->v, n)) + sum_of_sizes(row, count)));
    }
    const double slack = s->series.slack * largest(push, n);
    int inside = 1;
    EACH(i, n) {
        s->needed[i] = up(h * (dot(s->series.sizes + i * n, push, n) + slack));
        inside &= s->needed[i] < margin[i];
    }
    return inside ? ENCLOSED : NEEDS_MARGIN;
}

/* Moves the set to the end of the step that was enclosed last, and reduces it. */
static void advance(Stepper *s, Zonotope *set, double h, int fixed, int others) {
    const int n = set->n;
    const Series *e = &s->series;
    Zonotope *next = &s->scratch;
    Vector rest, radius, box;
    radii_of(&s->f.rest, rest), radii_of(set, radius);
    const double moved = largest(radius, n) + h * (largest(s->drift, n) + 2 * largest(rest, n));
    EACH(i, n) {
        next->centre[i] = set->centre[i] + h * dot(e->mean + i * n, s->drift, n);
        box[i] = up(h * VARIATION * dot(e->later + i * n, rest, n) + e->slack * moved +
                    ROUND * fabs(next->centre[i]));
    }
    next->count = 0;
    add_image(next, e->whole, set);
    EACH(i, n * n) e->next[i] = h * e->mean[i];
    add_image(next, e->next, &s->f.rest);
    EACH(i, n * n) e->next[i] = h / 4 * e->first[i];
    add_image(next, e->next, &s->f.rest);
    add_box(next, box);
    reduce(&s->reducer, next, fixed, others);
    copy_set(set, next);
    const Inclusion used = s->f;
    s->f = s->guess, s->guess = used;
}
