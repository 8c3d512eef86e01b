/* A tape on boxes, and on one zonotope. Each returns 0 if there is no memory. */

/* Each row of `boxes` and of `bounds` holds the low ends, and then the high ends. */
int pbc_on_boxes(const Tape *tape, int count, const double *boxes, double *bounds) {
    const int n = tape->inputs, outputs = tape->outputs;
    Pool pool = {0};
    Machine m = machine_for(tape, n, &pool);
    Zonotope box = zonotope_for(n, n, &pool);
    for (int k = 0; k < count && !pool.failed; k++, boxes += 2 * n, bounds += 2 * outputs) {
        set_box(&box, boxes, boxes + n);
        run(&m, &box);
        EACH(i, outputs) {
            const Form *y = tightened(&m, output(&m, i));
            bounds[i] = y->low, bounds[outputs + i] = y->high;
        }
    }
    release(&pool);
    return !pool.failed;
}

static int shared_count(const Tape *tape) {
    int count = 0;
    EACH(i, tape->length) count += tape->code[i].shared;
    return count;
}

/* Each row of `forms` holds low, high, value, error, the slopes, and MOST_SYMBOLS of noise. */
int pbc_on_zonotope(const Tape *tape, const Zonotope *set, double *forms) {
    Pool pool = {0};
    Machine m = machine_for(tape, set->count, &pool);
    if (shared_count(tape) <= MOST_SYMBOLS) m.least_symbol = LEAST_SYMBOL;
    if (!pool.failed) run(&m, set);
    for (int i = 0; i < tape->outputs && !pool.failed; i++, forms += 4 + set->n + MOST_SYMBOLS) {
        const Form *y = tightened(&m, output(&m, i));
        forms[0] = y->low, forms[1] = y->high, forms[2] = y->value, forms[3] = y->error;
        EACH(j, set->n) forms[4 + j] = y->used ? y->c[j] : 0;
        EACH(k, MOST_SYMBOLS) forms[4 + set->n + k] = noise_of(&m, y, k);
    }
    release(&pool);
    return !pool.failed;
}
