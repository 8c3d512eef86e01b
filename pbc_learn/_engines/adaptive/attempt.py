"""What a method gives back of one step."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: x' of (t, x, context), each with one row per trajectory.
Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Attempt(NamedTuple):
    """The state and its rate at the end of a step, and an error that grows as h to the ``order``.

    With (a, b) from ``bends``, the state at a share s of the step lies s (1 − s)(a + s b) off the
    straight line between its ends.
    """

    x: np.ndarray
    rate: np.ndarray
    error: np.ndarray
    order: int
    bends: Callable[[], tuple[np.ndarray, np.ndarray]]
