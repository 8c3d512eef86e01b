/* Carries a cell of starts along the flow, step by step, until it is in the goal.

   Theorem. If the outcome is ARRIVED, then every motion from the cell has all outputs of `goal`
   negative at the time that is given, and has kept all outputs of `guards` negative until then. If
   it is BROKEN, each has the guard that is named positive at that time, and has kept the first
   `domain` guards until then. If it is LATE, each has kept those, and is in the set that is given.

   The choice of steps and the advice on where to split are not part of the proof. */

#include <time.h>

enum { ARRIVED, BROKEN, UNSURE, LATE, WIDE, STALLED, INTERRUPTED, NO_MEMORY };

#define MOST_STEPS 400000
#define MARGIN_TRIES 3
#define SPARE_MARGIN 1.3
/* The margin of a fast mode widens the rest, and so itself, however short the step. It is kept
   narrow, and tried more often. */
#define FAST_MARGIN_TRIES 8
#define SPARE_FAST_MARGIN 1.08
#define STEP_GROWTH 1.5
#define STEP_SHARE 0.3     /* a step may add this share to the error that the set's width causes */
#define REFUSED 4.0        /* a step that adds so many times too much is taken again */
#define SHORTEST 1e-13     /* step, of the time allowed */
#define OWN_TIMES 30.0     /* of the loop; a longer horizon does not lengthen the steps at a limit */
#define MEASURE_EVERY 4    /* steps, the error that the set's width causes, and the goal */
#define ADVISE_EVERY 16    /* steps, what halving each side of the cell would gain */

typedef struct {
    const Tape *start, *field, *goal, *guards;
    const volatile int *stop; /* ends the run, as its deadline does */
    int domain;  /* so many of the guards come first, and must hold for a motion to mean anything */
    int order;   /* generators for errors, per state */
    int persist; /* go on where a limit is neither proved nor refuted */
    int bins;
    double bin_width, tolerance, widest, until, patience, seconds;
} Job;

typedef struct {
    int outcome, guard, steps, bins, generators;
    double time;
    double *advice; /* for each side of the cell */
    double *tube;   /* for each bin of time, the low and the high corner of a box */
    double *set;    /* the last one: for each state its centre and its generators */
} Result;

typedef struct {
    const Job *job;
    Result *result;
    Stepper stepper;
    Machine goal, guards;
    Zonotope set, trial;
    Inclusion own, probe; /* on the set when it was last measured, and on the trial */
    Vector margin;
    Pace pace;
    double h, entered;
    int crawled; /* steps of a stiff loop that the set's width kept short; a narrower set may leap */
    int sides, measured, defined, doubted, near; /* near: the centre was last seen in the goal */
} Carrier;

#ifdef _WIN32
__declspec(dllimport) unsigned long long GetTickCount64(void);
static double now(void) { return 1e-3 * GetTickCount64(); }
#else
static double now(void) {
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    return clock.tv_sec + 1e-9 * clock.tv_nsec;
}
#endif

/* Returns the first output that is not proved negative on a set, or −1. */
static int first_open(Machine *m, const Zonotope *set) {
    if (m->tape->outputs) run(m, set);
    EACH(i, m->tape->outputs) if (!(tightened(m, output(m, i))->high < 0)) return i;
    return -1;
}

static double own_error(Carrier *c) {
    return c->defined ? error_of(&c->pace, &c->stepper, &c->own) : INFINITY;
}

static void measure(Carrier *c) {
    if (c->measured != c->result->steps)
        c->defined = linearise(&c->stepper.field, &c->set, &c->own);
    c->measured = c->result->steps;
}

/* Credits each side with the error that halving it would save, against the size of the set. */
static void advise(Carrier *c) {
    Vector radius;
    measure(c), radii_of(&c->set, radius), copy_set(&c->trial, &c->set);
    const double own = own_error(c);
    EACH(j, c->sides) {
        EACH(i, c->set.n) ROW(&c->trial, i)[j] /= 2;
        const int defined = linearise(&c->stepper.field, &c->trial, &c->probe);
        const double saved = defined ? own - error_of(&c->pace, &c->stepper, &c->probe) : 0;
        if (saved > 0 && saved < LARGEST)
            c->result->advice[j] += saved * c->h / length(radius, c->set.n);
        EACH(i, c->set.n) ROW(&c->trial, i)[j] = ROW(&c->set, i)[j];
    }
}

