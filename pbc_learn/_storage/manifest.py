"""The names in a run folder, and its manifest. docs/runs.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from pbc_symbolic import ModelError

from .._closed_loop.origin import digest
from .checkpoint import CHECKPOINT

FORMAT = 3
MANIFEST, MODEL, LAWS, WEIGHTS, REPORT = (
    "run.json",
    "model.toml",
    "laws.json",
    "weights.safetensors",
    "report.html",
)
ROLES = ("controller", "classic")

#: The type of each entry, or the entries of a table. JSON has null for a number that is not finite.
_NUMBER = int | float | None
_VERDICT = {"verdict": str, "method": str}
_FIGURES = {
    **dict.fromkeys(("terminal_cost", "running_cost", "total_cost"), _NUMBER),
    **{"starts": int, "diverged": int, "divergences": list, "settled": int | float},
}
ENTRIES: dict[str, Any] = {
    "format": int,
    "identity": str,
    "python_costs": list,
    "settings": dict,
    "metrics": {
        **_FIGURES,
        **dict.fromkeys(("controller", "engine", "device"), str),
        **dict.fromkeys(("seed", "steps", "diverged_in_training"), int),
        **{"tuned": dict, "notes": list, "passive": _VERDICT, "bounded_below": _VERDICT},
        "classic": {**_FIGURES, "stiffness": list, "damping": list},
    },
    "certificate": {
        **{"stable": _VERDICT, "converges": _VERDICT, "level": _NUMBER, "coverage": _NUMBER},
        **{"box": dict | None, "target": dict},
        **dict.fromkeys(("counterexamples", "counterexample_targets"), list),
    },
    "history": list,
}
_SINCE_FORMAT_2 = {"digests": dict.fromkeys((MODEL, LAWS, WEIGHTS), str), "premises": str}
#: Entries of a certificate that an older run lacks.
_ARRIVAL = {
    **{"arrives": _VERDICT, "remaining": dict | None},
    **dict.fromkeys(("arrival_time", "arrived_share"), _NUMBER),
}
#: What the metrics of a run mean if they leave these keys out.
_ROUTE_DEFAULTS = {"route": "closed-form", "route_reason": "as trained", "lqr": None}
_LQR = {**_FIGURES, "gain": list, "tuned": bool}
_REGIONAL = {
    **dict.fromkeys(("law", "H_d", "F_d", "inside", "outside"), str),
    **dict.fromkeys(("P", "L", "holding_input"), list),
}


@contextmanager
def reporting_damage(folder: Path, name: str) -> Iterator[None]:
    """Turn what goes wrong while a file of a run is read into a ModelError that names it."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, RecursionError, SafetensorError) as error:
        problem = f"it lacks the key {error}" if isinstance(error, KeyError) else str(error)
        raise ModelError(
            f"{folder / name} is damaged: {problem}; restore it from a copy, or train again "
            "with --force"
        ) from None


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the complete manifest of a finished run, in a format that this release reads."""
    if not (folder / MANIFEST).is_file():
        if (folder / CHECKPOINT).exists():
            raise ModelError(
                f"{folder} holds an unfinished run; finish it with `pbc train --resume`"
            )
        raise ModelError(
            f"{folder} is not a run folder; make one with `pbc train MODEL --out FOLDER`"
        )
    with reporting_damage(folder, MANIFEST):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        _check(manifest, {"format": int})
        if manifest["format"] <= FORMAT:
            _check(manifest, ENTRIES | (_SINCE_FORMAT_2 if manifest["format"] > 1 else {}))
            if "arrives" in manifest["certificate"]:
                _check(manifest, {"certificate": _ARRIVAL})
            return {**manifest, "metrics": _with_route(manifest["metrics"])}
    raise ModelError(
        f"{folder} has run format {manifest['format']}, and this release reads up to "
        f"{FORMAT}; upgrade pbc-toolkit"
    )


def _with_route(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metrics with their route and their LQR, checked."""
    metrics = {**_ROUTE_DEFAULTS, **given}
    if metrics["route"] not in ("closed-form", "regional"):
        raise ValueError("the key 'metrics.route' is neither 'closed-form' nor 'regional'")
    entries: dict[str, Any] = {"route_reason": str}
    if metrics["lqr"] is not None:
        entries["lqr"] = _LQR
    if metrics["route"] == "regional":
        entries["regional"] = _REGIONAL
    elif "regional" in metrics:
        raise ValueError("it has the key 'metrics.regional', but 'metrics.route' is not 'regional'")
    _check(metrics, entries, "metrics.")
    return metrics


def _check(table: Any, entries: Mapping[str, Any], place: str = "") -> None:
    if not isinstance(table, dict):
        raise ValueError(f"{repr(place[:-1]) if place else 'it'} is not a table")
    for key, expected in entries.items():
        if key not in table:
            raise KeyError(place + key)
        if isinstance(expected, dict):
            _check(table[key], expected, f"{place}{key}.")
        elif not isinstance(table[key], expected):
            raise ValueError(f"the key {place + key!r} has a value of the wrong type")


def file_digest(path: Path) -> str:
    """Return the digest of a run's file. Version control may change the line ends of a text."""
    contents = path.read_bytes()
    return digest(contents if path.name == WEIGHTS else contents.replace(b"\r\n", b"\n"))


def edited_files(folder: Path, manifest: Mapping[str, Any]) -> list[str]:
    """Return the files that differ from those of the manifest's verdicts. Format 1 cannot tell."""
    present = {path.name: path for path in folder.iterdir() if path.is_file()}
    return [
        name
        for name, recorded in manifest.get("digests", {}).items()
        if name not in present or file_digest(present[name]) != recorded
    ]
