"""Writes a model file."""

from __future__ import annotations

import json
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import sympy as sp

from .._errors import ModelError
from .._expressions import limits
from .._expressions.context import is_list
from .._expressions.names import brief, quoted
from .._expressions.numbers import to_decimal
from .._expressions.opaque import Opaque
from .._expressions.printer import to_text
from .design import Design, bind_design
from .plant.mechanism import Mechanism
from .plant.parts import structure_table
from .system import System, context_of
from .task import COSTS, Task, bind_task, callable_costs

FORMAT = 2
#: The keys of each table that format 1 has. A file that needs no more is written in that format.
_FORMAT_1 = {
    "system": ("states", "H", "F", "g", "inputs"),
    "mechanical": ("coordinates", "momenta", "M", "V", "D", "B", "inputs"),
    "robot": ("urdf", "actuated", "locked", "gravity", "inputs"),
    "task": ("horizon", "target", "initial", *COSTS, "running_weight", "input_limits", "uncertain"),
    "definitions": (),
}
_WIDTH = 100


def save_model(
    system: System, design: Design | None, task: Task | None, path: str | os.PathLike[str]
) -> None:
    """Write a model file, whole or not at all. A robot's URDF is copied beside it."""
    path = Path(path)
    if path.is_dir():
        raise ModelError(f"{path} is a folder; name a file, such as {path / 'model.toml'}")
    if not path.parent.is_dir():
        raise ModelError(f"cannot write {path}: there is no folder {path.parent}")
    parts = system._parts
    if not isinstance(parts, Mechanism) or parts.robot is None:
        _write(path, model_text(system, design, task).encode())
        return
    # Another URDF of the same name is never overwritten.
    source, copy, count = parts.robot.source, path.with_name(parts.robot.file_name), 1
    while copy == path or (copy.exists() and not (copy.is_file() and copy.read_bytes() == source)):
        count += 1
        copy = path.with_name(f"{Path(parts.robot.file_name).stem}-{count}.urdf")
    text = model_text(system, design, task, urdf=copy.name)
    if not copy.exists():
        _write(copy, source)
    _write(path, text.encode())


def _write(path: Path, data: bytes) -> None:
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(data)
        return
    path = path.resolve()
    draft = path.with_name(f".pbc-{os.urandom(6).hex()}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def model_text(
    system: System, design: Design | None, task: Task | None, *, urdf: str | None = None
) -> str:
    """Return the text of a model file. ``urdf`` is the name under which a robot's file is kept."""
    declared = context_of(system).symbols
    if task is not None:  # its starts and limits choose among a design's equilibria
        task = bind_task(system, task)
        design = bind_task(system, replace(task, design=design)).design if design else task.design
    elif design is not None:
        design = bind_design(system, design)
    tables = _system_tables(system, urdf)
    if design is not None:
        tables["design"] = _design_table(design)
    if task is not None:
        tables |= {"task": _task_table(task), "training": dict(task.training)}

    lines = [f"format = {_format_of(system, tables)}", f"name = {_string(system.name)}"]
    for name, table in tables.items():
        if table or name == "design":
            lines += ["", f"[{name}]"]
        for key, value in table.items():
            line = f"{_key(key)} = {_value(value, declared)}"
            if len(line) > _WIDTH and isinstance(value, list | tuple) and len(value) > 2:
                rows = "".join(f"  {_value(row, declared)},\n" for row in value)
                line = f"{_key(key)} = [\n{rows}]"
            lines.append(line)
    text = "\n".join(lines) + "\n"
    if len(text.encode()) > limits.FILE_BYTES:
        raise ModelError(f"the model is larger than a file may be, {limits.FILE_BYTES / 1e6:g} MB")
    return text


