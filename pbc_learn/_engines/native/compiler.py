"""Compile generated C with the system's compiler or ziglang's, through a per-user cache."""

from __future__ import annotations

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from pbc_symbolic import DesignError

_SYSTEM = sys.platform
_FLAGS = ("-std=gnu11", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-w")
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())
#: Past this many lines, the passes of -O2 take far longer than they save.
_LONG_SOURCE = 4000
#: A lock for each process and entry of the cache, so that a thread waits for another's build.
_BUILDING: dict[tuple[int, str], threading.Lock] = {}


class NativeUnavailable(DesignError):
    """Native code cannot be built or run here."""


@dataclass(frozen=True)
class Compiler:
    """A command that works, and a digest of its version and of the CPU that it targets."""

    command: tuple[str, ...]
    identity: str


def find_compiler() -> Compiler:
    """Return the compiler named by ``CC``, or else the first of cc, gcc, clang and ziglang's."""
    chosen = _words(os.environ.get("CC", ""))
    # On Windows, gcc misaligns AVX vectors on the stack, and clang needs Visual Studio.
    usual = [] if _SYSTEM == "win32" else [["cc"], ["gcc"], ["clang"]]
    for command in [chosen] if chosen else [*usual, *ziglang()]:
        path = shutil.which(command[0])
        if path and (compiler := _probe((path, *command[1:]))):
            return compiler
    raise NativeUnavailable(
        f"CC={os.environ['CC']} is not a working C compiler"
        if chosen
        else "no C compiler was found (pip install ziglang, or set CC to gcc or clang)"
    )


def ziglang() -> list[list[str]]:
    """Return the command of the clang in the package ziglang, if that is installed."""
    spec = find_spec("ziglang")
    program = "zig.exe" if os.name == "nt" else "zig"
    folders = (spec and spec.submodule_search_locations) or []
    # Without -g0 it writes debugging information, which takes longer than the code does.
    return [[str(Path(folder) / program), "cc", "-g0"] for folder in folders]


def _words(command: str) -> list[str]:
    return shlex.split(command.replace("\\", "\\\\") if _SYSTEM == "win32" else command)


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
    default = {
        "darwin": "~/Library/Caches",
        "win32": os.environ.get("LOCALAPPDATA") or "~/AppData/Local",
    }.get(_SYSTEM, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or default).expanduser() / "pbc-toolkit"


def build_ahead(source: str) -> None:
    """Compile into the cache, in the background. Whoever loads the source later meets any error."""

    def build() -> None:
        with suppress(NativeUnavailable):
            load_library(source)

    threading.Thread(target=build, name="pbc-compile").start()


def load_library(source: str) -> ctypes.CDLL:
    """Return the compiled source, building it unless the cache holds an intact copy."""
    compiler = find_compiler()
    level = "-O1" if source.count("\n") > _LONG_SOURCE else "-O2"
    command = (*compiler.command, level)
    key = _digest(repr((command, compiler.identity, source)).encode())
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _BUILDING.setdefault((os.getpid(), key), threading.Lock()):
            return _cached(folder, key) or _build(folder, key, command, source)
    except (OSError, RuntimeError) as error:  # no home, a read-only one, or one mounted noexec
        if isinstance(error, NativeUnavailable):
            raise
    try:
        # Windows cannot delete a library that is loaded.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _build(Path(scratch), key, command, source)
    except OSError as error:
        raise NativeUnavailable(f"compiled code cannot be loaded here ({error})") from None


def _cached(folder: Path, key: str) -> ctypes.CDLL | None:
    # An entry's name ends in the digest of its contents. Loading a damaged one could crash.
    for path in folder.glob(f"{key}-*{_suffix()}"):
        try:
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path))
        except OSError:
            pass
        with suppress(OSError):
            path.unlink()
    return None


def _build(folder: Path, key: str, command: tuple[str, ...], source: str) -> ctypes.CDLL:
    # Each process builds in a folder of its own and renames, so none sees half an entry.
    with tempfile.TemporaryDirectory("", "building-", folder, ignore_cleanup_errors=True) as place:
        built = Path(place) / f"library{_suffix()}"
        compile_library(command, source, built)
        path = folder / f"{key}-{_digest(built.read_bytes())}{built.suffix}"
        try:
            built.replace(path)
        except PermissionError:  # on Windows, when another process was first and has loaded it
            if not path.exists() or path.read_bytes() != built.read_bytes():
                raise
    return ctypes.CDLL(str(path))


def compile_library(command: Sequence[str], source: str, library: Path) -> None:
    """Build a library in a scratch folder. It exports every function that is not static."""
    text = library.with_suffix(".c")
    text.write_bytes(source.encode())
    done = subprocess.run(
        [*command, "-shared", str(text), "-o", str(library), "-lm"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"ZIG_LOCAL_CACHE_DIR": str(library.parent)},  # or it keeps a copy
    )
    if done.returncode or not library.exists():
        lines = done.stderr.decode(errors="replace").splitlines()
        reason = next((line for line in lines if "error" in line), f"exit status {done.returncode}")
        raise NativeUnavailable(f"the C compiler failed ({reason.strip()})")


def _suffix() -> str:
    return ".dll" if _SYSTEM == "win32" else ".so"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
