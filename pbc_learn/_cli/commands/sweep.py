"""Train over a grid of weights, seeds, parameters, controllers and routes; draw its front."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from pbc_symbolic import ModelError

from ..outcome import Outcome

_PASSED_ON = ("workers", "threads", "scheduler", "engine", "device", "iterations", "force")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or a name from 'pbc list'")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the sweep's folder (default: sweeps/<model>)"
    )
    grid = parser.add_argument_group("the grid", "Separate values by spaces or commas.")
    for flag, metavar, text in (
        ("--weight", "W", "values of running_weight (default: the task's)"),
        ("--seed", "N", "default: 0"),
        ("--controller", "NAME", "neural, classic or, by default, both"),
        ("--route", "NAME", "auto, closed-form or regional (default: the model's setting)"),
        ("--parameter", "NAME=A,B", "values of a parameter, such as m=1,1.5,2"),
    ):
        grid.add_argument(flag + "s", flag, nargs="+", action="extend", metavar=metavar, help=text)
    where = parser.add_argument_group("where it runs")
    where.add_argument("--workers", type=int, metavar="N", help="default: a process for each core")
    where.add_argument("--threads", type=int, metavar="N", help="for each run")
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler's address, or its scheduler file"
    )
    where.add_argument("--engine", choices=("auto", "torch", "native"), default="auto")
    where.add_argument("--device", default="cpu", help="cpu (the default), cuda, mps or auto")
    parser.add_argument("--iterations", type=int, metavar="N", help="in place of the default")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="keep what is done (the default)")
    again.add_argument("--force", action="store_true", help="train the grid's runs again")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> Outcome:
    options: dict[str, Any] = {name: getattr(arguments, name) for name in _PASSED_ON}
    options |= {
        "weights": _values(arguments.weights),
        "seeds": arguments.seeds and list(map(_whole, _values(arguments.seeds) or ())),
        "controllers": _values(arguments.controllers),
        "routes": _values(arguments.routes),
        "parameters": _parameters(arguments.parameters or []),
    }

    from ..._sweep.folder import PLOT, TABLE
    from ..._sweep.sweep import sweep

    folder = arguments.out or Path("sweeps") / Path(arguments.model).stem
    given = {name: value for name, value in options.items() if value is not None}
    result = sweep(arguments.model, out=folder, progress=not arguments.quiet, **given)
    paths = {"csv": str(folder / TABLE), "plot": str(folder / PLOT)}
    saved = any(row["status"] == "done" for row in result.rows)
    text = f"{result}\n\nThe table is {paths['csv']}, and the plot {paths['plot']}"
    return Outcome(text, result.to_json() | paths, 0 if saved else 1)


def _values(words: list[str] | None) -> list[str] | None:
    return words and [value.strip() for word in words for value in word.split(",") if value.strip()]


def _whole(word: str) -> int | str:
    return int(word) if word.isdecimal() and len(word) < 100 else word


def _parameters(words: list[str]) -> dict[str, list[str]]:
    """Read NAME=A,B. A word without a name gives further values to the name before it."""
    swept: dict[str, list[str]] = {}
    name = ""
    for word in words:
        given, _, values = word.rpartition("=")
        name = given.strip() or name
        if not name:
            raise ModelError(f"--parameters: expected NAME=A,B such as m=1,2, not {word!r}")
        swept.setdefault(name, []).extend(_values([values]) or ())
    return swept
