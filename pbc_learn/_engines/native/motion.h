/* What the steps of one block of trajectories share. */
struct motion {
    const real *w;
    const vec *s, *start;
    vec *room; /* ROOM vectors, for what a method cannot fit on the stack */
    int64_t steps;
    double horizon;
};
