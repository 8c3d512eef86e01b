"""Reads the children, texts and numbers of a URDF's elements."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from xml.etree.ElementTree import Element

from ..._errors import ModelError
from ..._expressions.names import brief

EXPAND = (
    "this is unexpanded xacro; to have it expanded, add "
    'xmlns:xacro="http://www.ros.org/wiki/xacro" to <robot>'
)
LARGEST = 1e30  # keeps every product of a few lengths and masses finite


def children(element: Element, *tags: str) -> list[Element | None]:
    """Return the child of each tag. A misspelt one would otherwise be lost without a word."""
    refuse_misspelt("element", [child.tag for child in element], tags)
    for tag in tags:
        if len({tuple(e.items()) or id(e) for e in element.findall(tag)}) > 1:
            raise ModelError(f"it has more than one <{tag}>; keep one")
    return [element.find(tag) for tag in tags]


def refuse_misspelt(kind: str, names: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse a name that is nearly a known one. Others are some simulator's extensions."""
    for name in dict.fromkeys(name for name in names if name not in known):
        if match := difflib.get_close_matches(name.lower()[:20], known, n=1, cutoff=0.82):
            raise ModelError(f"unknown {kind} {brief(name)}; did you mean {match[0]!r}?")


def text_of(element: Element, key: str, default: str | None = None) -> str:
    """Return an attribute, which is required unless it has a default."""
    text = element.get(key, "").strip() or default
    if text is None:
        raise ModelError(f"<{element.tag}> needs the attribute {key!r}")
    if "${" in text or "$(" in text:
        raise ModelError(f"{key}={brief(text)}: {EXPAND}")
    return text


def numbers_of(
    element: Element | None, key: str, default: str | None = None, count: int = 1
) -> list[float]:
    """Return the numbers in an attribute."""
    text = str(default) if element is None else text_of(element, key, default)
    numbers = _floats(text)
    if len(numbers) != count or not all(abs(number) < LARGEST for number in numbers):
        wanted = "a number" if count == 1 else f"{count} numbers with spaces between"
        raise ModelError(f"{key}={brief(text)}: expected {wanted}, such as 0.5, below {LARGEST:g}")
    return [number if abs(number) > LARGEST**-2 else 0.0 for number in numbers]


def value_of(element: Element) -> float:
    """Return the number of <tag value="2"/> or <tag>2</tag>."""
    text = element.get("value", element.text or "")
    return numbers_of(Element("", {element.tag: text.strip() or "nothing"}), element.tag)[0]


def bound_of(name: str, text: str) -> float:
    """Return a limit. A huge one stands for none, and becomes infinite."""
    numbers = _floats(text)
    if len(numbers) != 1 or not abs(numbers[0]) >= 0:
        raise ModelError(f"{name}={brief(text)}: expected a number, such as 0.5")
    return numbers[0] if abs(numbers[0]) < LARGEST else numbers[0] * float("inf")


def _floats(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace("−", "-").split()]
    except ValueError:
        return []
