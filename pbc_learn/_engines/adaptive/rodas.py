"""One step of RODAS, Hairer and Wanner's linearly implicit method of order 4(3).

With J = ∂f/∂x, each stage solves

    (I/(γ h) − J) k_i = f(t + c_i h, x + Σ a_ij k_j) + Σ C_ij k_j/h + d_i h ∂f/∂t.

The last stage is both the last correction to the state and the estimate of the error.
"""

from __future__ import annotations

import numpy as np

from .attempt import Attempt, Field

_GAMMA = 0.25
_NODES, _DRIFTS = (0.386, 0.21, 0.63, 1, 1), (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
# fmt: off
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)
_BENDS = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)
# fmt: on
#: Of a forward difference, relative to the state: near the root of the rounding error.
_NUDGE = 3e-8


def jacobian(
    field: Field,
    t: np.ndarray,
    x: np.ndarray,
    rate: np.ndarray,
    h: np.ndarray,
    context: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ∂f/∂x and ∂f/∂t of each row, by differences. A size may be infinite, for unknown."""
    count, n = x.shape
    scale = np.abs(x) + np.where(np.isfinite(sizes), sizes, np.abs(h[:, None] * rate))
    point = np.c_[x, t]
    nudges = point + _NUDGE * np.c_[np.where(scale > 0, scale, 1), np.abs(t) + h] - point
    moved = (point + np.eye(n + 1)[:, None] * nudges).reshape(-1, n + 1)
    rates = field(moved[:, n], moved[:, :n], np.tile(context, (n + 1, 1))).reshape(-1, count, n)
    slopes = (rates - rate).transpose(1, 2, 0) / nudges[:, None]
    slopes[~np.isfinite(slopes)] = 0  # at the edge of the set on which f is defined
    return slopes[:, :, :n], slopes[:, :, n]


def attempt(
    field: Field,
    t: np.ndarray,
    x: np.ndarray,
    rate: np.ndarray,
    h: np.ndarray,
    context: np.ndarray,
    sizes: np.ndarray,
) -> Attempt:
    """Try a step of length h from each row of x."""
    (J, drift), length = jacobian(field, t, x, rate, h, context, sizes), h[:, None]
    try:
        inverse = np.linalg.inv(np.eye(x.shape[1]) / (_GAMMA * length[:, None]) - J)
    except np.linalg.LinAlgError:  # a pole at just 1/(γ h): shorter steps are tried next
        inverse = np.full_like(J, np.nan)
    k, right = np.empty((6, *x.shape)), rate
    for i, share in enumerate(_DRIFTS):
        if i:
            new = x + np.einsum("k,kij->ij", _A[i - 1], k[:i])
            earlier = np.einsum("k,kij->ij", _C[i - 1], k[:i]) / length
            right = field(t + _NODES[i - 1] * h, new, context) + earlier
        k[i] = np.einsum("bij,bj->bi", inverse, right + share * length * drift)
    new = new + k[-1]
    new_rate = field(t + h, new, context)

    def bends() -> tuple[np.ndarray, np.ndarray]:
        first, second = np.einsum("lk,kij->lij", _BENDS, k[:5])
        return first, second

    # A step must not end where the field is not defined.
    return Attempt(new, new_rate, np.where(np.isfinite(new_rate), k[-1], np.nan), 4, bends)
