"""The instructions of a tape, and the fusion of chains of sums into single ones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

#: What the bound on rounding allows for: the length of a sum, and the relative error of a weight.
MOST_TERMS, WEIGHT_ERROR = 2048, 2.0**-44
_PRODUCT_ERROR = 2.0**-51
#: Twice what a term of a sum may lose. The spare ones cover the rounding of the bound itself.
_TERM_ERROR, _SPARE_TERMS = 2.0**-52, 2
#: Weights of other sizes are not multiplied, so that no product overflows or loses digits.
_SMALLEST, _LARGEST = 1e-100, 1e100


@dataclass(eq=False)
class Instruction:
    """One scalar operation. Its result is known to lie between ``low`` and ``high``."""

    operation: str
    args: Sequence[Instruction] = ()
    weights: Sequence[float] = ()
    exponent: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    weight_error: float = 0.0  # relative
    shared: bool = False  # its error gets a symbol, so that it can cancel

    @property
    def rounding(self) -> float:
        """A bound on the error of a sum, as a share of the sizes of its terms.

        The fast terms of a stiff plant nearly cancel, so a loose one would swamp the slow terms.
        """
        return 2 * self.weight_error + (len(self.args) + _SPARE_TERMS) * _TERM_ERROR


def fused(code: Sequence[Instruction], results: Sequence[Instruction]) -> list[Instruction]:
    """Take each weighted sum that is read once into the sum that reads it, and drop dead code.

    Plain sums of plain sums stay, since their intervals are exact where a result is 0 or whole.
    """
    uses = Counter([*results, *(arg for step in code for arg in step.args)])
    for step in code:
        if step.operation in ("sum", "linear"):
            _absorb(step, uses)
    live = set(results)
    for step in reversed(code):
        if step in live:
            live.update(step.args)
    return [step for step in code if step in live]


def _absorb(step: Instruction, uses: Counter[Instruction]) -> None:
    terms: list[tuple[Instruction, float]] = []
    own_error, count = step.weight_error, len(step.args)
    for arg, weight in zip(step.args, step.weights, strict=True):
        error = own_error + arg.weight_error + _PRODUCT_ERROR
        if (
            arg.operation == "linear"
            and uses[arg] == 1
            and not arg.shared
            and error <= WEIGHT_ERROR
            and count + len(arg.args) <= MOST_TERMS
            and all(not w or _SMALLEST < abs(w) < _LARGEST for w in (weight, *arg.weights))
        ):
            terms += zip(arg.args, (weight * w for w in arg.weights), strict=True)
            step.operation, step.weight_error = "linear", max(step.weight_error, error)
            count += len(arg.args)
        else:
            terms.append((arg, weight))
    step.args, step.weights = zip(*terms, strict=True)
