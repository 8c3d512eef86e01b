"""Shows a table of labelled values, in a terminal and in a notebook."""

from __future__ import annotations

import re
import textwrap
from typing import Any

import sympy as sp

from .._expressions.names import PLAIN_NAME
from .._expressions.numbers import to_decimal
from .._expressions.printer import to_text

_SHOWN_ROWS = 12  # a larger matrix is shown by its size
_SHOWN_DIGITS = 15  # of a longer decimal, such as a target that was solved for
Rows = list[tuple[str, Any]]
_SPECIAL = {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    " ": r"\ ",
    **{character: f"\\{character}" for character in "{}$&#%_"},
}


def _given(rows: Rows) -> Rows:
    empty = (
        label for label, v in rows if v is None or (isinstance(v, dict | tuple | list) and not v)
    )
    left_out = set(empty)
    return [(label, value) for label, value in rows if label not in left_out]


def as_text(title: str, rows: Rows) -> str:
    """Return a title and an aligned table."""
    rows = _given(rows)
    width = max(len(label) for label, _ in rows) + 4
    lines = [title]
    for label, value in rows:
        text = _text(value)
        if not isinstance(value, sp.MatrixBase):
            text = textwrap.fill(text, 100 - width, break_long_words=False, break_on_hyphens=False)
        lines.append(f"  {label}".ljust(width) + text.replace("\n", "\n" + " " * width))
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, sp.MatrixBase):
        if value.rows > _SHOWN_ROWS:
            return f"{value.rows} by {value.cols}"
        cells = [[_text(entry) for entry in row] for row in value.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if sum(widths) > 90:
            return "\n".join(f"[{', '.join(row)}]" for row in cells)
        return "\n".join(f"[{'  '.join(map(str.rjust, row, widths))}]" for row in cells)
    if isinstance(value, sp.Expr):
        return _decimal(value) or to_text(value)
    if isinstance(value, dict):
        return ", ".join(
            f"{k} {'in' if isinstance(v, list) else '='} {_text(v)}" for k, v in value.items()
        )
    if isinstance(value, tuple | list):
        items = ", ".join(map(_text, value))
        return f"[{items}]" if isinstance(value, list) else items
    return getattr(value, "__name__", None) or str(value)


def _decimal(value: sp.Expr) -> str | None:
    if not value.is_Rational:
        return None
    is_long = value.q > 10**_SHOWN_DIGITS and 10 ** value.q.bit_length() % value.q == 0
    return to_decimal(value) or (f"{float(value):.{_SHOWN_DIGITS}g}" if is_long else None)


def as_latex(title: str, rows: Rows) -> str:
    """Return the same table as mathematics."""
    lines = [rf"& {_words(title)}"]
    for label, value in _given(rows):
        is_letter = re.fullmatch(r"[A-Zg](_\w)?", label)
        lines.append(rf"{label if is_letter else _words(label)}\quad & {_latex(value)}")
    return "$\\displaystyle \\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$"


def _latex(value: Any) -> str:
    if isinstance(value, sp.MatrixBase) and value.rows > _SHOWN_ROWS:
        return rf"{value.rows} \times {value.cols}"
    if isinstance(value, sp.Expr) and (text := _decimal(value)):
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text)
    if isinstance(value, sp.Expr | sp.MatrixBase):
        # A name such as \theta is LaTeX by intent; any other odd name is text.
        odd = (
            s for s in value.atoms(sp.Symbol) if not re.match(rf"\\|{PLAIN_NAME}(\{{|$)", s.name)
        )
        return str(sp.latex(value, symbol_names={s: _words(s.name) for s in odd}))
    if isinstance(value, dict):
        return r",\ ".join(
            _latex(sp.Symbol(str(key))) + (r" \in " if isinstance(v, list) else " = ") + _latex(v)
            for key, v in value.items()
        )
    if isinstance(value, tuple | list):
        items = r",\ ".join(map(_latex, value))
        return rf"\left[{items}\right]" if isinstance(value, list) else items
    return _words(_text(value))


def _words(text: str) -> str:
    return r"\mathrm{" + "".join(_SPECIAL.get(c, c) for c in " ".join(text.split())) + "}"
