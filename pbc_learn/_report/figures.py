"""Panels as pictures in the page."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._figures import Picture
from .markup import text

MOST = 8  # panels of one kind
#: Two decimals of a point are enough, and nearly halve the file.
_VERTEX = re.compile(rb"\nL (-?\d+\.\d\d)\d* (-?\d+\.\d\d)\d* ")


def cut_short(things: Sequence[object], most: int, name: str) -> str:
    """Return a sentence if some things are not drawn."""
    return f" The first {most} of {len(things)} {name} are drawn." * (len(things) > most)


def key(colours: Mapping[str, str]) -> str:
    """Return a legend for several panels."""
    entries = (
        f'<span><i style="background: {colour}"></i>{text(name)}</span>'
        for name, colour in colours.items()
    )
    return f'<p class="key">{"".join(entries)}</p>'


def grid(panels: Sequence[str]) -> str:
    """Return panels side by side."""
    kind = "panels many" if len(panels) == 3 or len(panels) > 6 else "panels"
    return f'<div class="{kind}">{"".join(panels)}</div>'


def panel(title: str, draw: Callable[..., None], *arguments: Any) -> str:
    """Return what a function draws into the axes that it gets first."""
    figure = Picture(figsize=(4.6, 3.4))
    # Fixed margins, because an automatic layout draws everything twice.
    draw(figure.add_axes((0.16, 0.14, 0.795, 0.79)), *arguments)
    return captioned(title, figure)


def captioned(title: str, figure: Picture) -> str:
    """Return a figure under its title."""
    svg = figure.encoded("svg", metadata={"Date": None, "Creator": None})
    svg = _VERTEX.sub(rb"L\1 \2", svg)
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    image = f'<img alt="{text(title)}" width="460" height="340" src="{source}">'
    return f"<figure><figcaption>{text(title)}</figcaption>{image}</figure>"
