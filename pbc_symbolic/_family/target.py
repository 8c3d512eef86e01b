"""Refuse a target that no member of a family can hold.

This looks at samples and allows for rounded decimals, so it only refutes. `stationarity` proves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import null_space
from .._algebra.normal_form.tidy import tidy
from .._analysis.equilibria import assignable_equilibria
from .._budget import attempt
from .._errors import DesignError
from .._expressions.printer import to_text
from .._model.design import Design
from .._model.equilibrium.completion import nearest_equilibrium
from .._model.plant_program import lower_plant
from .._model.system import System
from .._model.task import Task, start_box
from .._program.derivative import gradient
from .._program.linalg import transpose
from .span import remainders, rounding

_SAMPLES = 128  # of a range of set points


@dataclass(frozen=True)
class Obstacle:
    """A target at which every H_0 + Φ(z) has a slope, or else is a saddle."""

    point: np.ndarray
    stationary: bool


def check_agreement(system: System, design: Design, task: Task) -> None:
    """Raise if the task has one target and the design is for another equilibrium."""
    if any(low != high for low, high in task.target.values()):
        return
    for x, given in zip(system.states, design.equilibrium, strict=False):
        value, wanted = sp.sympify(given).xreplace(system.values), task.target[x.name][0]
        slack = max(rounding(value), rounding(wanted), 1e-12 * abs(float(wanted)))
        if abs(float(value - wanted)) > slack:
            raise DesignError(
                f"the design has its equilibrium at {x} = {float(value):.10g}, but the task's "
                f"target is {x} = {float(wanted):.10g}. Make them agree, or remove H_d and "
                "equilibrium from the design and run `pbc solve`."
            )


def shapes_whole_potential(
    system: System, H_0: sp.Expr | None, z: Sequence[sp.Expr], target: Mapping[str, Any]
) -> bool:
    """Tell whether Φ is any function of a mechanism's coordinates, and the target is at rest."""
    mechanism = system.mechanism
    if H_0 is not None or mechanism is None or not set(mechanism.coordinates) <= set(z):
        return False
    return all(end == 0 for p in mechanism.momenta for end in target[p.name])


def find_obstacle(
    system: System, H_0: sp.Expr | None, z: Sequence[sp.Expr], task: Task
) -> Obstacle | None:
    """Return a target that no Φ makes a minimum of H_0 + Φ(z), where H_0 is by default H."""
    if shapes_whole_potential(system, H_0, z, task.target):  # and a robot need not be lowered
        return None
    plant = lower_plant(system)
    slope = plant.grad_H if H_0 is None else gradient(plant.scope(H_0), plant.x)
    columns = [gradient(plant.scope(function), plant.x) for function in z]
    points, slack, scale = _targets(system, task)
    found = remainders(plant.x, slope, columns, points, slack, scale)
    for point, remainder in zip(points, found, strict=True):
        if not remainder.inside:
            return Obstacle(point, stationary=False)
    for point, remainder in zip(points, found, strict=True):
        # Φ adds any curvature across the level sets of z, and none along them.
        along = np.linalg.qr(remainder.across / scale[:, None])[0] * scale[:, None]
        curvature = np.linalg.eigvalsh(along.T @ remainder.slope @ along)
        if curvature.size and curvature[0] < -1e-6 * curvature[-1]:
            return Obstacle(point, stationary=True)
    return None


def check_target(
    system: System, space: Space, H_0: sp.Expr | None, z: Sequence[sp.Expr], task: Task
) -> None:
    """Raise, with what is assignable and what to try, unless the family can hold every target."""
    obstacle = find_obstacle(system, H_0, z, task)
    if obstacle is None:
        return
    target = f"the target {describe(system, obstacle.point)}"
    method = "energy balancing" if H_0 is None else "this design"
    freedom = f"it shapes only {', '.join(map(to_text, z))}" if z else "it can shape nothing"
    advice = "`pbc solve` searches for an IDA-PBC design that can."
    if system.joints is not None:
        advice = "Actuate more joints, or choose a pose in which the free ones hang at rest."
    if obstacle.stationary:
        raise DesignError(
            f"{method} cannot stabilise {target}: {freedom}, and the energy falls away from the "
            f"target in another direction, so that no Φ makes it a minimum. {advice}"
        )
    check_equilibrium(system, task, obstacle.point)
    conditions = attempt(10, lambda: _stationary_set(system, space, H_0, z), "")
    raise DesignError(
        f"{target} is not assignable by {method}: {freedom}, so that no Φ makes the target a "
        f"stationary point of H_d. {conditions}A constant input does hold the plant there, and "
        "`pbc solve` searches for an IDA-PBC design that assigns it."
    )


def check_equilibrium(system: System, task: Task, point: np.ndarray | None = None) -> None:
    """Raise, with the equilibria that there are, if no input holds some target, or this one."""
    plant = lower_plant(system)
    points, slack, scale = _targets(system, task)
    points = points if point is None else point[None]
    found = remainders(plant.x, plant.drift(), transpose(plant.g), points, slack, scale)
    for target, remainder in zip(points, found, strict=True):
        if not remainder.inside:
            raise DesignError(
                f"the target {describe(system, target)} is not assignable: no input holds the "
                "plant there. "
                + nearest_equilibrium(system, target, start_box(system, task))
                + describe_equilibria(system, Space.of(system))
            )


def describe(system: System, point: Sequence[float] | np.ndarray) -> str:
    """Return a state in words."""
    return ", ".join(f"{x} = {float(v):.6g}" for x, v in zip(system.states, point, strict=True))


def describe_equilibria(system: System, space: Space) -> str:
    """Return a sentence that names the plant's assignable equilibria."""
    if system.joints is not None:
        return "The assignable equilibria have p = 0 and no gravity torque on a free joint."
    found = attempt(10, lambda: assignable_equilibria(space, system).conditions)
    conditions = "g⊥(F∇H + source) = 0" if found is None else _equations(found)
    return f"The assignable equilibria satisfy {conditions}."


def _stationary_set(system: System, space: Space, H_0: sp.Expr | None, z: Sequence[sp.Expr]) -> str:
    if system.joints is not None:
        return ""
    slope = space.gradient(system.H if H_0 is None else H_0)
    if z:
        slope = null_space(space, sp.Matrix.hstack(*map(space.gradient, z)).T) * slope
    return f"The equilibria that it can assign satisfy {_equations(tidy(space, slope))}. "


def _equations(expressions: Sequence[sp.Expr]) -> str:
    return " and ".join(f"{to_text(e)} = 0" for e in expressions if e != 0)


def _targets(system: System, task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return targets that cover the task's range, their rounding, and each state's scale."""
    ranges = [task.target[x.name] for x in system.states]
    low, high = np.array(ranges, dtype=float).T
    slack = np.array([rounding(a) if a == b else 0.0 for a, b in ranges])
    points = low[None]
    if np.any(low != high):
        inner = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low)))
        points = np.vstack([low, high, (low + high) / 2, inner])
    starts = np.array(list(start_box(system, task).values()), dtype=float).T
    scale = np.abs(np.vstack([low, high, starts])).max(axis=0)
    return points, slack, np.where(scale > 0, scale, 1.0)
