"""The result of a training, and the folder that keeps it."""
