"""Time ``pbc check``, start-up included, on the 30 reference models and a chain of 25 masses."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

DATA = Path(__file__).parents[1] / "tests" / "data"


def check(path: Path) -> tuple[dict, float, float]:
    """Return the result, and the seconds on the clock and on the CPU."""
    start, before = time.perf_counter(), os.times()
    command = [sys.executable, "-m", "pbc_learn", "check", str(path), "--json"]
    output = subprocess.run(command, capture_output=True, text=True).stdout
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return json.loads(output), time.perf_counter() - start, cpu


def is_right(found: dict, expected: dict) -> bool:
    """Compare the verdicts and the count. The tests compare the functions too."""
    verdicts = {"passive": (found["passive"], expected["passive"])}
    if design := found.get("design"):
        verdicts |= {
            key: (design[key], expected.get(key, True))
            for key in ("matches", "dissipative", "minimum")
        }
    return len(found["shapeable"]) == found["shapeable_count"] == len(
        expected["shapeable"]
    ) and all(
        verdict["verdict"] == ("proved" if holds else "refuted")
        for verdict, holds in verdicts.values()
    )


def chain(masses: int) -> str:
    """Return masses in a row, each with its own mass, spring and damper; the last is pushed."""
    q, p = ([f"{letter}{i}" for i in range(masses)] for letter in "qp")
    stretch = [q[0], *(f"({q[i]} - {q[i - 1]})" for i in range(1, masses))]
    H = " + ".join(f"{p[i]}**2/(2*m{i}) + k{i}*{stretch[i]}**2/2" for i in range(masses))
    F = [["0"] * 2 * masses for _ in range(2 * masses)]
    for i, j in enumerate(range(masses, 2 * masses)):
        F[i][j], F[j][i], F[j][j] = "1", "-1", f"-d{i}"
        if i:
            F[j][j - 1] = F[j - 1][j] = f"d{i}"
            F[j - 1][j - 1] += f" - d{i}"
    system = {"states": q + p, "H": H, "F": F, "g": [["0"]] * (2 * masses - 1) + [["1"]]}
    lines = ["[system]", *(f"{key} = {json.dumps(value)}" for key, value in system.items())]
    lines += [
        "[parameters]",
        *(f"{letter}{i} = {10 + i}e-1" for letter in "mkd" for i in range(masses)),
    ]
    return "\n".join(lines)


def report(name: str, path: Path, expected: dict) -> tuple[float, float, bool]:
    found, clock, cpu = check(path)
    right = is_right(found, expected)
    print(f"{name:32}{clock:8.2f}{cpu:8.2f}  {'right' if right else 'WRONG'}", flush=True)
    return clock, cpu, right


def main() -> int:
    print(f"{'seconds':32}{'clock':>8}{'CPU':>8}")
    cases = tomllib.loads((DATA / "expected.toml").read_text(encoding="utf-8"))
    rows = [report(name, DATA / "cases" / f"{name}.toml", case) for name, case in cases.items()]
    clock, cpu, right = zip(*rows, strict=True)
    for name, summary in (("median", statistics.median), ("slowest", max)):
        print(f"{name:32}{summary(clock):8.2f}{summary(cpu):8.2f}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chain.toml"
        path.write_text(chain(25), encoding="utf-8")
        *_, chain_right = report(
            "chain of 25 masses", path, {"passive": True, "shapeable": ["q24"]}
        )
    return 0 if all(right) and chain_right else 1


if __name__ == "__main__":
    sys.exit(main())
