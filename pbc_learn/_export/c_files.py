"""controller.h and controller.c."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence

from pbc_symbolic._interface import Dialect, Program, dependents, folded, input_ranges

from .._closed_loop.closed_loop import ClosedLoop
from .._rounding import below, inside
from .c_code import definitions, dialect_of, signature
from .frozen import freeze, from_velocity
from .guarantee import guarantee

_WIDTH = 96  # of a comment's lines


def c_files(
    loop: ClosedLoop, name: str, single: bool, notes: Sequence[str], derived: bool
) -> dict[str, bytes]:
    """Return the two files by name. ``name`` is a C identifier, and ``notes`` go in the header.

    ``derived`` says that the law is the one for this model, so that its task describes the law.
    """
    law, energy = loop.law.select("u"), loop.law.select("energy")
    functions = {name: law}
    if loop.plant.M is not None:
        functions[f"{name}_from_velocity"] = from_velocity(law, loop.plant)
    timeless = {key: energy.inputs[key] for key in ("x", "target")}
    functions[f"{name}_energy"] = Program(timeless, energy.outputs)
    functions = {key: freeze(program, loop.weights) for key, program in functions.items()}

    dialect = dialect_of(single)
    source = (
        f"/* Written by pbc export. {name}.h describes it. */\n"
        f'#include "{name}.h"\n\n#include <math.h>\n\n'
        + definitions(functions, loop.weights, dialect)
    )
    header = _header(loop, name, functions, dialect, _description(loop, notes, derived))
    return {f"{name}.h": header.encode("ascii"), f"{name}.c": source.encode("ascii")}


def _header(
    loop: ClosedLoop,
    name: str,
    functions: dict[str, Program],
    dialect: Dialect,
    description: Sequence[str],
) -> str:
    macro, n = name.upper(), len(loop.target)
    sizes = {"STATES": n, "INPUTS": len(loop.input_names)}
    if loop.plant.M is not None:
        sizes["COORDINATES"] = n // 2
    constants: dict[str, object] = dict(sizes)
    if (level := loop.proved_level) is not None:
        constants["LEVEL"] = dialect.literal(float(below(level)))
    falls = "falls in a proved region" if loop.regional else "should never rise"
    purposes = {
        name: "Write the input u for the state x.",
        f"{name}_from_velocity": "The same, from the coordinates q and their velocities dq.",
        f"{name}_energy": f"Return the closed-loop energy H_d, which {falls}.",
    }
    lines = [
        "/*",
        *(f" * {line}".rstrip() for line in description),
        " */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H",
        "",
        *(f"#define {macro}_{what} {value}" for what, value in constants.items()),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(
            f"/* {purposes[key]} */\n{signature(key, program, dialect)};\n"
            for key, program in functions.items()
        ),
        "#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
    ]
    return "\n".join(lines)


def _description(loop: ClosedLoop, notes: Sequence[str], derived: bool) -> list[str]:
    task = loop.task if loop.design is None else None
    kind = "A hand-written design" if task is None else "A trained controller"
    lines = [
        f"{kind} for {_inert(loop.system.name) or 'a system'}, written by pbc export.",
        "C99; link with -lm. The functions keep no state, so any thread may call them.",
        *(f"WARNING: {_inert(note, 300)}." for note in notes),
        "",
    ]
    robot = loop.system.mechanism and loop.system.mechanism.robot
    states, inputs = list(map(_inert, loop.target)), list(map(_inert, loop.input_names))
    if robot:
        states = _explained(states, robot.describe_states())
        inputs = _explained(inputs, robot.describe_inputs())
    if not derived:
        return [
            *lines,
            *(f"x[{i}]  {state}" for i, state in enumerate(states)),
            *(f"u[{i}]  {u}" for i, u in enumerate(inputs)),
            "",
            "The target, the input limits and the horizon that the law was made for are not known.",
            "t is the time since the move began. target has an entry for each state.",
        ]
    for i, (state, (low, high)) in enumerate(zip(states, loop.targets, strict=True)):
        goal = "set point target[{}], from {} to {}".format(i, *inside(float(low), float(high)))
        lines.append(f"x[{i}]  {state}: {goal if low != high else f'target {low:.9g}'}")
    for i, u in enumerate(inputs):
        low, high = input_ranges(loop.system, task)[i] if task else (-math.inf, math.inf)
        ends = f"within +-{high:.9g}" if low == -high else f"from {low:.9g} to {high:.9g}"
        where = "at every x" if loop.regional else "while x is in the model's domain"
        bound = f": {ends} {where}" * (low > -math.inf or high < math.inf)
        lines.append(f"u[{i}]  {u}{bound}")
    lines.append("")
    if task is None or not _reads_time(loop):
        lines.append("t is ignored.")
    else:
        lines.append(
            f"t is the time since the move began. After t = {float(task.horizon):.9g} "
            "the law no longer changes."
        )
    if loop.ranged.any():
        lines.append("target has an entry for each state, of which only the set points are read.")
    else:
        lines.append("target is ignored, and may be NULL.")
    for statement in guarantee(loop):
        lines += ["", *textwrap.wrap(statement, _WIDTH)]
    return lines


def _reads_time(loop: ClosedLoop) -> bool:
    law = loop.law.select("u")
    return bool(dependents(law.nodes, law.inputs["t"]).intersection(law.outputs["u"]))


def _explained(names: Sequence[str], meanings: Sequence[str]) -> list[str]:
    return [f"{name}, the {_inert(text, 200)}" for name, text in zip(names, meanings, strict=True)]


def _inert(text: str, room: int = 80) -> str:
    """Return a user's text without anything that could end a comment, join lines or hide."""
    plain = "".join(c if c.isascii() else folded(c) for c in text[:room])
    return re.sub(
        r"[^A-Za-z0-9_ .,:;=()'+-]",
        lambda c: "_" if c[0].isascii() else f"U+{ord(c[0]):04X}",
        plain,
    )