def _system_tables(system: System, urdf: str | None) -> dict[str, dict[Any, Any]]:
    parts = system._parts
    table: dict[str, Any]
    if not isinstance(parts, Mechanism):
        kind = "system"
        table = {"states": system.states, **structure_table(parts)}
        table |= {key: table[key].tolist() for key in ("F", "g") if key in table}
    elif parts.robot is None:
        kind = "mechanical"
        table = {"coordinates": parts.coordinates, "momenta": parts.momenta}
        table |= {"M": parts.M.tolist(), "V": parts.V}
        if any(parts.D.values()):
            table["D"] = parts.D.tolist()
        if sp.eye(parts.B.rows) != parts.B:
            table["B"] = parts.B.tolist()
        if any(parts.force.values()):
            table["force"] = parts.force
    else:
        kind = "robot"
        table = {"urdf": urdf or parts.robot.file_name, **parts.robot.options}
    domain = {x: bounds for x, bounds in system.domain.items() if bounds != (-sp.oo, sp.oo)}
    table["inputs"] = system.inputs
    if system.angles:
        table["angles"] = system.angles
    names = {"parameters": system.parameters, "definitions": system.definitions}
    return {kind: table, **names, "domain": domain}


def _format_of(system: System, tables: Mapping[str, Mapping[Any, Any]]) -> int:
    """Return the earliest format that holds these tables, so that older releases read them."""
    if any(key not in keys for name, keys in _FORMAT_1.items() for key in tables.get(name, ())):
        return FORMAT
    task, states = tables.get("task", {}), [x.name for x in system.states]
    known = {*map(str, (*system.inputs, *system.parameters)), "t", *states}
    known |= {f"{name}_ref" for name in states}
    names = {s.name for key in COSTS if key in task for s in task[key].free_symbols}
    one_sided = any(map(is_list, task.get("input_limits", {}).values()))
    in_states = set(task.get("initial", ())) <= set(states)
    return 1 if in_states and names <= known and not one_sided else FORMAT


def _design_table(design: Design) -> dict[str, Any]:
    table = {
        "F_d": None if design.F_d is None else design.F_d.tolist(),
        "H_d": design.H_d,
        "equilibrium": design.equilibrium or None,
        "tune": [quoted(name) for name in design.tune] or None,
        "shapeable": design.shapeable or None,
    }
    return {key: value for key, value in table.items() if value is not None}


def _task_table(task: Task) -> dict[str, Any]:
    if keys := callable_costs(task):
        fix = "a model file cannot store a Python function; write the cost as an expression"
        raise ModelError(*(f"task.{key}: {fix}" for key in keys))
    table = {"horizon": task.horizon}
    for key in ("target", "initial"):
        table[key] = {x: a if a == b else (a, b) for x, (a, b) in getattr(task, key).items()}
    table |= {key: getattr(task, key) for key in (*COSTS, "running_weight")}
    optional = {key: getattr(task, key) for key in ("input_limits", "uncertain", "state_limits")}
    optional |= {"integrate": list(map(quoted, task.integrate))}  # type: ignore[arg-type]
    optional |= {"rate": task.rate, "delay": task.delay}
    return table | {key: value for key, value in optional.items() if value}


def _string(text: str) -> str:
    # JSON's escapes are TOML's too, but JSON leaves the delete character bare.
    text = text.encode(errors="replace").decode()
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: Any) -> str:
    text = quoted(key.name) if isinstance(key, sp.Symbol) else str(key)
    return text if re.fullmatch("[A-Za-z0-9_-]+", text) else _string(text)


def _value(value: Any, declared: Mapping[str, sp.Symbol]) -> str:
    if isinstance(value, sp.Expr) and not isinstance(value, sp.MatrixBase):
        if value in (sp.oo, -sp.oo):
            return "inf" if value > 0 else "-inf"
        text = to_text(value, declared)
        is_applied = any(tuple(map(str, f.args)) != f.variables for f in value.atoms(Opaque))
        if is_applied or len(text) > limits.EXPRESSION_LENGTH:
            raise ModelError(f"a model file cannot store {brief(text)}")
        if hidden := sorted(set(re.findall(r"(\w+)\(", text)) & declared.keys()):
            raise ModelError(f"the name {hidden[0]!r} hides a function that is used; rename it")
        return to_decimal(value) or _string(text)
    if isinstance(value, str | os.PathLike):
        return _string(str(value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Real):
        return repr(int(value) if isinstance(value, numbers.Integral) else float(value))
    if isinstance(value, Mapping):
        items = ", ".join(f"{_key(k)} = {_value(v, declared)}" for k, v in value.items())
        return f"{{ {items} }}"
    if is_list(value):
        return f"[{', '.join(_value(item, declared) for item in value)}]"
    raise ModelError(f"a model file cannot store {brief(value)}")
