"""How inputs that may be redundant share the work."""

from __future__ import annotations

import sympy as sp

from .._algebra.branches import is_switched
from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._budget import attempt
from .._errors import DesignError
from .._model.system import System
from .ranks import rank_branches
from .structure import pseudo_inverse

_SECONDS = 60.0


def sharing_matrix(system: System, space: Space | None = None) -> sp.ImmutableMatrix | None:
    """Return g⁺ as `verify` has it, or None where (gᵀg)⁻¹gᵀ is that, and needs no algebra.

    It holds on ``space``, by default the domain. Beyond that g may switch to another formula.
    """
    space, g = space or Space.of(system), system.g
    if not is_switched(space, g) and rank(space, g) == g.cols:
        return None
    return _shares(space, g)


def switched_inverse(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix | None:
    """Return g⁺ if g is switched, and its columns are dependent all over one of its branches."""
    parts = rank_branches(space, g) if is_switched(space, g) else ()
    dependent = any(part.rank < g.cols and not part.branch.thin for part in parts)
    return _shares(space, g) if dependent else None


def _shares(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    if (inverse := attempt(_SECONDS, lambda: pseudo_inverse(space, g))) is None:
        raise DesignError(
            f"the inputs may be redundant, and their shares were not found within {_SECONDS:g} s; "
            "drop the inputs that the others can replace"
        )
    return inverse
