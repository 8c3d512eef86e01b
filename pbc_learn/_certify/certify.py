"""Certify a trained controller or a hand-written design."""

from __future__ import annotations

import math
import numbers
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sympy as sp

import pbc_symbolic
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.minima.minimum import locate_minimum
from pbc_symbolic._analysis.minima.rounding import tolerance
from pbc_symbolic._budget import attempt
from pbc_symbolic._errors import ModelError
from pbc_symbolic._expressions.context import is_list
from pbc_symbolic._expressions.opaque import Opaque
from pbc_symbolic._model.design import Design, bind_design
from pbc_symbolic._model.model import Model
from pbc_symbolic._model.system import System, context_of
from pbc_symbolic._model.task import bind_task
from pbc_symbolic._verdict import Verdict

from .._controller.handwritten import design_law
from .._runs.contents import StoredController, read_controllers
from .certificate import Certificate
from .loop import Ranges, close_loop
from .proof import prove, without_region

if TYPE_CHECKING:
    from .._controller.module import Controller

DEFAULT_BUDGET = 30.0


def certify(
    subject: Controller | Model | str | os.PathLike[str],
    *,
    target: Any = None,
    budget: float = DEFAULT_BUDGET,
) -> Certificate:
    """Prove a region of attraction, {x in box: H_d(x) < level}.

    Parameters
    ----------
    subject : Controller, Model, or path
        A trained controller or its run folder; or a model with a design, or its file or name.
    target : sequence or mapping, optional
        For a set-point controller: a value or a ``(low, high)`` for every state, for every set
        point, or for some by name. By default one region is proved for the task's whole range.
    budget : float
        Seconds after which the best region so far is returned.

    Returns
    -------
    Certificate
    """
    if (
        isinstance(budget, bool)
        or not isinstance(budget, numbers.Real)
        or not 0 < budget < math.inf
    ):
        raise ModelError(f"budget: expected a positive number of seconds, not {budget!r}")
    opened: Any = _open(subject) if isinstance(subject, str | os.PathLike) else subject
    if isinstance(opened, Model):
        return _certify_design(opened, target, budget)
    controller = getattr(opened, "controller", opened)  # the result of training will do
    if not hasattr(controller, "law"):
        raise ModelError(
            f"expected a trained controller, a model or a path, not {type(subject).__name__}"
        )
    system, task = controller.system, controller.task
    targets = _narrowed(system, task.target, target)
    if controller.law.modules:
        reason = "the controller holds a torch module of your own, which intervals cannot bound"
        certificate = without_region(Verdict("undecided", reason), has_starts=True)
    else:
        loop = close_loop(system, controller.law, controller.arrays(), targets, task.initial)
        certificate = prove(loop, budget)
    return _for(certificate, targets)


def _open(path: str | os.PathLike[str]) -> StoredController | Model:
    return read_controllers(Path(path))[0] if Path(path).is_dir() else pbc_symbolic.load(path)


def _certify_design(model: Model, target: Any, budget: float) -> Certificate:
    deadline, system = time.monotonic() + budget, model.system
    given = model.design or (model.task and model.task.design)
    if not given or (design := bind_design(system, given)).H_d is None:
        raise ModelError(
            "the model has no [design] with an H_d to certify; write one, find one with "
            "'pbc solve', or certify a run of 'pbc train'"
        )
    values = (entry.xreplace(system.values) for entry in design.equilibrium)
    equilibrium = {x.name: (value, value) for x, value in zip(system.states, values, strict=True)}
    targets = _narrowed(system, equilibrium, target)
    starts = None if model.task is None else bind_task(system, model.task).initial
    if (fault := _fault(system, design, budget / 2)) is not None:
        return _for(without_region(fault, starts is not None), targets)
    if any(tolerance(value) for value, _ in targets.values()):
        targets = attempt(budget / 4, lambda: _unrounded(system, design, targets), targets)
    loop = close_loop(system, design_law(system, design), {}, targets, starts)
    return _for(prove(loop, max(deadline - time.monotonic(), budget / 4)), targets)


def _unrounded(system: System, design: Design, targets: Ranges) -> Ranges:
    """Return the minimum itself, for an equilibrium that is written in rounded decimals."""
    space, H_d = Space.of(system), system.expression(design.H_d)
    if H_d.has(Opaque) and (mechanism := system.mechanism):
        # A robot's kinetic energy has no formula, and any other has its minimum at rest too.
        H_d = sp.expand_mul(H_d.xreplace({mechanism.T: sum(p**2 for p in mechanism.momenta)}))
    if H_d.has(Opaque):
        return targets
    given = {x: targets[x.name][0] for x in system.states}
    _, point = locate_minimum(space, space.at_values(H_d), given)
    return {x.name: (point[x], point[x]) for x in system.states}


def _fault(system: System, design: Design, seconds: float) -> Verdict | None:
    """Check what a trained controller has by construction, and return what is not proved."""
    checked = pbc_symbolic.verify(
        system, H_d=design.H_d, equilibrium=design.equilibrium, F_d=design.F_d, timeout=seconds
    )
    claims = {
        "the design matches the plant": checked.matches,
        "F_d dissipates on the domain": checked.dissipative,
        "the equilibrium is a strict minimum of H_d": checked.minimum,
    }
    for kind, words in (("refuted", "false"), ("undecided", "not proved")):
        for claim, verdict in claims.items():
            if verdict.verdict == kind:
                return replace(verdict, method=f"it is {words} that {claim}: {verdict.method}")
    return None


def _narrowed(system: System, ranges: Ranges, target: Any) -> Ranges:
    """Return the targets that the user asks for, from among those that the controller serves."""
    if target is None:
        return ranges
    context = context_of(system)
    if hasattr(target, "tolist"):
        target = target.tolist()
    if not isinstance(target, Mapping):
        target = list(target) if is_list(target) else [target]
        ranged = [name for name, (low, high) in ranges.items() if low != high]
        if len(target) == len(ranged):
            target = dict(zip(ranged, target, strict=True))
    unchanged = {x: ranges[x.name] for x in system.states} if isinstance(target, Mapping) else None
    narrowed = dict(ranges)
    for x, entry in context.per_state("target", target, unchanged).items():
        asked = context.range(f"target.{x.name}", entry, single=True)
        if asked is None:
            continue
        low, high = map(float, ranges[x.name])
        slack = 1e-6 * max(abs(low), abs(high))  # what single precision loses
        if not low - slack <= float(asked[0]) <= float(asked[1]) <= high + slack:
            served = f"only {low:.6g}" if low == high else f"[{low:.6g}, {high:.6g}]"
            context.report(f"target.{x.name}", f"the controller is made for {served}")
        elif low != high:
            narrowed[x.name] = asked
    context.finish()
    return narrowed


def _for(certificate: Certificate, targets: Ranges) -> Certificate:
    ranges = {name: (float(low), float(high)) for name, (low, high) in targets.items()}
    return replace(certificate, target=ranges)
