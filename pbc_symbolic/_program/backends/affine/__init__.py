"""Affine arithmetic: a program as a tape, and the C source that runs a tape on a zonotope."""
