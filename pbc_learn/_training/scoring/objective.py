"""The loss that training descends, as programs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Node,
    Program,
    Scope,
    apply,
    dot,
    gradient,
    input_rates,
    listed,
    pack,
    substitute,
    times,
    total,
    unpack,
    variables,
)

from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.base_design import BaseDesign
from ..._controller.law import ClosedFormLaw, Law
from ..._controller.lowered_task import LoweredTask
from ..._controller.user_modules import bind_modules
from ..._engines.problem import Batch, Problem
from .lag import lagged
from .limit_penalty import LimitPenalty
from .sampling import Sample

Base = TypeVar("Base", bound=LoweredTask)
AnyLaw = TypeVar("AnyLaw", bound=Law)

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
    has no other stationary point, which is what a certificate needs. ``limit_weight`` is that of
    the penalty on state limits.
    """

    running_weight: float
    cost_scale: float = 1.0
    penalty: float = 0.0
    level: float = 0.0
    margin: np.ndarray | None = None
    limit_weight: float = 0.0

    def row(self, shapeable: int) -> np.ndarray:
        margin = np.eye(shapeable) if self.margin is None else self.margin
        return np.r_[astuple(self)[:4], margin.ravel()]


class Objective(Generic[Base, AnyLaw]):
    """The programs of one law on one task.

    Attributes
    ----------
    loop, unlagged : ClosedLoop
        The first has further states for the task's `rate` and `delay`.
    limits : LimitPenalty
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
        self, base: Base, law: AnyLaw, costs: Mapping[str, Callable[[Tensor], Tensor]]
    ) -> None:
        self.base, self.law, self._costs = base, law, costs
        x, t, task = base.x, base.t, base.task
        self.unlagged = ClosedLoop(
            base.system,
            law.program,
            task.target,
            task,
            uncertain=tuple(task.uncertain),
            bind_modules=self._bind,
        )
        self.loop = loop = replace(self.unlagged, law=lagged(law.program, base))
        u = loop.program.outputs["command"]
        scope = self._scope(u, self._input_rates())
        running = self._cost(scope, "running_cost", [t, *x, *u, *base.target])
        (terminal,) = substitute(
            [self._cost(scope, "terminal_cost", [*x, *base.target])], {t: base.horizon}
        )
        (floor,) = base.at_target([terminal])

        conditions = [*base.target_input, *loop.parameters]
        self.shapeable = len(base.z) if isinstance(base, BaseDesign) else 0
        # A label orders the operands, and so the rounding: another would change each seed's result.
        loss_settings = variables("knob", 4 + self.shapeable**2)
        probes = variables("probe", PROBES * len(x))

        running_weight, scale, penalty = loss_settings[:3]
        shortfall = ZERO
        if isinstance(base, BaseDesign) and isinstance(law, ClosedFormLaw):
            shortfall = _shortfall(base, law, loss_settings)
        tested = [
            substitute([shortfall], dict(zip(x, probes[i::PROBES], strict=True)))[0]
            for i in range(PROBES)
        ]
        softened = _SOFTENING * apply("asinh", (terminal - floor) / (_SOFTENING * scale))

        self.limits = limits = LimitPenalty(base, loop)
        limit_weight = variables("limit weight", 1)

        def costs_with(integral: Node, beyond_limits: Node = ZERO) -> list[Node]:
            loss = softened + running_weight * integral / scale + penalty * total(tested) / PROBES
            return [loss + limit_weight[0] * beyond_limits if limits else loss, terminal, integral]

        context = [*probes, *loss_settings, *(limit_weight if limits else ())]
        self.problem = Problem.of(
            loop, running, costs_with, law.layout, context, limits.rate if limits else None
        )
        state = [*loop.state, self.problem.field.inputs["x"][-1]]
        self.dynamics = Program(
            {"t": [t], "x": state, "conditions": conditions}, {"rate": [*loop.rate, running]}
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
        row = loss_settings.row(self.shapeable)
        starts = self.loop.started(sample.starts, sample.parameters)
        if self.limits:
            row = np.r_[row, loss_settings.limit_weight]
            starts = np.c_[starts, np.zeros(len(sample))]
        columns = (sample.conditions, probes.transpose(0, 2, 1).reshape(len(sample), -1))
        return Batch(starts, np.hstack([*columns, np.broadcast_to(row, (len(sample), len(row)))]))

    def open_loop_cost(self) -> Program:
        """Return the running ``cost`` of ``t``, ``x``, ``u``, ``u_dot`` and ``conditions``."""
        base, m = self.base, len(self.loop.input_names)
        u, u_dot = variables("u", m), variables("u_dot", m)
        arguments = [base.t, *base.x, *u, *base.target]
        cost = self._cost(self._scope(u, u_dot), "running_cost", arguments)
        inputs = {"t": [base.t], "x": base.x, "u": u, "u_dot": u_dot}
        return Program(
            inputs | {"conditions": [*self.terminal.inputs["conditions"]]}, {"cost": [cost]}
        )

    def _input_rates(self) -> list[Node]:
        """Return u' along the loop's motions, if the running cost reads it."""
        base, loop, u = self.base, self.loop, self.loop.program.outputs["command"]
        if not (names := input_rates(base.system, base.task)):
            return [ZERO] * len(u)
        if "potential" in self.law.form.modules:
            raise DesignError(
                f"task.running_cost: {listed(names)} cannot be formed with a torch module of your "
                "own as the potential; give layer widths, such as [24, 24], in its place"
            )
        return [dot(gradient(entry, [base.t, *loop.state]), [ONE, *loop.rate]) for entry in u]

    def _scope(self, u: Sequence[Node], u_dot: Sequence[Node]) -> Scope:
        base, system = self.base, self.base.system
        at_target = zip(
            (*system.states, *system.inputs), (*base.target, *base.holding_input), strict=True
        )
        # As for any name, one that the model declares wins.
        names = {"t": base.t} | {f"{symbol.name}_ref": node for symbol, node in at_target}
        names |= {symbol.name: node for symbol, node in zip(system.inputs, u, strict=True)}
        names |= {f"{s.name}_dot": node for s, node in zip(system.inputs, u_dot, strict=True)}
        return Scope(names | self.loop.plant.scope.symbols)

    def _bind(self, weights: Mapping[str, Tensor]) -> dict[str, Any]:
        return {**self._costs, **bind_modules(self.law.form.modules, weights)}

    def _cost(self, scope: Scope, name: str, arguments: Sequence[Node]) -> Node:
        if name in self._costs:
            cost = unpack(apply("call", pack(arguments), data=(name, 1)))[0]
        else:
            cost = scope(getattr(self.base.task, name))
        return self.base.wrapped([cost])[0]


def _shortfall(base: BaseDesign, law: ClosedFormLaw, loss_settings: Sequence[Node]) -> Node:
    if law.form.potential is None or not base.z:
        return ZERO
    e, potential = base.error, law.potential
    margin = [loss_settings[4 + i * len(e) :][: len(e)] for i in range(len(e))]
    least = dot(e, times(margin, e))
    wanted = least / (1 + apply("abs", least / loss_settings[3])) ** 0.5  # far away, less is enough
    shortfall = apply("asinh", apply("max", 1 - dot(potential.rising_slope, e) / wanted, 0))
    counts = apply("less", potential.rising, loss_settings[3]) * apply("less", 0, least)
    (guarded,) = substitute(
        [shortfall], {s: apply("guard", counts, s) for s in potential.rising_slope}
    )
    return base.wrapped([apply("where", counts, guarded, 0)])[0]
