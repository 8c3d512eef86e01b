"""Dormand-Prince 5(4), and the continuous adjoint that both engines solve with it.

Each trajectory has its own steps, so none hides another's error or pays for its kinks.

Forwards, each accepted step leaves the quartic that interpolates x within it. Backwards,

    λ' = -(∂f/∂x)ᵀ λ,    λ(T) = ∂loss/∂x(T),    gradient = ∫ (∂f/∂weights)ᵀ λ dt

is solved along those quartics. The state is never solved backwards, where damping would make its
errors grow. The error of λ sets the length of a backward step, and each stays within a pair of
forward steps. The integral, whose error is not estimated, thus resolves both x and λ.

A step is accepted if each entry's estimated error is within tolerance * (unit + |entry|), or
forwards within `STATE_SHARE` of that. The unit of x is `state_sizes`, and λ has its inverse.
"""

from __future__ import annotations

import numpy as np

#: The tableau, without its first stage. The last row also gives the step.
NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
#: The weights of the seven rates in the quartic's highest term.
DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
#: A sharp terminal cost magnifies the final state's error, in which those of all steps add up. So a
#: forward step, which is the cheaper kind, may use only this share of the tolerance. A pair of
#: them, taken as one step, has 2⁵ times the error, and so meets the tolerance itself.
STATE_SHARE = 1 / 32
#: The next step is SAFETY * (error / allowed)^(-1/5) times the last, within these bounds.
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 5.0
#: A step of so many units in the horizon's last place is taken whatever its error: a jump of the
#: field cannot be placed more exactly.
SHORTEST = 4
#: The attempts that a trajectory may take at the usual tolerance. They are many, since a loop may
#: grow far stiffer in training than it began.
_SPARE_ATTEMPTS, _ATTEMPTS_PER_STEP, _USUAL_TOLERANCE = 5000, 20, 1e-5
_MOST_ATTEMPTS = 200_000  # at any tolerance, which bounds the memory
#: The method's numbers, by their names in native/dopri.c.
C_CONSTANTS: dict[str, float | tuple] = {
    "NODES": NODES,
    "STAGES": STAGES,
    "ERRORS": ERROR,
    "DENSE": DENSE,
    "STATE_SHARE": STATE_SHARE,
    "SAFETY": SAFETY,
    "LEAST_FACTOR": LEAST_FACTOR,
    "MOST_FACTOR": MOST_FACTOR,
    "SHORTEST": SHORTEST,
}


def most_attempts(steps: int, tolerance: float) -> int:
    """Return after how many attempts a trajectory counts as diverged, where RK4 takes ``steps``."""
    finer = max(1, (_USUAL_TOLERANCE / tolerance) ** (1 / 5))
    return min(int((_SPARE_ATTEMPTS + _ATTEMPTS_PER_STEP * steps) * finer), _MOST_ATTEMPTS)


def state_sizes(starts: np.ndarray) -> np.ndarray:
    """Return each state's largest start, so that one tolerance fits all, and 1 for the cost."""
    sizes = np.abs(starts).max(axis=0)
    return np.r_[np.where(sizes > 0, sizes, sizes.max() or 1), 1]
