"""Engines: each gives the cost of a batch of rollouts and its gradient."""
