"""The functions of the state that a design may shape: first integrals of a set of rows."""
