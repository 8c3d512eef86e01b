"""Loads the C sources of this folder. They free the interpreter's lock, so threads share work."""

from __future__ import annotations

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files

import numpy as np

from pbc_symbolic._interface import affine_source

from ..._engines.native.compiler import NativeUnavailable, load_library

#: Many proofs need only the first, which compiles in a fraction of the time.
_SOURCES = {
    "bounds": ("bounds.c",),
    "motions": ("exponential.c", "modes.c", "step.c", "pace.c", "carry.c", "shell.c"),
}


@cache
def library(name: str) -> ctypes.CDLL:
    """Return the library "bounds" or "motions", or raise `NativeUnavailable`."""
    return load_library(proof_source(name))


def proof_source(name: str) -> str:
    """Return the sources of a library as one text."""
    here = files(__package__)
    parts = ((here / part).read_text("utf-8") for part in ("zonotope.c", *_SOURCES[name]))
    return "\n".join([affine_source(), *parts])


def compiles() -> bool:
    """Tell whether there are libraries. The first call compiles them, unless they are cached."""
    try:
        for name in _SOURCES:
            library(name)
    except NativeUnavailable:
        return False
    return True


def all_cores() -> ThreadPoolExecutor:
    """Return one thread for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores or 1, "pbc-proof")


def fields(kind: type, names: str) -> list[tuple[str, type]]:
    """Return members of a C structure that have one type."""
    return [(name, kind) for name in names.split()]


def address(array: np.ndarray) -> ctypes.c_void_p:
    """Return the address of a contiguous array, which the caller keeps alive."""
    return ctypes.c_void_p(array.ctypes.data)
