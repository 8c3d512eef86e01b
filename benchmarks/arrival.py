"""Time and memory of `arrives`, for a task and for ones that are ten and a hundred times as long.

An oscillator and a slow state decay at one rate. A limit just below the slow state's target keeps
the goal small, so a tenth of that rate means ten times the turns before the starts arrive.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

from commands import pbc

ENERGIES = {"linear": "q^2/2", "pendulum": "1 - cos(q)"}
MODEL = """
[system]
states = ["q", "p", "z"]
H = "{potential} + p^2/2 + z^2/2"
F = [["-decay", 1, 0], [-1, "-decay", 0], [0, 0, "-decay"]]
g = [[0], [1], [0]]
[parameters]
decay = {decay}
[design]
H_d = "{potential} + p^2/2 + z^2/2"
equilibrium = [0, 0, 0]
[task]
horizon = {horizon}
target = [0, 0, 0]
initial = {{ q = [0.3, 0.5], p = [-0.1, 0.1], z = [0.5, 1] }}
terminal_cost = 0
running_cost = 0
state_limits = {{ z = [-0.1, 2] }}
"""


def main() -> None:
    print("| oscillator | horizon | `arrives` | by t | time | memory |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml"
        for name, potential in ENERGIES.items():
            for horizon in (30, 300, 3000):
                path.write_text(
                    MODEL.format(potential=potential, decay=3 / horizon, horizon=horizon)
                )
                if not (path.parent / "cache").exists():
                    pbc(folder, "certify", str(path))  # compiles
                done = pbc(folder, "certify", str(path), "--quiet")
                verdict, when = done.output["arrives"], done.output["arrival_time"]
                print(
                    f"| {name} | {horizon} | {verdict['verdict']} | {round(when) if when else ''} "
                    f"| {done.seconds:.1f} s | {done.megabytes:.0f} MB |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
