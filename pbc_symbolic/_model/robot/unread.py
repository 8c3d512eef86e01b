"""Names what a URDF says of the hardware, when it is read without ``hardware = true``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .hardware import Hardware
from .machine import Machine, joint_list


def unread_hardware(machine: Machine, written: Hardware, given: Mapping[str, Any]) -> list[str]:
    """Return one warning on all that is ignored, or none. What a key replaces is not ignored."""

    def not_replaced(key: str, joints: Mapping[str, float]) -> list[str]:
        value = given.get(key)
        replaced = () if value is None else value if isinstance(value, Mapping) else machine.names
        return [joint for joint in joints if joint not in replaced]

    driven = {drive.joint for drive in machine.drives}
    endless = machine.endless_joints() if given.get("angles") is None else []
    ignored = {
        "the transmissions, which leave {} passive": machine.without_drive(written),
        "the rotor inertia of {}": not_replaced("armature", written.armature),
        "the dry friction of {}": not_replaced("friction", written.friction),
        "the spring of {}": list(written.springs),
        "the effort limit of {}": [joint for joint in written.limits["effort"] if joint in driven],
        "the velocity limit of {}": list(written.limits["speed"]),
        "the travel limits of {}": list(written.limits["travel"]),
        "the continuous rotation of {}, which makes an angle periodic": endless,
    }
    found = []
    for phrase, joints in ignored.items():
        if moving := machine.moving(joints):
            everywhere = len(machine.names) > 2 and set(moving) >= set(machine.names)
            found.append(phrase.format("every joint" if everywhere else joint_list(moving)))
    if written.problems:
        found.append(f"hardware that is malformed ({written.problems[0]})")
    fix = "To read these, set hardware = true under [robot]"
    return [f"ignored: {'; '.join(found)}. {fix}"] if found else []
