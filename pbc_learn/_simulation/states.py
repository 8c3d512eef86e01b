"""Reads the states that a user types."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import context_of, is_list, listed, state_of

from .._closed_loop.closed_loop import ClosedLoop

_BY_NAME = "name each state once, as in q=pi/2,p=0, or name none"


def split_state(place: str, text: str, advice: str = _BY_NAME) -> list[str] | dict[str, str]:
    """Split ``1,0`` into its values, or ``q=pi/2,p=0`` into names and values."""
    entries, depth, quoted = [[""]], 0, False
    for character in text.strip().removeprefix("[").removesuffix("]"):
        quoted ^= character == "`"
        depth += 0 if quoted else (character == "(") - (character == ")")
        if character == "," and not depth and not quoted:
            entries.append([""])
        elif character == "=" and not depth and not quoted and len(entries[-1]) == 1:
            entries[-1].append("")
        else:
            entries[-1][-1] += character
    if all(len(entry) == 1 for entry in entries):
        return [entry[0] for entry in entries]
    named = {entry[0].strip(): entry[1] for entry in entries if len(entry) == 2}
    if len(named) < len(entries):
        raise ModelError(f"{place}: {advice}")
    return named


def read_start(system: System, start: Any, place: str = "start") -> np.ndarray:
    """Return a state, also from velocities or definitions. A robot is at rest unless told."""
    given = _plain(place, start)
    if is_list(given) and system.joints and len(given) == len(system.joints):
        given = dict(zip(system.states, given, strict=False))
    return np.array(state_of(system, place, given))


def read_target(loop: ClosedLoop, target: Any, place: str = "target") -> np.ndarray:
    """Return the whole target, from all of its entries or from its set points alone."""
    states, (low, high) = loop.system.states, loop.targets.T
    ranged = [x for x, varies in zip(states, loop.ranged, strict=True) if varies]
    if target is None:
        if ranged:
            middle = zip(ranged, ((low + high) / 2)[loop.ranged], strict=True)
            example = ",".join(f"{x}={value:g}" for x, value in middle)
            raise ModelError(
                f"{place}: this controller serves a range of set points; give one for "
                f"{listed(ranged)}, such as {example}"
            )
        return low
    given = _plain(place, target)
    if is_list(given) and len(given) == len(ranged):
        given = dict(zip(ranged, given, strict=True))
    fixed = {x: float(value) for x, value in zip(states, low, strict=True) if x not in ranged}
    values = _numbers(loop.system, place, given, fixed)
    other = ~loop.ranged & ~np.isclose(values, low, rtol=1e-5, atol=0)
    if other.any():
        raise ModelError(
            *(
                f"{place}.{states[i]}: the controller is made for {low[i]:.6g} only"
                for i in np.flatnonzero(other)
            )
        )
    return np.where(loop.ranged, values, low)


def _plain(place: str, value: Any) -> Any:
    if isinstance(value, str):
        return split_state(place, value)
    if hasattr(value, "tolist") and hasattr(value, "squeeze"):  # an array, or a batch of one
        value = value.squeeze().tolist()
    return value if is_list(value) or isinstance(value, Mapping) else [value]


def _numbers(system: System, place: str, given: Any, defaults: Mapping[Any, Any]) -> np.ndarray:
    context = context_of(system)
    entries = context.per_state(place, given, defaults).items()
    values = [context.number(f"{place}.{x.name}", entry) for x, entry in entries]
    context.finish()
    return np.array(values, dtype=float)
