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

# fmt: off
_SOURCES = (
    "zonotope.c", "bounds.c", "exponential.c", "modes.c", "step.c", "pace.c", "carry.c", "shell.c",
)
# fmt: on


@cache
def library() -> ctypes.CDLL:
    """Return the compiled sources, or raise `NativeUnavailable`."""
    return load_library(proof_source())


def proof_source() -> str:
    """Return the sources as one text."""
    parts = ((files(__package__) / name).read_text("utf-8") for name in _SOURCES)
    return "\n".join([affine_source(), *parts])


def compiles() -> bool:
    """Tell whether there is a library. The first call compiles it, unless the cache holds it."""
    try:
        library()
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
