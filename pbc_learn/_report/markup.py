"""Pieces of HTML. Every argument is plain text, unless it is named ``body``."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from .._figures import printable

_SUBSCRIPT = re.compile(r"(?<![A-Za-z0-9_])([FHVMu])_([ad0])(?![A-Za-z0-9_])")


def text(value: object) -> str:
    """Return text as it is."""
    return html.escape(printable(value))


def prose(value: object) -> str:
    """Return a sentence, in which H_d and its like get their subscripts."""
    return _SUBSCRIPT.sub(r"\1<sub>\2</sub>", text(value))


def paragraph(value: object, kind: str = "") -> str:
    """Return a paragraph of a CSS class."""
    return f'<p class="{kind}">{prose(value)}</p>' if kind else f"<p>{prose(value)}</p>"


def sentence(words: str) -> str:
    """Return a clause with a capital and a full stop."""
    return words[:1].upper() + words[1:] + "."


def folded(title: str, body: str) -> str:
    """Return a part that opens on a click."""
    return f"<details><summary>{text(title)}</summary>{body}</details>"


def matrix(name: str, rows: Sequence[str], columns: Sequence[str], values: Any) -> str:
    """Return a table of numbers with named rows and columns."""
    cells = ((row, *(number(v, 6) for v in line)) for row, line in zip(rows, values, strict=True))
    return table([name, *columns], cells)


def number(value: float, digits: int = 5) -> str:
    """Return a number with a true minus sign, or a dash if there is none."""
    return "–" if math.isnan(value) else signed(f"{value + 0.0:.{digits}g}")


def signed(digits: str) -> str:
    """Return a printed number with a true minus sign."""
    return digits.replace("-", "−")


def percent(share: float) -> str:
    """Return a share that is never rounded up to 100%."""
    return f"{int(1000 * share) / 10:g}%"


def table(head: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "numbers") -> str:
    """Return a table whose first column names the rows. It scrolls on a narrow screen."""
    lines = ["".join(f'<th scope="col">{text(cell)}</th>' for cell in head)] if head else []
    for name, *cells in rows:
        rest = "".join(f"<td>{text(cell)}</td>" for cell in cells)
        lines.append(f'<th scope="row">{text(name)}</th>{rest}')
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table class="{kind}">{body}</table></div>'
