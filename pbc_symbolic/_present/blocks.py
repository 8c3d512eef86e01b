"""The pieces of a derivation: sections of paragraphs and formulas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import sympy as sp

from .._expressions.opaque import Opaque
from .._expressions.printer import to_text
from .latex import to_latex

_LINE = 62  # about the letters that fit on a typeset line, leaving room to spare
_RELATIONS = {"==": "=", ">": ">", "<": "<"}


@dataclass(frozen=True)
class Paragraph:
    """Plain prose, which every format must escape."""

    text: str


@dataclass(frozen=True)
class Formula:
    """Displayed mathematics: relations, or plain expressions, that are listed together."""

    parts: tuple[sp.Basic, ...]

    @cached_property
    def text(self) -> list[str]:
        """Lines for a terminal."""
        pieces = [line for part in self.parts for line in _text(part)]
        return (
            pieces
            if any(_is_matrix(part) for part in self.parts)
            else list(_packed(pieces, map(len, pieces), 84, ",   "))
        )

    @cached_property
    def latex(self) -> list[str]:
        """Lines that each fit a page and stand alone. They need only amsmath."""
        taken = {s.name for part in self.parts for s in part.atoms(sp.Symbol)}
        names = (sp.Symbol(f"w{k}") for k in count(1) if f"w{k}" not in taken)
        short: dict[sp.Expr, sp.Symbol] = {}
        parts = [_abbreviated(part, short, names) for part in _shared(self.parts, short, names)]
        if short:
            lines = [line for part in parts for line in _latex(part)]
            legend = [line for e, name in short.items() for line in _latex(equals(name, e))]
            return [*lines, r"\text{where}", *legend]
        if all(_width(part) < _LINE for part in parts) and not any(map(_is_matrix, parts)):
            sizes = (_width(part) + 6 for part in parts)
            return list(_packed([_latex(part)[0] for part in parts], sizes, _LINE, r", \qquad "))
        return [line for part in parts for line in _latex(part)]


@dataclass(frozen=True)
class Section:
    """A titled part of a derivation."""

    title: str
    blocks: tuple[Paragraph | Formula, ...]


def titled(parts: Mapping[str, Sequence[str | Paragraph | Formula]]) -> list[Section]:
    """Return a section for each heading that has blocks. A string is a paragraph."""
    return [
        Section(heading, tuple(Paragraph(b) if isinstance(b, str) else b for b in blocks))
        for heading, blocks in parts.items()
        if blocks
    ]


class Name(sp.Symbol):
    """The left side of a formula, with its own LaTeX."""

    __slots__ = ("typeset",)

    def __new__(cls, name: str, typeset: str | None = None) -> Name:
        self = sp.Symbol.__xnew__(cls, name, commutative=typeset != "")
        self.typeset = typeset or to_latex(sp.Symbol(name))
        return self

    def _latex(self, printer: object) -> str:
        return self.typeset

    def _sympystr(self, printer: object) -> str:
        return self.name


def equals(left: sp.Basic, right: sp.Basic) -> sp.Eq:
    """Return an equation that sympy leaves alone."""
    return sp.Basic.__new__(sp.Eq, left, sp.sympify(right, strict=True))


def formula(*parts: sp.Basic) -> list[Formula]:
    """Return a formula of these parts, if there are any."""
    return [Formula(parts)] if parts else []


def _width(e: sp.Basic) -> float:
    """Estimate how many letters wide an expression is when typeset."""
    if isinstance(e, sp.Derivative | Opaque):
        return 2 + 0.7 * len(str(e.variables[0] if e.is_Derivative else type(e).__name__))
    if not e.args:
        return 0.5 + 0.8 * len(str(e))
    if e.is_Mul and (parts := sp.fraction(e))[1] != 1:
        return max(map(_width, parts))
    between = 2 * (len(e.args) - 1) if e.is_Add or e.is_Relational else 0
    return sum(map(_width, e.args)) + between + (4 if e.is_Function else 1.5 if e.is_Add else 0)


def _is_matrix(part: sp.Basic) -> bool:
    return bool(part.is_Relational and isinstance(part.rhs, sp.MatrixBase))


def _packed(
    pieces: Sequence[str], sizes: Iterable[float], room: int, between: str
) -> Iterator[str]:
    line: list[str] = []
    used = 0.0
    for piece, size in zip(pieces, sizes, strict=True):
        if line and used + size > room:
            yield between.join(line)
            line, used = [], 0
        line.append(piece)
        used += size + (4 if between == ",   " else 0)
    if line:
        yield between.join(line)


def plain(e: sp.Basic) -> str:
    """Return an expression as it would be typed, with partial derivatives as on paper."""
    slopes = {d: Name(f"∂{d.expr.func}/∂{d.variables[0]}", "") for d in e.atoms(sp.Derivative)}
    return to_text(e.xreplace(slopes))


def _text(part: sp.Basic) -> list[str]:
    if not part.is_Relational:
        return [plain(part)]
    left = f"{plain(part.lhs)} {_RELATIONS[part.rel_op]} "
    if not _is_matrix(part):
        return [left + plain(part.rhs)]
    cells = [[plain(e) for e in row] for row in part.rhs.tolist()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = ["[ " + "   ".join(map(str.rjust, row, widths)) + " ]" for row in cells]
    return [(" " * len(left) if i else left) + row for i, row in enumerate(rows)]


def _shared(
    parts: Sequence[sp.Basic], short: dict[sp.Expr, sp.Symbol], names: Iterator[sp.Symbol]
) -> list[sp.Basic]:
    """Name the long sums that recur, such as a common denominator."""
    sums = Counter(e for part in parts for e in sp.preorder_traversal(part) if e.is_Add)
    recurring = [e for e, n in sums.items() if n > 2 and _LINE / 2 < _width(e) < 2 * _LINE]
    short |= {e: next(names) for e in recurring}
    return [
        sp.Basic.__new__(type(p), *(side.xreplace(short) for side in p.args))
        if p.is_Relational
        else p.xreplace(short)
        for p in parts
    ]


def _abbreviated(
    e: sp.Basic, short: dict[sp.Expr, sp.Symbol], names: Iterator[sp.Symbol]
) -> sp.Basic:
    """Name the inner parts that would make one term wider than a line."""

    def named(part: sp.Expr) -> sp.Expr:
        part = fitted(part)
        if part not in short:
            short[part] = next(names)
        return short[part]

    def fitted(part: sp.Expr) -> sp.Expr:
        if part.is_Add:
            return sp.Add(*map(fitted, part.args))
        while _width(part) > _LINE and (sums := [s for s in _outer_sums(part) if _width(s) > 6]):
            longest = max(sums, key=_width)
            part = part.xreplace({longest: named(longest)})
        return part

    if _is_matrix(e):
        room = 1.1 * _LINE / e.rhs.cols
        return equals(
            e.lhs, e.rhs.applyfunc(lambda entry: named(entry) if _width(entry) > room else entry)
        )
    return sp.Basic.__new__(type(e), *map(fitted, e.args)) if e.is_Relational else fitted(e)


def _outer_sums(e: sp.Basic) -> Iterator[sp.Expr]:
    for arg in () if isinstance(e, sp.Derivative) else e.args:
        yield from [arg] if arg.is_Add else _outer_sums(arg)


def _latex(part: sp.Basic) -> list[str]:
    """Break a relation between the terms of its sums."""
    if _is_matrix(part):
        return [f"{to_latex(part.lhs)} = {to_latex(part.rhs)}"]
    pieces, sizes = [], []
    sides = (
        zip(("", _RELATIONS[part.rel_op]), part.args, strict=True)
        if part.is_Relational
        else [("", part)]
    )
    for lead, side in sides:
        terms = side.as_ordered_terms() if side.is_Add else [side]
        for index, term in enumerate(terms):
            text = to_latex(term)
            sign = lead if not index else "" if text.startswith("-") else "+"
            pieces.append(f"{sign} {text}".strip())
            sizes.append(_width(term) + 2)
    lines = list(_packed(pieces, sizes, _LINE + 6, " "))
    return [lines[0], *(rf"\qquad {{}} {line}" for line in lines[1:])]
