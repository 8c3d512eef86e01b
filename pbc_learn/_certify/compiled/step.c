/* One validated step of x' = f(x), from a zonotope c + G ε over the time h.

   Theorem. Take any S, v, V and margin > 0, and let the sweep be the set of all

       c + S ε + s (v + V ε) + y,   0 ≤ s ≤ h,   |y| ≤ margin.

   Let f(x) ∈ A (x − c) + d + D η on the sweep, with η in [−1, 1]. While a motion is in the sweep it
   solves this linear inclusion, which bounds its y. If that bound is below the margin, no motion can
   be the first to leave. Then each stays in the sweep, and ends in

       c + exp(A h) G ε + ∫ exp(A s) (d + D η(h − s)) ds.

   No derivative of f is used, so f may have kinks. Where it jumps, the inclusion is convex and holds
   on a neighbourhood of the motion, so that every solution in Filippov's sense is enclosed.

   The step may be far longer than the fast modes of A. The bounds on y and on exp(A s) hold for any
   h (exponential.c), and are taken in coordinates z that part those modes from the slow ones
   (modes.c). There T⁻¹ A T is rounded to B, and the difference counts as a further disturbance.
   S, v and V are the slow modes' parts of G and of its rate, so y holds the fast ones. */

typedef struct {
    Machine field;
    Inclusion guess, f; /* of an earlier step, and on the sweep */
    Zonotope sweep, S, V, D, scratch; /* D is in z */
    Modes modes;
    Exponential flow; /* of B */
    Reducer reducer;
    double *matrix;
    Forcing forcing;   /* of y, in z */
    Vector v, drift;   /* drift is d, in z */
    Vector rest, blur; /* in z: the radii of D, and the disturbance that rounding is */
} Stepper;