static void record(Carrier *c, double h) {
    const Job *job = c->job;
    Result *result = c->result;
    const Zonotope *sweep = &c->stepper.sweep;
    const int n = sweep->n, last = least(up(result->time + h) / job->bin_width, job->bins - 1);
    Vector radius;
    radii_of(sweep, radius);
    for (int bin = least(down(result->time) / job->bin_width, job->bins); bin <= last; bin++) {
        double *low = result->tube + 2 * n * bin, *high = low + n;
        if (bin == result->bins) {
            EACH(i, n) low[i] = INFINITY, high[i] = -INFINITY;
            result->bins++;
        }
        EACH(i, n) {
            low[i] = least(low[i], down(sweep->centre[i] - radius[i]));
            high[i] = most(high[i], up(sweep->centre[i] + radius[i]));
        }
    }
}

static int enclose_with_margin(Carrier *c, double h) {
    const Modes *modes = &c->stepper.modes;
    EACH(attempt, modes->fast ? FAST_MARGIN_TRIES : MARGIN_TRIES) {
        const int found = enclose_step(&c->stepper, &c->set, h, c->margin);
        if (found == TOO_LONG) return 0;
        if (found == ENCLOSED) return 1;
        EACH(i, c->set.n) {
            const double spare = modes->is_fast[i] ? SPARE_FAST_MARGIN : SPARE_MARGIN;
            c->margin[i] = most(c->margin[i], spare * spare * c->stepper.flow.reach[i]);
        }
    }
    return 0;
}

/* How much error the length of the step adds, as a share of what it may add. */
static double excess(Carrier *c) {
    Stepper *s = &c->stepper;
    Vector speed;
    radii_of(&s->V, speed);
    EACH(i, c->set.n) speed[i] += fabs(s->modes.fast ? s->v[i] : s->drift[i]);
    const double own = own_error(c);
    const double allowed = STEP_SHARE * own + c->job->tolerance * length(speed, c->set.n);
    return most((error_of(&c->pace, s, &s->f) - own) / allowed, 0);
}

/* Errors do not shorten a step below this. On a kink a fast mode makes one that no step avoids. */
static double least_step(const Carrier *c) {
    return c->pace.settled ? c->job->tolerance * c->job->patience : 0;
}

/* Chooses the length and the margin of the next step, from the one that was enclosed last. */
static void prepare_next(Carrier *c, double h) {
    Stepper *s = &c->stepper;
    const double by_bend = next_step(&c->pace, s, h) / h;
    const double by_error = most(least_step(c) / h, 1 / sqrt(excess(c)));
    const double growth = most(least(least(by_error, by_bend), STEP_GROWTH), 0.5);
    const double spare = SPARE_MARGIN * growth * most(growth, 1);
    EACH(i, c->set.n)
        c->margin[i] = s->flow.reach[i] * (s->modes.is_fast[i] ? SPARE_FAST_MARGIN : spare);
    c->h = h * growth;
    c->crawled += c->pace.is_stiff && is_crawl(&c->pace, h) && by_bend > STEP_GROWTH;
    s->field.least_symbol = c->pace.is_stiff ? LEAST_SYMBOL : WORTH_A_SYMBOL;
}

/* Takes one step and returns −1, or returns the outcome that ends the run. */
static int take_step(Carrier *c, int unsure) {
    const Job *job = c->job;
    Stepper *s = &c->stepper;
    const int n = c->set.n;
    /* Steps are multiples of a power of two, so that their sum is exact. */
    const double quantum = ldexp(1, ilogb(SHORTEST * job->until));
    c->h = most(c->h, 2 * quantum); /* or rounding would keep the shortest step from growing */
    const double short_enough = most(c->h * sqrt(job->tolerance), least_step(c));
    for (double h = least(c->h, job->until - c->result->time + quantum);; h /= 2) {
        if (!(h >= quantum)) return STALLED;
        h = quantum * floor(h / quantum);
        predict(s, &c->set, leapt(&c->pace, h));
        int good = enclose_with_margin(c, h);
        if (good && excess(c) > REFUSED && h > short_enough && h >= 4 * quantum) {
            measure(c);
            good = !(excess(c) > REFUSED);
        }
        const int open = good ? first_open(&c->guards, &s->sweep) : -1;
        if (open >= 0) {
            const double lasting = least(OWN_TIMES / norm_of(s->f.A, n), job->patience);
            const int shortest = h < 4 * quantum || h < job->tolerance * lasting;
            if (!shortest && (!unsure || open < job->domain)) good = 0;
            else if (c->result->guard = open, open < job->domain || !job->persist) return UNSURE;
            else c->doubted = 1;
        }
        if (!good) {
            EACH(i, n) c->margin[i] = least(c->margin[i] / 4, job->widest * job->tolerance);
            continue;
        }
        prepare_next(c, h);
        if (job->bins) record(c, h);
        advance(s, &c->set, h, c->sides, job->order * n);
        c->result->time += h, c->result->steps++;
        return -1;
    }
}

