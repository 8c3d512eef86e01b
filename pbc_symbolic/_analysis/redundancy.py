"""How inputs that may be redundant share the work."""

from __future__ import annotations

import sympy as sp

from .._algebra.branches import is_switched
from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._budget import attempt
from .._errors import DesignError
from .._model.system import System
from .structure import pseudo_inverse

_SECONDS = 60.0


def sharing_matrix(system: System) -> sp.ImmutableMatrix | None:
    """Return g⁺ as `verify` has it, or None where (gᵀg)⁻¹gᵀ is that, and needs no algebra."""
    space, g = Space.of(system), system.g
    if not is_switched(space, g) and rank(space, g) == g.cols:
        return None
    if (inverse := attempt(_SECONDS, lambda: pseudo_inverse(space, g))) is None:
        raise DesignError(
            f"the inputs may be redundant, and their shares were not found within {_SECONDS:g} s; "
            "drop the inputs that the others can replace"
        )
    return inverse
