"""Run a trained controller, or a model's design, from one state."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from pbc_symbolic import ModelError

from ..outcome import Outcome

_PICTURES = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject", metavar="RUN|MODEL", help="a run folder, or a model with a [design]"
    )
    parser.add_argument(
        "--from", dest="start", metavar="STATE", required=True, help="as in -1,0 or q=pi/2,p=0"
    )
    parser.add_argument("--target", metavar="STATE", help="for a set-point controller, as in q=1.5")
    parser.add_argument(
        "--duration",
        type=float,
        metavar="SECONDS",
        help="(default: the task's horizon, from the last step on)",
    )
    parser.add_argument(
        "--rate",
        type=float,
        metavar="HZ",
        help="hold the input between samples (default: the task's; inf is continuous time)",
    )
    parser.add_argument(
        "--delay", type=float, metavar="SECONDS", help="until an input acts (default: the task's)"
    )
    parser.add_argument(
        "--parameters",
        action="append",
        metavar="VALUES",
        help="for the plant alone, as in m=1.2,R=40; q_load=2 is a force on the coordinate q",
    )
    parser.add_argument(
        "--step",
        action="append",
        default=[],
        metavar="TIME:VALUES",
        help="change such values at a time, as in 2.5:m=1.2; may be repeated",
    )
    parser.add_argument(
        "--points", type=int, default=501, metavar="N", help="times to report (default: 501)"
    )
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write t, x, u and H_d as a table")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw them: .png, .svg or .pdf")
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run(arguments: argparse.Namespace) -> Outcome:
    _check_files(arguments)

    from ..._simulation.schedule import read_schedule
    from ..._simulation.simulate import follow
    from ..._simulation.states import read_start, read_target
    from ..._storage.files import write_files
    from ..._storage.subject import closed_loop_of

    loop = closed_loop_of(arguments.subject)
    start = read_start(loop.system, arguments.start, "--from")
    target = read_target(loop, arguments.target, "--target")
    parameters = arguments.parameters and ",".join(arguments.parameters)
    steps = [_split_step(step) for step in arguments.step]
    schedule = read_schedule(loop.system, parameters, steps, ("--parameters", "--step"))
    timing = (arguments.duration, arguments.rate, arguments.delay, arguments.points)
    trajectory = follow(loop, start, target, schedule, *timing)
    files = {}
    if arguments.csv:
        files[arguments.csv] = trajectory.to_csv().encode()
    if arguments.plot:
        files[arguments.plot] = trajectory.plot().encoded(
            arguments.plot.suffix[1:].lower(), dpi=150
        )
    write_files(files, force=arguments.force)

    for message in trajectory.warnings:
        print(f"pbc: warning: {message}", file=sys.stderr)
    paths = [str(path) for path in files]
    closing = "Written to " + " and ".join(paths)
    if not paths:
        closing = "For the whole trajectory add --csv FILE, --plot FILE or --json"
    data = trajectory.to_json() | {"files": paths}
    return Outcome(f"{trajectory}\n\n{closing}.", data, 1 if trajectory.failure else 0)


def _split_step(text: str) -> tuple[str, str]:
    time, colon, values = text.partition(":")
    if not colon:
        raise ModelError(f"--step: put the time first, as in 2.5:m=1.2, not {text!r}")
    return time, values


def _check_files(arguments: argparse.Namespace) -> None:
    from ..._storage.files import claim_file

    table, plot = arguments.csv, arguments.plot
    if plot and plot.suffix.lower() not in _PICTURES:
        raise ModelError(f"--plot: end the name {plot} in one of {', '.join(_PICTURES)}")
    if table and plot and table.resolve() == plot.resolve():
        raise ModelError("--csv and --plot name the same file; give each its own")
    for path in filter(None, (table, plot)):
        claim_file(path, force=arguments.force)
