"""C statements, of which those over like vectors may share one loop.

A statement has a round: the first in which all that it reads is known. In each round the plain
statements come first, and then one loop for each width. Entry i of a vector is known in the round
of the loop that writes it, and the whole vector in the next.
"""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

#: A vector of up to so many entries gains nothing from sharing a loop.
THIN = 5


class _Statement(NamedTuple):
    round: int
    width: int  # 0 unless it may share a loop
    text: str


class Statements:
    """With the pragma that ``unroll``s a loop they are fused, and without it kept in order."""

    def __init__(self, unroll: str) -> None:
        self._unroll = unroll
        self._statements: list[_Statement] = []

    def __len__(self) -> int:
        return len(self._statements)

    def add(self, text: str, round: int = 0, width: int = 0) -> int:
        """Add a statement, for each i below any width. Return the round that knows all it wrote."""
        shared = bool(self._unroll) and width > THIN
        if width and not shared:
            text = self._loop(width, text)
        self._statements.append(_Statement(round, width * shared, text))
        return round + shared

    def __str__(self) -> str:
        ordered = (
            sorted(self._statements, key=lambda s: s[:2]) if self._unroll else self._statements
        )
        lines = []
        for (_, width), group in groupby(ordered, key=lambda s: s[:2]):
            texts = [statement.text for statement in group]
            lines += [self._loop(width, "{"), *texts, "}"] if width else texts
        return "".join(f"    {line}\n" for line in lines)

    def _loop(self, width: int, body: str) -> str:
        return f"{self._unroll}for (int i = 0; i < {width}; i++) {body}"
