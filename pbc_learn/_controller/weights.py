"""Declares the stored numbers of a law while its program is built."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pbc_symbolic._interface import Node, matvec, unpack, weight


class Weights:
    """Initial values by name. Frozen ones are scales: they are stored but never trained.

    Scales are stored, not written into the program, so one compiled kernel serves every seed.
    """

    def __init__(self, seed: int = 0) -> None:
        self.random = np.random.default_rng([seed, 0])
        self.values: dict[str, np.ndarray] = {}
        self.frozen: set[str] = set()

    def vector(self, name: str, values: ArrayLike, frozen: bool = False) -> Node:
        """Declare a vector and return its node."""
        return weight(name, self.declare(name, np.ravel(values), frozen).size)

    def scalars(self, name: str, values: ArrayLike, frozen: bool = False) -> list[Node]:
        """Declare a vector, which may be empty, and return the node of each entry."""
        return unpack(self.vector(name, values, frozen)) if np.size(values) else []

    def matrix(self, name: str, values: ArrayLike, frozen: bool = False) -> Callable[[Node], Node]:
        """Declare a matrix and return the multiplication by it."""
        return partial(matvec, name, len(self.declare(name, values, frozen)))

    def declare(self, name: str, values: ArrayLike, frozen: bool = False) -> np.ndarray:
        """Declare an array of any shape."""
        self.values[name] = np.array(values, dtype=float)
        if frozen:
            self.frozen.add(name)
        return self.values[name]
