"""An arm's task in MuJoCo, which reads the robot's file itself.

From the product come only the numbers and the formulas of the task file. Contacts and joint stops
are off and no input is clipped, so a limit that is passed shows in the figures.
"""

from __future__ import annotations

import itertools
import math
import tomllib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import mujoco
import numpy as np
import sympy as sp

import pbc_symbolic as ps

#: From the time, and q and q' with a row for each trial, to the inputs.
Law = Callable[[float, np.ndarray, np.ndarray], np.ndarray]

LONGEST_STEP = 5e-4  # of MuJoCo's integrator, in seconds


class Trials(NamedTuple):
    """A row for each trial."""

    q: np.ndarray
    dq: np.ndarray
    target: np.ndarray
    parameters: np.ndarray  # the uncertain ones
    at_corner: np.ndarray  # of the box of starts


class Outcome(NamedTuple):
    """An entry for each trial. Effort, speed and travel are shares of their limits."""

    cost: np.ndarray
    error: np.ndarray  # of the worst joint, from the settling time on
    effort: np.ndarray
    speed: np.ndarray
    travel: np.ndarray


class Arm:
    """A task file with a [robot]. Errors count from ``settled`` seconds on."""

    def __init__(self, path: Path, settled: float) -> None:
        model = ps.load(path)
        self.system, self.task, self.settled = model.system, model.task, settled
        self.robot, self.rate = self.system.mechanism.robot, float(self.task.rate or 1000)
        self.late = math.ceil(round(float(self.task.delay or 0) * self.rate, 9))  # in samples
        given = tomllib.loads(path.read_text("utf-8"))["robot"]
        self.spec = _open(path.parent / given.get("urdf", given.get("mjcf")), self.robot)
        self.nominal = self.model({})

        mechanism, robot = self.system.mechanism, self.robot
        self.dofs = [self.nominal.joint(name).dofadr[0] for name in robot.joints]
        self.B = np.array(mechanism.B.xreplace(self.system.values), float)
        self.efforts = _limits(self.system.inputs, robot.effort_limits, self.task.input_limits)
        self.travels, self.speeds = (
            _limits(symbols, robot.state_limits, self.task.state_limits)
            for symbols in (mechanism.coordinates, mechanism.velocities)
        )

    def model(self, changed: dict[str, float]) -> mujoco.MjModel:
        """Return the arm with its rotors, friction and payloads, at some parameters."""
        values = {}
        for symbol, definition in self.system.parameters.items():
            values[symbol] = changed.get(symbol.name, definition.xreplace(values))

        def number(formula: sp.Expr) -> float:
            return float(sp.S(formula).xreplace(values))

        model, options = self.spec.compile(), self.robot.options
        model.opt.gravity = [number(part) for part in self.robot.gravity]
        for joint, armature in zip(self.robot.joints, self.robot.attachments.armature, strict=True):
            model.joint(joint).armature = number(armature)
        for joint, friction in options.get("friction", {}).items():
            model.joint(joint).frictionloss = number(friction)
        for link, mass in options.get("payload", {}).items():
            model.body(link).mass += number(mass)
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model

    def trials(self, shares: np.ndarray, seed: int = 0) -> Trials:
        """Pair each start, given as shares of its box, with each end and middle of `uncertain`."""
        mechanism, initial = self.system.mechanism, self.task.initial
        if any(initial.get(p.name, (0, 0)) != (0, 0) for p in mechanism.momenta):
            raise SystemExit("give the starts of a moving arm as velocities, not as momenta")

        def ends(ranges: dict, symbols: tuple) -> np.ndarray:
            return np.array([ranges.get(s.name, (0, 0)) for s in symbols], float).T

        draw = np.random.default_rng(seed).uniform
        low, high = ends(initial, mechanism.coordinates)
        columns = (
            low + shares * (high - low),
            draw(*ends(initial, mechanism.velocities), shares.shape),
            draw(*ends(self.task.target, mechanism.coordinates), shares.shape),
        )
        levels = (np.linspace(*map(float, ends), 3) for ends in self.task.uncertain.values())
        cases = np.array(list(itertools.product(*levels)))
        repeated = (np.tile(column, (len(cases), 1)) for column in columns)
        at_corner = np.tile((shares % 1 == 0).all(axis=1), len(cases))
        return Trials(*repeated, np.repeat(cases, len(shares), axis=0), at_corner)

    def gravity(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the inputs that hold the nominal arm still, as a function of rows of q."""
        model, data, inverse = self.nominal, mujoco.MjData(self.nominal), np.linalg.pinv(self.B)

        def holding(q: np.ndarray) -> np.ndarray:
            poses, forces = q[:, np.argsort(self.dofs)], np.empty(q.shape)
            for pose, force in zip(poses, forces, strict=True):
                data.qpos = pose
                mujoco.mj_kinematics(model, data)
                mujoco.mj_comPos(model, data)
                mujoco.mj_rne(model, data, 0, force)
            return forces[:, self.dofs] @ inverse.T

        return holding

    def inertia(self, q: np.ndarray) -> np.ndarray:
        """Return the nominal M(q)."""
        data, M = mujoco.MjData(self.nominal), np.eye(len(q))
        data.qpos[self.dofs] = q
        mujoco.mj_forward(self.nominal, data)
        for row in M:
            mujoco.mj_mulM(self.nominal, data, row, row.copy())
        return M[np.ix_(self.dofs, self.dofs)]

    def run(self, law: Law, trials: Trials, seconds: float, step: float = LONGEST_STEP) -> Outcome:
        """Run the sampled, delayed loop. Until its first input arrives, the drives are off."""
        substeps, order = math.ceil(round(1 / self.rate / step, 9)), np.argsort(self.dofs)
        models = {
            case: self.model(dict(zip(self.task.uncertain, case, strict=True)))
            for case in set(map(tuple, trials.parameters))
        }
        for model in models.values():
            model.opt.timestep = 1 / self.rate / substeps
        arms = [(m, mujoco.MjData(m)) for m in (models[tuple(p)] for p in trials.parameters)]
        for (_, data), q, dq in zip(arms, trials.q, trials.dq, strict=True):
            data.qpos, data.qvel = q[order], dq[order]
        states = [(data.qpos, data.qvel) for _, data in arms]

        waiting = deque([np.zeros((len(arms), self.B.shape[1]))] * self.late)
        samples = []
        for k in range(round(seconds * self.rate) + 1):
            q, dq = np.array(states)[:, :, self.dofs].swapaxes(0, 1)
            waiting.append(law(k / self.rate, q, dq))
            u = waiting.popleft()
            samples.append((q, dq, u))
            for (model, data), force in zip(arms, (u @ self.B.T)[:, order], strict=True):
                data.qfrc_applied = force
                mujoco.mj_step(model, data, substeps)
        q, dq, u = map(np.array, zip(*samples, strict=True))

        offset = q[round(self.settled * self.rate) :] - trials.target
        turning = [s in self.system.angles for s in self.system.mechanism.coordinates]
        offset = np.where(turning, (offset + np.pi) % (2 * np.pi) - np.pi, offset)
        # MuJoCo starts again from its default pose when a simulation blows up.
        lost = [any(data.warning.number) for _, data in arms]
        return Outcome(
            self._cost(trials, q, dq, u),
            np.where(lost, np.inf, np.abs(offset).max(axis=(0, 2))),
            *map(_share, (u, dq, q), (self.efforts, self.speeds, self.travels)),
        )

    def _cost(self, trials: Trials, q: np.ndarray, dq: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the task's cost, by the trapezoid rule. Momenta are those of the nominal arm."""
        system, task, mechanism = self.system, self.task, self.system.mechanism
        count = round(float(task.horizon) * self.rate) + 1
        q, dq, u = q[:count], dq[:count], u[:count]
        costs = sp.Tuple(task.terminal_cost, task.running_weight * task.running_cost)
        costs = costs.xreplace(system.values)
        known = {"t": np.arange(count)[:, None] / self.rate}
        groups = [
            (mechanism.coordinates, "", q),
            (mechanism.velocities, "", dq),
            (system.inputs, "", u),
            (system.inputs, "_dot", np.diff(u, axis=0, prepend=u[:1]) * self.rate),
            (mechanism.coordinates, "_ref", trials.target),
            ((*mechanism.velocities, *mechanism.momenta), "_ref", np.zeros(2 * len(self.dofs))),
            (system.inputs, "_ref", self.gravity()(trials.target)),
        ]
        if costs.has(*mechanism.momenta):
            M = np.apply_along_axis(self.inertia, 2, q)
            groups.append((mechanism.momenta, "", np.einsum("...ij,...j", M, dq)))
        for symbols, suffix, values in groups:
            known |= {s.name + suffix: values[..., i] for i, s in enumerate(symbols)}
        symbols = list(costs.free_symbols)
        terminal, running = (
            np.broadcast_to(cost, q.shape[:2])
            for cost in sp.lambdify(symbols, list(costs))(*(known[s.name] for s in symbols))
        )
        return terminal[-1] + np.trapezoid(running, dx=1 / self.rate, axis=0)


def _open(path: Path, robot) -> mujoco.MjSpec:
    """Read a URDF without its shapes, or MJCF, and weld the joints that the task locks."""
    root, followers = ElementTree.parse(path).getroot(), {}
    if root.tag == "robot":
        for link in root.iter("link"):
            for shape in [*link.findall("visual"), *link.findall("collision")]:
                link.remove(shape)
        for joint in root.findall("joint[mimic]"):
            followers[joint.get("name")] = joint.find("mimic").attrib
            joint.remove(joint.find("mimic"))
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))
    else:
        spec = mujoco.MjSpec.from_file(str(path))
    spec.compiler.fusestatic = False  # a payload may be on a link that is fixed to another
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for part in ("CONTACT", "LIMIT", "ACTUATION"):
        spec.option.disableflags |= int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{part}"))

    locked = {name: float(q) for name, q in robot.options.get("locked", {}).items()}
    for name, mimic in followers.items():
        if mimic["joint"] not in locked:
            raise SystemExit(f"{name} mimics a joint that moves; lock {mimic['joint']}")
        gain, offset = float(mimic.get("multiplier", 1)), float(mimic.get("offset", 0))
        locked[name] = gain * locked[mimic["joint"]] + offset
    for name, position in locked.items():
        joint = spec.joint(name)
        body, turn, moved = joint.parent, np.array([1.0, 0, 0, 0]), joint.axis * position
        if joint.type == mujoco.mjtJoint.mjJNT_HINGE:
            mujoco.mju_quatIntegrate(turn, joint.axis, position)
            mujoco.mju_rotVecQuat(moved, joint.pos, turn)
            moved = joint.pos - moved
        mujoco.mju_mulPose(body.pos, body.quat, body.pos.copy(), body.quat.copy(), moved, turn)
        spec.delete(joint)
    return spec


def _limits(symbols, *tables) -> np.ndarray:
    """Return the lowest and the highest value that every table allows, of shape (2, n)."""

    def ends(limit) -> tuple:
        return limit if isinstance(limit, tuple) else (-limit, limit)

    given = np.array([[ends(t.get(s.name, np.inf)) for s in symbols] for t in tables], float)
    return np.array([given[..., 0].max(axis=0), given[..., 1].min(axis=0)])


def _share(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return for each trial how far it goes from the middle of a range; 1 is an end."""
    low, high = np.clip(limits, -1e9, 1e9)
    return (np.abs(2 * values - low - high) / (high - low)).max(axis=(0, 2))
