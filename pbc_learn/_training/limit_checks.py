"""Finds the starts and the targets that are outside a state limit before anything moves."""

from __future__ import annotations

import numpy as np

from pbc_symbolic import DesignError

from .._closed_loop.state_limits import state_limits
from .._controller.lowered_task import LoweredTask
from .scoring.limit_penalty import ROUNDING
from .scoring.sampling import Sampler

_INNER_STARTS = 256


def check_limits(base: LoweredTask, sampler: Sampler) -> list[str]:
    """Refuse starts outside the task's own limits. Return notes on those of a robot's file."""
    limits = state_limits(base.system, base.task, base.plant)
    if not limits:
        return []
    random = sampler.random("limits")
    sample = sampler.draw(_INNER_STARTS, random) + sampler.outermost(random)
    nodes = [limit.excess for limit in limits]
    starts, targets = (base.values(nodes, x).T for x in (sample.starts, sample.targets))
    notes = []
    for limit, at_starts, at_targets in zip(limits, starts, targets, strict=True):
        rounding = ROUNDING * np.abs(at_targets).max()
        worst = int(np.nan_to_num(at_starts, nan=-np.inf).argmax())
        value = f"{limit.name} = {limit.bound + limit.side * at_starts[worst]:.6g}"
        if at_targets.max() > ROUNDING * abs(limit.bound):
            notes.append(f"the target is outside the limit {limit}, so training ignores that limit")
        elif at_starts[worst] > rounding and limit.asked:
            states = zip(base.system.states, sample.starts[worst], strict=True)
            raise DesignError(
                f"the start {', '.join(f'{x} = {v:.6g}' for x, v in states)} already breaks the "
                f"limit {limit}, with {value}; narrow task.initial, or widen "
                f"task.state_limits.{limit.name}"
            )
        elif at_starts[worst] > rounding:
            notes.append(
                f"some starts are already outside the robot's limit {limit}, as far as {value}; "
                "narrow task.initial"
            )
    return notes
