"""The result of `certify`."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbc_symbolic import ModelError, Verdict
from pbc_symbolic._interface import printable

from .._closed_loop.origin import Fingerprint
from .._rounding import above, below, inside, outside

MOST_COUNTEREXAMPLES = 64
OUT_OF_BUDGET = "the time ran out; raise --budget of `pbc certify`"
NOT_ATTEMPTED = Verdict("undecided", "it was not attempted; run `pbc certify`")
#: The loop that each verdict is about.
_COVERS = {
    **dict.fromkeys(("stable", "converges", "arrives", "robust"), "continuous"),
    "sampled": "sampled",
}


def _no_states() -> np.ndarray:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Tube:
    """What a report draws of the proof of `arrives`.

    Attributes
    ----------
    times : ndarray, shape (k,)
    low, high : ndarray, shape (k, states)
        At each time, a box around the motions of the proved cells that are still on their way.
        k is 0 if no cell had to be carried.
    proved_low, proved_high : ndarray, shape (cells, states)
        Boxes of starts that are proved for every set point, in the coordinates that the task's
        ``initial`` names.
    """

    times: np.ndarray
    low: np.ndarray
    high: np.ndarray
    proved_low: np.ndarray
    proved_high: np.ndarray


@dataclass(frozen=True)
class Certificate:
    """What is proved about the region {x in box: H_d(x) < level}.

    Attributes
    ----------
    stable : Verdict
        The region is in the domain, no motion leaves it, and the target is the only stationary
        point of H_d in it, with a positive definite Hessian. Under a regional law, H_d falls
        at every other point.
    converges : Verdict
        Also, every motion that starts in the region tends to the target.
    level : float or None
        In the units of ``controller.energy``; None if no region is proved.
    box : mapping of str to (float, float), or None
    coverage : float or None
        The share of the task's starts in the region, by sampling; None without a task.
    target : mapping of str to (float, float)
        The range of targets for which it holds; the ends are equal for a single one.
    counterexamples, counterexample_targets : ndarray, shape (count, states)
        States that keep the region from covering the starts, and the target for each. None
        are given if the time ran out.
    arrives : Verdict
        Every start of the task tends to the target, and keeps the state limits at all times.
        The witness of a refutation is the start.
    arrival_time : float or None
        By this time every start is in the region; None unless `arrives` is proved.
    arrived_share : float or None
        A proved lower bound on the share of the starts that arrive, by volume in the coordinates
        that the task's ``initial`` names, and in the set points.
    remaining : mapping of str to (float, float), or None
        A box around the starts that are not proved to arrive, in those coordinates.
    robust : Verdict or None
        For every value of the uncertain parameters, the loop has a stable equilibrium that
        continues the target, and every start tends to it and keeps the state limits. Each
        integrated quantity is at its target there. None if no parameter is uncertain. The witness
        of a refutation is the start and the parameters.
    resting_error : mapping of str to float, or None
        A bound on that equilibrium's distance from the target, for each state and each integrated
        quantity; None unless `robust` is proved.
    sampled : Verdict or None
        The linearisation of the sampled, delayed loop is stable, at the nominal parameters and at
        the corners of the uncertain ones, with the law as it is after the horizon. None without a
        rate or a delay. Every other verdict is about the continuous loop.
    gain_margin : (float, float) or None
        Each of those linearisations stays stable if all inputs are multiplied by a factor between
        these. The margins are computed, and not proved.
    delay_margin : float or None
        Or if up to this time is added to the delay.
    """

    stable: Verdict
    converges: Verdict
    level: float | None = None
    box: Mapping[str, tuple[float, float]] | None = None
    coverage: float | None = None
    target: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    counterexamples: np.ndarray = field(default_factory=_no_states, compare=False, repr=False)
    counterexample_targets: np.ndarray = field(
        default_factory=_no_states, compare=False, repr=False
    )
    arrives: Verdict = NOT_ATTEMPTED
    arrival_time: float | None = None
    arrived_share: float | None = None
    remaining: Mapping[str, tuple[float, float]] | None = None
    robust: Verdict | None = None
    resting_error: Mapping[str, float] | None = None
    sampled: Verdict | None = None
    gain_margin: tuple[float, float] | None = None
    delay_margin: float | None = None

    _tube: Tube | None = field(default=None, compare=False, repr=False)
    #: An estimate of the integration steps that would prove `arrives`, if the time ran out.
    _steps: float | None = field(default=None, compare=False, repr=False)
    _floor: float = field(default=0.0, compare=False, repr=False)  # H_d at the target
    _about: Fingerprint | None = field(default=None, compare=False, repr=False)  # a trained loop

    def __post_init__(self) -> None:
        for name in ("counterexamples", "counterexample_targets"):
            states = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(
                self, name, states if len(states) else np.empty((0, len(self.target)))
            )

    @property
    def verdicts(self) -> dict[str, Verdict]:
        """The verdicts that the task asks for, by name."""
        found = {name: getattr(self, name) for name in _COVERS}
        return {name: verdict for name, verdict in found.items() if verdict is not None}

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("stable", str(self.stable)), ("converges", str(self.converges))]
        if any(low != high for low, high in self.target.values()):
            rows.append(("targets", _ranges(self.target)))
        elif self.target:
            rows.append(("target", _ranges(self.target)))
        if self.box is not None and self.level is not None:
            region = f"H_d < {below(self.level, self._floor)} in the box"
            rows += [("region", region), ("box", _ranges(self.box))]
        if self.coverage is not None:
            rows.append(("coverage", f"{_percent(self.coverage)} of the task's starts"))
        rows.append(("arrives", str(self.arrives)))
        if self.arrival_time is not None:
            when = f"by t = {above(self.arrival_time)}" if self.arrival_time else "from t = 0"
            rows.append(("arrival", f"every start is in the region {when}"))
        elif self.arrived_share is not None:
            rows.append(("arrived", f"at least {_percent(self.arrived_share)} of the starts"))
        if self.remaining is not None:
            ends = ((name, *outside(*pair)) for name, pair in self.remaining.items())
            rows.append(("remaining", ", ".join("{} in [{}, {}]".format(*e) for e in ends)))
        return rows + self._real_loop_rows()

    def _real_loop_rows(self) -> list[tuple[str, str]]:
        rows = [] if self.robust is None else [("robust", str(self.robust))]
        if self.resting_error is not None:
            sizes = (f"{name}: {above(size)}" for name, size in self.resting_error.items())
            rows.append(("resting", f"error at most {', '.join(sizes)}"))
        if self.sampled is None:
            return [*rows, ("covers", "the continuous loop, without sampling or delay")]
        rows.append(("sampled", str(self.sampled)))
        if self.gain_margin is not None and self.delay_margin is not None:
            gains = "{:.3g} to {:.3g}".format(*self.gain_margin)
            rows.append(("margins", f"gain times {gains}, or {self.delay_margin:.3g} more delay"))
        return rows

    @printable
    def __str__(self) -> str:
        return "\n".join(f"{name:<10} {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">'
        rows = (
            f"<tr><th>{name}</th>{cell}{html.escape(text)}</td></tr>" for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"

    def to_json(self) -> dict[str, Any]:
        """Return the certificate as plain data."""
        return {
            "stable": self.stable.to_json(),
            "converges": self.converges.to_json(),
            "level": self.level,
            "box": self.box and {name: list(ends) for name, ends in self.box.items()},
            "coverage": self.coverage,
            "target": {name: list(ends) for name, ends in self.target.items()},
            "counterexamples": self.counterexamples.tolist(),
            "counterexample_targets": self.counterexample_targets.tolist(),
            "arrives": self.arrives.to_json(),
            "arrival_time": self.arrival_time,
            "arrived_share": self.arrived_share,
            "remaining": self.remaining and {k: list(ends) for k, ends in self.remaining.items()},
            "robust": None if self.robust is None else self.robust.to_json(),
            "resting_error": self.resting_error and dict(self.resting_error),
            "sampled": None if self.sampled is None else self.sampled.to_json(),
            "gain_margin": self.gain_margin and list(self.gain_margin),
            "delay_margin": self.delay_margin,
            "covers": {name: _COVERS[name] for name in self.verdicts},
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Certificate:
        """Read what `to_json` returned. Nothing is proved again."""
        try:
            return cls(
                Verdict(**data["stable"]),
                Verdict(**data["converges"]),
                data["level"],
                data["box"] and _pairs(data["box"]),
                data["coverage"],
                _pairs(data["target"]),
                data["counterexamples"],
                data["counterexample_targets"],
                Verdict(**data["arrives"]) if "arrives" in data else NOT_ATTEMPTED,
                data.get("arrival_time"),
                data.get("arrived_share"),
                _pairs(data["remaining"]) if data.get("remaining") else None,
                Verdict(**data["robust"]) if data.get("robust") else None,
                {k: float(v) for k, v in (data.get("resting_error") or {}).items()} or None,
                Verdict(**data["sampled"]) if data.get("sampled") else None,
                _pair(*data["gain_margin"]) if data.get("gain_margin") else None,
                None if data.get("delay_margin") is None else float(data["delay_margin"]),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ModelError(f"this is not a certificate: {error!r}") from None


def without_region(stable: Verdict, has_starts: bool) -> Certificate:
    """Return the certificate of a loop that is not proved stable."""
    converges = Verdict("undecided", "no region is proved stable")
    return Certificate(stable, converges, coverage=0.0 if has_starts else None)


def _percent(share: float) -> str:
    return f"{int(1000 * share) / 10:g}%"  # never rounded up to 100


def _pairs(ranges: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    return {name: _pair(*ends) for name, ends in ranges.items()}


def _pair(low: Any, high: Any) -> tuple[float, float]:
    return float(low), float(high)


def _ranges(ranges: Mapping[str, tuple[float, float]]) -> str:
    return ", ".join(
        f"{name} = {low:.6g}" if low == high else "{} in [{}, {}]".format(name, *inside(low, high))
        for name, (low, high) in ranges.items()
    )
