"""Named weights as one flat vector, which is what engines and optimisers work on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """Where each named weight lies in one flat vector. Frozen ones are scales, never trained."""

    shapes: Mapping[str, tuple[int, ...]]
    frozen: frozenset[str] = frozenset()

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    @cached_property
    def offsets(self) -> dict[str, int]:
        return dict(zip(self.shapes, accumulate(self.sizes, initial=0), strict=False))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @cached_property
    def trained(self) -> np.ndarray:
        """1 for each entry that is trained, and 0 for the others."""
        return self.join({n: np.full(s, n not in self.frozen) for n, s in self.shapes.items()})

    def among(self, prefixes: tuple[str, ...]) -> np.ndarray:
        """Return 1 for each entry whose name has one of these beginnings, and 0 for the others."""
        return self.join({n: np.full(s, n.startswith(prefixes)) for n, s in self.shapes.items()})

    def join(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the flat vector of named arrays."""
        return np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in self.shapes)])

    def split(self, flat: Any) -> dict[str, Any]:
        """Return named views of a flat array or tensor."""
        if isinstance(flat, Tensor):
            parts: Any = flat.split(self.sizes)
        else:
            parts = np.split(flat, list(self.offsets.values())[1:])
        named = zip(self.shapes.items(), parts, strict=False)
        return {name: part.reshape(shape) for (name, shape), part in named}
