"""The closed loop and the loss that training descends, as programs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from pbc_symbolic._program.linalg import dot, times
from pbc_symbolic._program.lower import Scope
from pbc_symbolic._program.node import ZERO, Node, apply, pack, substitute, total, unpack, variables
from pbc_symbolic._program.plant import lower_plant
from pbc_symbolic._program.program import Program

from .._controller.frame import Frame
from .._controller.law import Law
from .._controller.modules import bind_modules
from .._engines.problem import Batch, Problem
from .sampling import Sample

#: States per trajectory at which the shape of the potential is tested.
PROBES = 4
#: A terminal error counts in full up to this multiple of the cost scale, and logarithmically
#: beyond, so that a few bad starts under a very sharp cost do not drown the gradient.
_SOFTENING = 10


@dataclass(frozen=True)
class Knobs:
    """The numbers in the loss that change without a new program.

    The shape penalty asks that, wherever the bowl is lower than ``level``, it rises along the ray
    from the target at least as fast as the quadratic of ``margin`` does nearby. It then has no
    other stationary point, which is what a certificate needs.
    """

    running_weight: float
    cost_scale: float = 1.0
    penalty: float = 0.0
    level: float = 0.0
    margin: np.ndarray | None = None

    def row(self, shapeable: int) -> np.ndarray:
        margin = np.eye(shapeable) if self.margin is None else self.margin
        return np.r_[astuple(self)[:4], margin.ravel()]


class Objective:
    """The programs of one law on one task.

    Attributes
    ----------
    problem : Problem
        For an engine.
    dynamics : Program
        From ``t``, ``x`` and ``conditions`` to ``rate``: the problem's field without the loss.
    terminal : Program
        From ``x`` and ``conditions`` to ``cost``: the terminal cost, and its value at the target.
    shape : Program
        From ``x``, ``target`` and ``knobs`` to ``shortfall``: 0 where the margin is kept, and 1 or
        more where the bowl does not rise.
    """

    def __init__(
        self, frame: Frame, law: Law, costs: Mapping[str, Callable[[Tensor], Tensor]]
    ) -> None:
        self.frame, self.law, self._costs = frame, law, costs
        x, t, uncertain = frame.x, frame.t, frame.task.uncertain
        parameters = variables("parameter", len(uncertain))
        plant = (
            lower_plant(frame.system, dict(zip(uncertain, parameters, strict=True)))
            if uncertain
            else frame.plant
        )
        u = law.program.outputs["u"]
        names = {"t": t} | {
            f"{s.name}_ref": r for s, r in zip(frame.system.states, frame.target, strict=True)
        }
        names |= {symbol.name: node for symbol, node in zip(frame.system.inputs, u, strict=True)}
        scope = Scope(names | plant.scope.symbols)
        running = self._cost(scope, "running_cost", [t, *x, *u, *frame.target])
        (terminal,) = substitute(
            [self._cost(scope, "terminal_cost", [*x, *frame.target])], {t: frame.horizon}
        )
        (floor,) = frame.at_target([terminal])

        state = variables("x", len(x) + 1)
        conditions = [*frame.target_input, *parameters]
        knobs = variables("knob", 4 + len(frame.z) ** 2)
        probes = variables("probe", PROBES * len(x))
        context = [*conditions, *probes, *knobs]
        rate = [*plant.dynamics(u), running]

        running_weight, scale, penalty = knobs[:3]
        shortfall = self._shortfall(knobs) if law.form.potential is not None and frame.z else ZERO
        tested = [
            substitute([shortfall], dict(zip(x, probes[i::PROBES], strict=True)))[0]
            for i in range(PROBES)
        ]
        loss = _SOFTENING * apply("asinh", (terminal - floor) / (_SOFTENING * scale))
        loss = loss + running_weight * state[-1] / scale + penalty * total(tested) / PROBES

        self.problem = Problem(
            Program({"t": [t], "x": state, "context": context}, {"rate": rate}),
            Program({"x": state, "context": context}, {"costs": [loss, terminal, state[-1]]}),
            frame.horizon,
            law.layout,
            self._bind,
        )
        self.dynamics = Program({"t": [t], "x": state, "conditions": conditions}, {"rate": rate})
        self.terminal = Program({"x": x, "conditions": conditions}, {"cost": [terminal, floor]})
        self.shape = Program(
            {"x": x, "target": frame.target_input, "knobs": knobs}, {"shortfall": [shortfall]}
        )

    def batch(self, sample: Sample, knobs: Knobs, probes: np.ndarray | None = None) -> Batch:
        """Return an engine's input. ``probes`` has shape (batch, PROBES, n)."""
        if probes is None:
            probes = np.repeat(sample.starts[:, None], PROBES, axis=1)
        row = knobs.row(len(self.frame.z))
        columns = (sample.conditions, probes.transpose(0, 2, 1).reshape(len(sample), -1))
        return Batch(
            sample.starts, np.hstack([*columns, np.broadcast_to(row, (len(sample), len(row)))])
        )

    def _bind(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        return {**self._costs, **bind_modules(self.law.form.modules, weights)}

    def _cost(self, scope: Scope, name: str, arguments: Sequence[Node]) -> Node:
        if name in self._costs:
            return unpack(apply("call", pack(arguments), data=(name, 1)))[0]
        return scope(getattr(self.frame.task, name))

    def _shortfall(self, knobs: Sequence[Node]) -> Node:
        e, potential = self.frame.error, self.law.potential
        margin = [knobs[4 + i * len(e) :][: len(e)] for i in range(len(e))]
        least = dot(e, times(margin, e))
        wanted = least / (1 + apply("abs", least / knobs[3])) ** 0.5  # far away, less is enough
        shortfall = apply("asinh", apply("max", 1 - dot(potential.bowl_slope, e) / wanted, 0))
        counts = apply("less", potential.bowl, knobs[3]) * apply("less", 0, least)
        (guarded,) = substitute(
            [shortfall], {s: apply("guard", counts, s) for s in potential.bowl_slope}
        )
        return apply("where", counts, guarded, 0)
