"""Names of states, inputs and parameters: which are allowed, and which spellings are the same."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

Value = TypeVar("Value")

# A letter, then letters, digits and accents. Superscripts and fractions count as \w, but are not
# part of a name: q² is a power.
_NOT_IN_NAMES = "²³¹⁰⁴-⁹¼-¾⅐-⅞"
PLAIN_NAME = rf"[^\W\d{_NOT_IN_NAMES}](?:[^\W{_NOT_IN_NAMES}]|[\u0300-\u036f])*"


def quoted(name: str) -> str:
    """Return a name as a file spells it: between backticks, unless it is a plain word."""
    return name if re.fullmatch(PLAIN_NAME, name) else f"`{name}`"


def unquoted(spelling: str) -> str:
    """Undo `quoted`."""
    return spelling[1:-1] if re.fullmatch("`[^`]+`", spelling) else spelling


@lru_cache(maxsize=10_000)
def folded(name: str) -> str:
    """Return what all spellings of a name share: θ₁, ϑ1 and theta1 all give theta1.

    A sign such as the hyphen in a joint's name counts as an underscore.
    """
    if not name.isascii():
        name = "".join(map(_spelled_out, unicodedata.normalize("NFKC", name)))
    return re.sub(r"[ -/:-@\[-^{-~]", "_", name)


def _spelled_out(character: str) -> str:
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if match is None:
        return character
    word = match[2].lower().replace("lamda", "lambda")
    return word if match[1] == "SMALL" else word.capitalize()


def find(name: str, declared: Mapping[str, Value]) -> Value | None:
    """Return what a name stands for: by its own spelling, or else by the only other one."""
    if name in declared:
        return declared[name]
    wanted = folded(name)
    matches = [value for other, value in declared.items() if folded(other) == wanted]
    return matches[0] if len(matches) == 1 else None


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that was probably meant."""
    by_lower_case = {other.lower(): other for other in known}
    matches = difflib.get_close_matches(folded(name).lower()[:100], by_lower_case, n=1, cutoff=0.6)
    return by_lower_case[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, or all."""
    known = list(known)
    if match := nearest(name, known):
        return f"did you mean {match!r}?"
    return f"choose from {listed(known)}" if known else "there are none"


def listed(names: Iterable[object]) -> str:
    """Join names with commas, cutting a long list short."""
    words = [str(name) for name in names]
    return ", ".join(words if len(words) <= 20 else [*words[:20], "..."])


def brief(value: object) -> str:
    """Show a user's value on one short line."""
    try:
        text = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    except ValueError:  # Python refuses to print a very long integer
        return "a very long number"
    return text if len(text) <= 60 else text[:57] + "..."
