"""What `simulate`, `certify` and `export` accept, as a closed loop."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Protocol, TypeAlias

import pbc_symbolic as ps
from pbc_symbolic import Model, ModelError

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.handwritten import close_design
from .run_folder import read_run


class Trained(Protocol):
    """A `Controller` or a `TrainingResult`."""

    def _closed_loop(self) -> ClosedLoop: ...


Subject: TypeAlias = "Trained | Model | ClosedLoop | str | os.PathLike[str]"


def closed_loop_of(subject: Subject) -> ClosedLoop:
    """Read a controller, a training result, a run folder, or a model that has a design."""
    if isinstance(subject, ClosedLoop):
        return subject
    if isinstance(subject, str | os.PathLike):
        if Path(subject).is_dir():
            return read_run(Path(subject)).loops["controller"]
        subject = ps.load(subject)
    if isinstance(subject, Model):
        return close_design(subject)
    if not hasattr(subject, "_closed_loop"):
        raise ModelError(
            f"expected a trained controller, a model or a path, not {type(subject).__name__}"
        )
    return subject._closed_loop()
