"""Solve the matching PDEs of IDA-PBC, and write the model with a verified design."""

from __future__ import annotations

import argparse
from pathlib import Path

from pbc_symbolic import ModelError

from ..outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or a built-in model's name")
    parser.add_argument("--out", metavar="FILE", type=Path, help="where to write the solved model")
    parser.add_argument("--force", action="store_true", help="replace FILE if it differs")
    parser.add_argument(
        "--equilibrium",
        metavar="STATE",
        help="as in q=pi,p=0 or pi,0 (default: the design's, or else the task's target)",
    )
    parser.add_argument(
        "--timeout", metavar="SECONDS", type=float, default=90.0, help="(default: %(default)g)"
    )


def run(arguments: argparse.Namespace) -> Outcome:
    from pbc_symbolic import load, solve

    from ..._simulation.states import split_state

    out = arguments.out
    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise ModelError(f"--out: cannot write {out}; name a file in a folder that exists")
    model = load(arguments.model)
    equilibrium = arguments.equilibrium and split_state("--equilibrium", arguments.equilibrium)
    solution = solve(model, equilibrium=equilibrium or None, timeout=arguments.timeout)
    text, data = str(solution), solution.to_json()
    if not solution:
        return Outcome(text, data, 3 if solution.timed_out else 1)
    if out is None:
        return Outcome(f"{text}\n\nNothing was written: add --out FILE.", data)
    solution.save(out, force=arguments.force)
    following = f"pbc train {out} --out RUN" if model.task else f"pbc certify {out}"
    return Outcome(f"{text}\n\nWritten to {out}. Next: {following}", data | {"out": str(out)})
