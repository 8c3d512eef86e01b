/* Chooses the length of the steps, and the modes that they leap over. Not a proof.

   A step follows every mode, so that each turns or decays only a little in it. In a stiff loop it
   follows those that still move: it grows as long as the motions bend little against their size. */

#define MOST_BEND 0.1     /* of P_2, which is what a step boxes */
#define SERIES_SHARE 0.9  /* of the longest span of a series, which leaves room for A to change */
#define STIFF 200.0       /* a loop is, if its fastest mode asks for more steps in the patience */
#define SETTLED 4.0       /* a mode is, if it bends less than so many times what disturbs it */
#define LEAST_LEAP 2.0    /* a long step costs more, so it must be so many times a short one */
#define AHEAD 4.0         /* a mode is separated if it is fast against so many long steps, */
#define EARLY 16.0        /* and against so many actual ones: until then its errors keep them short */
#define CRAWL 1e-4        /* of the patience; only a mode that moves is a reason for shorter steps */

typedef struct {
    double patience;
    int sides;      /* so many generators are those of the starts */
    double settled; /* the modes that are fast against this time no longer move; 0 if all do */
    int is_stiff;
} Pace;

/* Returns the time against which the modes are separated for a step, or 0. */
static double leapt(const Pace *pace, double h) {
    return pace->settled ? least(most(pace->settled, h), EARLY * h) : 0;
}

static int is_crawl(const Pace *pace, double h) { return h < CRAWL * pace->patience; }

/* The rate at which the rest of an inclusion adds to a set. In a fast mode it soon dies away. */
static double error_of(const Pace *pace, Stepper *s, const Inclusion *f) {
    const Modes *modes = &s->modes;
    Vector radius;
    if (!modes->fast) radii_of(&f->rest, radius);
    else copy_set(&s->scratch, &f->rest), separate_set(modes, &s->scratch, radius);
    EACH(k, modes->fast) {
        const int i = modes->order[k];
        radius[i] *= least(modes->lasting[i] / pace->patience, 1);
    }
    return length(radius, modes->n);
}

/* The longest step in which the motions bend little, as the step that was enclosed last tells. They
   are the centre and the first generators: the others hold errors, which keep any mode astir. */
static double long_step(const Pace *pace, Stepper *s, double h) {
    const int n = s->sweep.n;
    Vector extent, q, bent, pushed;
    radii_of(&s->sweep, extent), acceleration(s, pace->sides, q);
    EACH(i, n) {
        bent[i] = h * h / 2 * dot(s->flow.size + i * n, q, n);
        pushed[i] = h * dot(s->flow.size + i * n, s->forcing.w, n);
    }
    const double allowed = MOST_BEND * length(extent, n) + SETTLED * length(pushed, n);
    return h * sqrt(allowed / length(bent, n));
}

/* Returns how long the next step may be, and notes which modes it follows. */
static double next_step(Pace *pace, Stepper *s, double h) {
    const Exponential *e = &s->flow;
    const double by_bend = sqrt(MOST_BEND / e->bend), by_norm = SERIES_SHARE * LONGEST_SERIES / e->norm;
    const double shorter = e->span * least(by_bend, by_norm), stiff_step = pace->patience / STIFF;
    pace->settled = 0, pace->is_stiff = shorter < stiff_step;
    const double longer = pace->is_stiff ? long_step(pace, s, h) : 0;
    if (!(longer > LEAST_LEAP * shorter)) return shorter;
    pace->settled = AHEAD * least(longer, LEAST_LEAP * stiff_step);
    return longer;
}
