/* Zonotopes, linear inclusions on them, and the reduction of their generators. */

#define MOST_STATES 64
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define ROW(set, i) ((set)->G + (i) * (set)->stride)

typedef double Vector[MOST_STATES];

static Zonotope zonotope_for(int n, int most_generators, Pool *pool) {
    return (Zonotope){n, 0, 0, most_generators, take(pool, n), take(pool, n * most_generators)};
}

static void copy_set(Zonotope *to, const Zonotope *from) {
    to->count = from->count;
    memcpy(to->centre, from->centre, from->n * sizeof(double));
    EACH(i, from->n) memcpy(ROW(to, i), ROW(from, i), from->count * sizeof(double));
}

static void add_box(Zonotope *set, const double *radius) {
    EACH(i, set->n) {
        memset(ROW(set, i) + set->count, 0, set->n * sizeof(double));
        ROW(set, i)[set->count + i] = radius[i];
    }
    set->count += set->n;
}

static void set_box(Zonotope *set, const double *low, const double *high) {
    Vector radius;
    EACH(i, set->n) {
        set->centre[i] = low[i] / 2 + high[i] / 2;
        radius[i] = up(most(high[i] - set->centre[i], set->centre[i] - low[i]));
    }
    set->count = 0;
    add_box(set, radius);
}

static void radii_of(const Zonotope *set, double *radius) {
    EACH(i, set->n) radius[i] = up(sum_of_sizes(ROW(set, i), set->count));
}

/* NaN if any entry is. */
static double largest(const double *entries, int n) {
    double size = 0;
    EACH(i, n) size = isnan(size) ? size : most(size, fabs(entries[i]));
    return size;
}

static double length(const double *entries, int n) { return sqrt(dot(entries, entries, n)); }

/* Appends a matrix times the generators of one zonotope to those of another. */
static void add_image(Zonotope *to, const double *matrix, const Zonotope *from) {
    EACH(i, to->n)
        mix_rows(ROW(to, i) + to->count, matrix + i * from->n, from->G, from->n, from->stride,
                 from->count);
    to->count += from->count;
}

/* On the set that it was made for, a function lies in A (x − origin) + rest. */
typedef struct {
    double *origin, *A;
    Zonotope rest;
} Inclusion;

static Inclusion inclusion_for(const Tape *tape, Pool *pool) {
    return (Inclusion){take(pool, tape->inputs), take(pool, tape->outputs * tape->inputs),
                       zonotope_for(tape->outputs, MOST_SYMBOLS + 2 * tape->outputs, pool)};
}

/* Returns whether the function is defined on the whole set. */
static int linearise(Machine *m, const Zonotope *set, Inclusion *f) {
    if (!run(m, set)) return 0;
    Vector error;
    memcpy(f->origin, set->centre, set->n * sizeof(double));
    EACH(i, f->rest.n) {
        const Form *y = output(m, i);
        f->rest.centre[i] = y->value, error[i] = y->error;
        EACH(j, set->n) f->A[i * set->n + j] = y->used ? y->c[j] : 0;
        EACH(k, m->symbols) ROW(&f->rest, i)[k] = noise_of(m, y, k);
    }
    f->rest.count = m->symbols;
    add_box(&f->rest, error);
    return 1;
}

/* Reduction. A generator that is dropped is written as multiples of some that stay, which grow by
   those multiples, and a rest. The rests are boxed in the frame L, where L Lᵀ is about G Gᵀ. What
   stays is never boxed, so a set that only turns does not grow. Floating point makes every choice,
   and any choice is valid: only the rests and their rounding matter. */

#define MOST_MERGES 3     /* of one generator */
#define PARALLEL 0.7      /* the cosine from which merging loses less than boxing */
#define WORTH_MERGING 1e-2 /* of the longest generator that is dropped */
#define THINNEST 1e-6     /* added to the diagonal of G Gᵀ, as a share, so that L is regular */
#define NEGLIGIBLE 1e-18  /* and as a number, so that rounding alone does not shape the frame */

typedef struct {
    Zonotope seen, kept, dropped; /* in the frame; those that stay, there; the others, as given */
    double *L, *lengths, *ranked, *growth, *cosines;
} Reducer;

static Reducer reducer_for(int n, int most_generators, Pool *pool) {
    Reducer r = {zonotope_for(n, most_generators, pool), zonotope_for(n, most_generators, pool),
                 zonotope_for(n, most_generators, pool), take(pool, n * n)};
    double **rows[] = {&r.lengths, &r.ranked, &r.growth, &r.cosines};
    EACH(i, 4) *rows[i] = take(pool, most_generators);
    return r;
}

