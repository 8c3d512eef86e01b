"""The loss of a closed loop, and the means to score weights by it."""
