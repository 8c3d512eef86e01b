"""The answer to a yes-or-no question about a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ._console import printable


@dataclass(frozen=True)
class Verdict:
    """A claim that is proved, refuted or undecided. It is true only when proved.

    Attributes
    ----------
    verdict : {"proved", "refuted", "undecided"}
    method : str
        How it was settled, or why it was not.
    witness : mapping of str to float, optional
        A state at which a refuted claim fails.
    residual : float, optional
        By how much it fails there.
    """

    verdict: Literal["proved", "refuted", "undecided"]
    method: str
    witness: Mapping[str, float] | None = None
    residual: float | None = None

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    @printable
    def __str__(self) -> str:
        text = f"{self.verdict} ({self.method})"
        if self.witness:
            text += " at " + ", ".join(f"{k} = {v:.10g}" for k, v in self.witness.items())
        if self.residual is not None:
            text += f", residual {self.residual:.3g}"
        return text

    def to_json(self) -> dict[str, Any]:
        """Return the verdict as plain data."""
        data: dict[str, Any] = {"verdict": self.verdict, "method": self.method}
        if self.witness is not None:
            data["witness"] = dict(self.witness)
        if self.residual is not None:
            data["residual"] = self.residual
        return data


OUT_OF_TIME = Verdict("undecided", "the time ran out, or an expression grew too large")


def exit_status(verdicts: Iterable[Verdict]) -> int:
    """Return 1 if anything is refuted, else 3 if anything is undecided, else 0."""
    kinds = {verdict.verdict for verdict in verdicts}
    return 1 if "refuted" in kinds else 3 if "undecided" in kinds else 0
