"""Splits an expression into tokens, reading typographic signs as the operators they stand for."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from .._errors import ModelError
from . import limits
from .names import PLAIN_NAME, unquoted

_TOKEN = re.compile(
    rf"""
      (?P<space>[\s\u200b\u2060\ufeff]+)
    | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-−+]?[0-9]+)?)
    | (?P<name>{PLAIN_NAME}|`[^`]+`)
    | (?P<superscript>[⁺⁻]?[⁰¹²³⁴-⁹]+)
    | (?P<fraction>[¼-¾⅐-⅞])
    | (?P<operator>\*\*|[<>=!]=|[-+*/^(),<>&|~√−–‐‑·⋅∙×∗÷∕⁄≤≥≠])
    """,
    re.VERBOSE,
)
_OPERATORS = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys("·⋅∙×∗", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **{"^": "**", "≤": "<=", "≥": ">=", "≠": "!="},
}
_HINTS = {
    **dict.fromkeys("[]{}", "group with ( and )"),
    **dict.fromkeys("'\"′.:;@", "an expression holds mathematics only, not code or derivatives"),
    "=": "give the right-hand side only",
    "\\": "write names and functions without LaTeX, as in sin(theta)",
}


class Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "end"
    text: str
    start: int


def located(text: str, start: int, problem: str, fix: str = "") -> ModelError:
    """Return the error for a problem at an index of the text."""
    low, high = max(0, start - 20), start + 20
    excerpt = ("..." if low else "") + text[low:high] + ("..." if high < len(text) else "")
    return ModelError(f"{problem} at column {start + 1} of {excerpt!r}" + (fix and f"; {fix}"))


def tokenize(text: str) -> list[Token]:
    """Return the tokens, of which the last is "end"."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ModelError(f"it has {len(text)} characters; the limit is {limits.EXPRESSION_LENGTH}")
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            raise located(text, position, f"unexpected {character!r}", _HINTS.get(character, ""))
        kind, word = str(match.lastgroup), match[0]
        if kind == "name":
            word = unquoted(word)
        elif kind == "operator":
            word = _OPERATORS.get(word, word)
        else:
            word = unicodedata.normalize("NFKC", word).replace("−", "-")
        if kind != "space":
            tokens.append(Token(kind, word, position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]
