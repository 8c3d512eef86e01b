"""Runs `pbc` in a process of its own, and measures it."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Measured(NamedTuple):
    output: dict
    seconds: float
    megabytes: float  # at the peak


def pbc(folder: str, *arguments: str) -> Measured:
    """Run a command with --json, and with its cache of compiled code in a folder."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "pbc_learn", *arguments, "--json"],
        env=os.environ | {"PBC_CACHE_DIR": f"{folder}/cache"},
        stdout=subprocess.PIPE,
    ) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return Measured(json.loads(output), time.perf_counter() - start, usage.ru_maxrss / 1024)


def trained(task: Path, run: Path | None, folder: Path) -> Path:
    """Return a run of a task. One that is not there yet is trained, with the defaults."""
    run = run or folder / "run"
    if not run.exists():
        output, seconds, megabytes = pbc(
            str(folder), "train", str(task), "--out", str(run), "--quiet"
        )
        if "error" in output:
            raise SystemExit(output["error"])
        print(f"Training takes {seconds:.0f} s and {megabytes:.0f} MB.")
    return run
