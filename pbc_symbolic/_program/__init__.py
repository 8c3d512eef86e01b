"""The straight-line program: the one form that torch, C and intervals all evaluate."""
