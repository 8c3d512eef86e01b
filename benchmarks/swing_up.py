"""Train RealAIGym's three swing-ups with the defaults, and score their exported C.

    python benchmarks/swing_up.py [pendulum pendubot acrobot] [--seeds 5] [--runs FOLDER]

The score is that of one start, at rest at q = 0. Beside it come the share of starts within 0.05 rad
of that which arrive, and the share of controllers that recover when they are knocked over at the
top. The scores are computed here, and have not been submitted. The exit status is 1 if one is not
above the best that is listed.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import pbc
from export import CompiledStep
from realaigym import PLANTS, Plant, Policy, arrival_times, score_parts, simulate

STARTS, SPREAD = 64, 0.05
#: So many balanced plants have their speeds changed by up to so many rad/s, and get so long.
KNOCKS, KNOCK, RECOVERY = 32, 8.0, 30.0


def policy_of(step: CompiledStep, plant: Plant, memories: np.ndarray) -> Policy:
    """Return the exported controller, with one memory for each start."""
    target = np.zeros(2 * plant.joints)  # which is read only for set points

    def policy(t: float, q: np.ndarray, v: np.ndarray) -> np.ndarray:
        rows = zip(memories, q, v, strict=True)
        return np.array([step(memory, plant.dt, t, a, b, target)[0] for memory, a, b in rows])

    return policy


def measured(plant: Plant, run: Path, folder: Path) -> tuple[float, str]:
    """Return the score, and the cells of a table's row."""
    step, random = CompiledStep(run, folder), np.random.default_rng(0)
    starts = random.uniform(-SPREAD, SPREAD, (1 + STARTS, plant.joints))
    starts[0] = 0
    memories = np.zeros((len(starts), step.memory))
    q, v, u = simulate(plant, policy_of(step, plant, memories), starts, 0 * starts)
    parts, times = score_parts(plant, q, v, u), arrival_times(plant, q, v)[1:]
    score = plant.score(parts) if np.isfinite(parts["T"]) else 0.0

    knocked = v[-1, :KNOCKS] + random.uniform(-KNOCK, KNOCK, (KNOCKS, plant.joints))
    policy = policy_of(step, plant, memories[:KNOCKS])
    back = arrival_times(plant, *simulate(plant, policy, q[-1, :KNOCKS], knocked, RECOVERY)[:2])
    cells = [
        f"{score:.3f}",
        *(f"{value:.3g}" for value in parts.values()),
        f"{np.isfinite(times).mean():.0%}, by {times.max():.2g} s",
        f"{(back < RECOVERY - 1).mean():.0%}, by {back.max():.2g} s",
    ]
    return score, " | ".join(cells)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", default=list(PLANTS), help=", ".join(PLANTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=Path, help="keep the runs here, and use those that exist")
    arguments, behind = parser.parse_args(), False
    titles = "plant|seed|training, s|converges|score|T|max u|W|∫abs u|∫u²|S|∫v²|arrive|recover"
    print(f"| {titles.replace('|', ' | ')} |\n|{'---|' * (titles.count('|') + 1)}")
    for name in arguments.plants:
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                run, seconds = Path(arguments.runs or folder, f"{name}-{seed}"), np.nan
                if not run.exists():
                    options = ("--seed", str(seed), "--out", str(run), "--quiet")
                    seconds = pbc(folder, "train", f"realaigym-{name}", *options).seconds
                proved = json.loads((run / "run.json").read_text())["certificate"]["converges"]
                score, cells = measured(PLANTS[name], run, Path(folder, "c"))
            print(
                f"| {name} | {seed} | {seconds:.0f} | {proved['verdict']} | {cells} |", flush=True
            )
            behind |= score <= PLANTS[name].best
    return int(behind)


if __name__ == "__main__":
    sys.exit(main())
