"""controller.h and controller.c."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pbc_symbolic._interface import Dialect, Program

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.step import memory_size, step_program, without_memory
from .._rounding import below
from .c_code import definitions, dialect_of, signature
from .c_comments import description, purposes
from .frozen import freeze, from_velocity


def c_files(
    loop: ClosedLoop, name: str, single: bool, notes: Sequence[str], derived: bool
) -> dict[str, bytes]:
    """Return the two files by name. ``name`` is a C identifier, and ``notes`` go in the header.

    ``derived`` says that the law is the one for this model, so that its task describes the law.
    """
    functions, dialect = _functions(loop), dialect_of(single)
    named = {name + suffix: program for suffix, program in functions.items()}
    source = (
        f"/* Written by pbc export. {name}.h describes it. */\n"
        f'#include "{name}.h"\n\n#include <math.h>\n\n' + definitions(named, loop.weights, dialect)
    )
    header = _header(loop, name, functions, dialect, description(loop, name, notes, derived))
    return {f"{name}.h": header.encode("ascii"), f"{name}.c": source.encode("ascii")}


def _functions(loop: ClosedLoop) -> dict[str, Program]:
    """Return each function by what follows the controller's name in its own."""
    plant = loop.nominal.plant  # a controller forms momenta with the inertia that it knows
    functions = {}
    for suffix, law in (("_step", step_program(loop)), ("", without_memory(loop.law.select("u")))):
        functions[suffix] = law
        if plant.M is not None:
            functions[f"{suffix}_from_velocity"] = from_velocity(law, plant)
    timeless = {key: loop.law.inputs[key] for key in ("x", "target")}
    energy = Program({"memory": loop.memory, **timeless}, {"energy": loop.law.outputs["energy"]})
    functions["_energy"] = without_memory(energy)
    if loop.memory:
        functions["_step_energy"] = energy
    return {suffix: freeze(program, loop.weights) for suffix, program in functions.items()}


def _header(
    loop: ClosedLoop,
    name: str,
    functions: Mapping[str, Program],
    dialect: Dialect,
    comment: Sequence[str],
) -> str:
    macro, n = name.upper(), len(loop.target)
    constants: dict[str, object] = {"STATES": n, "INPUTS": len(loop.input_names)}
    if "_from_velocity" in functions:
        constants["COORDINATES"] = n // 2
    constants["MEMORY"] = memory_size(loop)
    if (level := loop.proved_level) is not None:
        constants["LEVEL"] = dialect.literal(float(below(level)))
    purpose = purposes(loop, name)
    lines = [
        "/*",
        *(f" * {line}".rstrip() for line in comment),
        " */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H",
        "",
        *(f"#define {macro}_{what} {value}" for what, value in constants.items()),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(
            f"/* {purpose[suffix]} */\n{signature(name + suffix, program, dialect)};\n"
            for suffix, program in functions.items()
        ),
        "#ifdef __cplusplus\n}\n#endif\n\n#endif\n",
    ]
    return "\n".join(lines)
