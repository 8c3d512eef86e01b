"""Puts a run in its folder. Only a run of ours is ever replaced, and a user's files stay."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pbc_symbolic import ModelError

from .checkpoint import CHECKPOINT, DRAFT, checkpoint_identity
from .files import move
from .manifest import ENTRIES, LAWS, MANIFEST, MODEL, REPORT, ROLES, WEIGHTS

#: What file managers leave in a folder, beside hidden files.
_LITTER = ("thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "__macosx", ".ipynb_checkpoints")
#: A manifest that has lost this many of its entries is still known for ours.
_MOST_MISSING = 2


def claim(folder: Path, *, force: bool, resume: bool = False) -> None:
    """Raise ModelError unless a run may be written to the folder."""
    place = folder.resolve()
    existing = next(path for path in (place, *place.parents) if path.exists())
    if not existing.is_dir():
        raise ModelError(f"{existing} is a file; name a folder for the run")
    if Path.cwd().is_relative_to(place) or place.is_mount():
        raise ModelError(
            f"a run takes a whole folder of its own; name one such as {folder / 'run'}"
        )
    if not all(os.access(path, os.W_OK) for path in {existing, place.parent} if path.exists()):
        raise ModelError(f"cannot write {folder}: permission denied; name another folder")
    names = {p.name for p in place.iterdir() if not _is_litter(p)} if place.exists() else set()
    finished, unfinished = holds_a_run(place), checkpoint_identity(place) is not None
    # Beside a checkpoint a user's files may lie, such as a log, but none under a name of ours.
    at_risk = names & {MANIFEST, MODEL, LAWS, WEIGHTS, REPORT} if unfinished else names - {DRAFT}
    if at_risk and not finished:
        raise ModelError(
            f"{folder} holds files that are not a run of pbc, such as {min(at_risk)}; name a new "
            "or an empty folder"
        )
    if force or (resume and unfinished):
        return
    if finished:
        other = " of another model, cost, seed or settings" * resume
        raise ModelError(
            f"{folder} already holds a run{other}; name another folder, or replace it with --force"
        )
    if unfinished:
        raise ModelError(
            f"{folder} holds an unfinished run; go on with --resume, or start again with --force"
        )


@contextmanager
def drafting(folder: Path, *, force: bool) -> Iterator[Path]:
    """Yield an empty folder beside the run's place, and then rename it into place."""
    claim(folder, force=force)
    place = folder.resolve()
    place.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{place.name}-", dir=place.parent))
    draft, old = scratch / "new", scratch / "old"
    try:
        draft.mkdir()
        yield draft
        claim(folder, force=force)  # another process may have taken it meanwhile
        replaces_a_run = holds_a_run(place)
        for path in () if replaces_a_run else draft.iterdir():  # such as a robot's URDF
            if (own := place / path.name).exists() and own.read_bytes() != path.read_bytes():
                raise ModelError(f"{own} is not part of a run; move it, and go on with --resume")
        try:
            if place.exists():
                place.rename(old)
        except PermissionError:  # on Windows, while a file in it is open, such as a user's log
            _exchange_files(draft, place, old)
        else:
            move(draft, place)
        for path in old.iterdir() if old.exists() else ():
            if path.name not in (CHECKPOINT, DRAFT, REPORT) and not (place / path.name).exists():
                path.rename(place / path.name)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        if old.exists() and not place.exists():
            old.rename(place)
        if not old.exists():
            shutil.rmtree(scratch, ignore_errors=True)


def _exchange_files(draft: Path, place: Path, old: Path) -> None:
    """Move a run into a folder file by file, or leave the folder as it was."""
    names = sorted(path.name for path in draft.iterdir())
    moves = [(place / name, old / name) for name in dict.fromkeys([*names, REPORT, DRAFT])]
    moves += [(draft / name, place / name) for name in names]
    moves.append((place / CHECKPOINT, old / CHECKPOINT))  # until then, the run is unfinished
    old.mkdir()
    with ExitStack() as undo:
        undo.callback(old.rmdir)
        for source, target in moves:
            if source.exists():
                move(source, target)
                undo.callback(move, target, source)
        undo.pop_all()


def recorded_identity(folder: Path) -> str | None:
    """Return what the latest training in a folder was asked for, if that can be read."""
    return checkpoint_identity(folder) or _table(folder / MANIFEST).get("identity")


def reopen(folder: Path) -> None:
    """Make a run count as not begun. The rest of it stays until a new one replaces it."""
    for name in (MANIFEST, CHECKPOINT, DRAFT):
        (folder / name).unlink(missing_ok=True)
    if not any(folder.iterdir()):
        folder.rmdir()


def _is_litter(path: Path) -> bool:
    return path.name.lower() in _LITTER or (path.name.startswith(".") and path.is_file())


def holds_a_run(folder: Path) -> bool:
    """Tell a finished run of ours by either of two files, since the other may be damaged."""
    manifest = _table(folder / MANIFEST)
    if len(ENTRIES.keys() - manifest.keys()) <= _MOST_MISSING and "certificate" in manifest:
        return True
    laws = _table(folder / LAWS)
    return all(isinstance(laws.get(role), dict) and "nodes" in laws[role] for role in ROLES)


def _table(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}
