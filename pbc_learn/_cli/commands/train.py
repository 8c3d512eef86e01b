"""Train a controller for a model's task, and write a run folder with its report."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or a name from 'pbc list'")
    parser.add_argument(
        "--out", metavar="RUN", type=Path, help="the run folder (default: runs/<model>)"
    )
    parser.add_argument("--controller", choices=("neural", "classic"), default="neural")
    parser.add_argument(
        "--route",
        choices=("auto", "closed-form", "regional"),
        help="by default auto: closed-form where that exists and does as well as the LQR",
    )
    parser.add_argument("--engine", choices=("auto", "torch", "native"), default="auto")
    parser.add_argument(
        "--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps or auto"
    )
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same run")
    parser.add_argument(
        "--iterations", type=int, metavar="N", help="in place of the default number"
    )
    parser.add_argument("--resume", action="store_true", help="go on from an interrupted run")
    parser.add_argument("--force", action="store_true", help="replace a run that is in the folder")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> Outcome:
    import pbc_symbolic

    model = pbc_symbolic.load(arguments.model)

    from ..._certify.compiled.library import proof_source
    from ..._engines.native.compiler import build_ahead

    build_ahead(proof_source("bounds"))  # while torch is imported

    from ..._storage.manifest import REPORT
    from ..._training.train import train

    folder = arguments.out or Path("runs") / Path(arguments.model).stem
    options = {
        name: getattr(arguments, name)
        for name in ("controller", "engine", "device", "seed", "resume", "force")
    }
    settings = {"iterations": arguments.iterations, "route": arguments.route}
    options |= {name: value for name, value in settings.items() if value is not None}
    result = train(model.system, model.task, out=folder, progress=not arguments.quiet, **options)  # type: ignore[arg-type]
    report = folder / REPORT
    where = f"Saved to {folder}." + f" The report is {report}" * report.exists()
    return Outcome(f"{result}\n\n{where}", {**result.to_json(), "run": str(folder)})
