"""Write a trained controller, or a model's design, as C or as ONNX."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from pbc_symbolic._interface import exit_status

from ..._rounding import below
from ..outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject", metavar="RUN|MODEL", help="a run folder, or a model with a [design]"
    )
    parser.add_argument("--to", choices=("c", "onnx"), default="c", help="(default: c)")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="where to write")
    parser.add_argument(
        "--precision", choices=("double", "single"), default="double", help="(default: double)"
    )
    parser.add_argument(
        "--prefix", metavar="NAME", help="name files and functions NAME_controller, to link several"
    )
    parser.add_argument(
        "--velocities",
        action="store_true",
        help="let a mechanism's ONNX model take q and dq in the place of x; C always has both",
    )
    parser.add_argument("--force", action="store_true", help="replace files that differ")


def run(arguments: argparse.Namespace) -> Outcome:
    from ..._export.export import write

    exported = write(
        arguments.subject,
        arguments.out,
        arguments.to,
        arguments.precision,
        arguments.prefix,
        arguments.force,
        arguments.velocities,
    )
    for message in exported.warnings:
        print(f"pbc: warning: {message}", file=sys.stderr)
    files = [str(path) for path in exported.files]
    data = {
        "files": files,
        "to": arguments.to,
        "precision": arguments.precision,
        "warnings": exported.warnings,
    }
    lines = [f"{key:<12} {verdict}" for key, verdict in exported.verdicts.items()]
    if "matches" in exported.verdicts:
        data["design"] = {key: verdict.to_json() for key, verdict in exported.verdicts.items()}
    if exported.regional:
        data["level"] = level = exported.level
        region = "none is on record; see `pbc certify`"
        if level is not None:
            region = f"H_d < {below(level)}; outside it H_d may rise"
        lines.append(f"region       {region}")
    if exported.rounding is not None:
        data["rounding"] = exported.rounding
        lines.append(f"rounding     up to {exported.rounding:.1e} of an input's peak, on samples")
    lines.append(f"Written to {' and '.join(files)}.")
    return Outcome("\n".join(lines), data, exit_status(exported.verdicts.values()))
