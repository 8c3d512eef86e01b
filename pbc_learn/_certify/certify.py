"""Certify a trained controller or a hand-written design."""

from __future__ import annotations

import math
import numbers
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pbc_symbolic import DesignError, ModelError, System, Verdict
from pbc_symbolic._interface import attempt, context_of, exact_minimum, is_list

from .._closed_loop.closed_loop import ClosedLoop, Ranges
from .._default_device import default_device
from .._storage.subject import Subject, closed_loop_of
from .arrival.proof import prove_arrival
from .certificate import Certificate, without_region
from .decrease.proof import prove_decrease
from .premises import first_flaw, on_every_turn, premises
from .proof import prove
from .real_loop import is_sampled, is_uncertain, labelled, with_robust, with_sampled
from .region.setting import ProofSetting

DEFAULT_BUDGET = 30.0
#: Training certifies for so long for each state and set point, and at most for so long.
_SECONDS_PER_STATE, _MOST_SECONDS, _MOST_REGIONAL_SECONDS = 2.5, 25.0, 10.0
#: After that it gives `arrives` and `robust` so long each, or the region's time if that is less.
_BRIEF_ARRIVAL_SECONDS = 3.0
#: Of a budget, the region leaves this share to `arrives`, which also gets what it does not use.
_ARRIVAL_SHARE = 0.3
#: And so much more to `robust` and to `sampled`, if the task asks for them.
_ROBUST_SHARE, _SAMPLED_SHARE = 0.25, 0.1
#: `sampled` ends by itself, in seconds for a robot, so it may take this long whatever the budget.
_SAMPLED_SECONDS = 15.0


@default_device()
def certify(
    subject: Subject,
    *,
    target: Any = None,
    budget: float = DEFAULT_BUDGET,
    progress: bool = False,
) -> Certificate:
    """Prove a region of attraction, {x in box: H_d(x) < level}, and that every start arrives.

    A task with uncertain parameters also gets `robust` and a bound on the resting error. One with
    a rate gets `sampled` and the margins.

    Parameters
    ----------
    subject : Controller, Model, or path
        A trained controller or its run folder; or a model with a design, or its file or name.
    target : sequence or mapping, optional
        For a set-point controller: a value or a ``(low, high)`` for every state, for every set
        point, or for some by name. By default one region is proved for the task's whole range.
    budget : float
        Seconds after which what is proved so far is returned.
    progress : bool
        Whether long work on `arrives` or `robust` shows a progress bar, on stderr.

    Returns
    -------
    Certificate

    Raises
    ------
    DesignError
        If the model was edited after training, so that the controller is not passive for it.
    """
    if (
        isinstance(budget, bool)
        or not isinstance(budget, numbers.Real)
        or not 0 < budget < math.inf
    ):
        raise ModelError(f"budget: expected a positive number of seconds, not {budget!r}")
    deadline, loop = time.monotonic() + budget, closed_loop_of(subject)
    targets, kept = _narrowed(loop.system, loop.target, target), _ARRIVAL_SHARE * budget
    robust = _ROBUST_SHARE * budget * is_uncertain(loop)
    later = kept * (loop.task is not None) + robust + _SAMPLED_SHARE * budget * is_sampled(loop)
    found, targets = _region(loop, targets, budget, deadline - later)
    left = deadline - time.monotonic()
    found = with_sampled(loop, targets, found, max(left - kept - robust, _SAMPLED_SECONDS))
    seconds = max((deadline - time.monotonic()) / (2 if robust else 1), kept)
    found = prove_arrival(loop, targets, found, seconds, progress=progress)
    seconds = max(deadline - time.monotonic(), robust)
    return labelled(with_robust(loop, targets, found, seconds, progress), loop)


def _region(
    loop: ClosedLoop, targets: Ranges, budget: float, deadline: float
) -> tuple[Certificate, Ranges]:
    """Return the certificate without `arrives`, and the exact targets that it is about."""
    if loop.law.modules and not loop.regional:  # a regional proof holds for any K
        reason = "the controller holds a torch module of your own, which intervals cannot bound"
        flaw: Verdict | None = Verdict("undecided", reason)
    else:
        flaw = first_flaw(premises(loop, targets, budget / 2))
    if flaw is None and (design := loop.design) is not None:
        point = attempt(budget / 4, lambda: exact_minimum(loop.system, design))
        if point is None:
            reason = "the minimum that the equilibrium rounds was not found; write it exactly"
            flaw = Verdict("undecided", reason)
        else:
            targets = {name: (value, value) for name, value in zip(targets, point, strict=True)}
    if flaw is None:
        seconds = max(deadline - time.monotonic(), budget / 4)
        if loop.regional:
            certificate = prove_decrease(loop, targets, seconds)
        else:
            certificate = prove(ProofSetting(loop, targets), seconds)
    else:
        certificate = without_region(flaw, has_starts=loop.task is not None)
    ends = {name: (float(low), float(high)) for name, (low, high) in targets.items()}
    about = loop.fingerprint if loop.design is None else None
    return replace(on_every_turn(certificate, loop.system), target=ends, _about=about), targets


def certify_briefly(loop: ClosedLoop, seconds: float | None) -> Certificate:
    """Return the certificate that is kept with a training. Nothing here costs the controller."""
    if seconds is None:
        most = _MOST_REGIONAL_SECONDS if loop.regional else _MOST_SECONDS
        seconds = min(_SECONDS_PER_STATE * (len(loop.state) + loop.ranged.sum()), most)
    reason = "no certificate was asked for; run `pbc certify`"
    try:
        if seconds:
            budget, loop = min(float(seconds), sys.float_info.max), closed_loop_of(loop)
            found, targets = _region(loop, loop.target, budget, time.monotonic() + budget)
            brief = min(budget, _BRIEF_ARRIVAL_SECONDS)
            found = with_sampled(loop, targets, found, _SAMPLED_SECONDS)
            found = prove_arrival(loop, targets, found, brief, patient=False)
            return labelled(with_robust(loop, targets, found, brief, progress=False), loop)
    except DesignError as error:
        reason = str(error)
    verdict = Verdict("undecided", reason)
    return Certificate(
        verdict,
        verdict,
        arrives=verdict,
        robust=verdict if is_uncertain(loop) else None,
        sampled=verdict if is_sampled(loop) else None,
        _about=loop.fingerprint,
    )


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
        elif low != high:  # the premises hold on the task's range, and no further
            least, most = ranges[x.name]
            narrowed[x.name] = tuple(min(max(end, least), most) for end in asked)
    context.finish()
    return narrowed
