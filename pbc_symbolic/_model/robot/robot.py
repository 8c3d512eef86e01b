"""A robot: its bodies, its hardware, and where they came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from ..._verdict import Verdict
from .definiteness import prove_definite
from .dynamics import Attachments, Pose
from .hardware import Drive
from .tree import Body

Limits = Mapping[str, tuple[sp.Expr, sp.Expr]]


@dataclass(frozen=True)
class Robot:
    """The bodies of a robot file, with what is needed to write the model again.

    Attributes
    ----------
    joints : tuple of str
        One for each coordinate.
    drives : tuple of Drive
        One for each input.
    effort_limits : mapping
        (low, high) by the name of an input. It is empty without ``hardware``, and an end may be
        infinite.
    state_limits : mapping
        The same for travel and speed, by the name of a coordinate or a velocity.
    warnings : tuple of str
        What the file holds that the model has not.
    """

    name: str
    joints: tuple[str, ...]
    bodies: Sequence[Body] = field(repr=False)
    attachments: Attachments = field(repr=False)  # in expressions of the parameters
    values: Mapping[sp.Symbol, sp.Expr] = field(repr=False)  # of the parameters
    gravity: tuple[sp.Expr, ...]
    drives: tuple[Drive, ...]
    sliding: frozenset[str]  # the prismatic joints
    effort_limits: Limits
    state_limits: Limits
    warnings: tuple[str, ...]
    file_name: str
    source: bytes = field(repr=False)  # a URDF that needs no other file
    options: Mapping[str, Any]  # the other keys of [robot]

    def pose(
        self,
        q: Sequence[Any],
        cos: Callable[[Any], Any] = sp.cos,
        sin: Callable[[Any], Any] = sp.sin,
        scalar: Callable[[sp.Expr], Any] = sp.S,
    ) -> Pose:
        """Return the robot at q. ``scalar`` turns an expression into the kind that q holds."""
        return Pose(self.bodies, self.attachments.converted(scalar), q, cos, sin)

    @property
    def hidden_parameters(self) -> set[sp.Symbol]:
        """The parameters in M and V, which their opaque functions do not show."""
        return set(sp.Tuple(*self.gravity, *self.attachments.inertias).free_symbols)

    @cached_property
    def definite(self) -> Verdict:
        """Whether M(q) is positive definite for every q.

        It holds for all positive values of the payloads and the armature, and at zero too unless
        the robot `needs_attachments`.
        """
        return self._definite_with(lambda e: e.xreplace(self.values))

    @cached_property
    def needs_attachments(self) -> bool:
        """Whether the proof of `definite` rests on a payload or an armature that could vary."""
        return bool(self.definite) and not self._definite_with(lambda e: 0 if e.free_symbols else e)

    def _definite_with(self, value: Callable[[sp.Expr], Any]) -> Verdict:
        return prove_definite(self.bodies, self.attachments.converted(value), self.joints)

    def describe_states(self) -> list[str]:
        """Say of each state which joint it belongs to, and in which unit."""
        kinds = (("angle", "rad"), ("position", "m")), (("momentum", "N m s"), ("momentum", "N s"))
        return [
            "{0} of joint {joint} ({1})".format(*kind[joint in self.sliding], joint=joint)
            for kind in kinds
            for joint in self.joints
        ]

    def describe_inputs(self) -> list[str]:
        """Say of each input which joint it drives, and in which unit."""
        lines = []
        for joint, gear, _ in self.drives:
            effort, unit = ("force", "N") if joint in self.sliding else ("torque", "N m")
            scale = unit if gear == 1 else f"in units of {gear:.9g} {unit}"
            lines.append(f"{effort} on joint {joint} ({scale})")
        return lines
