"""What was read of a robot, in words."""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from ..._model.robot.robot import Limits
from ..._model.system import System


def robot_summary(system: System) -> list[str]:
    """Return a sentence on the joints, one on the inputs, and one on each kind of hardware."""
    mechanism = system.mechanism
    assert mechanism is not None and mechanism.robot is not None
    robot = mechanism.robot
    inputs = zip(system.inputs, robot.describe_inputs(), strict=True)
    dry = (
        -force.subs(v, 1) for force, v in zip(mechanism.force, mechanism.velocities, strict=True)
    )
    lists = {
        "Inputs": [f"{u} is the {meaning}" for u, meaning in inputs],
        "Passive joints": [j for i, j in enumerate(robot.joints) if not any(mechanism.B[i, :])],
        "Rotor inertia": _amounts(zip(robot.joints, robot.attachments.armature, strict=True)),
        "Dry friction": _amounts(zip(robot.joints, dry, strict=True)),
        "Springs": [robot.joints[spring.coordinate] for spring in robot.attachments.springs],
        "Payload": _amounts(robot.options.get("payload", {}).items()),
        "Limits on effort": _ranges(robot.effort_limits),
        "Limits on travel and speed": _ranges(robot.state_limits),
    }
    return [
        f"A robot with the joints {', '.join(robot.joints)}, and H = T + V.",
        *(f"{title}: {', '.join(items)}." for title, items in lists.items() if items),
    ]


def _amounts(pairs: Iterable[tuple[str, sp.Expr]]) -> list[str]:
    return [
        f"{e if e.free_symbols else f'{float(e):.6g}'} at {name}" for name, e in pairs if e != 0
    ]


def _ranges(limits: Limits) -> list[str]:
    return [f"{name} from {float(a):.6g} to {float(b):.6g}" for name, (a, b) in limits.items()]
