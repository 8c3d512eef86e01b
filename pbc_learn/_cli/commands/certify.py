"""Prove a region of attraction of a run or a design, and that every start arrives."""

from __future__ import annotations

import argparse
from typing import Any

from pbc_symbolic._interface import exit_status

from ..outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject", metavar="RUN|MODEL", help="a run folder, a model file or a built-in model"
    )
    parser.add_argument(
        "--target",
        metavar="STATE",
        help="for a set-point controller: 'q=1.5', 'q=-1:pi/2' or a value for every state, "
        "'1.5,0' (default: the whole range)",
    )
    parser.add_argument(
        "--budget",
        "--timeout",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="then report what is proved so far (default: %(default)g)",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> Outcome:
    from ..._certify.certify import certify

    target = None if arguments.target is None else _target(arguments.target)
    certificate = certify(
        arguments.subject, target=target, budget=arguments.budget, progress=not arguments.quiet
    )
    status = exit_status([certificate.stable, certificate.converges])
    return Outcome(str(certificate), certificate.to_json(), status)


def _target(text: str) -> Any:
    from ..._simulation.states import split_state

    def ends(value: str) -> str | list[str]:
        return value.split(":") if ":" in value else value

    given = split_state("--target", text)
    if isinstance(given, dict):
        return {name: ends(value) for name, value in given.items()}
    return [ends(value) for value in given]
