"""The inertia matrix, the potential and their slopes, by recursion over the bodies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from .spatial import (
    MASSLESS,
    NOWHERE,
    Frame,
    Inertia,
    Pair,
    Turn,
    Vector,
    Y,
    Z,
    cross,
    dot,
    plus,
    point_mass,
)
from .tree import BASE, Body, Point

_REGROUPED_BITS = 1500  # past this, exact constants would grow longer than they are worth


class Spring(NamedTuple):
    """The potential stiffness * (q[coordinate] − rest)²/2."""

    coordinate: int
    stiffness: Fraction
    rest: Fraction


class Attachments(NamedTuple):
    """What a robot has besides its links. Masses and armature may be scalars of any kind."""

    payloads: Sequence[tuple[Point, Any]]
    armature: Sequence[Any]  # for each coordinate, what its rotors add to the diagonal of M
    springs: Sequence[Spring]

    @property
    def inertias(self) -> list[Any]:
        """Every payload's mass, and every armature."""
        return [*(mass for _, mass in self.payloads), *self.armature]

    def converted(self, convert: Callable[[Any], Any]) -> Attachments:
        """Return the same with each mass and armature as another kind of scalar."""
        payloads = [(point, convert(mass)) for point, mass in self.payloads]
        return Attachments(payloads, list(map(convert, self.armature)), self.springs)


def joint_twist(body: Body, rate: Any) -> Pair:
    """Return the twist of a body against its parent, at a rate of its joint."""
    axial = (Fraction(0), Fraction(0), rate)
    return (NOWHERE, axial) if body.slides else (axial, NOWHERE)


def _along_joint(body: Body, momentum: Pair) -> Any:
    return momentum[body.slides][Z]


def _regrouped(bodies: Sequence[Body]) -> dict[int, Inertia]:
    """Return inertias that give the same energies, but have more zeros.

    A mass on a revolute joint's axis, and inertia that is the same about every direction across
    it, do not notice the joint. They can belong to the parent instead.
    """
    inertias = {BASE: MASSLESS} | {index: body.inertia for index, body in enumerate(bodies)}
    zero = Fraction(0)
    for index, body in reversed(list(enumerate(bodies))):
        own = inertias[index]
        if body.slides or own.tensor[Y][Y].denominator.bit_length() > _REGROUPED_BITS:
            continue
        handed, rest = (
            Inertia(
                sign * own.mass,
                (zero, zero, sign * own.moment[Z]),
                (
                    (sign * own.tensor[Y][Y], zero, zero),
                    (zero, sign * own.tensor[Y][Y], zero),
                    NOWHERE,
                ),
            )
            for sign in (1, -1)
        )
        inertias[index] = own.joined(rest)
        inertias[body.parent] = inertias[body.parent].joined(body.frame.inertia_to_parent(handed))
    return inertias


class Pose:
    """A robot at the coordinates q, which are any scalars that ``cos`` and ``sin`` take."""

    def __init__(
        self,
        bodies: Sequence[Body],
        attachments: Attachments,
        q: Sequence[Any],
        cos: Callable[[Any], Any],
        sin: Callable[[Any], Any],
    ) -> None:
        self.bodies, self.size = list(enumerate(bodies)), len(q)
        self.armature = attachments.armature
        self.stretches = [(s, q[s.coordinate] - s.rest) for s in attachments.springs]
        self.frames = []
        for body in bodies:
            position = body.multiplier * q[body.coordinate] + body.offset
            shift, turns = body.frame
            if body.slides:
                axis = body.frame.direction_to_parent((0, 0, 1))
                shift = plus(shift, [position * entry for entry in axis])
            else:
                turns = [*turns, Turn(Z, cos(position), sin(position))]
            self.frames.append(Frame(shift, turns))
        self.inertias = _regrouped(bodies)
        for (index, position), mass in attachments.payloads:
            self.inertias[index] = self.inertias[index].joined(point_mass(mass, position))
        self.subtrees = dict(self.inertias)  # of each body with all that it carries
        for index, body in reversed(self.bodies):
            carried = self.frames[index].inertia_to_parent(self.subtrees[index])
            self.subtrees[body.parent] = self.subtrees[body.parent].joined(carried)

    def inertia_matrix(self) -> list[list[Any]]:
        """Return M, by the composite rigid body method."""
        M: list[list[Any]] = [[0] * self.size for _ in range(self.size)]
        for index, body in self.bodies:
            momentum = self.subtrees[index].momentum(joint_twist(body, body.multiplier))
            above = index
            while above != BASE:
                other = self.bodies[above][1]
                i, j = body.coordinate, other.coordinate
                entry = other.multiplier * _along_joint(other, momentum)
                # Two joints of one coordinate meet twice on the diagonal.
                M[i][j] = M[j][i] = M[i][j] + (2 * entry if i == j and above != index else entry)
                momentum = self.frames[above].momentum_to_parent(momentum)
                above = other.parent
        for i, rotors in enumerate(self.armature):
            M[i][i] = M[i][i] + rotors
        return M

    def potential(self, gravity: Vector) -> Any:
        """Return V. Gravity's part is zero with all the moving mass at the base's origin."""
        elastic = sum(spring.stiffness / 2 * (x * x) for spring, x in self.stretches)
        return elastic - dot(gravity, self.subtrees[BASE].moment)

    def potential_slopes(self, gravity: Vector) -> list[Any]:
        """Return ∇V."""
        slopes: list[Any] = [0] * self.size
        local = {BASE: gravity}
        for index, body in self.bodies:
            local[index] = down = self.frames[index].direction_to_child(local[body.parent])
            mass, moment, _ = self.subtrees[index]
            force = mass * down[Z] if body.slides else cross(moment, down)[Z]
            slopes[body.coordinate] -= body.multiplier * force
        for spring, stretch in self.stretches:
            slopes[spring.coordinate] += spring.stiffness * stretch
        return slopes

    def kinetic_slopes(self, v: Sequence[Any]) -> list[Any]:
        """Return the gradient of vᵀM v/2 in q, at a fixed velocity v."""
        twists: dict[int, Pair] = {BASE: (NOWHERE, NOWHERE)}
        for index, body in self.bodies:
            carried = self.frames[index].twist_to_child(twists[body.parent])
            twists[index] = _sum(carried, joint_twist(body, body.multiplier * v[body.coordinate]))
        momenta = {index: self.inertias[index].momentum(twist) for index, twist in twists.items()}
        slopes: list[Any] = [0] * self.size
        for index, body in reversed(self.bodies):
            # Moving a joint changes its subtree's twist by twist × axis.
            (spin, velocity), (angular, linear) = twists[index], momenta[index]
            if body.slides:
                slope = cross(linear, spin)[Z]
            else:
                slope = cross(angular, spin)[Z] + cross(linear, velocity)[Z]
            slopes[body.coordinate] += body.multiplier * slope
            passed = self.frames[index].momentum_to_parent(momenta[index])
            momenta[body.parent] = _sum(momenta[body.parent], passed)
        return slopes


def _sum(a: Pair, b: Pair) -> Pair:
    return plus(a[0], b[0]), plus(a[1], b[1])
