"""`export`: a controller as C or as ONNX."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pbc_symbolic import DesignError, ModelError, Verdict
from pbc_symbolic._interface import brief, evaluate, require

from .._certify.premises import CLAIMS, premises
from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.step import without_memory
from .._default_device import default_device
from .._storage.files import write_files
from .._storage.subject import Subject, closed_loop_of
from .c_files import c_files
from .frozen import require_velocities

_SECONDS = 60.0  # for the premises
#: The error of single precision, over the largest input, that gets a warning; and a refusal.
_NOTABLE, _USELESS = 1e-3, 0.1


@dataclass(frozen=True)
class Exported:
    """What was written, and what was checked first."""

    files: list[Path]
    verdicts: dict[str, Verdict]  # of a design, or those that a trained law lacks
    rounding: float | None  # the error of single precision
    warnings: list[str]
    regional: bool
    level: float | None  # of a regional law's proved region


@default_device()
def export(
    subject: Subject,
    out: str | os.PathLike[str],
    *,
    to: str = "c",
    precision: str = "double",
    prefix: str | None = None,
    force: bool = False,
    velocities: bool = False,
) -> list[Path]:
    """Write a controller as dependency-free C99, or as an ONNX model.

    Parameters
    ----------
    subject : Controller, TrainingResult, Model, or path
        A trained controller or its run folder; or a model with a design, or its file or name.
        A design is verified first.
    out : path
        The folder for ``controller.h`` and ``controller.c``, or for ``controller.onnx``.
    to : {"c", "onnx"}
    precision : {"double", "single"}
    prefix : str, optional
        With "arm", files and functions are named ``arm_controller``, so that several controllers
        can be linked into one program.
    force : bool
        Replace files that differ.
    velocities : bool
        Let the ONNX model of a mechanism take ``q`` and ``dq`` in the place of ``x``. In C a
        mechanism always has functions of both kinds.

    Returns
    -------
    list of Path
        The files.

    Raises
    ------
    DesignError
        If a design is refuted, the controller holds a torch module of your own, or its numbers do
        not fit single precision.

    Warns
    -----
    RuntimeWarning
        If a premise of the guarantees is not proved, as after a run's model was edited, or single
        precision leaves under three digits.
    """
    exported = write(subject, out, to, precision, prefix, force, velocities)
    for message in exported.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return exported.files


def write(
    subject: Subject,
    out: str | os.PathLike[str],
    to: str,
    precision: str,
    prefix: str | None,
    force: bool,
    velocities: bool = False,
) -> Exported:
    """Do what `export` does, and only record its warnings."""
    if not isinstance(out, str | os.PathLike):
        raise ModelError(f"out: expected a folder, not {brief(out)}")
    if to not in ("c", "onnx"):
        raise ModelError(f'to: expected "c" or "onnx", not {brief(to)}')
    if precision not in ("double", "single"):
        raise ModelError(f'precision: expected "double" or "single", not {brief(precision)}')
    if prefix is not None and not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,31}", str(prefix)):
        raise ModelError(
            "prefix: expected a letter and up to 31 more letters, digits and underscores, "
            f"not {brief(prefix)}"
        )
    render: Callable[..., dict[str, bytes]] = c_files
    if to == "onnx":
        require("onnx", "export to ONNX")
        from .onnx_file import onnx_files

        render = partial(onnx_files, velocities=velocities)

    loop = closed_loop_of(subject)
    if velocities:
        require_velocities(loop.system)
    if loop.law.modules:
        raise DesignError(
            "a controller with a torch module of your own runs in torch only; to export it, train "
            "with layer widths, such as [24, 24], in place of the module"
        )
    verdicts = _verify(loop)
    notes = [f"it is not proved that {CLAIMS[k]}: {v}" for k, v in verdicts.items() if not v]
    rounding = _rounding(loop) if precision == "single" else None
    if rounding is not None and rounding > _NOTABLE:
        notes.append(f"single precision changes an input by up to {rounding:.1e} of its peak")

    name = "controller" if prefix is None else f"{prefix}_controller"
    rendered = render(loop, name, precision == "single", notes, "derived" not in verdicts)
    files = {Path(out) / file: contents for file, contents in rendered.items()}
    write_files(files, force=force)
    return Exported(list(files), verdicts, rounding, notes, loop.regional, loop.proved_level)


def _verify(loop: ClosedLoop) -> dict[str, Verdict]:
    """Refuse a design that is refuted, and a law that has no value at its target."""
    try:
        verdicts = premises(loop, loop.target, _SECONDS)
    except DesignError as error:  # the trained law is what it was, whatever became of its model
        verdicts = {"derived": Verdict("undecided", str(error))}
    if loop.design is None:
        verdicts = {key: verdict for key, verdict in verdicts.items() if not verdict}
    for key, verdict in verdicts.items():
        if verdict.verdict == "refuted" and loop.design is not None:
            raise DesignError(
                f"nothing was exported, because it is false that {CLAIMS[key]}: {verdict}; "
                "see 'pbc check'"
            )
    rest = loop.targets.mean(axis=1)
    law = without_memory(loop.law.select("u"))
    u = evaluate(law, loop.weights, t=[0], x=rest, target=rest)["u"]
    if not np.isfinite(u).all():
        raise DesignError(
            "nothing was exported, because the law has no finite value at its target; write the "
            "model without a 0/0 there, or move the target"
        )
    return verdicts


def _rounding(loop: ClosedLoop) -> float:
    from .single_precision import single_precision_error

    error = single_precision_error(loop)
    if error > _USELESS:
        raise DesignError(
            "this law does not fit single precision: its numbers overflow, underflow or cancel; "
            "export it in double precision, or rescale the model's units"
        )
    return error
