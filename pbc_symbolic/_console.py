"""Text for consoles and pipes whose encoding has no ∇, such as cp1252 on Windows."""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")

_SPELLINGS = {
    "∇": "grad ",
    "∂": "d",
    "ᵀ": "^T",
    "⊥": "_perp",
    "√": "sqrt ",
    "∞": "inf",
    "−": "-",
    "–": "-",
    "·": "*",
    "±": "+-",
    "≠": "!=",
    **dict.fromkeys("≤⪯", "<="),
    **dict.fromkeys("≥⪰", ">="),
}
_RAISED = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED, "+-0123456789")


def spelled(text: str, stream: Any) -> str:
    """Return the text if the stream's encoding has all of it, and else spell its mathematics."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = re.sub(f"[{_RAISED}]+", lambda power: "^" + power[0].translate(_LOWERED), text)
        text = re.sub("[Α-Ωα-ω]", _letter_name, text).translate(str.maketrans(_SPELLINGS))
        return text.encode(encoding, "backslashreplace").decode(encoding)
    return text


def printable(method: Callable[[T], str]) -> Callable[[T], str]:
    """Make a ``__repr__`` or ``__str__`` spell its text where `print` would fail on it."""

    @wraps(method)
    def text_of(self: T) -> str:
        fails = getattr(sys.stdout, "errors", None) in ("strict", "surrogateescape")
        return spelled(method(self), sys.stdout) if fails else method(self)

    return text_of


def _letter_name(letter: re.Match[str]) -> str:
    name = unicodedata.name(letter[0], "?").split()[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if letter[0].isupper() else name.lower()
