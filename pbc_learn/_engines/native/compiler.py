"""Compile generated C with the system's compiler, through a per-user cache."""

from __future__ import annotations

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pbc_symbolic import DesignError

_FLAGS = ("-std=gnu11", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-w")
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())
#: Past this many lines, the passes of -O2 take far longer than they save.
_LONG_SOURCE = 4000


class NativeUnavailable(DesignError):
    """Native code cannot be built or run here."""


@dataclass(frozen=True)
class Compiler:
    """A command that works, and a digest of its version and of the CPU that it targets."""

    command: tuple[str, ...]
    identity: str


def find_compiler() -> Compiler:
    """Return the compiler named by ``CC``, or else the first of cc, gcc and clang."""
    if sys.platform == "win32":
        raise NativeUnavailable("the native engine needs Linux, macOS or WSL")
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        path = shutil.which(command[0])
        if path and (compiler := _probe((path, *command[1:]))):
            return compiler
    raise NativeUnavailable(
        f"CC={os.environ['CC']} is not a working C compiler"
        if chosen
        else "no C compiler was found (install gcc or clang, or set CC)"
    )


@cache
def _probe(command: tuple[str, ...]) -> Compiler | None:
    # The predefined macros name the compiler's version and every instruction set that it will use.
    for tuning in _TUNINGS:
        tuned = (*command, *_FLAGS, *(() if any(a.startswith("-m") for a in command) else tuning))
        try:
            probe = subprocess.run(
                [*tuned, "-dM", "-E", "-x", "c", "-"], input=b"", capture_output=True
            )
        except OSError:
            return None
        if probe.returncode == 0 and b"__GNUC__" in probe.stdout:
            return Compiler(tuned, _digest(b"\n".join(sorted(probe.stdout.splitlines()))))
    return None


def cache_folder() -> Path:
    """Return ``PBC_CACHE_DIR``, or else ``pbc-toolkit`` in the user's cache folder."""
    if chosen := os.environ.get("PBC_CACHE_DIR"):
        return Path(chosen)
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or default).expanduser() / "pbc-toolkit"


def load_library(source: str) -> ctypes.CDLL:
    """Return the compiled source, building it unless the cache holds an intact copy."""
    compiler = find_compiler()
    level = "-O1" if source.count("\n") > _LONG_SOURCE else "-O2"
    command = (*compiler.command, level, "-shared")
    key = _digest(repr((command, compiler.identity, source)).encode())
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _cached(folder, key) or _build(folder, key, command, source)
    except (OSError, RuntimeError) as error:  # no home, a read-only one, or one mounted noexec
        if isinstance(error, NativeUnavailable):
            raise
    try:
        with tempfile.TemporaryDirectory() as scratch:
            return _build(Path(scratch), key, command, source)
    except OSError as error:
        raise NativeUnavailable(f"compiled code cannot be loaded here ({error})") from None


def _cached(folder: Path, key: str) -> ctypes.CDLL | None:
    # An entry's name ends in the digest of its contents. Loading a damaged one could crash.
    for path in folder.glob(f"{key}-*.so"):
        try:
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
        except OSError:
            pass
        path.unlink(missing_ok=True)
    return None


def _build(folder: Path, key: str, command: tuple[str, ...], source: str) -> ctypes.CDLL:
    # Each process builds in a folder of its own and renames, so none sees half an entry.
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as scratch:
        built = Path(scratch) / "library.so"
        done = subprocess.run(
            [*command, "-x", "c", "-", "-o", str(built), "-lm"],
            input=source.encode(),
            capture_output=True,
        )
        if done.returncode or not built.exists():
            lines = done.stderr.decode(errors="replace").splitlines()
            reason = next(
                (line for line in lines if "error" in line), f"exit status {done.returncode}"
            )
            raise NativeUnavailable(f"the C compiler failed ({reason.strip()})")
        path = built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
    return ctypes.CDLL(str(path))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
