"""The loss that training descends, as programs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from pbc_symbolic._interface import (
    ZERO,
    Node,
    Program,
    Scope,
    apply,
    dot,
    pack,
    substitute,
    times,
    total,
    unpack,
    variables,
)

from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.base_design import BaseDesign
from ..._controller.law import ClosedFormLaw
from ..._controller.user_modules import bind_modules
from ..._engines.problem import Batch, Problem
from .sampling import Sample

#: States per trajectory at which the shape of the potential is tested.
PROBES = 4
#: A terminal error counts in full up to this multiple of the cost scale, and logarithmically
#: beyond, so that a few bad starts under a very sharp cost do not drown the gradient.
_SOFTENING = 10


@dataclass(frozen=True)
class LossSettings:
    """The numbers in the loss that change without a new program.

    The shape penalty asks that, wherever the potential is lower than ``level``, it rises along
    the ray from the target at least as fast as the quadratic of ``margin`` does nearby. It then
    has no other stationary point, which is what a certificate needs.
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
    loop : ClosedLoop
    problem : Problem
        For an engine.
    dynamics : Program
        From ``t``, ``x`` and ``conditions`` to ``rate``: the problem's field without the loss.
    terminal : Program
        From ``x`` and ``conditions`` to ``cost``: the terminal cost, and its value at the target.
    shape : Program
        From ``x``, ``target`` and ``settings`` to ``shortfall``: 0 where the margin is kept, and
        1 or more where the potential does not rise.
    """

    def __init__(
        self, base: BaseDesign, law: ClosedFormLaw, costs: Mapping[str, Callable[[Tensor], Tensor]]
    ) -> None:
        self.base, self.law, self._costs = base, law, costs
        x, t, task = base.x, base.t, base.task
        self.loop = loop = ClosedLoop(
            base.system,
            law.program,
            task.target,
            task,
            uncertain=tuple(task.uncertain),
            bind_modules=self._bind,
        )
        u = law.program.outputs["u"]
        names = {"t": t} | {
            f"{s.name}_ref": r for s, r in zip(base.system.states, base.target, strict=True)
        }
        names |= {symbol.name: node for symbol, node in zip(base.system.inputs, u, strict=True)}
        held = base.holding_input
        # As for any name, one that the model declares wins.
        names = {f"{s.name}_ref": u for s, u in zip(base.system.inputs, held, strict=True)} | names
        scope = Scope(names | loop.plant.scope.symbols)
        running = self._cost(scope, "running_cost", [t, *x, *u, *base.target])
        (terminal,) = substitute(
            [self._cost(scope, "terminal_cost", [*x, *base.target])], {t: base.horizon}
        )
        (floor,) = base.at_target([terminal])

        conditions = [*base.target_input, *loop.parameters]
        loss_settings = variables("setting", 4 + len(base.z) ** 2)
        probes = variables("probe", PROBES * len(x))

        running_weight, scale, penalty = loss_settings[:3]
        shortfall = (
            self._shortfall(loss_settings) if law.form.potential is not None and base.z else ZERO
        )
        tested = [
            substitute([shortfall], dict(zip(x, probes[i::PROBES], strict=True)))[0]
            for i in range(PROBES)
        ]
        softened = _SOFTENING * apply("asinh", (terminal - floor) / (_SOFTENING * scale))

        def costs_with(integral: Node) -> list[Node]:
            loss = softened + running_weight * integral / scale + penalty * total(tested) / PROBES
            return [loss, terminal, integral]

        self.problem = Problem.of(loop, running, costs_with, law.layout, [*probes, *loss_settings])
        field = self.problem.field
        self.dynamics = Program(
            {"t": [t], "x": field.inputs["x"], "conditions": conditions}, field.outputs
        )
        self.terminal = Program({"x": x, "conditions": conditions}, {"cost": [terminal, floor]})
        self.shape = Program(
            {"x": x, "target": base.target_input, "settings": loss_settings},
            {"shortfall": [shortfall]},
        )

    def batch(
        self, sample: Sample, loss_settings: LossSettings, probes: np.ndarray | None = None
    ) -> Batch:
        """Return an engine's input. ``probes`` has shape (batch, PROBES, n)."""
        if probes is None:
            probes = np.repeat(sample.starts[:, None], PROBES, axis=1)
        row = loss_settings.row(len(self.base.z))
        columns = (sample.conditions, probes.transpose(0, 2, 1).reshape(len(sample), -1))
        return Batch(
            self.loop.with_memory(sample.starts),
            np.hstack([*columns, np.broadcast_to(row, (len(sample), len(row)))]),
        )

    def _bind(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        return {**self._costs, **bind_modules(self.law.form.modules, weights)}

    def _cost(self, scope: Scope, name: str, arguments: Sequence[Node]) -> Node:
        if name in self._costs:
            cost = unpack(apply("call", pack(arguments), data=(name, 1)))[0]
        else:
            cost = scope(getattr(self.base.task, name))
        return self.base.wrapped([cost])[0]

    def _shortfall(self, loss_settings: Sequence[Node]) -> Node:
        e, potential = self.base.error, self.law.potential
        margin = [loss_settings[4 + i * len(e) :][: len(e)] for i in range(len(e))]
        least = dot(e, times(margin, e))
        wanted = (
            least / (1 + apply("abs", least / loss_settings[3])) ** 0.5
        )  # far away, less is enough
        shortfall = apply("asinh", apply("max", 1 - dot(potential.rising_slope, e) / wanted, 0))
        counts = apply("less", potential.rising, loss_settings[3]) * apply("less", 0, least)
        (guarded,) = substitute(
            [shortfall], {s: apply("guard", counts, s) for s in potential.rising_slope}
        )
        return self.base.wrapped([apply("where", counts, guarded, 0)])[0]
