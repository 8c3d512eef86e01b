"""Reads a model file."""

from __future__ import annotations

import os
import re
import time
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import sympy as sp

from .._budget import attempt
from .._errors import ModelError
from .._expressions import limits
from .._expressions.context import Context
from .._expressions.names import brief, listed, nearest, suggestion, unquoted
from .._expressions.text_files import decode, read_bytes
from .builtin import builtin_paths
from .design import Design, read_design
from .model import Model
from .plant.parts import read_mechanism, read_structure
from .robot.files import is_robot_file, open_robot
from .system import assemble
from .task import read_task
from .writer import FORMAT

#: The required and the optional keys of each table that has fixed keys.
_KEYS = {
    "system": (("states", "g"), ("H", "F", "source", "f", "inputs", "angles")),
    "mechanical": (("coordinates", "M", "V"), ("momenta", "D", "B", "force", "inputs", "angles")),
    "robot": (
        (),
        (
            *("urdf", "mjcf", "hardware", "actuated", "locked", "gravity"),
            *("armature", "friction", "payload", "inputs", "angles"),
        ),
    ),
    "design": ((), ("H_d", "equilibrium", "F_d", "tune", "shapeable", "M_d", "V_d", "J_2", "K_v")),
    "task": (
        ("horizon", "target", "initial", "terminal_cost", "running_cost"),
        (
            "running_weight",
            "input_limits",
            "uncertain",
            "state_limits",
            "integrate",
            "rate",
            "delay",
        ),
    ),
}
_PLANTS = ("system", "mechanical", "robot")
_TABLES = (*_KEYS, "parameters", "definitions", "domain", "training")


