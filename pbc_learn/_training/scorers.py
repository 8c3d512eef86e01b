"""Chooses the engine and the precision of each law of a training, and compiles them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch

from pbc_symbolic import ModelError
from pbc_symbolic._interface import callable_costs

from .._controller.settings import Settings
from .._controller.user_modules import check_modules
from .._engines.choice import Backend, choose_engine
from .._engines.native.compiler import NativeUnavailable
from .request import Request
from .scoring.objective import AnyLaw, Base, Objective
from .scoring.python_costs import wrap_costs
from .scoring.scorer import Scorer
from .scoring.stiffness import BriefModes

#: The least tolerance that single precision can meet: about ten units in its last place.
_SINGLE_TOLERANCE = 1e-6


def start_scorers(
    request: Request,
    base: Base,
    laws: Sequence[AnyLaw],
    precision: torch.dtype,
    brief: BriefModes,
    baseline: bool = False,
) -> list[Scorer[Base, AnyLaw]]:
    """Return a scorer for each law. ``precision`` serves unless the settings give one.

    The last law is the one that was asked for, unless all are only a ``baseline``.
    """
    settings, device = request.settings, request.device
    python, stiff = bool(callable_costs(base.task)), bool(brief)
    tolerance = settings.tolerance if settings.gradient == "continuous" else None
    if tolerance is None and settings.tolerance != Settings.tolerance:
        request.warn('training.tolerance has no effect unless gradient = "continuous"')
    if tolerance and stiff:
        request.warn(
            "the continuous adjoint's solver is explicit, and this loop is stiff, so "
            "the discrete adjoint of an implicit solver is used"
        )
    tolerance = None if baseline or stiff else tolerance
    name, reason = choose_engine(request.engine, device, python or bool(laws[-1].form.modules))
    # Where only the networks need torch, the baseline is still tuned at full speed.
    names = [choose_engine(request.engine, device, python)[0]] * (len(laws) - 1) + [name]
    dtype = {"single": torch.float32, "double": torch.float64}.get(settings.precision)
    if device.type == "mps" and dtype is torch.float64:
        raise ModelError('training.precision: MPS has no float64; use "single", or the CPU')
    tight = tolerance is not None and tolerance < _SINGLE_TOLERANCE
    if device.type == "mps":
        dtype = torch.float32
    dtype = dtype or (torch.float64 if tight else precision)
    if tight and dtype is torch.float32:
        request.warn(
            f"training.tolerance: single precision cannot meet {tolerance:g}, so "
            f'{_SINGLE_TOLERANCE:g} is used; set precision = "double" for a tighter one'
        )
        tolerance = _SINGLE_TOLERANCE

    costs = wrap_costs(base.system, base.task, device)
    check_modules(laws[-1].form.modules, laws[-1].program, laws[-1].initial)
    objectives = [Objective(base, law, costs) for law in laws]
    pool = ThreadPoolExecutor(torch.get_num_threads())

    def start(names: list[str]) -> list[Scorer[Base, AnyLaw]]:
        backends = [Backend(name, device, dtype, implicit=stiff) for name in names]
        backends[-1] = replace(backends[-1], tolerance=tolerance)
        scorers = [
            Scorer(o, backend, pool, brief=brief)
            for o, backend in zip(objectives, backends, strict=True)
        ]
        scorers[0].engine  # noqa: B018 - waits for the compiler, which may yet fail
        return scorers

    try:
        scorers = start(names)
    except NativeUnavailable as error:
        if request.engine == "native":
            raise
        scorers, reason = start(["torch"] * len(laws)), reason or str(error)
    finally:
        pool.shutdown(wait=False)
    if reason:
        request.warn(f"using the torch engine: {reason}")
    return scorers
