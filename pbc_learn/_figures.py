"""Figures in one style, made without pyplot."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

BLUE, GREY, AMBER, GREEN, RED, INK = (
    "#1f63c6",
    "#8b939f",
    "#d98a12",
    "#1b8a5a",
    "#cf3b3b",
    "#1d2430",
)

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,  # a name with dollar signs is text
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b4bac4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.formatter.limits": (-3, 4),
    "xtick.color": "#b4bac4",
    "ytick.color": "#b4bac4",
    "xtick.labelcolor": "#535c6a",
    "ytick.labelcolor": "#535c6a",
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "legend.handlelength": 1.5,
    "svg.fonttype": "none",  # a browser has fonts for every script
    "svg.hashsalt": "pbc",
}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Picture(Figure):
    """A figure that pyplot does not know until `show` is called. It displays in Jupyter."""

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as ``pyplot.show`` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **unused: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", dpi=110)

    def encoded(self, format: str, **options: Any) -> bytes:
        """Return the contents of an image file."""
        file = io.BytesIO()
        with house_style():
            self.savefig(file, format=format, **options)
        return file.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """Set aside the user's own matplotlib settings, which may ask for TeX or a dark page."""
    kept = ("backend", "interactive")
    defaults = {key: v for key, v in matplotlib.rcParamsDefault.items() if key not in kept}
    changes = {k: v for k, v in (defaults | _STYLE).items() if matplotlib.rcParams[k] != v}
    with matplotlib.rc_context(changes), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def printable(text: object) -> str:
    """Return text without the characters that XML and fonts cannot hold."""
    return _UNPRINTABLE.sub(" ", str(text))


def label(text: object, room: int = 32) -> str:
    """Return a user's name, short enough for an axis."""
    text = printable(text)
    return text if len(text) <= room else f"{text[: room // 2]}…{text[1 - room // 2 :]}"


def name_axes(axes: Axes, x: object, y: object) -> None:
    """Label both axes, and thin out their ticks."""
    axes.set_xlabel(label(x))
    axes.set_ylabel(label(y))
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])


def curves(axes: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw each column of y against that of x, as one artist."""
    points = np.stack(np.broadcast_arrays(x, y), axis=-1).swapaxes(0, 1)
    axes.add_collection(LineCollection(list(points), **style), autolim=False)


def span(*values: Any, margin: float = 0.06) -> tuple[float, float]:
    """Return limits for an axis that holds all the finite values."""
    numbers = np.concatenate([np.ravel(v) for v in values]).astype(float)
    numbers = numbers[np.abs(numbers) < 1e300]
    low, high = (numbers.min(), numbers.max()) if len(numbers) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    room = margin * (high - low) if high - low > 1e-10 * size else 0.1 * size or 1.0
    return float(low - room), float(high + room)


def log_ticks(axes: Axes, ends: tuple[float, float]) -> None:
    """Label a logarithmic axis without mathtext, however narrow its range is."""
    ratio = ends[1] / ends[0]
    decades = LogLocator(subs=(1, 2, 5) if ratio < 40 else (1, 3) if ratio < 300 else (1,))
    axes.yaxis.set_major_locator(decades if ratio > 6 else MaxNLocator(4))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
