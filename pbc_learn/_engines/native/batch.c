/* Applies the function that is generated above to each row of a table. */
void pbc_batch(const real *w, const real *inputs, real *outputs, int64_t count) {
    vec in[INPUTS + 1], out[OUTPUTS + 1];
    for (int64_t first = 0; first < count; first += LANES) {
        load_rows(in, inputs + first * INPUTS, INPUTS, count - first);
        function(w, in, out);
        store_rows(outputs + first * OUTPUTS, out, OUTPUTS, count - first);
    }
}
