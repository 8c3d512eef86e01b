"""Single plots, each drawn into given axes."""
