"""Whether a robot's inertia matrix is positive definite."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp

from ..._verdict import Verdict
from .dynamics import Attachments, Pose, joint_twist
from .spatial import Frame, Inertia, Pair, Turn, cross, point_mass
from .tree import BASE, Body

_UNITS = [(row[:3], row[3:]) for row in ([Fraction(i == j) for j in range(6)] for i in range(6))]


def singular_joint(bodies: Sequence[Body], attachments: Attachments) -> int | None:
    """Return a coordinate that makes M singular at a few random poses, if there is one."""
    generator, size = random.Random(0), len(attachments.armature)
    for _ in range(2):
        q = [generator.uniform(-1, 1) for _ in range(size)]
        pose = Pose(bodies, attachments.converted(float), q, math.cos, math.sin)
        pose.frames = [_rounded(frame) for frame in pose.frames]
        M = np.array(pose.inertia_matrix(), dtype=float)
        # Regrouping cancels terms, so a joint's own inertia is judged against what it carries.
        scales = np.diag(M).copy()
        for body in bodies:
            if not body.slides:
                trace = sum(body.inertia.tensor[i][i] for i in range(3))
                scales[body.coordinate] += float(body.multiplier**2 * trace)
        for i in reversed(range(size)):  # from the tips inwards, which blames the right joint
            if M[i, i] <= 1e-13 * abs(scales[i]):
                return i
            M -= np.outer(M[i], M[i] / M[i, i])
    return None


def _rounded(frame: Frame) -> Frame:
    """Return a frame in floats, which are much quicker than fractions."""
    turns = [Turn(axis, float(c), float(s)) for axis, c, s in frame.turns]
    return Frame([float(x) for x in frame.shift], turns)


def prove_definite(
    bodies: Sequence[Body], attachments: Attachments, joints: Sequence[str]
) -> Verdict:
    """Prove in exact arithmetic that M(q) is positive definite for every q.

    The kinetic energy is a sum of one semidefinite form a body. So it is enough to show that a
    motion without energy leaves every joint at rest, which follows from the base outwards.
    Payloads and armature, which must not be negative, add further forms. Only whether each is
    positive is used, so the proof also holds for all other positive values.
    """
    # A body's twist satisfies these linear equations, whatever the pose, if neither it nor
    # anything that it carries has energy.
    equations: dict[int, sp.Matrix] = {}
    for index, body in enumerate(bodies):
        inertia = _lower_bound(body)
        if inertia is None:
            return Verdict("undecided", f"the inertia behind joint {body.joint} is not definite")
        equations[index] = _columns(inertia.momentum(unit) for unit in _UNITS)
    for (index, position), mass in attachments.payloads:
        if mass > 0:
            unit_mass = point_mass(Fraction(1), position)
            equations[index] = equations[index].col_join(_columns(map(unit_mass.momentum, _UNITS)))
    for index, body in reversed(list(enumerate(bodies))):
        if body.parent != BASE and equations[body.parent].to_DM().rank() < 6:
            passed = _passed_up(body, equations[index])
            equations[body.parent] = equations[body.parent].col_join(passed)

    resting = {index for index, rotors in enumerate(attachments.armature) if rotors > 0}
    for _ in joints:
        still = {BASE}
        for index, body in enumerate(bodies):
            if body.parent in still:
                if any(equations[index] * _columns([joint_twist(body, body.multiplier)])):
                    resting.add(body.coordinate)
                if body.coordinate in resting:
                    still.add(index)
        if len(resting) == len(joints):
            return Verdict("proved", "every motion of the joints moves some mass")
    name = next(name for index, name in enumerate(joints) if index not in resting)
    return Verdict("undecided", f"in some pose, joint {name} may be able to move without any mass")


def _lower_bound(body: Body) -> Inertia | None:
    """Return a semidefinite inertia no larger than the body's, or None if it is indefinite."""
    central = sp.Matrix(body.central_inertia)
    if central.is_diagonal():
        return body.inertia if min(central.diagonal()) >= 0 else None
    # An eigenvalue that may be only rounding must not carry the proof.
    if _semidefinite(central - central.trace() / 10**12 * sp.eye(3)):
        return body.inertia
    return point_mass(body.mass, body.centre) if _semidefinite(central) else None


def _semidefinite(A: sp.Matrix) -> bool:
    return bool(A.trace() >= 0 and A.adjugate().trace() >= 0 and A.det() >= 0)


def _passed_up(body: Body, equations: sp.Matrix) -> sp.Matrix:
    """Return equations that the parent's twist satisfies at any position and rate of the joint."""
    spin, slide = axis = joint_twist(body, Fraction(1))
    # Moving the joint by s maps a twist by exp(s A). So the body's twists, together with the
    # joint's own, lie in the smallest subspace that holds them and that A maps into itself.
    A = _columns(
        (cross(spin, w), [a + b for a, b in zip(cross(spin, v), cross(slide, w), strict=True)])
        for w, v in _UNITS
    )
    span = sp.Matrix.hstack(_columns([axis]), _kernel(equations).T)
    span = sp.Matrix.hstack(span, A * span, A * A * span)  # A³ is −A or 0
    return _kernel(span.T) * _columns(body.frame.twist_to_child(unit) for unit in _UNITS)


def _kernel(A: sp.Matrix) -> sp.Matrix:
    return A.to_DM().nullspace().to_Matrix()


def _columns(pairs: Iterable[Pair]) -> sp.Matrix:
    return sp.Matrix([[*first, *second] for first, second in pairs]).T
