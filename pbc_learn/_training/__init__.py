"""Training: tune the classic controller, then learn a correction to it."""
