"""Derive the matching equations and shapeable functions of a model, and verify its design."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from ..outcome import Outcome

if TYPE_CHECKING:
    from pbc_symbolic import Model


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a model file, a robot file, or a built-in model's name"
    )
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document")
    parser.add_argument(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="what is not done by then is undecided (default: %(default)g)",
    )


def run(arguments: argparse.Namespace) -> Outcome:
    from pbc_symbolic import analyze, load, verify
    from pbc_symbolic._interface import (
        OUT_OF_TIME,
        as_latex,
        as_text,
        budget_of,
        exit_status,
        sections,
    )

    budget_of(arguments.timeout)
    model = load(arguments.model)
    system, design, budget = model.system, model.design, budget_of(arguments.timeout)
    results: list[Any] = []
    if design is not None and design.H_d is not None:
        results.append(verify(system, design, timeout=0.7 * arguments.timeout))
    # With F_d, the design's z are those of IDA-PBC, which verify has checked.
    own = design.shapeable if design is not None and design.F_d is None else None
    point = None if system.f is None else _operating_point(model)
    analysis = analyze(system, shapeable=own, equilibrium=point, timeout=max(budget.left, 1e-9))
    results.insert(0, analysis)

    verdicts = [verdict for result in results for verdict in result.verdicts]
    if analysis.timed_out or any(result.law is None for result in results[1:]):
        verdicts.append(OUT_OF_TIME)
    data: dict[str, Any] = {}
    text = ""
    if arguments.latex or not arguments.json:
        parts = [section for result in results for section in sections(result)]
        text = (as_latex if arguments.latex else as_text)(system.name, parts)
    if arguments.json:
        data = analysis.to_json() | ({"design": results[1].to_json()} if results[1:] else {})
        robot = system.mechanism and system.mechanism.robot
        data["warnings"] = list(robot.warnings) if robot else []
        data |= {"latex": text} if arguments.latex else {}
    return Outcome(text, data, exit_status(verdicts))


def _operating_point(model: Model) -> Any:
    """Return the task's target if it is one state, or else the design's equilibrium, if any."""
    if model.task and all(low == high for low, high in model.task.target.values()):
        return [model.task.target[x.name][0] for x in model.system.states]
    return model.design and model.design.equilibrium
