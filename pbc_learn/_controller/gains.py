"""The natural size of the stiffness and the damping, from the plant's response at the target.

Both are the inverse of a transfer function at the frequency that the horizon asks for. They carry
the model's units, so every trained number is of order one.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic import DesignError

from .frame import Frame


def natural_gains(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Return a stiffness for z and a damping for y, both positive definite."""
    rate = 4 / frame.horizon
    hessian = frame.slopes(frame.grad_H_0)(frame.targets.middle[None])[0]
    if not np.isfinite(hessian).all():
        raise DesignError("the energy has no second derivative at the target; move the target")
    F_d, g = frame.matrix_values(frame.F_d), frame.matrix_values(frame.plant.g)
    grad_z = frame.matrix_values(frame.grad_z) if frame.z else np.zeros((0, len(g)))
    push = F_d @ grad_z.T

    if frame.coordinates:  # both are then inverse inertias, and keep the coupling of the joints
        compliance, mobility = push.T @ hessian @ push, g.T @ hessian @ g
        if _definite(compliance) and _definite(mobility):
            return rate**2 * np.linalg.inv(compliance), 2 * rate * np.linalg.inv(mobility)

    s = rate * np.exp(0.25j * np.pi) * np.eye(len(g))  # off both axes, where poles usually are
    stiffness = _inverse_response(grad_z @ np.linalg.solve(s - F_d @ hessian, push))
    hessian = hessian + grad_z.T @ stiffness @ grad_z
    return stiffness, _inverse_response(g.T @ hessian @ np.linalg.solve(s - F_d @ hessian, g))


def _definite(matrix: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(matrix).min() > 0)


def _inverse_response(response: np.ndarray) -> np.ndarray:
    size = np.abs(np.diagonal(response))
    return np.diag(1 / np.where(size > 0, size, 1))  # without a linear response, any scale will do
