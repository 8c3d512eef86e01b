"""The natural size of the stiffness and the damping, from the plant's response at the target.

Both are the inverse of a transfer function at the frequency that the horizon asks for. They carry
the model's units, so every trained number is of order one.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic import DesignError

from .base_design import BaseDesign

#: The natural damping includes this share of the plant's own.
_OWN_SHARE = 0.1


def natural_gains(base: BaseDesign) -> tuple[np.ndarray, np.ndarray]:
    """Return a stiffness for z and a damping for y, both positive definite."""
    rate = 4 / base.horizon
    hessian = base.slopes(base.grad_H_0)(base.targets.middle[None])[0]
    if not np.isfinite(hessian).all():
        raise DesignError("the energy has no second derivative at the target; move the target")
    F_d, g = base.matrix_values(base.F_d), base.matrix_values(base.plant.g)
    grad_z = base.matrix_values(base.grad_z) if base.z else np.zeros((0, len(g)))
    push = F_d @ grad_z.T

    if base.coordinates:  # both are then inverse inertias, and keep the coupling of the joints
        compliance, mobility = push.T @ hessian @ push, g.T @ hessian @ g
        if _definite(compliance) and _definite(mobility):
            # A light part in a thick medium is held back by its friction, and not by its inertia.
            loss = -hessian @ (F_d + F_d.T) @ hessian / 2
            M_z, M_y = np.linalg.inv(compliance), np.linalg.inv(mobility)
            D_z, D_y = M_z @ push.T @ loss @ push @ M_z, M_y @ g.T @ loss @ g @ M_y
            return rate**2 * M_z + rate * D_z, 2 * rate * M_y + _OWN_SHARE * D_y

    s = rate * np.exp(0.25j * np.pi) * np.eye(len(g))  # off both axes, where poles usually are
    stiffness = _inverse_response(grad_z @ np.linalg.solve(s - F_d @ hessian, push))
    hessian = hessian + grad_z.T @ stiffness @ grad_z
    return stiffness, _inverse_response(g.T @ hessian @ np.linalg.solve(s - F_d @ hessian, g))


def _definite(matrix: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(matrix).min() > 0)


def _inverse_response(response: np.ndarray) -> np.ndarray:
    size = np.abs(np.diagonal(response))
    return np.diag(1 / np.where(size > 0, size, 1))  # without a linear response, any scale will do
