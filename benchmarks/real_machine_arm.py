"""Train an arm's task with the defaults, and run the exported C in MuJoCo beside a tuned PID.

    python benchmarks/real_machine_arm.py [TASK.toml] [--run FOLDER] [--pid GAINS.json]

The default task is tests/data/tasks/ur5-payload.toml. A URDF that is not beside its task is taken
from example-robot-data. The starts are corners of the task's box and points inside it, each at both
ends and the middle of every uncertain parameter. The exit status is 1 if a limit is passed or an
error exceeds the tolerance.
"""

from __future__ import annotations

import argparse
import itertools
import json
import shutil
import sys
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

import numpy as np
from commands import trained
from export import CompiledStep, microseconds
from real_machine_mujoco import Arm, Law, Outcome, Trials
from real_machine_pid import pid, tune

UR5 = Path(__file__).parents[1] / "tests" / "data" / "tasks" / "ur5-payload.toml"
CORNERS, INSIDE = 64, 32  # the most starts of each kind that are scored
TUNING = (4, 8)  # as many of each for the PID, drawn apart from those


def with_urdf(task: Path, folder: Path) -> Path:
    """Return the task, or a copy of it beside the URDF that it lacks."""
    name = tomllib.loads(task.read_text("utf-8"))["robot"].get("urdf")
    if name is None or (task.parent / name).exists():
        return task
    known = [file for file in metadata.files("example-robot-data") if file.name == name]
    if not known:
        raise SystemExit(f"{name} is neither beside {task} nor in example-robot-data")
    shutil.copy(known[0].locate(), folder)
    return Path(shutil.copy(task, folder))


def starts(joints: int, corners: int, inside: int, seed: int) -> np.ndarray:
    """Return points inside the unit box, in opposite pairs, and then some of its corners."""
    random = np.random.default_rng(seed)
    half = np.array([(0, *rest) for rest in itertools.product((0, 1), repeat=joints - 1)])
    halves = random.random((inside // 2, joints)), random.permutation(half)[: corners // 2]
    return np.vstack([part for half in halves for part in (half, 1 - half)])


def exported(step: CompiledStep, arm: Arm, trials: Trials) -> Law:
    """Return the C step, with a memory for each trial."""
    memories = np.zeros((len(trials.q), step.memory))
    targets = np.hstack([trials.target, np.zeros_like(trials.target)])

    def law(t: float, q: np.ndarray, dq: np.ndarray) -> np.ndarray:
        rows = zip(memories, q, dq, targets, strict=True)
        return np.array([step(memory, 1 / arm.rate, t, *rest) for memory, *rest in rows])

    return law


def row(name: str, case: str, outcome: Outcome, rows: np.ndarray, inside: np.ndarray) -> str:
    cells = (
        f"{1e3 * outcome.error[rows].max():.2g} mrad",
        *(f"{peak[rows].max():.1%}" for peak in (outcome.effort, outcome.speed, outcome.travel)),
        *(f"{outcome.cost[rows & kind].mean():.4g}" for kind in (inside, ~inside)),
    )
    return f"| {' | '.join((name, case, *cells))} |"


def report(name: str, arm: Arm, law: Law, trials: Trials, seconds: float) -> Outcome:
    outcome = arm.run(law, trials, seconds)
    cases, which = np.unique(trials.parameters, axis=0, return_inverse=True)
    inside = ~trials.at_corner
    for i, case in enumerate(cases):
        values = ", ".join(map("{} = {:g}".format, arm.task.uncertain, case))
        print(row(name, values, outcome, which == i, inside))
    print(row(name, "all", outcome, which >= 0, inside), flush=True)
    return outcome


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "task", nargs="?", type=Path, default=UR5, help="a model file with a [robot]"
    )
    parser.add_argument("--run", type=Path, help="a run of the task; trained if it is not there")
    parser.add_argument("--pid", type=Path, help="the PID's gains; tuned if they are not there")
    parser.add_argument("--only", choices=("trained", "pid"), help="score one controller alone")
    parser.add_argument("--settled", type=float, default=4, help="errors count from then on (4 s)")
    parser.add_argument("--seconds", type=float, default=8, help="the length of a trial (8 s)")
    parser.add_argument("--tolerance", type=float, default=2e-3, help="on an error (0.002 rad)")
    return parser.parse_args()


def main(folder: Path) -> bool:
    arguments = parse()
    task = with_urdf(arguments.task, folder)
    arm = Arm(task, arguments.settled)
    joints, laws = len(arm.dofs), {}
    trials = arm.trials(starts(joints, CORNERS, INSIDE, seed=0))

    if arguments.only != "pid":
        run = trained(task, arguments.run, folder)
        print(f"A step takes {microseconds(run, 'double'):.1f} µs.")
        laws["trained"] = exported(CompiledStep(run, folder), arm, trials)
    if arguments.only != "trained":
        gains = arguments.pid or folder / "pid.json"
        if not gains.exists():
            tuning = arm.trials(starts(joints, *TUNING, seed=1), seed=1)
            tuned = tune(arm, tuning, arguments.tolerance)
            gains.write_text(json.dumps(tuned.tolist()))
        laws["PID"] = pid(arm, np.array(json.loads(gains.read_text())), trials)

    columns = ("controller", "parameters", f"error from {arm.settled:g} s", "effort", "speed")
    columns += ("travel", "cost inside", "cost at corners")
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    first, *_ = [report(name, arm, law, trials, arguments.seconds) for name, law in laws.items()]
    shares = (first.error / arguments.tolerance, first.effort, first.speed, first.travel)
    return bool(np.max(shares) <= 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(scratch)) else 1)
