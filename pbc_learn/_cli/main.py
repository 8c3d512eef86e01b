"""The ``pbc`` command."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import gc
import io
import json
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from pbc_symbolic import DesignError, ModelError
from pbc_symbolic._interface import spelled

from .._storage.json_numbers import finite
from .outcome import Outcome
from .repeats import each_warning_once

#: Modules of ``commands``, in the order of the pipeline. A module's docstring is its help.
_COMMANDS = ("list", "check", "solve", "train", "simulate", "certify", "sweep", "export")
_OBJECTS_PER_COLLECTION = 100_000


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # States such as -1,0 and -pi/2 are values: no option but -h has a single dash.
        self._negative_number_matcher = re.compile("-[^-h]")

    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}; see '{self.prog} --help'")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **also: Any) -> None:
        from importlib.metadata import version

        print("pbc", version("pbc-toolkit"))
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(
        prog="pbc",
        description="Derive, verify, train and certify passivity-based controllers.",
        epilog="Exit status: 0 done; 1 refuted or impossible; 2 bad input; 3 undecided.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f".commands.{name}", __package__)
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if argv is None:
        _tune_process()
    argv = sys.argv[1:] if argv is None else list(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for --help, which argparse prints
    try:
        arguments = build_parser().parse_args(argv)
        with contextlib.redirect_stdout(sys.stderr), each_warning_once():
            outcome = arguments.command(arguments)
    except ModelError as error:
        outcome = _failure(str(error), 2, problems=error.problems)
    except DesignError as error:
        outcome = _failure(str(error), 1)
    except OSError as error:
        outcome = _failure(
            f"{error.filename}: {error.strerror}" if error.filename else str(error), 2
        )
    except KeyboardInterrupt as interrupt:
        outcome = _failure(str(interrupt) or "interrupted", 130)
    text = json.dumps(finite(outcome.data), indent=2) if "--json" in argv else outcome.text
    try:
        if text:
            print(spelled(text, sys.stdout), flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.status


def _tune_process() -> None:
    """Change what only a process of our own may change."""
    # The matrices are small, and OpenBLAS's idle threads spin on the cores that training needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing torch and sympy makes many objects that stay, and each collection scans them.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # which spares the last collections, as the process ends


def _failure(message: str, status: int, **details: Any) -> Outcome:
    print(spelled(f"pbc: {message}", sys.stderr), file=sys.stderr)
    return Outcome("", {"error": message, **details}, status)
