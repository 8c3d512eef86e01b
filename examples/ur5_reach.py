"""Train a UR5 to reach a pose, export the controller to C, and run it in MuJoCo at 1 kHz.

    pip install example-robot-data mujoco
    python examples/ur5_reach.py [--quick] [--out FOLDER]

It also needs a C compiler. The URDF is the one that example-robot-data installs.
"""

from __future__ import annotations

import argparse
import ctypes
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import pbc_learn as pl
import pbc_symbolic as ps

# From the shoulder to the wrist, in SI units.
POSE = np.array([0.0, -1.2, 1.4, -1.8, -1.57, 0.0])  # over a table, the tool pointing down
SPREAD = np.array([1.5, 0.8, 1.0, 1.0, 1.0, 1.0])
RATINGS = np.array([150, 150, 150, 28, 28, 28])  # the URDF's limits on torque
INERTIAS = np.array([2.0, 2.8, 0.85, 0.24, 0.25, 0.017])  # about each joint at the pose, roughly

HORIZON = 2.0
RATE = 1000
ARRIVED = 1e-3  # radians, and radians a second

Law = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


def find_urdf() -> Path:
    files = metadata.files("example-robot-data") or []
    return next(Path(f.locate()) for f in files if f.match("ur_description/urdf/ur5_robot.urdf"))


def reaching_task(robot: ps.System) -> ps.Task:
    """From rest within SPREAD of the pose, get there soon, gently and with little torque."""
    q, p = robot.states[:6], robot.states[6:]
    distance = sum((angle - goal) ** 2 for angle, goal in zip(q, POSE, strict=True))
    speed = sum((momentum / inertia) ** 2 for momentum, inertia in zip(p, INERTIAS, strict=True))
    effort = sum((u / rating) ** 2 for u, rating in zip(robot.inputs, RATINGS, strict=True))
    return ps.Task(
        horizon=HORIZON,
        target=dict(zip(q, POSE, strict=True)),
        initial=dict(zip(q, zip(POSE - SPREAD, POSE + SPREAD, strict=True), strict=True)),
        terminal_cost=100 * distance + speed,
        running_cost=distance + speed / 10 + 10 * effort,
    )


def compile_law(folder: Path) -> Law:
    """Build the exported source, and return the torques as a function of (t, q, q')."""
    library = folder.resolve() / "controller.so"
    compiler = shlex.split(os.environ.get("CC", "cc"))
    flags = ["-std=c99", "-O2", "-shared", "-fPIC"]
    subprocess.run([*compiler, *flags, folder / "controller.c", "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).controller_from_velocity
    vector = np.ctypeslib.ndpointer(np.float64, shape=(6,), flags="C")
    function.argtypes = [ctypes.c_double, vector, vector, ctypes.c_void_p, vector]
    function.restype = None

    def law(t: float, q: np.ndarray, dq: np.ndarray) -> np.ndarray:
        u = np.empty(6)
        function(t, q, dq, None, u)
        return u

    return law


def run_in_mujoco(urdf: Path, law: Law, start: np.ndarray, seconds: float) -> np.ndarray:
    """Return q, q' and u at every sample, of shape (samples, 3, 6)."""
    import mujoco

    robot = ElementTree.parse(urdf).getroot()
    for link in robot.iter("link"):  # MuJoCo cannot open the meshes, and nothing is touched
        for shape in [*link.findall("visual"), *link.findall("collision")]:
            link.remove(shape)
    model = mujoco.MjModel.from_xml_string(ElementTree.tostring(robot, encoding="unicode"))
    model.opt.timestep, model.opt.integrator = 1 / RATE, mujoco.mjtIntegrator.mjINT_RK4
    data = mujoco.MjData(model)
    data.qpos[:] = start
    samples = []
    for _ in range(round(seconds * RATE) + 1):
        u = law(data.time, data.qpos, data.qvel)
        samples.append(np.stack([data.qpos, data.qvel, u]))
        data.qfrc_applied[:] = np.clip(u, -RATINGS, RATINGS)  # as the drives would
        mujoco.mj_step(model, data)
    return np.array(samples)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/ur5"), help="the run folder")
    parser.add_argument("--quick", action="store_true", help="train briefly, and try few starts")
    parser.add_argument("--force", action="store_true", help="replace a run in the folder")
    arguments = parser.parse_args(argv)
    try:
        metadata.distribution("mujoco")
        urdf = find_urdf()
    except metadata.PackageNotFoundError as error:
        parser.error(f"{error.name} is missing; run: pip install example-robot-data mujoco")

    robot = ps.System.from_urdf(urdf)
    brief = {"iterations": 40, "test_starts": 128, "certify_seconds": 0} if arguments.quick else {}
    began = time.perf_counter()
    try:
        result = pl.train(
            robot, reaching_task(robot), out=arguments.out, force=arguments.force, **brief
        )
    except ps.ModelError as error:
        parser.error(str(error))
    classic = result.metrics["classic"]["total_cost"]
    print(f"Trained in {time.perf_counter() - began:.0f} s. The cost on fresh starts:")
    print(f"  tuned PD with gravity compensation  {classic:.4f}")
    print(f"  neural                              {result.total_cost:.4f}")

    pl.export(result, arguments.out / "c", force=True)
    law = compile_law(arguments.out / "c")
    shares = np.random.default_rng(0).uniform(-1, 1, (4 if arguments.quick else 32, 6))
    shares[::2] = np.sign(shares[::2])  # every other start is a corner of the box
    runs = [run_in_mujoco(urdf, law, POSE + SPREAD * share, 3 * HORIZON) for share in shares]
    q, dq, u = np.moveaxis(np.array(runs), 2, 0)
    errors, speeds = np.abs(q - POSE).max(axis=(0, 2)), np.abs(dq).max(axis=(0, 2))
    print(f"The C controller in MuJoCo at {RATE} Hz, the worst of {len(runs)} starts:")
    for t in (0, HORIZON, 3 * HORIZON):
        print(f"  joint error at {t:g} s   {errors[round(t * RATE)]:.2g} rad")
    print(f"  peak torque          {np.max(np.abs(u) / RATINGS):.0%} of the joint's rating")
    print(f"  peak joint speed     {speeds.max():.2g} rad/s (a cost, not a limit)")
    print(
        f"The report is {arguments.out / 'report.html'}, and the C source in {arguments.out / 'c'}."
    )
    return 0 if max(errors[-1], speeds[-1]) < ARRIVED else 1


if __name__ == "__main__":
    sys.exit(main())
