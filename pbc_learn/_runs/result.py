"""The result of `train`."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pbc_symbolic import Verdict

from .._certify.certificate import Certificate
from .._controller.module import Controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {"terminal_cost": "terminal", "running_cost": "running", "total_cost": "total"}


@dataclass(frozen=True, repr=False)
class TrainingResult:
    """A trained controller with its figures.

    Attributes
    ----------
    controller : Controller
    classic : Controller
        The tuned textbook controller, which is the baseline.
    history : tuple of float
        The total cost of each training batch, by the training solver.
    metrics : mapping
        The figures that ``pbc train --json`` prints; docs/training.md lists them.
    certificate : Certificate
    settings : mapping
    """

    controller: Controller
    classic: Controller
    history: tuple[float, ...]
    metrics: Mapping[str, Any]
    certificate: Certificate
    settings: Mapping[str, Any]
    identity: str = field(default="", compare=False)  # a digest of what was asked for

    @property
    def terminal_cost(self) -> float:
        """The mean on fresh starts, by an accurate solve, as are the other two costs."""
        return self.metrics["terminal_cost"]

    @property
    def running_cost(self) -> float:
        """The mean integral of the running cost, without its weight."""
        return self.metrics["running_cost"]

    @property
    def total_cost(self) -> float:
        """The objective."""
        return self.metrics["total_cost"]

    def plot(self) -> Figure:
        """Draw the trajectories, the energy, the input and the learning curve."""
        from .._report.overview import overview

        return overview(self)

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a run folder with its report, whole or not at all. ``force`` replaces a run."""
        from .folder import save

        save(self, folder, force=force)

    def to_json(self) -> dict[str, Any]:
        """Return the figures and the certificate as plain data."""
        proved = self.certificate.to_json()
        return {
            **self.metrics,
            **{key: proved[key] for key in ("stable", "converges", "level", "box", "coverage")},
        }

    def __repr__(self) -> str:
        metrics = self.metrics
        rows = {metrics["controller"]: metrics, "classic": metrics["classic"]}
        lines = [
            f"{self.controller.system.name}: costs on {metrics['starts']:,} fresh starts",
            f"{'':<10}" + "".join(f"{title:>13}" for title in (*_COLUMNS.values(), "settled")),
        ]
        for name, row in rows.items():
            settled = f"{int(1000 * row['settled']) / 10:g}%"  # never rounded up to 100
            lines.append(
                f"{name:<10}" + "".join(f"{row[key]:>13.6g}" for key in _COLUMNS) + f"{settled:>13}"
            )
        lines += [
            "",
            f"passive    {Verdict(**metrics['passive'])}",
            f"H_d floor  {Verdict(**metrics['bounded_below'])}",
        ]
        lines += [f"tuned      {name} = {value:.6g}" for name, value in metrics["tuned"].items()]
        return "\n".join(
            [*lines, str(self.certificate), *(f"note: {note}" for note in metrics["notes"])]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
