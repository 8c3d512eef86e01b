"""SVG whose attributes change from frame to frame. As it is written, it shows the first."""

from __future__ import annotations

import json
from typing import NamedTuple

import numpy as np

from ..markup import number, text

#: What `player.js` sets in place of an attribute, to change an element's text.
_TEXT = "text"


class Moving(NamedTuple):
    """An attribute with a ``{}`` for each column of ``values``, which has a row for each frame."""

    template: str
    values: np.ndarray


def at(point: np.ndarray) -> Moving:
    """Return the transform that moves a shape to points of shape (frames, 2)."""
    return Moving("translate({} {})", point)


def segment(start: np.ndarray, end: np.ndarray) -> Moving:
    """Return the path of a straight line between two moving points."""
    return Moving("M{} {}L{} {}", np.hstack([start, end]))


def polyline(points: np.ndarray) -> str:
    """Return the path through points of shape (count, 2)."""
    return "M" + " ".join(f"{x:g} {y:g}" for x, y in np.round(points, 1) + 0.0)


def still(tag: str, kind: str, body: str = "", **attributes: object) -> str:
    """Return an element of a CSS class."""
    pairs = ({"class": kind} if kind else {}) | attributes
    written = "".join(
        f' {key.replace("_", "-")}="{text(f"{value:.4g}" if isinstance(value, float) else value)}"'
        for key, value in pairs.items()
    )
    return f"<{tag}{written}>{body}</{tag}>"


def picture(title: str, width: float, height: float, body: str) -> str:
    """Return a drawing that scales with the page."""
    return still("svg", "", body, viewBox=f"0 0 {width:g} {height:g}", role="img", aria_label=title)


class Frames:
    """Makes moving elements, and collects their numbers as tracks with a value for each frame."""

    def __init__(self) -> None:
        self._tracks: dict[str, int] = {}

    def element(self, tag: str, kind: str, body: str = "", **attributes: object) -> str:
        """Return an element, any of whose attributes may be `Moving`."""
        moves = {}
        for key, value in attributes.items():
            if isinstance(value, Moving):
                # A tenth of a pixel cannot be seen.
                columns = np.round(value.values, 1).reshape(len(value.values), -1).T + 0.0
                entries = [self._track(c) if np.ptp(c) else f"{c[0]:g}" for c in columns]
                attributes[key] = value.template.format(*(f"{c[0]:g}" for c in columns))
                if np.ptp(columns, axis=1).any():
                    moves[key] = value.template.format(*entries)
        if moves:
            attributes["data_moves"] = json.dumps(moves)
        return still(tag, kind, body, **attributes)

    def reading(self, values: np.ndarray, least: float | None = None, **attributes: object) -> str:
        """Return a number that follows the frames, to three digits of its largest value.

        With ``least``, each value down to that size keeps three digits of its own.
        """
        sizes = np.maximum(np.abs(values), least or np.abs(values).max() or 1.0)
        units = 10 ** (np.floor(np.log10(sizes)) - 2)
        rounded = np.round(values / units) * units + 0.0
        moves = json.dumps({_TEXT: self._track(rounded)})
        return still("text", "reading", number(rounded[0], 3), data_moves=moves, **attributes)

    def tracks(self) -> str:
        """Return every track, as JSON of numbers alone."""
        return f"[{','.join(self._tracks)}]"

    def _track(self, values: np.ndarray) -> str:
        written = f"[{','.join(f'{value:g}' for value in values)}]"
        return f"${self._tracks.setdefault(written, len(self._tracks))}"
