"""A file's hardware, which is given joint by joint, in terms of the coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from ..._errors import ModelError
from ..._expressions.names import brief, listed
from .dynamics import Attachments, Spring
from .hardware import UNBOUNDED, Bounds, Drive, Hardware, overlap
from .tree import BASE, Motion, Point, exact
from .urdf import Joint


@dataclass(frozen=True)
class Machine:
    """The joints with their hardware. A mimic joint's counts towards its leader's coordinate."""

    joints: Sequence[Joint]
    names: Sequence[str]  # the joint of each coordinate
    motions: Mapping[str, Motion]
    hardware: Hardware  # empty where it is not to be used
    actuated: Sequence[str] | None  # the user's choice

    def __post_init__(self) -> None:
        if not self.drives:
            raise ModelError(
                "none of its drives acts on a joint that moves; name the joints that have an "
                f"input under [robot], as in actuated = {list(self.names[:1])}"
            )

    def moving_by(self, motions: Mapping[str, Motion]) -> Machine:
        """Return the machine with its locked joints at other positions."""
        return replace(self, motions=motions)

    def leader(self, joint: str) -> str | None:
        """Return the joint whose coordinate moves this one, or None if it stands still."""
        coordinate = self.motions[joint].coordinate
        return None if coordinate is None else self.names[coordinate]

    def moving(self, joints: Iterable[str]) -> list[str]:
        """Return those of some joints that move."""
        return [joint for joint in dict.fromkeys(joints) if self.leader(joint) is not None]

    @property
    def drives(self) -> tuple[Drive, ...]:
        """One for each input: in the user's order, or else MuJoCo's, or else that of the joints."""
        hardware = self.hardware
        own = [drive for drive in hardware.actuators if self.leader(drive.joint) is not None]
        if self.actuated is None and hardware.actuators:
            return tuple(own)
        driven = set(map(self.leader, hardware.driven)) if hardware.names_drives else self.names
        drives = []
        for name in self.actuated or [name for name in self.names if name in driven]:
            plain = Drive(name, 1.0, hardware.limits["effort"].get(name, UNBOUNDED))
            drives += [drive for drive in own if self.leader(drive.joint) == name] or [plain]
        return tuple(drives)

    def input_matrix(self) -> sp.Matrix:
        """Return B."""
        drives = self.drives
        B = sp.zeros(len(self.names), len(drives))
        for column, drive in enumerate(drives):
            coordinate, multiplier, _ = self.motions[drive.joint]
            B[coordinate, column] = exact(drive.gear) * exact(multiplier)
        return B

    def effort_limits(self) -> list[Bounds]:
        """Return the range of each input."""
        return [drive.bounds for drive in self.drives]

    def ranges(self, kind: str) -> list[Bounds]:
        """Return each coordinate's "travel" or "speed": its own, if followers leave none."""
        limits = self.hardware.limits[kind]
        own = [limits.get(name, UNBOUNDED) for name in self.names]
        shared = list(own)
        for joint in self.moving(limits):
            coordinate, multiplier, offset = self.motions[joint]
            assert coordinate is not None
            shift = offset if kind == "travel" else 0.0
            low, high = sorted((end - shift) / multiplier for end in limits[joint])
            shared[coordinate] = overlap(shared[coordinate], (low, high))
        return [a if a[0] < a[1] else b for a, b in zip(shared, own, strict=True)]

    def damping(self) -> sp.Matrix:
        """Return D."""
        return sp.diag(*self._summed({joint.name: joint.damping for joint in self.joints}, {}, 2))

    def friction(self, options: Mapping[str, Any]) -> list[sp.Expr]:
        """Return the size of each coordinate's dry friction."""
        return self._summed(self.hardware.friction, options.get("friction", {}), 1)

    def _summed(
        self, written: Mapping[str, float], given: Mapping[str, sp.Expr], power: int
    ) -> list[sp.Expr]:
        """Add up the joints' values, each times a power of the joint's multiplier."""
        totals = [sp.S.Zero] * len(self.names)
        values = {joint: sp.Rational(exact(value)) for joint, value in written.items()}
        for joint, value in (values | dict(given)).items():
            coordinate, multiplier, _ = self.motions[joint]
            if coordinate is not None:
                totals[coordinate] += value * sp.Rational(exact(abs(multiplier))) ** power
        return totals

    def attachments(
        self, options: Mapping[str, Any], centres: Mapping[str, Point]
    ) -> tuple[Attachments, list[str]]:
        """Return the payloads, armature and springs, and a warning for a payload that is idle."""
        masses = options.get("payload", {})
        idle = [link for link in masses if centres[link].body == BASE]
        payloads = [(centres[link], mass) for link, mass in masses.items() if link not in idle]
        armature = self._summed(self.hardware.armature, options.get("armature", {}), 2)
        springs = []
        for joint, (stiffness, rest) in self.hardware.springs.items():
            coordinate, multiplier, offset = self.motions[joint]
            if coordinate is not None:
                k, factor = exact(stiffness), exact(multiplier)
                springs.append(Spring(coordinate, k * factor**2, exact(rest - offset) / factor))
        warnings = [f"the payload on {brief(a)} has no effect: that link never moves" for a in idle]
        return Attachments(payloads, armature, springs), warnings

    def why_aperiodic(self, name: str) -> str | None:
        """Return why the robot is not the same after a full turn of a coordinate, if it is not."""
        for joint in self.joints:
            if self.leader(joint.name) == name:
                multiplier = self.motions[joint.name].multiplier
                if joint.kind == "prismatic":
                    return f"joint {brief(joint.name)} slides"
                if joint.name in self.hardware.springs:
                    return f"joint {brief(joint.name)} has a spring"
                if multiplier != round(multiplier):
                    return f"joint {brief(joint.name)} turns {multiplier:g} times as far"
        return None

    def endless_joints(self) -> list[str]:
        """Return the continuous joints whose coordinates are periodic."""
        bounded = {self.leader(joint.name) for joint in self.joints if joint.kind != "continuous"}
        return [name for name in self.names if name not in bounded and not self.why_aperiodic(name)]

    def doubts(self, locked: Mapping[str, float]) -> list[str]:
        """Return a warning for each place where the hardware is not taken at its word."""
        hardware, warnings = self.hardware, list(self.hardware.doubts)
        if not hardware.names_drives and self.actuated is None and len(self.names) > 1:
            warnings.append(
                "it names no transmission or actuator, so every joint gets an input; if one is "
                "passive, list the others in actuated under [robot]"
            )
        if added := self.without_drive(hardware):
            warnings.append(f"it has no drive for {joint_list(added)}, but actuated gives an input")
        driven = [drive.joint for drive in self.drives]
        for kind, joints in hardware.placeholders.items():
            if used := [j for j in self.moving(joints) if kind != "effort" or j in driven]:
                fix = "; set input_limits, or actuated if it is passive" if kind == "effort" else ""
                warnings.append(
                    f"the {kind} limit of {joint_list(used)} is zero or allows nothing, so it is "
                    f"taken as a placeholder and not obeyed{fix}"
                )
        for joint, position in locked.items():
            low, high = hardware.limits["travel"].get(joint, UNBOUNDED)
            if not low <= position <= high:
                warnings.append(f"{brief(joint)} is locked outside its travel, {low:g} to {high:g}")
        return warnings

    def without_drive(self, hardware: Hardware) -> list[str]:
        """Return the joints that have an input here, but are passive in a file."""
        driven = set(map(self.leader, hardware.driven))
        joints = (drive.joint for drive in self.drives if hardware.names_drives)
        return [joint for joint in joints if self.leader(joint) not in driven]


def joint_list(joints: Iterable[str]) -> str:
    """Return the names of joints for a message."""
    return listed(map(brief, joints))
