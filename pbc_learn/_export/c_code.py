"""Programs as a C99 source file that needs only <math.h>."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from pbc_symbolic._interface import UNARY, Body, Dialect, Node, Program, constant_values, for_floats

# Each is written in double precision, for operations that <math.h> lacks.
_HELPERS = {
    "sigmoid": ("double pbc_sigmoid(double a)", "return 1 / (1 + pbc_exp(-a));"),
    "softplus": (
        "double pbc_softplus(double a)",
        "return (a > 0 ? a : 0) + pbc_log1p(pbc_exp(-pbc_abs(a)));",
    ),
    "sign": ("double pbc_sign(double a)", "return a > 0 ? 1 : a < 0 ? -1 : a;"),
    "min": ("double pbc_min(double a, double b)", "return a > b ? b : a;"),
    "max": ("double pbc_max(double a, double b)", "return a < b ? b : a;"),
    "less": ("double pbc_less(double a, double b)", "return a < b ? 1 : 0;"),
    "less_equal": ("double pbc_less_equal(double a, double b)", "return a <= b ? 1 : 0;"),
    "where": ("double pbc_where(double holds, double a, double b)", "return holds != 0 ? a : b;"),
    "powi": (
        "double pbc_powi(double a, int n)",
        "double result = n % 2 ? a : 1;\n"
        "while ((n /= 2) > 0) {\n"
        "    a *= a;\n"
        "    if (n % 2) result *= a;\n"
        "}\n"
        "return result;",
    ),
    "matvec": (
        "void pbc_matvec(double *out, const double *matrix, const double *in,\n"
        "                       int rows, int columns, int row_step, int column_step)",
        "for (int i = 0; i < rows; i++) {\n"
        "    double sum = 0;\n"
        "    for (int j = 0; j < columns; j++)\n"
        "        sum += matrix[i * row_step + j * column_step] * in[j];\n"
        "    out[i] = sum;\n"
        "}",
    ),
}
_LIBRARY = {op: op for op in (*UNARY, "pow", "atan2", "log1p") if op not in _HELPERS} | {
    "abs": "fabs"
}
_BY_VALUE = ("t", "dt")


def dialect_of(single: bool) -> Dialect:
    """Return plain floats or doubles."""
    return Dialect("float" if single else "double", single=single)


def signature(name: str, program: Program, dialect: Dialect) -> str:
    """Return a function's head.

    It returns the output ``energy``, puts ``next_memory`` in the place of the input ``memory``,
    and writes any other output.
    """
    real, updated = dialect.scalar, "next_memory" in program.outputs

    def declared(name: str) -> str:
        if name in _BY_VALUE:
            return f"{real} {name}"
        return f"{real} *{name}" if name == "memory" and updated else f"const {real} *{name}"

    written = [output for output in program.outputs if output not in ("energy", "next_memory")]
    parameters = [*map(declared, program.inputs), *(f"{real} *{output}" for output in written)]
    return f"{real if 'energy' in program.outputs else 'void'} {name}({', '.join(parameters)})"


def definitions(
    functions: Mapping[str, Program], weights: Mapping[str, np.ndarray], dialect: Dialect
) -> str:
    """Return the weights, the helpers and the functions, leaving out what nothing uses."""
    functions = {name: for_floats(program, dialect.single) for name, program in functions.items()}
    names = sorted({name for program in functions.values() for name in program.weights})
    ends = accumulate((weights[name].size for name in names), initial=0)
    offsets = dict(zip(names, ends, strict=False))
    used = {node.op for program in functions.values() for node in _computed(program)}
    parts = [_table([weights[name] for name in names], dialect)] if names else []
    parts += [
        f"static {head}\n{{\n{textwrap.indent(body, '    ')}\n}}\n".replace(
            "double", dialect.scalar
        )
        for op, (head, body) in _HELPERS.items()
        if op in used
    ]
    parts += [_function(name, program, dialect, offsets) for name, program in functions.items()]

    def library_name(call: re.Match[str]) -> str:
        return _LIBRARY[call[1]] + "f" * dialect.single if call[1] in _LIBRARY else call[0]

    return re.sub(r"\bpbc_(\w+)(?=\()", library_name, "\n".join(parts))


def _computed(program: Program) -> list[Node]:
    constants = constant_values(program.nodes)
    return [node for node in program.nodes if node not in constants]


def _table(arrays: list[np.ndarray], dialect: Dialect) -> str:
    values = np.concatenate(arrays, axis=None).tolist()
    if dialect.single:  # nine digits name any float
        values = [float(f"{value:.9g}") for value in values]
    entries = ", ".join(dialect.literal(value).strip("()") for value in values)
    lines = textwrap.fill(
        entries, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return f"static const {dialect.scalar} w[{len(values)}] = {{\n{lines}\n}};\n"


def _function(name: str, program: Program, dialect: Dialect, offsets: Mapping[str, int]) -> str:
    body = Body(program, dialect, offsets)
    if "energy" in program.outputs:
        body.statements.add(f"{dialect.scalar} energy[1];")
    for output in program.outputs:
        body.store(output, array="memory" if output == "next_memory" else None)
    if "energy" in program.outputs:
        body.statements.add("return energy[0];")
    statements = re.sub(rf"\b({'|'.join(_BY_VALUE)})\[0\]", r"\1", str(body))
    unused = [n for n in program.inputs if not re.search(rf"\b{n}\b", statements)]
    silenced = "".join(f"    (void){n};\n" for n in unused)
    return f"{signature(name, program, dialect)}\n{{\n{silenced}{statements}}}\n"
