/* What the steps of one block of trajectories share. */
struct motion {
    const real *w;
    const vec *s, *start;
    vec *unwanted; /* room for adjoints of the weights that nothing reads */
    int64_t steps;
    double horizon;
};
