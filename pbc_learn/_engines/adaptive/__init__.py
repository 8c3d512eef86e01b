"""Accurate solutions for a batch, with a step size for each trajectory."""

from .attempt import Field
from .compiled import CompiledField, solver_source
from .solver import STALLED, Solution, Watch, solve

__all__ = ["STALLED", "CompiledField", "Field", "Solution", "Watch", "solve", "solver_source"]