static int centre_is_in_goal(Machine *goal) {
    EACH(i, goal->tape->outputs) if (!(output(goal, i)->value < 0)) return 0;
    return 1;
}

static int follow(Carrier *c) {
    const Job *job = c->job;
    Result *result = c->result;
    const double deadline = now() + job->seconds;
    if (!linearise(&c->stepper.field, &c->set, &c->stepper.guess))
        return first_open(&c->goal, &c->set) < 0 && first_open(&c->guards, &c->set) < 0 ? ARRIVED
                                                                                        : STALLED;
    c->h = least(sqrt(job->tolerance) / norm_of(c->stepper.guess.A, c->set.n), job->patience);
    for (;;) {
        const int open = first_open(&c->guards, &c->set);
        if (open >= 0) {
            result->guard = open;
            if (open < job->domain) return UNSURE;
            for (int i = open; i < job->guards->outputs; i++)
                if (tightened(&c->guards, output(&c->guards, i))->low > 0)
                    return result->guard = i, BROKEN;
            if (!job->persist) return UNSURE;
            c->doubted = 1;
        }
        if (result->steps % MEASURE_EVERY == 0 || result->time >= job->until || c->near) {
            if (first_open(&c->goal, &c->set) < 0) return c->doubted ? UNSURE : ARRIVED;
            c->near = centre_is_in_goal(&c->goal);
        }
        if (!c->near) c->entered = result->time;
        Vector radius;
        radii_of(&c->set, radius);
        if (!(largest(radius, c->set.n) < job->widest)) return WIDE;
        if (result->time > 3 * c->entered + job->patience) return WIDE;
        if (c->crawled * job->tolerance > 1) return WIDE;
        if (result->time >= job->until) return LATE;
        if (result->steps >= MOST_STEPS) return STALLED;
        if (result->steps % ADVISE_EVERY == 0 && (*job->stop || now() > deadline))
            return INTERRUPTED;
        const int leaps = c->pace.settled && !is_crawl(&c->pace, c->h); /* and so takes few steps */
        if (result->steps % (leaps ? MEASURE_EVERY : ADVISE_EVERY) == 0 && !job->persist) advise(c);
        if (result->steps % MEASURE_EVERY == 0) measure(c);
        const int outcome = take_step(c, open >= 0);
        if (outcome >= 0) return outcome;
    }
}

/* The first generators of the set are the images of the cell's sides. */
static int place(Carrier *c, Machine *start, Zonotope *cell, Inclusion *map) {
    Zonotope *set = &c->stepper.scratch;
    if (!linearise(start, cell, map)) return 0;
    set->count = 0;
    add_image(set, map->A, cell);
    EACH(i, set->n) {
        double *own = ROW(&map->rest, i) + map->rest.count - set->n + i;
        *own = up(*own + ROUND * sum_of_sizes(ROW(set, i), set->count));
        set->centre[i] = map->rest.centre[i];
        memcpy(ROW(set, i) + set->count, ROW(&map->rest, i), map->rest.count * sizeof(double));
    }
    set->count += map->rest.count;
    reduce(&c->stepper.reducer, set, c->sides, c->job->order * set->n);
    copy_set(&c->set, set);
    return 1;
}

void pbc_carry(const Job *job, const double *low, const double *high, Result *result) {
    const int n = job->field->inputs, sides = job->start->inputs;
    const int generators = sides + (job->order + 1) * n, swept = 2 * generators + 1 + n;
    Pool pool = {0}, second = {0};
    Carrier c = {job, result, stepper_for(job->field, generators, &second),
                 machine_for(job->goal, generators, &pool), machine_for(job->guards, swept, &pool),
                 zonotope_for(n, generators, &pool), zonotope_for(n, generators, &pool),
                 inclusion_for(job->field, &pool), inclusion_for(job->field, &pool),
                 .pace = {job->patience, sides}, .sides = sides, .measured = -1};
    Machine start = machine_for(job->start, sides, &pool);
    Zonotope cell = zonotope_for(sides, sides, &pool);
    Inclusion map = inclusion_for(job->start, &pool);
    result->outcome = NO_MEMORY;
    if (!pool.failed && !second.failed) {
        set_box(&cell, low, high);
        result->outcome = place(&c, &start, &cell, &map) ? follow(&c) : STALLED;
        result->generators = c.set.count;
        EACH(i, n) {
            double *row = result->set + i * (1 + c.set.count);
            row[0] = c.set.centre[i];
            memcpy(row + 1, ROW(&c.set, i), c.set.count * sizeof(double));
        }
    }
    release(&pool), release(&second);
}
