"""Accurate solutions for a batch, with a step size for each trajectory."""

from .compiled import CompiledField
from .solver import STALLED, Solution, Watch, solve

__all__ = ["STALLED", "CompiledField", "Solution", "Watch", "solve"]
