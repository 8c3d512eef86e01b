"""Expressions and prose in LaTeX. Whatever a user has named stays text."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

# fmt: off
_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "vartheta phi epsilon varrho"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩϑϕϵϱ", _GREEK_NAMES.split(), strict=True))
_SIGNS = {
    **{letter: "\\" + name for letter, name in _GREEK.items()}, "µ": r"\mu", "∇": r"\nabla",
    "∂": r"\partial", "⊥": r"^{\perp}", "ᵀ": r"^{\top}", "⁺": "^{+}", "⪯": r"\preceq", "−": "-",
    "⪰": r"\succeq", "<": "<", ">": ">", "|": "|", "·": r"\cdot", "²": "^{2}", "\\": r"\backslash",
    "≥": r"\geq", "≤": r"\leq", "~": r"\sim", "^": r"\wedge", "°": r"^{\circ}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u0327", "`'^~\"c", strict=True))
# fmt: on


def escape(text: str) -> str:
    """Return prose for pdflatex. A character that it cannot set is shown by its code."""

    def character(c: str) -> str:
        letters = unicodedata.normalize("NFD", c)
        base, marks = letters[0], letters[1:]
        if c in _SIGNS:
            return f"${_SIGNS[c]}$"
        if c in "#$%&_{}":
            return "\\" + c
        if c.isspace() or (c.isascii() and c.isprintable()):
            return " " if c.isspace() else c
        if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return {"–": "--", "—": "---", "’": "'", "ß": r"\ss{}"}.get(c, f"[U+{ord(c):04X}]")

    return "".join(map(character, text))


def _word(word: str) -> str:
    if (name := word.removeprefix("\\")) in _GREEK.values():
        return "\\" + name
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"
    return " ".join(
        _SIGNS[c]
        if c.isalpha() and c in _SIGNS and c != "ᵀ"
        else c
        if c.isascii() and c.isalnum()
        else rf"\text{{{escape(c)}}}"
        for c in word
    )


def symbol(name: str) -> str:
    """Return a name, with what follows an underscore, or its last digits, as a subscript."""
    head, *rest = parts = name.split("_")
    if not all(parts):
        return _word(name)
    if numbered := re.fullmatch(r"(\D+)([0-9]+)", head):
        head, rest = numbered[1], [numbered[2], *rest]
    head = _word(head)
    if re.fullmatch(r"Fd_\d+_\d+|fd_\d+", name):  # the unknowns of IDA-PBC
        head = "(F_{d})" if name[0] == "F" else r"(F_{d} \nabla H_{d})"
    return head + (f"_{{{','.join(map(_word, rest))}}}" if rest else "")


class _Printer(LatexPrinter):
    def _print_Symbol(self, e: sp.Symbol, style: str = "plain") -> str:
        return symbol(e.name)

    _print_Dummy = _print_Symbol

    def _print_Derivative(self, e: Any) -> str:
        above, below = symbol(e.expr.func.__name__), self._print(e.variables[0])
        return rf"\frac{{\partial {above}}}{{\partial {below}}}"


def to_latex(e: sp.Basic) -> str:
    """Return an expression or a matrix as a formula."""
    # A thin space keeps apart factors whose names have several letters.
    spaced = any(r"\mathit" in symbol(s.name) for s in e.atoms(sp.Symbol))
    settings = {"mat_str": "bmatrix", "mat_delim": "", "ln_notation": True}
    printer = _Printer(settings)
    printer._settings["mul_symbol_latex"] = r" \, " if spaced else " "
    return str(printer.doprint(e))
