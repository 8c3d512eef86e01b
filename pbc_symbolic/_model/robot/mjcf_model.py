"""A model as MuJoCo compiles it, with names for its parts and a list of what we cannot model."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.names import brief, listed

_LONGEST_MESSAGE = 400
#: Arrays of the model that are zero unless it has forces that are not modelled: what they belong
#: to, and what they mean. An older MuJoCo lacks some of them.
_FORCES = {
    "body_gravcomp": ("BODY", "the gravity compensation of the bodies"),
    "jnt_stiffnesspoly": ("JOINT", "the nonlinear stiffness of the joints"),
    "jnt_springyield": ("JOINT", "the yielding of the springs of the joints"),
    "dof_dampingpoly": ("DOF", "the nonlinear damping of the joints"),
    "actuator_dampingpoly": ("ACTUATOR", "the nonlinear damping of the actuators"),
    "actuator_delay": ("ACTUATOR", "the delay of the actuators"),
    "body_mocapid": ("BODY", "the motion of the mocap bodies"),
}


class Compiled:
    """MuJoCo's model. Every body, joint and actuator has a name here, even if the file has none."""

    def __init__(self, mujoco: Any, model: Any, remarks: list[str]) -> None:
        self.mujoco, self.model, self.remarks = mujoco, model, remarks
        sizes = {"BODY": model.nbody, "JOINT": model.njnt, "ACTUATOR": len(model.actuator_trntype)}
        self._taken = {self._own_name(kind, i) for kind, n in sizes.items() for i in range(n)}
        self._names = {
            kind: [
                self._own_name(kind, i) or self.unused_name(f"{kind.lower()}{i}") for i in range(n)
            ]
            for kind, n in sizes.items()
        }
        self.bodies, self.joints, self.actuators = self._names.values()

    def _own_name(self, kind: str, index: int) -> str | None:
        return self.mujoco.mj_id2name(
            self.model, getattr(self.mujoco.mjtObj, f"mjOBJ_{kind}"), index
        )

    def name_of(self, kind: str, index: int) -> str:
        """Return the name of a part, such as the third "TENDON"."""
        if kind == "DOF":
            return self.joints[self.model.dof_jntid[index]]
        if kind in self._names:
            return self._names[kind][index]
        return self._own_name(kind, index) or f"{kind.lower()}{index}"

    def unused_name(self, name: str) -> str:
        """Return a name that nothing has yet, and take it."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def kind(self, enumeration: str, value: int) -> str:
        """Return the name of a constant without its prefix, such as "HINGE"."""
        return str(getattr(self.mujoco, enumeration)(int(value)).name.partition("_")[2])

    def enabled(self, feature: str) -> bool:
        """Tell whether <flag> leaves a feature on. Springs and dampers once shared a flag."""
        flags = self.mujoco.mjtDisableBit
        flag = getattr(flags, f"mjDSBL_{feature}", None)
        return not self.model.opt.disableflags & int(flags.mjDSBL_PASSIVE if flag is None else flag)

    def address(self, what: str, actuator: int) -> int:
        """Return where an actuator's "ctrl" or "out" begins."""
        addresses = getattr(self.model, f"actuator_{what}adr", None)
        return actuator if addresses is None else int(addresses[actuator])

    def gear(self, actuator: int) -> float:
        """Return the joint's torque for a unit force of the actuator."""
        return float(self.model.actuator_gear[self.address("out", actuator), 0])

    def joint_of(self, actuator: int) -> int | None:
        """Return the hinge or slide that an actuator acts on, if it acts on one."""
        model, target = self.model, int(self.model.actuator_trnid[actuator, 0])
        if self.kind("mjtTrn", model.actuator_trntype[actuator]) not in ("JOINT", "JOINTINPARENT"):
            return None
        return (
            target if self.kind("mjtJoint", model.jnt_type[target]) in ("HINGE", "SLIDE") else None
        )

    def shares_joint(self, actuator: int) -> bool:
        """Tell whether another actuator acts on the same joint."""
        joints = [self.joint_of(other) for other in range(len(self.actuators))]
        return joints[actuator] is not None and joints.count(joints[actuator]) > 1

    def is_switched_off(self, actuator: int) -> bool:
        """Tell whether <option> disables an actuator."""
        group = int(self.model.actuator_group[actuator])
        in_disabled_group = group >= 0 and self.model.opt.disableactuator >> group & 1
        return bool(in_disabled_group) or not self.enabled("ACTUATION")

    def from_actuators(self, what: str, joint: int) -> float:
        """Return the "damping" or "armature" that actuators add to a joint through their gears."""
        values = enumerate(getattr(self.model, f"actuator_{what}", ()))
        return sum(v * self.gear(i) ** 2 for i, v in values if v and self.joint_of(i) == joint)

    def left_out(self) -> list[str]:
        """Return a sentence for each kind of force that the model has and ours has not."""
        model, found = self.model, []
        for array, (kind, meaning) in _FORCES.items():
            values = np.asarray(getattr(model, array, ()))
            present = values >= 0 if array == "body_mocapid" else values != 0
            if indices := sorted(set(np.nonzero(present)[0].tolist())):
                found.append(f"{meaning} {listed(brief(self.name_of(kind, i)) for i in indices)}")
        if model.ntendon:
            names = listed(brief(self.name_of("TENDON", i)) for i in range(model.ntendon))
            found.append(f"the tendons {names}")
        shared = {self.joint_of(i) for i in range(len(self.actuators)) if self.shares_joint(i)}
        if capped := [
            j for i, j in enumerate(self.joints) if i in shared and model.jnt_actfrclimited[i]
        ]:
            found.append(
                f"the limit on the sum of the actuators of the joints {listed(map(brief, capped))}"
            )
        others = {
            "the drag of the medium": model.opt.density or model.opt.viscosity,
            "flexible bodies": model.nflex,
            "plug-ins": model.nplugin,
            "contacts": self._may_touch(),
        }
        found += [meaning for meaning, present in others.items() if present]
        return [f"not modelled: {'; '.join(found)}"] if found else []

    def _may_touch(self) -> bool:
        """Tell whether MuJoCo would look for contacts between any two shapes."""
        model = self.model
        if not (self.enabled("CONSTRAINT") and self.enabled("CONTACT")):
            return False
        weld = model.body_weldid
        parent = weld[model.body_parentid[weld]]
        masks = (model.body_contype[:, None] & model.body_conaffinity) != 0
        # A body does not touch its parent, unless that is the world.
        related = (weld[:, None] == weld) | ((parent[:, None] == weld) & (weld != 0))
        return bool(model.npair or (masks & ~related & ~related.T).any())


