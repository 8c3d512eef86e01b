"""The time from a sample to its effect, as states of the loop that is trained.

On average a held input acts half a sample after its delay. That lag τ is given to the plant as
(1 + (T − τ)s)/(1 + Ts), which delays slow signals by τ for any T. With T = τ/2 it is Padé's
approximation. Where that would make the loop stiff, T is longer, and `margins` answers for the
fast signals.
"""

from __future__ import annotations

from pbc_symbolic import Task
from pbc_symbolic._interface import Program, variables

from ..._controller.lowered_task import LoweredTask

#: T is at least this share of the horizon, which the solver crosses in about 600 steps.
_QUICKEST = 1e-3
#: A shorter lag, as a share of the horizon, changes no cost that matters.
_NEGLIGIBLE = 2e-4


def lag_of(task: Task) -> float:
    """Return the mean time from a sample to the input that follows from it."""
    return float(task.delay or 0) + (0.5 / float(task.rate) if task.rate else 0.0)


def lagged(law: Program, base: LoweredTask) -> Program:
    """Return a law whose ``u`` is what reaches the plant, and ``command`` what is asked for.

    Its further states start at zero, which stands for the input that holds the target.
    """
    command, lag = law.outputs["u"], lag_of(base.task)
    outputs = {**law.outputs, "command": command}
    if lag < _NEGLIGIBLE * base.horizon:
        return Program(law.inputs, outputs)
    time, states = max(lag / 2, _QUICKEST * base.horizon), variables("lag", len(command))
    gaps = [u - held - s for u, held, s in zip(command, base.holding_input, states, strict=True)]
    outputs["u"] = tuple(u - lag / time * gap for u, gap in zip(command, gaps, strict=True))
    outputs["memory_rate"] = (*outputs.get("memory_rate", ()), *(a * (1 / time) for a in gaps))
    return Program({**law.inputs, "memory": [*law.inputs.get("memory", ()), *states]}, outputs)
