"""`export`: a controller as C or as ONNX."""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import pbc_symbolic as ps
from pbc_symbolic import DesignError, ModelError, Verdict
from pbc_symbolic._expressions.names import brief

from .._simulation.feedback import Feedback, Subject, open_feedback
from .._simulation.files import write_files
from .extras import require

_CLAIMS = {
    "matches": "the design matches the plant",
    "dissipative": "F_d dissipates on the domain",
    "minimum": "the equilibrium is a strict minimum of H_d",
}
#: The error of single precision, over the largest input, that gets a warning; and a refusal.
_NOTABLE, _USELESS = 1e-3, 0.1


@dataclass(frozen=True)
class Exported:
    """What was written, and what was checked first."""

    files: list[Path]
    verdicts: dict[str, Verdict]  # of a hand-written design
    rounding: float | None  # the error of single precision
    warnings: list[str]


def export(
    subject: Subject,
    out: str | os.PathLike[str],
    *,
    to: str = "c",
    precision: str = "double",
    prefix: str | None = None,
    force: bool = False,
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
        If a design is neither proved nor refuted, or single precision leaves under three digits.
    """
    exported = write(subject, out, to, precision, prefix, force)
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
    if to == "onnx":
        require("onnx", "export to ONNX")
        from .onnx_file import onnx_files as render
    else:
        from .c_files import c_files as render

    feedback = open_feedback(subject)
    if feedback.law.modules:
        raise DesignError(
            "a controller with a torch module of your own runs in torch only; to export it, train "
            "with layer widths, such as [24, 24], in place of the module"
        )
    verdicts = _verify(feedback)
    notes = [f"it is not proved that {_CLAIMS[k]}: {v}" for k, v in verdicts.items() if not v]
    rounding = _rounding(feedback) if precision == "single" else None
    if rounding is not None and rounding > _NOTABLE:
        notes.append(f"single precision changes an input by up to {rounding:.1e} of its peak")

    name = "controller" if prefix is None else f"{prefix}_controller"
    rendered = render(feedback, name, precision == "single", notes)
    files = {Path(out) / file: contents for file, contents in rendered.items()}
    write_files(files, force=force)
    return Exported(list(files), verdicts, rounding, notes)


def _verify(feedback: Feedback) -> dict[str, Verdict]:
    if feedback.design is None:  # a trained controller has these properties by construction
        return {}
    checked = ps.verify(feedback.system, feedback.design)
    verdicts = {key: getattr(checked, key) for key in _CLAIMS}
    for key, verdict in verdicts.items():
        if verdict.verdict == "refuted":
            raise DesignError(
                f"nothing was exported, because it is false that {_CLAIMS[key]}: {verdict}; "
                "see 'pbc check'"
            )
    return verdicts


def _rounding(feedback: Feedback) -> float:
    from .single import single_precision_error

    error = single_precision_error(feedback)
    if error > _USELESS:
        raise DesignError(
            "this law does not fit single precision: its numbers overflow, underflow or cancel; "
            "export it in double precision, or rescale the model's units"
        )
    return error
