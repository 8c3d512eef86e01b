"""The blocks that several sections use."""

from __future__ import annotations

import sympy as sp

from ..._algebra.normal_form.tidy import length
from ..._model.system import System
from ..._present.blocks import Formula, Name, equals, formula
from ..._verdict import Verdict

LONGEST = 600  # symbols in an input that is repeated back
_WIDEST = 10  # columns of a matrix that is displayed as one


def matrix(name: Name, M: sp.MatrixBase) -> list[Formula]:
    """Return a named matrix, unless it is too large to read."""
    if max(M.shape) > _WIDEST or sum(map(length, M.values())) > LONGEST:
        return []
    return formula(equals(name, sp.ImmutableMatrix(M)))


def stated(claim: str, verdict: Verdict) -> str:
    """Return a claim with its verdict and witness."""
    text = f"{claim}: {verdict.verdict} ({verdict.method})."
    if verdict.witness:
        text += " Witness: " + ", ".join(f"{x} = {v:.12g}" for x, v in verdict.witness.items())
        text += "." if verdict.residual is None else f", with the residual {verdict.residual:.3g}."
    return text


def inputs(system: System, u: sp.MatrixBase) -> list[Formula]:
    """Return the value of each input."""
    return formula(*map(equals, system.inputs, u))
