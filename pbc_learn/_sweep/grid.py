"""The points of a sweep."""

from __future__ import annotations

import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import brief, find, suggestion, unquoted

from .._controller.settings import read_settings

MOST_RUNS = 10_000
CONTROLLERS = ("neural", "classic")


@dataclass(frozen=True)
class Point:
    """One run. A weight or a route of None is the task's own."""

    parameters: tuple[tuple[str, float], ...]
    controller: str
    weight: float | None
    seed: int
    route: str | None = None

    @property
    def name(self) -> str:
        """The name of its folder, which stays the same when the grid grows."""
        values = [*([] if self.weight is None else [("weight", self.weight)]), *self.parameters]
        words = (f"{key}={repr(value).removesuffix('.0')}" for key, value in values)
        route = [] if self.route is None else [f"route={self.route}"]
        name = "_".join([self.controller, *route, *words, f"seed={self.seed}"])
        safe = re.sub(r"[^A-Za-z0-9_=.+-]", "_", name)[:100]
        # A parameter may have any name, even "weight".
        if safe != name or "weight" in dict(self.parameters):
            digest = hashlib.sha256(ascii((self.parameters, name)).encode()).hexdigest()
            return f"{safe}_{digest[:8]}"
        return name


def read_grid(
    system: System, weights: Any, seeds: Any, parameters: Any, controllers: Any, routes: Any = None
) -> list[Point]:
    """Return every combination, or raise ModelError with every problem."""
    problems: list[str] = []

    def axis(place: str, given: Any, read: Callable[[Any], Any]) -> list[Any]:
        single = isinstance(given, str) or not isinstance(given, Iterable)
        entries = [given] if single else list(itertools.islice(given, MOST_RUNS + 1))
        if not entries:
            problems.append(f"{place}: give at least one value")
        values = []
        for entry in entries:
            try:
                values.append(read(entry.item() if hasattr(entry, "item") else entry))
            except ValueError as error:
                problems.append(f"{place}: {error}")
        return list(dict.fromkeys(values))

    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters: expected {{name: values}}, not {brief(parameters)}")
    known = {symbol.name: symbol.name for symbol in system.parameters}
    swept = {}
    for key, given in (parameters or {}).items():
        name = find(unquoted(str(key)), known)
        if name is None:
            problems.append(f"parameters: {brief(key)} is not one; {suggestion(str(key), known)}")
        else:
            swept[name] = axis(f"parameters.{name}", given, lambda v: _number(system, v))
    names = sorted(swept)
    axes: list[list[Any]] = [
        *(swept[name] for name in names),
        [None] if routes is None else axis("routes", routes, _route),
        axis("controllers", controllers, _controller),
        [None] if weights is None else axis("weights", weights, lambda v: _weight(system, v)),
        axis("seeds", seeds, _seed),
    ]
    if math.prod(map(len, axes)) > MOST_RUNS:
        problems.append(f"the grid has more than {MOST_RUNS:,} runs; split it into several sweeps")
    if problems:
        raise ModelError(*problems[:20])
    return [
        Point(tuple(zip(names, values, strict=True)), controller, weight, seed, route)
        for *values, route, controller, weight, seed in itertools.product(*axes)
    ]


def _number(system: System, value: Any) -> float:
    exact = system.expression(value).xreplace(system.values)
    if not (exact.is_number and exact.is_real and math.isfinite(exact)):
        raise ValueError(f"expected a finite number, not {brief(value)}")
    return float(exact)


def _weight(system: System, value: Any) -> float:
    if (weight := _number(system, value)) < 0:
        raise ValueError(f"a weight must not be negative, but is {weight:g}")
    return weight


def _seed(value: Any) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not 0 <= value < 2**63:
        raise ValueError(f"expected a whole number from 0 to 2**63 - 1, not {brief(value)}")
    return int(value)


def _route(value: Any) -> str:
    try:
        return read_settings({"route": value}).route
    except ModelError as error:
        raise ValueError(str(error).removeprefix("training.route: ")) from None


def _controller(value: Any) -> str:
    if value not in CONTROLLERS:
        raise ValueError(f'expected "neural" or "classic", not {brief(value)}')
    return str(value)
