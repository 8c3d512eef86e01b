"""Rigid-body algebra on any scalars that add and multiply: fractions, floats or program nodes.

A twist is (angular velocity, velocity of the frame's origin), and a momentum is (angular momentum
about the origin, linear momentum). Each is a pair of vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

X, Y, Z = range(3)
Vector = Sequence[Any]
Pair = tuple[Vector, Vector]


def plus(a: Vector, b: Vector) -> Vector:
    """Return a + b."""
    return [x + y for x, y in zip(a, b, strict=True)]


def dot(a: Vector, b: Vector) -> Any:
    """Return a · b."""
    return a[X] * b[X] + a[Y] * b[Y] + a[Z] * b[Z]


def cross(a: Vector, b: Vector) -> Vector:
    """Return a × b."""
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((Y, Z), (Z, X), (X, Y))]


class Turn(NamedTuple):
    """An inner frame, turned about an axis of an outer one by the angle of cosine c and sine s."""

    axis: int
    c: Any
    s: Any

    @property
    def plane(self) -> tuple[int, int]:
        """The two axes that move."""
        return (self.axis + 1) % 3, (self.axis + 2) % 3

    def outward(self, v: Vector) -> Vector:
        """Return a vector of the inner frame in the outer one."""
        (i, j), result = self.plane, list(v)
        result[i], result[j] = self.c * v[i] - self.s * v[j], self.s * v[i] + self.c * v[j]
        return result

    def inward(self, v: Vector) -> Vector:
        """Return a vector of the outer frame in the inner one."""
        return Turn(self.axis, self.c, -self.s).outward(v)


class Inertia(NamedTuple):
    """A body's mass, its first moment m·c, and its rotational inertia about the origin."""

    mass: Any
    moment: Vector
    tensor: Sequence[Vector]

    def joined(self, other: Inertia) -> Inertia:
        """Return the inertia of both bodies together."""
        tensor = [plus(a, b) for a, b in zip(self.tensor, other.tensor, strict=True)]
        return Inertia(self.mass + other.mass, plus(self.moment, other.moment), tensor)

    def momentum(self, twist: Pair) -> Pair:
        """Return the momentum of the body when it moves with a twist."""
        spin, velocity = twist
        angular = plus([dot(row, spin) for row in self.tensor], cross(self.moment, velocity))
        return angular, plus([self.mass * v for v in velocity], cross(spin, self.moment))

    def turned(self, turn: Turn) -> Inertia:
        """Return the inertia in the outer frame."""
        (k, c, s), (i, j), old = turn, turn.plane, self.tensor
        new = [list(row) for row in old]
        new[k] = list(turn.outward(old[k]))
        new[i][k], new[j][k] = new[k][i], new[k][j]
        if isinstance(c, Fraction) and c * s == 0:  # a quarter turn only reorders
            if s:
                new[i][i], new[j][j], new[i][j] = old[j][j], old[i][i], -old[i][j]
        else:
            difference = old[i][i] - old[j][j]
            moved = difference * (s * s) + 2 * old[i][j] * (c * s)
            new[i][i], new[j][j] = old[i][i] - moved, old[j][j] + moved
            new[i][j] = difference * (c * s) + 2 * old[i][j] * (Fraction(1, 2) - s * s)
        new[j][i] = new[i][j]
        return Inertia(self.mass, turn.outward(self.moment), new)

    def shifted(self, r: Vector) -> Inertia:
        """Return the inertia in a parallel frame, in which the old origin lies at r."""
        w = plus(self.moment, [self.mass / 2 * x for x in r])
        new = [list(row) for row in self.tensor]
        for k, i, j in ((X, Y, Z), (Y, Z, X), (Z, X, Y)):
            new[k][k] = new[k][k] + (2 * r[i] * w[i] + 2 * r[j] * w[j])
            new[i][j] = new[j][i] = new[i][j] - (r[i] * w[j] + r[j] * w[i])
        return Inertia(self.mass, plus(self.moment, [self.mass * x for x in r]), new)


NOWHERE: Vector = (Fraction(0),) * 3
MASSLESS = Inertia(Fraction(0), NOWHERE, (NOWHERE,) * 3)


def point_mass(mass: Any, position: Vector) -> Inertia:
    """Return the inertia of a mass at a point."""
    unit = Inertia(Fraction(1), NOWHERE, MASSLESS.tensor).shifted(position)
    tensor = [[mass * entry for entry in row] for row in unit.tensor]
    return Inertia(mass, [mass * entry for entry in unit.moment], tensor)


class Frame(NamedTuple):
    """A child's frame in its parent's: a shift, then turns one inside the other."""

    shift: Vector
    turns: Sequence[Turn]

    def direction_to_child(self, v: Vector) -> Vector:
        """Return a free vector of the parent's frame in the child's."""
        for turn in self.turns:
            v = turn.inward(v)
        return v

    def direction_to_parent(self, v: Vector) -> Vector:
        """Return a free vector of the child's frame in the parent's."""
        for turn in reversed(self.turns):
            v = turn.outward(v)
        return v

    def twist_to_child(self, twist: Pair) -> Pair:
        """Return a twist of the parent's frame in the child's."""
        spin, velocity = twist
        velocity = plus(velocity, cross(spin, self.shift))
        return self.direction_to_child(spin), self.direction_to_child(velocity)

    def momentum_to_parent(self, momentum: Pair) -> Pair:
        """Return a momentum of the child's frame in the parent's."""
        angular, linear = map(self.direction_to_parent, momentum)
        return plus(angular, cross(self.shift, linear)), linear

    def inertia_to_parent(self, inertia: Inertia) -> Inertia:
        """Return an inertia of the child's frame in the parent's."""
        for turn in reversed(self.turns):
            inertia = inertia.turned(turn)
        return inertia.shifted(self.shift)
