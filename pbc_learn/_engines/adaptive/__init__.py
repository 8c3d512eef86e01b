"""Accurate solutions for a batch, with a step size for each trajectory."""

from .solver import STALLED, Solution, Watch, solve

__all__ = ["STALLED", "Solution", "Watch", "solve"]
