"""Adds to a certificate what is proved of the real loop: sampled, and with a misjudged plant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pbc_symbolic import DesignError, Verdict
from pbc_symbolic._interface import Interval

from .._closed_loop.closed_loop import ClosedLoop, Ranges
from .arrival.problem import Problem
from .arrival.proof import other_task
from .certificate import Certificate
from .compiled.library import library
from .region.setting import ProofSetting
from .robust.proof import prove_robustness
from .sampled.proof import prove_sampled

_CONTINUOUS = "; for the continuous loop, without sampling or delay"
_AT_TARGET = 1e-6  # starts that are this near, relatively, give no scale
_PLAIN_TIME = "; for the swing-up on plain time, and not for a step that skips its clock"


def is_sampled(loop: ClosedLoop) -> bool:
    """Tell whether the loop's task has a rate or a delay."""
    return bool(loop.task and (loop.task.rate or loop.task.delay))


def is_uncertain(loop: ClosedLoop) -> bool:
    """Tell whether the loop's task has uncertain parameters."""
    return bool(loop.task and loop.task.uncertain)


def with_sampled(
    loop: ClosedLoop, targets: Ranges, certificate: Certificate, seconds: float
) -> Certificate:
    """Return the certificate with `sampled` and the margins, if the task asks for them."""
    if not is_sampled(loop):
        return certificate
    try:
        verdict, margins = prove_sampled(_problem(loop, targets, certificate), seconds)
    except DesignError as error:
        verdict, margins = Verdict("undecided", str(error)), None
    gain, delay = margins or (None, None)
    return replace(certificate, sampled=verdict, gain_margin=gain, delay_margin=delay)


def with_robust(
    loop: ClosedLoop, targets: Ranges, certificate: Certificate, seconds: float, progress: bool
) -> Certificate:
    """Return the certificate with `robust` and the resting error, if the task asks for them."""
    if not is_uncertain(loop):
        return certificate
    try:
        if reason := other_task(loop, targets, certificate):
            raise DesignError(reason)
        problem = _problem(loop, targets, certificate)
        verdict, bounds = prove_robustness(problem, certificate, seconds, progress)
    except DesignError as error:
        verdict, bounds = Verdict("undecided", str(error)), None
    return replace(certificate, robust=verdict, resting_error=bounds)


def labelled(certificate: Certificate, loop: ClosedLoop) -> Certificate:
    """Return a certificate whose verdicts say where the exported step is another controller."""
    if loop.approach_level is not None:
        timed = {
            name: replace(verdict, method=verdict.method + _PLAIN_TIME)
            for name, verdict in certificate.verdicts.items()
            if name in ("arrives", "robust") and verdict.verdict != "undecided"
        }
        certificate = replace(certificate, **timed)  # type: ignore[arg-type]
    if certificate.sampled is None:
        return certificate
    said = {
        name: replace(verdict, method=verdict.method + _CONTINUOUS)
        for name, verdict in certificate.verdicts.items()
        if name != "sampled" and verdict.verdict != "undecided"
    }
    return replace(certificate, **said)  # type: ignore[arg-type]


def _problem(loop: ClosedLoop, targets: Ranges, certificate: Certificate) -> Problem:
    """Return the true loop. Its box, which sets the scales, is the region's or the starts'."""
    assert loop.task is not None
    library("bounds")  # compiled once for all models, and not on a proof's clock
    library("motions")
    if certificate.box is not None:
        box = Interval(*np.array(list(certificate.box.values())).T)
    else:
        setting = ProofSetting(loop.nominal, targets)
        assert setting.starts is not None
        target = setting.coordinates.targets[0, : len(setting.x)]
        reach = (setting.starts - target).magnitude
        reach = np.where(
            reach > _AT_TARGET * target.magnitude, reach, np.maximum(target.magnitude, 1)
        )
        box = target + Interval(-reach, reach)
    return Problem(replace(loop, uncertain=tuple(loop.task.uncertain)), targets, box)