static Stepper stepper_for(const Tape *field, int generators, Pool *pool) {
    const int n = field->inputs, swept = 2 * generators + 1 + n;
    const int grown = generators + 2 * MOST_SYMBOLS + 3 * n;
    return (Stepper){machine_for(field, swept, pool), inclusion_for(field, pool),
                     inclusion_for(field, pool), zonotope_for(n, swept, pool),
                     zonotope_for(n, generators, pool), zonotope_for(n, generators, pool),
                     zonotope_for(n, MOST_SYMBOLS + n, pool),
                     zonotope_for(n, grown, pool), modes_for(n, pool), exponential_for(n, pool),
                     reducer_for(n, grown, pool), take(pool, n * n)};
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

/* Chooses S, v and V for a step from a set. They leave out the modes that are fast against a time,
   unless that is 0. */
static void predict(Stepper *s, const Zonotope *set, double time) {
    Vector unused;
    if (time) find_modes(&s->modes, &s->flow, s->guess.A, time);
    else forget_modes(&s->modes);
    rate_at(&s->guess, set->centre, s->v, unused);
    s->V.count = 0;
    add_image(&s->V, s->guess.A, set), copy_set(&s->S, set);
    keep_slow(&s->modes, s->v, 1, 1, s->scratch.G);
    keep_slow(&s->modes, s->V.G, s->V.stride, set->count, s->scratch.G);
    keep_slow(&s->modes, s->S.G, s->S.stride, set->count, s->scratch.G);
}

/* The margin is in z. */
static void build_sweep(Stepper *s, double h, const double *margin) {
    const Zonotope *set = &s->S;
    const int count = set->count;
    Vector box;
    memcpy(box, margin, set->n * sizeof(double)), spread(&s->modes, box);
    EACH(i, set->n) {
        double *row = ROW(&s->sweep, i);
        const double *G = ROW(set, i), *V = ROW(&s->V, i), shift = h / 2 * s->v[i];
        EACH(j, count) row[count + j] = h / 2 * V[j], row[j] = G[j] + h / 2 * V[j];
        row[2 * count] = shift, s->sweep.centre[i] = set->centre[i] + shift;
        box[i] = up(box[i] + ROUND * (fabs(set->centre[i]) + sum_of_sizes(row, 2 * count + 1)));
    }
    s->sweep.count = 2 * count + 1;
    add_box(&s->sweep, box);
}

/* Writes a zonotope's generators in z, and their radii. */
static void separate_set(const Modes *modes, Zonotope *set, double *radius) {
    separate(modes, set->G, set->stride, set->count);
    radii_of(set, radius);
}

/* Writes the inclusion in z, as z' ∈ B z + drift + D η ± blur on the sweep, with B in `matrix`. */
static void separate_field(Stepper *s, const Zonotope *set) {
    const int n = set->n;
    Vector reach, rest;
    rate_at(&s->f, set->centre, s->drift, s->blur);
    if (s->modes.fast) {
        radii_of(&s->f.rest, rest), radii_of(&s->sweep, reach);
        EACH(i, n) reach[i] += fabs(s->sweep.centre[i] - set->centre[i]);
        spread(&s->modes, reach), spread(&s->modes, reach); /* |T| |z| */
        EACH(i, n)
            s->blur[i] += ROUND * (weighed(s->f.A + i * n, reach, n) + fabs(s->drift[i]) + rest[i]);
        spread(&s->modes, s->blur);
    }
    separate_matrix(&s->modes, s->f.A, s->matrix);
    separate(&s->modes, s->drift, 1, 1);
    copy_set(&s->D, &s->f.rest);
    separate_set(&s->modes, &s->D, s->rest);
}

/* Bounds y(0) = (G − S) ε in z. */
static void bound_start(Stepper *s, const Zonotope *set, double *start) {
    Zonotope *rows = &s->scratch;
    Vector size;
    memset(start, 0, set->n * sizeof(double));
    if (!s->modes.fast) return;
    copy_set(rows, set);
    EACH(i, set->n) add_multiple(ROW(rows, i), -1, ROW(&s->S, i), set->count);
    radii_of(rows, size), spread(&s->modes, size);
    separate_set(&s->modes, rows, start);
    EACH(i, set->n) start[i] += ROUND * size[i];
}

/* Writes the radii in z of A (v + V ε), for the first so many generators. */
static void acceleration(Stepper *s, int count, double *radius) {
    Zonotope *rows = &s->scratch, V = s->V;
    rows->count = 1, V.count = count;
    EACH(i, V.n) ROW(rows, i)[0] = dot(s->f.A + i * V.n, s->v, V.n);
    add_image(rows, s->f.A, &V);
    separate_set(&s->modes, rows, radius);
}

/* Bounds p = (d − v) + (A S − V) ε and q = A (v + V ε) in z, for y' = A y + p + s q + D η. */
static void bound_forcing(Stepper *s, double *p, double *q) {
    const int n = s->S.n;
    const double *A = s->f.A;
    Zonotope *rows = &s->scratch;
    Vector radius, speed, v, p_size, q_size;
    radii_of(&s->S, radius), radii_of(&s->V, speed);
    EACH(i, n) v[i] = s->v[i], speed[i] += fabs(v[i]);
    EACH(i, n) {
        p_size[i] = speed[i] + weighed(A + i * n, radius, n);
        q_size[i] = weighed(A + i * n, speed, n);
    }
    spread(&s->modes, p_size), spread(&s->modes, q_size), separate(&s->modes, v, 1, 1);

    rows->count = 0;
    add_image(rows, A, &s->S);
    EACH(i, n) add_multiple(ROW(rows, i), -1, ROW(&s->V, i), rows->count);
    separate_set(&s->modes, rows, p);
    EACH(i, n) p[i] = up(p[i] + fabs(s->drift[i] - v[i]) + ROUND * p_size[i]);

    acceleration(s, s->V.count, q);
    EACH(i, n) q[i] = up(q[i] + ROUND * q_size[i]);
}

enum { ENCLOSED, NEEDS_MARGIN, TOO_LONG };

/* Checks the theorem's premise, for a margin in z. The margin that is needed is `flow.reach`. */
static int enclose_step(Stepper *s, const Zonotope *set, double h, const double *margin) {
    Forcing *forcing = &s->forcing;
    build_sweep(s, h, margin);
    if (!linearise(&s->field, &s->sweep, &s->f)) return TOO_LONG;
    separate_field(s, set);
    bound_start(s, set, forcing->start), bound_forcing(s, forcing->p, forcing->q);
    EACH(i, set->n) forcing->w[i] = up(s->rest[i] + s->blur[i]);
    if (!enclose_flow(&s->flow, s->matrix, forcing, h, s->modes.fast)) return TOO_LONG;
    int inside = 1;
    EACH(i, set->n) inside &= s->flow.reach[i] < margin[i];
    return inside ? ENCLOSED : NEEDS_MARGIN;
}

/* Writes the end of the step in z, about the old centre, but for a box. A disturbance of a slow
   coordinate gives generators, by the line that exp(B s) is near. One of a fast coordinate is boxed:
   only its last moments count, and the slow coordinates do not feel it. */
static void flow_in_modes(Stepper *s, Zonotope *set, double h, double *box) {
    const int n = set->n;
    const Exponential *e = &s->flow;
    Zonotope *next = &s->scratch;
    Vector radius, slow, boxed, drift, rounded;
    radii_of(set, radius), spread(&s->modes, radius);
    separate(&s->modes, set->G, set->stride, set->count);
    EACH(i, n) {
        const int is_fast = s->modes.is_fast[i];
        if (is_fast) memset(ROW(&s->D, i), 0, s->D.count * sizeof(double));
        slow[i] = is_fast ? 0 : s->rest[i], boxed[i] = s->blur[i] + (is_fast ? s->rest[i] : 0);
        drift[i] = fabs(s->drift[i]), rounded[i] = drift[i] + slow[i];
    }
    memcpy(s->matrix, e->E, n * n * sizeof(double));
    EACH(i, n) {
        const int row = i * n;
        s->matrix[row + i] += 1;
        next->centre[i] = h * dot(e->M + row, s->drift, n);
        const double size = 2 * weighed(s->matrix + row, radius, n) +
                            h * (weighed(e->M + row, rounded, n) + weighed(e->P + row, slow, n));
        box[i] = up(dot(e->E_error + row, radius, n) + ROUND * size +
                    h * (dot(e->M_error + row, drift, n) + dot(e->scatter + row, slow, n) +
                         dot(e->size + row, boxed, n)));
    }
    next->count = 0;
    add_image(next, s->matrix, set);
    EACH(i, n * n) s->matrix[i] = h * e->M[i];
    add_image(next, s->matrix, &s->D);
    EACH(i, n * n) s->matrix[i] = h / 4 * e->P[i]; /* the mean of |σ − 1/2| */
    add_image(next, s->matrix, &s->D);
}

/* Moves the set to the end of the step that was enclosed last, and reduces it. */
static void advance(Stepper *s, Zonotope *set, double h, int fixed, int others) {
    const int n = set->n;
    Zonotope *next = &s->scratch;
    Vector box, size = {0};
    flow_in_modes(s, set, h, box);
    if (s->modes.fast) radii_of(next, size);
    EACH(i, n) size[i] += fabs(next->centre[i]) + box[i];
    spread(&s->modes, size); /* the way back to x is rounded, which a box in z must cover */
    EACH(i, n) size[i] += fabs(set->centre[i]);
    spread(&s->modes, size);
    EACH(i, n) box[i] = up(box[i] + ROUND * size[i]);
    add_box(next, box);
    rejoin(&s->modes, next->G, next->stride, next->count), rejoin(&s->modes, next->centre, 1, 1);
    EACH(i, n) next->centre[i] += set->centre[i];
    reduce(&s->reducer, next, fixed, others);
    copy_set(set, next);
    const Inclusion used = s->f;
    s->f = s->guess, s->guess = used;
}
