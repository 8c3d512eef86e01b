"""The result of `train`."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbc_symbolic import Verdict
from pbc_symbolic._interface import printable

from .._certify.certificate import Certificate
from .._certify.certify import certify_briefly
from .._certify.premises import faulty_scales
from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.origin import Fingerprint, ProvedLevel, fingerprint
from .._controller.controller import Controller
from .._default_device import default_device
from .._storage.destination import drafting
from .regional import STATEMENTS, regional_claims
from .writing import write_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {"terminal_cost": "terminal", "running_cost": "running", "total_cost": "total"}
#: Shares of the starts. The second is there only if the task has state limits.
_SHARES = {"settled": "settled", "within_limits": "in limits"}


_OUTDATED = Verdict(
    "undecided", "the controller or its model has changed since the proof; certify it again"
)
_CHANGED = "the controller or its model was changed after training; the costs are from before"


@dataclass(frozen=True, repr=False)
class TrainingResult:
    """A trained controller with its figures.

    Attributes
    ----------
    controller : Controller
    classic : Controller
        The baseline with constant gains: the textbook controller of a closed-form design, or on
        the regional route a clipped state feedback.
    history : tuple of float
        The total cost of each training batch, by the training solver.
    metrics : mapping
        The figures that ``pbc train --json`` prints; docs/training.md lists them. Their verdicts
        are about the controller as it is now.
    certificate : Certificate
        It is undecided once you change the controller's weights or model. `save` proves it anew.
    settings : mapping
    """

    controller: Controller
    classic: Controller
    history: tuple[float, ...]
    metrics: Mapping[str, Any]
    certificate: Certificate
    settings: Mapping[str, Any]
    identity: str = field(default="", compare=False)  # a digest of what was asked for
    _assessed: Fingerprint | None = field(default=None, compare=False)  # what ``metrics`` is about

    @property
    def terminal_cost(self) -> float:
        """The mean on fresh starts, by an accurate solve, as are the other two costs."""
        return self._recorded["terminal_cost"]

    @property
    def running_cost(self) -> float:
        """The mean integral of the running cost, without its weight."""
        return self._recorded["running_cost"]

    @property
    def total_cost(self) -> float:
        """The objective."""
        return self._recorded["total_cost"]

    @default_device()
    def plot(self) -> Figure:
        """Draw the trajectories, the energy, the input and the learning curve."""
        from .._report.overview import overview

        return overview(self._current())

    @default_device()
    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a run folder with its report, whole or not at all. ``force`` replaces a run."""
        with drafting(Path(folder), force=force) as draft:
            current = self._current()
            if current.certificate.stable is _OUTDATED:
                seconds = self.settings.get("certify_seconds")
                proof = certify_briefly(self._closed_loop(), seconds)
                current = replace(current, certificate=proof)._restated()
            write_run(current, current.identity, draft)

    def __getattribute__(self, name: str) -> Any:
        if name == "metrics":
            return self._current()._recorded
        value = super().__getattribute__(name)
        if name == "certificate" and value._about != _fingerprint(self.controller):
            return Certificate(_OUTDATED, _OUTDATED, arrives=_OUTDATED)
        return value

    @property
    def _recorded(self) -> Mapping[str, Any]:
        """The metrics as they were given, whatever has become of the controller."""
        return vars(self)["metrics"]

    def _closed_loop(self) -> ClosedLoop:
        loop, certificate = self.controller._closed_loop(), vars(self)["certificate"]
        level = ProvedLevel.of(certificate.to_json(), certificate._about)
        return replace(loop, origin=loop.origin and replace(loop.origin, level=level))

    def _current(self) -> TrainingResult:
        """Return the result without the claims that a change to its controller has outdated."""
        now = _fingerprint(self.controller)
        if self._assessed == now:
            return self
        # A closed-form law has both for any weights, but its floor may rest on tuned parameters.
        recorded = self._recorded
        outdated = ["passive", "bounded_below"]
        if (
            self._assessed
            and self._assessed.model == now.model
            and not faulty_scales(self.controller.arrays())
        ):
            outdated = ["bounded_below"] * bool(recorded["tuned"])
        notes = [*(note for note in recorded["notes"] if note != _CHANGED), _CHANGED]
        metrics = {**recorded, **dict.fromkeys(outdated, _OUTDATED.to_json()), "notes": notes}
        return replace(self, metrics=metrics, identity="", _assessed=now)._restated()

    def _restated(self) -> TrainingResult:
        """Return the result with the claims of a regional controller as they stand now."""
        if "regional" not in self._recorded:
            return self
        claims = regional_claims(self._closed_loop(), self.certificate)
        return replace(self, metrics={**self._recorded, **claims})

    def to_json(self) -> dict[str, Any]:
        """Return the figures and the certificate as plain data."""
        proved = self.certificate.to_json()
        shown = ["stable", "converges", "arrives", "level", "box", "coverage"]
        shown += ["robust", "resting_error", "sampled", "gain_margin", "delay_margin"]
        return {**self.metrics, **{key: proved[key] for key in shown}}

    @printable
    def __repr__(self) -> str:
        metrics = self.metrics
        rows = {metrics["controller"]: metrics, "classic": metrics["classic"]}
        rows |= {"lqr": metrics["lqr"]} if metrics["lqr"] else {}
        shares = {key: title for key, title in _SHARES.items() if key in metrics}
        lines = [
            f"{self.controller.system.name}: costs on {metrics['starts']:,} fresh starts",
            f"{'':<10}" + "".join(f"{title:>13}" for title in (_COLUMNS | shares).values()),
        ]
        for name, row in rows.items():
            cells = [f"{row[key]:.6g}" for key in _COLUMNS]
            cells += [f"{int(1000 * row[key]) / 10:g}%" for key in shares]  # never rounded up
            lines.append(f"{name:<10}" + "".join(f"{cell:>13}" for cell in cells))
        reasons = metrics["route_reason"].replace("; ", ";\n" + " " * 11)
        lines += ["", f"route      {metrics['route']}, {reasons}"]
        lines += [
            f"{key:<10} {metrics['regional'][key]}" for key in STATEMENTS if "regional" in metrics
        ]
        lines += [
            f"passive    {Verdict(**metrics['passive'])}",
            f"H_d floor  {Verdict(**metrics['bounded_below'])}",
        ]
        lines += [f"tuned      {name} = {value:.6g}" for name, value in metrics["tuned"].items()]
        return "\n".join(
            [*lines, str(self.certificate), *(f"note: {note}" for note in metrics["notes"])]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _fingerprint(controller: Controller) -> Fingerprint:
    return fingerprint(controller.system, controller.task, controller.law, controller.arrays())
