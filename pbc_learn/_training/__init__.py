"""Training: choose a route, tune constant gains, then learn a correction to them."""
