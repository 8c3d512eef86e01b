"""An axis of a regional law's H_d, with the level of its region."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..._figures import GREEN, log_ticks, span

#: The axis ends at this share of the level, or of the largest H_d if that is less.
_LOWEST = 1e-3


def level_axis(axes: Axes, level: float, *energies: np.ndarray) -> None:
    """Shade what is below the level. The axis is logarithmic, as a start may be far above it."""
    largest = span(0, *energies, margin=0)[1]
    ends = (_LOWEST * min(level, largest), 2 * max(level, largest))
    axes.set(yscale="log", ylim=ends)
    log_ticks(axes, ends)
    axes.axhspan(ends[0], level, color=GREEN, alpha=0.1, linewidth=0)
    axes.axhline(level, color=GREEN, linewidth=1.5)
