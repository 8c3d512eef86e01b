"""Taylor models: a program on a whole ball, as polynomials with bounded remainders."""