def load(path: str | os.PathLike[str], *, parameters: Mapping[Any, Any] | None = None) -> Model:
    """Read a model file, or the built-in model of this name.

    A URDF, xacro or MJCF file may stand for a model file. It is read with its hardware.

    Parameters
    ----------
    path : path or str
    parameters : mapping, optional
        Other values for some of the file's parameters. Whatever is written with them follows,
        the domain and the task included.

    Raises
    ------
    ModelError
        With every problem in the file, each under its key.

    Examples
    --------
    >>> load("pendulum").system.states
    (q, p)
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected a path or a built-in model's name, not {brief(path)}")
    file, name = Path(path), os.fspath(path)
    if not os.path.isfile(file):
        builtins = builtin_paths()
        if name in builtins:
            file = builtins[name]
        elif not os.path.exists(file):
            match = (
                f"{name}.toml" if os.path.isfile(f"{name}.toml") else nearest(file.stem, builtins)
            )
            fix = f"did you mean {match!r}?" if match else "'pbc list' names the built-in ones"
            raise ModelError(f"there is no file or built-in model {name!r}; {fix}")
    data = read_bytes(file, limits.URDF_BYTES)
    if is_robot_file(file, data):
        return _robot_model(file, data, parameters)
    if len(data) > limits.FILE_BYTES:
        raise ModelError(f"{file} is larger than the limit of {limits.FILE_BYTES / 1e6:g} MB")
    return loads(decode(data, file), file.parent, name=file.stem, parameters=parameters)


def _robot_model(path: Path, data: bytes, changes: Any) -> Model:
    from .plant.robot_parts import robot_of_file

    context = Context()
    if changes is not None:
        _change(context, {}, changes)
    parts = robot_of_file(context, "", path.name, open_robot(path, None, data), {"hardware": True})
    return Model(assemble(context, parts, parts.robot.name if parts and parts.robot else ""))


def loads(
    text: str,
    folder: str | os.PathLike[str] | None = None,
    *,
    name: str = "system",
    parameters: Mapping[Any, Any] | None = None,
) -> Model:
    """Read the text of a model file. A robot file is looked for in ``folder``."""
    # The limits rule out what is known to be slow, but sympy can take exponential time over
    # short expressions too. Only processor time counts, so that a busy machine refuses nothing.
    allowed = seconds = limits.SECONDS * (1 + len(text) / 250_000)
    while True:
        context, start = Context(), time.thread_time()
        read = partial(_read, context, text, Path(folder or "."), name, parameters)
        if model := attempt(seconds, read):
            return model
        if time.thread_time() - start > allowed / 2 or seconds > 10 * allowed:
            problem = f"still not read after {allowed:.0f} s; write it with less nesting"
            raise ModelError(*context.problems, f"{context.place or 'the model'}: {problem}")
        seconds *= 2


def _read(context: Context, text: str, folder: Path, name: str, changes: Any) -> Model:
    document = _document(text)
    tables = _tables(context, document)
    if changes is not None:
        _change(context, tables.get("parameters", {}), changes)
    plants = [kind for kind in _PLANTS if kind in tables]
    if len(plants) != 1:
        found = f"but has {listed(f'[{kind}]' for kind in plants) or 'none'}"
        context.report("", f"a model needs one of [system], [mechanical] and [robot], {found}")
        context.finish()
    (kind,) = plants
    given = tables[kind] | {key: tables.get(key) for key in ("parameters", "definitions", "domain")}
    earlier, context.problems = context.problems, []
    parts: Any
    if kind == "robot":
        from .plant.robot_parts import read_robot

        parts = read_robot(context, "robot.", given, folder)
    else:
        read = read_structure if kind == "system" else read_mechanism
        parts = read(context, f"{kind}.", given)
    name = document.get("name", name)
    system = None if context.problems or parts is None else assemble(context, parts, str(name))
    context.problems[:0] = earlier
    if kind == "robot" and system is None:  # or each momentum that is left out would be reported
        context.finish()

    design = task = None
    if context.states and "design" in tables:
        design = Design(**tables["design"])
    if context.states and "task" in tables:
        training = _with_floats(tables.get("training", {}))
        task = read_task(context, {**tables["task"], "training": training}, system, design)
        design = task.design
    elif design is not None:
        design = read_design(context, design, system)
    if tables.get("training") and "task" not in document:
        context.report("training", "there is no [task] to train for; add one")
    context.finish()
    assert system is not None
    return Model(system, design, task)


def _change(context: Context, parameters: dict[str, Any], changes: Any) -> None:
    keys = {sp.Symbol(unquoted(key)): key for key in parameters}
    for symbol, value in context.table("parameters", changes, keys, "a parameter").items():
        parameters[keys[symbol]] = value


def _document(text: str) -> dict[str, Any]:
    if len(text) > limits.FILE_BYTES:
        raise ModelError(f"the model is larger than the limit of {limits.FILE_BYTES / 1e6:g} MB")
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    if text.lstrip().startswith("<"):
        raise ModelError("this is XML, not a model file; name a robot's file under [robot]")
    too_deep = ModelError(f"tables or lists are nested more than {limits.NESTING} deep")
    if re.search(rf"""(\.[ \t]*[\w"'-]+[ \t]*){{{limits.NESTING}}}""", text):  # a.b.c... = 1
        raise too_deep
    try:
        document = tomllib.loads(text, parse_float=_decimal)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        if "\u00a0" in text:  # no-break spaces come with text copied from a web page
            return _document(text.replace("\u00a0", " "))
        raise ModelError(_syntax_problem(text, str(error))) from None
    except ValueError:  # Python refuses to read a very long integer
        raise ModelError(f"a number has more than {limits.DIGITS} digits") from None
    level: list[Any] = [document]
    for _ in range(limits.NESTING):
        inner = (v.values() if isinstance(v, dict) else v for v in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    version = document.get("format", FORMAT)
    if type(version) is not int or not 1 <= version < 10**9:
        raise ModelError(f"format: expected a version number such as {FORMAT}")
    if version > FORMAT:
        raise ModelError(
            f"format: the file has format {version}, and this release reads up to {FORMAT}; "
            "upgrade pbc-toolkit"
        )
    return document


def _decimal(text: str) -> Decimal | str:
    try:
        return Decimal(text)
    except ArithmeticError:  # left to the expression parser, which names the key
        return text


def _syntax_problem(text: str, message: str) -> str:
    problem = f"not valid TOML: {message if len(message) < 200 else brief(message)}"
    if match := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(match[1]) - 1].strip()
        problem += f" in {brief(line)}"
        if re.search("[“”‘’]", line):
            problem += "; use straight quotes"
        elif re.search(r"=\s*-?\d+,\d+(e-?\d+)?$", line):
            problem += "; decimals are written with a point"
        elif message.startswith(("Invalid value", "Expected newline", "Unclosed array")):
            problem += '; an expression goes in quotes, as in "2*pi"'
        elif not line.partition("=")[0].isascii():
            problem += '; a key with other letters than A to Z goes in quotes, as in "θ" = 1'
    return problem


def _tables(context: Context, document: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the known tables with their known keys, and report the rest."""
    tables = {}
    for name, table in document.items():
        if name == "name" and not isinstance(table, str):
            context.report(name, f"expected text in quotes, not {brief(table)}")
        elif name in ("name", "format"):
            continue
        elif name not in _TABLES:
            _unknown(context, "", name, (*_TABLES, "name", "format"), isinstance(table, dict))
        elif not isinstance(table, dict):
            context.report(name, f"expected a table, headed [{name}]")
        elif name not in _KEYS:
            tables[name] = table
        else:
            required, optional = _KEYS[name]
            known = (*required, *optional)
            for key in table:
                if key not in known:
                    _unknown(context, f"{name}.", key, known, False)
            for key in required:
                if key not in table:
                    context.report(f"{name}.{key}", f"missing; [{name}] needs {listed(required)}")
            tables[name] = {key: table[key] for key in known if key in table}
    return tables


def _unknown(context: Context, prefix: str, key: str, known: tuple[str, ...], table: bool) -> None:
    homes = [f"[{name}]" for name, keys in _KEYS.items() if key in keys[0] + keys[1]]
    fix = f"it belongs under {' or '.join(homes)}" if homes else suggestion(key, known)
    if key in ("name", "format"):
        fix = "it belongs at the top, before the first table"
    shown = key if key.isprintable() and 0 < len(key) < 60 else brief(key)
    context.report(f"{prefix}{shown}", f"unknown {'table' if table else 'key'}; {fix}")


def _with_floats(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_floats(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_floats(item) for item in value]
    return float(value) if isinstance(value, Decimal) else value
