"""The state of a training in progress, saved so that it can go on to the same result."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from pbc_symbolic import ModelError

from .files import move, write_durably

Arrays = Mapping[str, np.ndarray]

CHECKPOINT = "checkpoint.safetensors"
DRAFT = "checkpoint.draft"
_SECONDS = 2.0


class Checkpoint:
    """The latest state of each named stage. Without a folder it lives in memory alone.

    ``identity`` is a digest of everything that decides the result.
    """

    def __init__(self, folder: Path | None = None, identity: str = "") -> None:
        self.path = folder and folder / CHECKPOINT
        self.identity = identity
        self.stages: dict[str, Arrays] = {}
        self._written = -np.inf

    def restore(self) -> None:
        """Read the saved stages, if there are any."""
        if self.path is None or not self.path.exists():
            return
        try:
            with safe_open(self.path, "numpy") as file:
                identity = (file.metadata() or {}).get("identity")
                arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise ModelError(
                f"{self.path} is damaged ({error}); delete it to start again"
            ) from None
        if identity != self.identity:
            raise ModelError(
                f"{self.path} comes from another model, seed or settings, or another cost; "
                "resume with the same ones, or start again with --force"
            )
        stages: dict[str, dict[str, np.ndarray]] = {}
        for key, array in arrays.items():
            stage, _, name = key.partition("/")
            stages.setdefault(stage, {})[name] = array
        self.stages = dict(stages)

    def remember(self, name: str, answer: Callable[[], str]) -> str:
        """Return an answer that may depend on the clock, as it was first given."""
        if name not in self.stages:
            self.stages[name] = {"value": np.frombuffer(answer().encode(), np.uint8)}
        return bytes(self.stages[name]["value"]).decode(errors="replace")

    def require(self, name: str, value: str) -> None:
        """Record a choice that decides the result, and refuse to go on under another."""
        before = self.remember(name, lambda: value)
        if before != value:
            raise ModelError(
                f"{self.path} was trained with the {name} '{before}', not '{value}'; "
                "resume with the same one, or start again with --force"
            )

    def keep(self, stage: str, state: Arrays) -> None:
        """Take a stage's new state, and save all if the last save is a few seconds old."""
        self.stages[stage] = state
        if time.monotonic() - self._written > _SECONDS:
            self.write()

    def write(self) -> None:
        """Save now, whole or not at all."""
        if self.path is None or not self.stages:
            return
        arrays = {
            f"{stage}/{name}": np.array(array, order="C")
            for stage, state in self.stages.items()
            for name, array in state.items()
        }
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(DRAFT)
        write_durably(draft, save(arrays, {"identity": self.identity}))
        try:
            move(draft, self.path)
        except PermissionError as error:  # the one before stays, and the training need not end
            logging.getLogger("pbc").warning("%s is not renewed: %s", self.path, error.strerror)
        self._written = time.monotonic()


def checkpoint_identity(folder: Path) -> str | None:
    """Return what the checkpoint in a folder was made for, or None if there is none of ours."""
    try:
        with safe_open(folder / CHECKPOINT, "numpy") as file:
            identity = (file.metadata() or {}).get("identity", "")
    except (OSError, SafetensorError):
        return None
    return identity if re.fullmatch("[0-9a-f]{64}", identity) else None
