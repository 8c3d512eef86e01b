"""How each joint of a tree moves with the coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import ModelError
from ..._expressions.names import brief, listed, suggestion
from .tree import Motion
from .urdf import Joint, Link


def follow_mimics(
    joints: Sequence[Joint], names: Sequence[str], locked: Mapping[str, float]
) -> dict[str, Motion]:
    """Follow each mimic joint to the coordinate, or the locked joint, that leads it."""
    by_name = {joint.name: joint for joint in joints}
    motions = {}
    for joint in joints:
        leader, multiplier, offset, seen = joint, 1.0, 0.0, [joint.name]
        while leader.mimic and leader.name not in locked:
            name, factor, shift = leader.mimic
            if name not in by_name:
                fix = suggestion(name, by_name)
                raise ModelError(
                    f"joint {brief(leader.name)} mimics the unknown {brief(name)}; {fix}"
                )
            if name in seen:
                raise ModelError(
                    f"the joints {listed(map(brief, seen))} mimic each other in a circle"
                )
            leader, multiplier, offset = (
                by_name[name],
                multiplier * factor,
                offset + multiplier * shift,
            )
            seen.append(name)
        offset += multiplier * locked.get(leader.name, 0.0)
        if not abs(multiplier) + abs(offset) < 1e9:
            raise ModelError(f"the position of joint {brief(joint.name)} is out of range")
        moves = leader.name in names and multiplier != 0
        motions[joint.name] = Motion(
            names.index(leader.name) if moves else None, multiplier, offset
        )
    return motions


def check_inertias(
    links: Mapping[str, Link], joints: Sequence[Joint], motions: Mapping[str, Motion]
) -> None:
    """Refuse a negative moment of inertia in a link that moves, beyond the file's rounding."""
    moving, bad = set(), []
    for joint in joints:
        if joint.parent in moving or motions[joint.name].coordinate is not None:
            moving.add(joint.child)
            link = links[joint.child]
            least, _, most = np.linalg.eigvalsh(link.inertia)
            if least < -1e-4 * abs(most) - 1e-15 * link.mass:
                bad.append(joint.child)
    if bad:
        fix = "has a negative principal moment of inertia; check its <inertia>"
        raise ModelError(*(f"link {brief(name)} {fix}" for name in bad))
