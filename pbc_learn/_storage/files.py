"""Writes results without harming what is already there."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from pbc_symbolic import ModelError

#: Seconds between tries. A virus scanner or an indexer holds a new file for a moment.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)


def claim_file(path: Path, *, force: bool, contents: bytes = b"") -> None:
    """Raise ModelError unless the file is new, empty, holds these contents, or may be replaced."""
    folder = next(parent for parent in path.resolve().parents or [path] if parent.exists())
    if not folder.is_dir():
        raise ModelError(f"cannot write {path}: {folder} is a file, not a folder")
    if not path.exists():
        return
    if not path.is_file():
        raise ModelError(f"cannot write {path}: it is not a file; choose another name")
    size = path.stat().st_size
    if size and not force and (size != len(contents) or path.read_bytes() != contents):
        raise ModelError(
            f"{path} exists; choose another name, or replace it with --force (force=True in Python)"
        )


def write_files(files: Mapping[Path, bytes], *, force: bool) -> None:
    """Write files and their folders. None is put in place until all are written."""
    for path, contents in files.items():
        claim_file(path, force=force, contents=contents)
    with ExitStack() as stack:
        drafts = {}
        for path, contents in files.items():
            place = path.resolve()
            try:
                place.parent.mkdir(parents=True, exist_ok=True)
                scratch = tempfile.TemporaryDirectory(prefix=".pbc-", dir=place.parent)
                drafts[place] = Path(stack.enter_context(scratch)) / "draft"
                drafts[place].write_bytes(contents)
            except OSError as error:
                raise ModelError(f"cannot write {path}: {error.strerror}") from None
        for place, draft in drafts.items():
            move(draft, place)


def move(source: Path, target: Path) -> None:
    """Rename, replacing a file. Windows refuses while a program has either open, so wait a bit."""
    for pause in (*_PAUSES, None):
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if pause is None:
                advice = f"{error.strerror}; if a program has it open, close it there"
                held = target if target.exists() else source
                raise PermissionError(error.errno, advice, str(held)) from None
            time.sleep(pause)


def write_durably(path: Path, contents: bytes) -> None:
    """Write a file, and wait until it is on the disk."""
    with path.open("wb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())
