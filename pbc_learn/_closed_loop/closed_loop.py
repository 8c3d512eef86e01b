"""A plant and the law that closes its loop, as one straight-line program."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbc_symbolic import Design, ModelError, System, Task
from pbc_symbolic._interface import (
    ZERO,
    Node,
    Plant,
    Program,
    evaluate,
    lower_plant,
    substitute,
    variables,
)

from .angles import near_target
from .dry_friction import fading, smoothed
from .origin import Fingerprint, Origin, fingerprint
from .sensors import momenta_of, readings

#: For each state, by name, the least and the greatest value, as exact sympy numbers.
Ranges = Mapping[str, tuple[Any, Any]]
#: From the weights, as tensors, to the user's torch modules that a law calls.
ModuleBinder = Callable[[Mapping[str, Any]], Mapping[str, Any]]
#: The weight below which H_d must be for a law's approach term, if it has one, to be zero.
APPROACH_LEVEL = "approach.level"


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """state' = rate(t, state, target, parameters), trained or hand-written.

    The state is the plant's x followed by the controller's own states, its memory, which start
    at zero, and come to rest there if the plant is the nominal one. The loop is continuous: a
    task's `rate` and `delay` are not in it.

    Attributes
    ----------
    law : Program
        From ``t``, ``x`` and ``target`` to ``u``, ``energy`` (H_d), and ``F_d`` and ``damping``
        (K) by rows. A law with states of its own also takes ``memory`` and gives ``memory_rate``,
        and its F_d is that of the whole state. One for redundant inputs gives its ``g_inverse``,
        and one that leaves friction in the loop gives that ``friction``. A regional law
        gives ``u_0`` and ``u_0_clipped``, its input without K.
    target : mapping
        The range of each of the plant's states. Its ends differ for a set point.
    weights : mapping
        In float64. Training leaves them out, and passes its own to the engine.
    uncertain : tuple of str
        The parameters of the plant that are inputs of the program. The law keeps their nominal
        values, and reads the state as `sensed`.
    design : Design or None
        The hand-written design. A trained controller has none.
    origin : Origin or None
        What a trained law was derived for.
    stopping : float
        The time, as a share of the horizon, over which ``rate`` smooths dry friction. Proofs read
        the law and the plant, and never that rate.
    typical : mapping
        Values of uncertain parameters, in place of the model's, for which that smoothing is sized.
    """

    system: System
    law: Program
    target: Ranges
    task: Task | None = None
    weights: Mapping[str, np.ndarray] = field(default_factory=dict)
    uncertain: tuple[str, ...] = ()
    design: Design | None = None
    origin: Origin | None = None
    bind_modules: ModuleBinder | None = None
    stopping: float = 1 / 200
    typical: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, values in self.weights.items():
            if not np.isfinite(values).all():
                raise ModelError(
                    f"the weight {name} holds {values[~np.isfinite(values)][0]}, but every "
                    "weight must be finite"
                )

    @cached_property
    def plant(self) -> Plant:
        return lower_plant(self.system, dict(zip(self.uncertain, self.parameters, strict=True)))

    @cached_property
    def program(self) -> Program:
        """From ``t``, ``state``, ``target`` and ``parameters`` to ``rate`` and the law."""
        t, target = self.law.inputs["t"], self.law.inputs["target"]
        inputs = {"t": t, "state": self.state, "target": target, "parameters": self.parameters}
        flat = iter(self.as_sensed([n for group in self.law.outputs.values() for n in group]))
        law = {name: [next(flat) for _ in group] for name, group in self.law.outputs.items()}
        rate = [*self.plant.dynamics(law["u"]), *law.get("memory_rate", ())]
        return Program(inputs, {**law, "rate": self._smoothed(rate)})

    @cached_property
    def held(self) -> tuple[Program, Program]:
        """The loop cut open at the controller's outputs, as a sampled controller leaves it.

        The first program has the inputs of `program`, and gives ``held``: u and the memory's rate.
        The second gives ``rate`` from ``state``, ``held`` and ``parameters``.
        """
        given = [*self.program.outputs["u"], *self.program.outputs.get("memory_rate", ())]
        held, m = variables("held", len(given)), len(self.input_names)
        inputs = {"state": self.state, "held": held, "parameters": self.parameters}
        return (
            Program(self.program.inputs, {"held": given}),
            Program(inputs, {"rate": self._smoothed([*self.plant.dynamics(held[:m]), *held[m:]])}),
        )

    @property
    def sensed(self) -> list[Node]:
        """What the law gets for x: the state, with a mechanism's p from the nominal inertia."""
        return momenta_of(self.nominal.plant, self.plant)

    @cached_property
    def true_start(self) -> list[Node]:
        """The plant's state at which x is sensed. So a start has one q' for all parameters."""
        return momenta_of(self.plant, self.nominal.plant)

    def as_sensed(self, nodes: Sequence[Node]) -> list[Node]:
        """Return nodes of the law as nodes of the true state and the parameters."""
        read = readings(self.nominal.plant, self.plant) if self.uncertain else {}
        return substitute(nodes, read) if read else list(nodes)

    def started(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return the whole state at some starts, of shape (..., n), for rows of parameters."""
        if self.true_start != self.plant.x:
            x = evaluate(self._start, x=x, parameters=parameters)["x"]
        return self.with_memory(x)

    @cached_property
    def _start(self) -> Program:
        return Program({"x": self.plant.x, "parameters": self.parameters}, {"x": self.true_start})

    @property
    def nominal(self) -> ClosedLoop:
        """The loop around the plant as the model gives it."""
        return self._nominal if self.uncertain else self

    @cached_property
    def _nominal(self) -> ClosedLoop:
        return replace(self, uncertain=())

    @property
    def regional(self) -> bool:
        """Whether the law is one of the regional route, which is passive on a region alone."""
        return "u_0" in self.law.outputs

    @property
    def approach_level(self) -> float | None:
        """The level of H_d above which a swing-up's approach term acts, or None without one."""
        return float(self.weights[APPROACH_LEVEL][0]) if "approach" in self.law.outputs else None

    @property
    def memory(self) -> tuple[Node, ...]:
        """The controller's own states."""
        return self.law.inputs.get("memory", ())

    @property
    def state(self) -> list[Node]:
        return [*self.law.inputs["x"], *self.memory]

    @property
    def parameters(self) -> list[Node]:
        return variables("parameter", len(self.uncertain))

    @property
    def rate(self) -> tuple[Node, ...]:
        return self.program.outputs["rate"]

    @property
    def g(self) -> list[list[Node]]:
        """How the input enters the whole state."""
        return [*self.plant.g, *([ZERO] * len(self.input_names) for _ in self.memory)]

    @cached_property
    def targets(self) -> np.ndarray:
        """The lowest and the highest target of each of the plant's states, of shape (n, 2)."""
        return np.array(list(self.target.values()), dtype=float)

    @property
    def ranged(self) -> np.ndarray:
        """Which entries of the target are set points."""
        return self.targets[:, 0] != self.targets[:, 1]

    @property
    def state_names(self) -> tuple[str, ...]:
        own = (f"memory[{i}]" for i in range(len(self.memory)))
        return (*(x.name for x in self.system.states), *own)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(u.name for u in self.system.inputs)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Digests of all that a proof about a trained loop rests on."""
        assert self.task is not None
        return fingerprint(self.system, self.task, self.law, self.weights)

    @property
    def as_derived(self) -> bool:
        """Whether a trained law and its model are still what the one was derived for."""
        return self.origin is not None and self.origin.model == self.fingerprint.model

    @property
    def proved_level(self) -> float | None:
        """The level below which a regional law is proved to lower H_d, if one is on record.

        That H_d is a quadratic form, so the level alone gives the region.
        """
        record = self.origin.level if self.regional and self.origin else None
        if record is None or record.about != self.fingerprint:
            return None
        targets = dict(zip(self.target, self.targets.tolist(), strict=True))
        return record.level if record.targets == targets else None

    def with_memory(self, x: np.ndarray) -> np.ndarray:
        """Complete states of the plant, of shape (..., n), with a memory of zeros."""
        return np.concatenate([x, np.zeros((*x.shape[:-1], len(self.memory)))], axis=-1)

    def offset(self, state: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return how far the plant's states are from their targets; an angle, the short way."""
        return near_target(self.system, state[..., : len(self.target)], target) - target

    def _smoothed(self, rate: list[Node]) -> list[Node]:
        values = {symbol.name: float(value) for symbol, value in self.system.values.items()}
        values |= self.typical
        at = dict(zip(self.plant.x, self.targets.mean(axis=1).tolist(), strict=True))
        at |= {
            node: values[name] for node, name in zip(self.parameters, self.uncertain, strict=True)
        }
        horizon = 1.0 if self.task is None else float(self.task.horizon)
        time = self.stopping * horizon
        if "friction" in self.law.outputs:
            added = fading(self.system, self.plant, at, time)
            rate = [entry + added.get(i, ZERO) for i, entry in enumerate(rate)]
        return smoothed(rate, self.plant, at, time)