static void find_frame(const Zonotope *set, double *L) {
    const int n = set->n;
    EACH(i, n) EACH(j, i + 1) {
        const double product = dot(ROW(set, i), ROW(set, j), set->count);
        const double left = product - dot(L + i * n, L + j * n, j);
        if (j < i) L[i * n + j] = left / L[j * n + j];
        else L[i * n + i] = sqrt(most(left, 0) + THINNEST * product + NEGLIGIBLE);
    }
}

/* G becomes S, where |G − L S| ≤ ROUND |L| |S|/2: substitution is backward stable. */
static void into_frame(Zonotope *set, const double *L) {
    EACH(i, set->n) {
        double *row = ROW(set, i);
        const double inverse = 1 / L[i * set->n + i];
        EACH(j, i) add_multiple(row, -L[i * set->n + j], ROW(set, j), set->count);
        EACH(k, set->count) row[k] *= inverse;
    }
}

/* Returns the entry that has `rank` larger ones. It reorders them. */
static double ranked_entry(double *entries, int count, int rank) {
    for (int first = 0, last = count - 1; first < last;) {
        const double pivot = entries[rank];
        int i = first, j = last;
        while (i <= j) {
            while (entries[i] > pivot) i++;
            while (entries[j] < pivot) j--;
            if (i > j) break;
            const double swapped = entries[i];
            entries[i++] = entries[j], entries[j--] = swapped;
        }
        if (j < rank) first = i;
        if (rank < i) last = j;
    }
    return entries[rank];
}

/* Takes multiples of the generators of `set` from `fixed` on off dropped generator k. */
static void merge(Reducer *r, const Zonotope *set, int fixed, int k) {
    const int n = set->n, count = set->count - fixed;
    Vector u;
    EACH(i, n) u[i] = ROW(&r->seen, i)[k];
    EACH(pass, MOST_MERGES) {
        mix_rows(r->cosines, u, r->kept.G + fixed, n, r->kept.stride, count);
        int best = 0;
        double top = 0;
        EACH(j, count) if (fabs(r->cosines[j]) > top) top = fabs(r->cosines[best = j]);
        if (!(top > PARALLEL * length(u, n))) return;
        const double along = r->cosines[best], multiple = along / r->lengths[best += fixed];
        r->growth[best] += fabs(multiple);
        EACH(i, n) {
            u[i] -= along * ROW(&r->kept, i)[best];
            ROW(&r->dropped, i)[k] -= multiple * ROW(set, i)[best];
        }
    }
}

/* Leaves the first `fixed` generators as they are, and at most `others` + n beside them. */
static void reduce(Reducer *r, Zonotope *set, int fixed, int others) {
    const int n = set->n, count = set->count;
    if (count <= fixed + others + n) return;
    Vector before, after, box, slack;
    radii_of(set, before);
    find_frame(set, r->L);
    copy_set(&r->seen, set);
    into_frame(&r->seen, r->L);
    EACH(j, count) r->lengths[j] = 0;
    EACH(i, n) EACH(j, count) r->lengths[j] += ROW(&r->seen, i)[j] * ROW(&r->seen, i)[j];
    EACH(j, count) r->ranked[j] = r->lengths[j] = most(sqrt(r->lengths[j]), 0);
    const double cut = ranked_entry(r->ranked + fixed, count - fixed, others);

    int kept = fixed, dropped = 0;
    for (int j = fixed; j < count; j++) {
        const double size = r->lengths[j];
        if (size > cut) {
            EACH(i, n) ROW(set, i)[kept] = ROW(set, i)[j];
            EACH(i, n) ROW(&r->kept, i)[kept] = ROW(&r->seen, i)[j] * (1 / size);
            r->growth[kept] = 0, r->lengths[kept++] = size;
        } else {
            EACH(i, n) ROW(&r->dropped, i)[dropped] = ROW(set, i)[j];
            EACH(i, n) ROW(&r->seen, i)[dropped] = ROW(&r->seen, i)[j];
            r->ranked[dropped++] = size;
        }
    }
    set->count = kept, r->dropped.count = dropped;
    EACH(k, dropped) if (r->ranked[k] > WORTH_MERGING * cut) merge(r, set, fixed, k);
    EACH(i, n) for (int j = fixed; j < kept; j++) ROW(set, i)[j] *= 1 + r->growth[j];

    into_frame(&r->dropped, r->L);
    radii_of(&r->dropped, box);
    radii_of(set, after);
    EACH(i, n) { /* a box of rounding errors lies in L times a box, which substitution bounds */
        double error = ROUND * (before[i] + after[i] + r->L[i * n + i] * box[i]);
        EACH(j, i) error += fabs(r->L[i * n + j]) * (ROUND * box[j] + slack[j]);
        slack[i] = up(2 * error / r->L[i * n + i]);
    }
    EACH(i, n) EACH(j, n)
        ROW(set, i)[kept + j] = j <= i ? r->L[i * n + j] * up(box[j] + slack[j]) : 0;
    set->count += n;
}
