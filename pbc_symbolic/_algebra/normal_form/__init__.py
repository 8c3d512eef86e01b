"""Expressions as rational functions modulo known relations, where zero can be seen."""