def compile_model(mujoco: Any, text: str, root: Element, path: Path) -> Compiled:
    """Compile a model. Meshes and textures are opened only if an inertia depends on them."""

    def parsed() -> Any:
        if any(element.tag in ("include", "model") for element in root.iter()):
            return mujoco.MjSpec.from_file(str(path))
        spec = mujoco.MjSpec.from_string(re.sub(r"^<\?xml.*?\?>", "", text, flags=re.S))
        spec.modelfiledir = f"{path.absolute().parent}/"
        return spec

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                model = _without_appearance(mujoco, parsed()).compile()
            except (ValueError, AttributeError):  # more refers to a mesh, or the file is bad
                model = parsed().compile()
    except (ValueError, mujoco.FatalError) as error:
        message = " ".join(str(error).split())[:_LONGEST_MESSAGE]
        raise ModelError(f"MuJoCo cannot read {path.name}: {message}") from None
    if model.nbody > limits.LINKS:
        raise ModelError(f"it has more than {limits.LINKS} bodies")
    return Compiled(mujoco, model, [f"MuJoCo warns: {w.message}" for w in caught])


def _without_appearance(mujoco: Any, spec: Any) -> Any:
    """Put a small ball in place of each mesh that gives no body its inertia."""
    needed = set()
    for index, body in enumerate(spec.bodies):
        settings = getattr(body, "compiler", spec.compiler)  # an attached model has its own
        always = settings.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
        weighs_shapes = index > 0 and (always or not body.explicitinertial)
        for geom in body.geoms:
            weightless = geom.mass == 0 or (np.isnan(geom.mass) and geom.density == 0)
            if weighs_shapes and not weightless:
                needed.add(geom.meshname)
            elif geom.meshname:
                geom.meshname, geom.type, geom.size = "", mujoco.mjtGeom.mjGEOM_SPHERE, [0.01] * 3
    for mesh in list(spec.meshes):
        if (mesh.name or Path(mesh.file).stem) not in needed:
            spec.delete(mesh)
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for texture in list(spec.textures):
        spec.delete(texture)
    return spec
