"""The result of `sweep`."""

from __future__ import annotations

import html
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbc_symbolic._interface import printable

if TYPE_CHECKING:
    from .._figures import Picture

_COSTS = {"terminal_cost": "terminal", "running_cost": "running", "total_cost": "total"}


@dataclass(frozen=True, repr=False)
class Sweep:
    """The runs of a sweep.

    Attributes
    ----------
    name : str
        The system's.
    folder : Path
    rows : tuple of mapping
        One for each run, in the order of the grid; docs/sweeps.md lists the keys.
        ``load(sweep.folder / row["run"])`` opens a row's controller.
    """

    name: str
    folder: Path
    rows: tuple[Mapping[str, Any], ...]

    def plot(self) -> Picture:
        """Draw the Pareto front of terminal against running cost, and the total cost."""
        from .pareto import pareto

        return pareto(self.name, self.rows)

    def to_json(self) -> dict[str, Any]:
        """Return the rows as plain data."""
        return {"folder": str(self.folder), "rows": [dict(row) for row in self.rows]}

    @printable
    def __repr__(self) -> str:
        swept = list(self.rows[0]["parameters"])
        asked = ["asked"] * (len({row["route_asked"] for row in self.rows}) > 1)
        figures = [*_COSTS.values(), "lqr", "settled", "converges", "route"]
        table = [["controller", *swept, "weight", "seed", *asked, *figures]]
        for row in self.rows:
            numbers = [*row["parameters"].values(), row["weight"]]
            cells = [row["controller"], *("" if v is None else f"{v:g}" for v in numbers)]
            cells += [str(row["seed"]), *[row["route_asked"]] * len(asked)]
            if row["status"] == "done":
                settled = f"{int(1000 * row['settled']) / 10:g}%"  # never rounded up to 100
                costs = (row[key] for key in (*_COSTS, "lqr_total_cost"))
                cells += ["" if cost is None else f"{cost:.6g}" for cost in costs]
                cells += [settled, row["converges"], row["route"]]
            else:
                cells += [row["status"], *[""] * (len(figures) - 1)]
            table.append(cells)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for first, *rest in table
        ]
        done = sum(row["status"] == "done" for row in self.rows)
        runs = defaultdict(list)
        for row in self.rows:
            runs[row["message"]].append(row["run"])
        notes = [
            first + f" and {len(others)} more" * bool(others) + f": {message}"
            for message, (first, *others) in runs.items()
            if message
        ]
        return "\n".join([f"{self.name}: {done} of {len(self.rows)} runs done", *lines, *notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
