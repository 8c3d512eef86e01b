"""Refuses integrators that the inputs cannot serve.

With x' = A e + B v near the target and quantities C e, constant inputs can set each quantity freely
at rest if and only if [[A, B], [C, 0]] has one more independent row for each than [A, B] has.
Otherwise some integrator is beyond control, and the smallest error in the model makes it grow.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import listed

from .._controller.regional.operating_point import OperatingPoint

_DEPENDENT = 1e-8  # a smaller singular value of rows of length one is taken for zero


def check_integrators(point: OperatingPoint) -> None:
    """Raise DesignError, with the quantity that is in the way, unless all can be served."""
    names, inputs = point.integrated_names, point.system.inputs
    if not names:
        return
    rows = np.c_[point.balanced()]
    quantities = np.c_[point.C * point.sizes[0], np.zeros((len(names), len(inputs)))]
    if len(names) > (served := len(point.driven_rows)):
        raise DesignError(
            f"task.integrate: {listed(names)} need {len(names)} independent inputs, one each, but "
            f"the plant has {served}; integrate at most {served}"
        )
    for i, name in enumerate(names):
        if _rank(np.vstack([rows, quantities[i]])) == _rank(rows):
            raise DesignError(
                f"task.integrate: no constant input changes the value at which {name} rests, so "
                "its integrator could not be controlled; leave it out"
            )
        if _rank(np.vstack([rows, quantities[: i + 1]])) <= _rank(rows) + i:
            raise DesignError(
                f"task.integrate: at rest, {name} follows from {listed(names[:i])}, so the inputs "
                "cannot set them apart; leave one of them out"
            )


def _rank(rows: np.ndarray) -> int:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1), _DEPENDENT))
