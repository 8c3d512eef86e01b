"""Completes a target or a design's equilibrium that names only some quantities."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from ..._errors import ModelError
from ..._expressions.context import Context, Range, is_list
from ..._expressions.names import listed
from ..system import System, context_of
from .closed_form import exact_states
from .nearest import nearest_root
from .search import Search, Surroundings

_log = logging.getLogger("pbc")
_SET_POINTS = 33  # at which a range is tried, from its low end to its high end and in between
_MONOTONE_SAMPLES = 1025

#: So that binding a task again costs nothing, and warns of nothing.
_known: WeakKeyDictionary[System, dict[Any, dict[str, Range]]] = WeakKeyDictionary()


def resting(system: System | None) -> dict[sp.Symbol, int]:
    """Return the entries that a state may leave out: a robot's momenta, which are then 0."""
    return dict.fromkeys(system.states[len(system.joints) :], 0) if system and system.joints else {}


def read_entries(
    context: Context, place: str, value: Any, system: System | None
) -> dict[sp.Symbol, Any]:
    """Read the entries of an equilibrium: a list in state order, or a mapping of quantities."""
    if is_list(value):
        return context.per_state(place, value)
    entries = context.per_quantity(place, value)
    whole = {**resting(system), **entries}
    return {x: whole[x] for x in context.states} if whole.keys() == set(context.states) else entries


def complete(
    system: System, place: str, given: Mapping[sp.Symbol, Range], around: Surroundings
) -> dict[str, Range]:
    """Return a range for every state, or raise ModelError. All the states are taken as they are."""
    if tuple(given) == system.states:
        return {x.name: ends for x, ends in given.items()}
    key = tuple(tuple(part.items()) for part in (given, *vars(around).values()))
    known = _known.setdefault(system, {})
    if key not in known:
        with np.errstate(all="ignore"):
            known[key] = _solved(system, place, given, around)
    return dict(known[key])


def nearest_equilibrium(
    system: System, point: Sequence[float] | np.ndarray, starts: Mapping[str, Range]
) -> str:
    """Return a sentence that gives the equilibrium nearest to a state, or nothing."""
    with np.errstate(all="ignore"):
        search = Search(system, system.states, np.array(point), Surroundings(starts))
        return _in_words(search, nearest_root(search))


def _in_words(search: Search, nearest: np.ndarray | None) -> str:
    if nearest is None:
        return ""
    at_rest = ", at rest" if search.system.mechanism else ""
    return f"The nearest equilibrium is {search.describe(nearest)}{at_rest}. "


def _solved(
    system: System, place: str, given: Mapping[sp.Symbol, Range], around: Surroundings
) -> dict[str, Range]:
    formulas = [system.definitions.get(s, s) for s in given]
    middle = [(low + high) / 2 for low, high in given.values()]
    search = Search(system, formulas, np.array(middle, dtype=float), around)
    words = listed(f"{s} = {float(value):.6g}" for s, value in zip(given, middle, strict=True))
    root, other = _chosen(search, words)
    states = exact_states(search.equations, root, middle)
    result = {x: (states.get(x, sp.S.Zero),) * 2 for x in system.states}
    if any(low != high for low, high in given.values()):
        result |= _set_points(search, root, given)
    if other is not None:
        _log.warning(
            "%s: several equilibria have %s. Taking the nearest to %s, %s; the next is %s. "
            "To choose one, give a further state or narrow the domain.",
            place,
            words,
            "the starts" if around.starts else "the middle of the domain",
            search.describe(root),
            search.describe(other),
        )
    return {x.name: ends for x, ends in result.items()}


def _chosen(search: Search, words: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the nearest equilibrium within the domain and the limits, and the next if any."""
    roots, near = search.roots(search.guesses()), None
    if not len(roots) and (near := nearest_root(search)) is not None:
        roots = search.roots(near[None])  # the walk may arrive where no guess led
    if not len(roots):
        nearest = _in_words(search, near)
        fix = "Move the target there, or leave out what should be solved for"
        if not nearest:
            fix = "None was found elsewhere either; check the plant's equations and its domain"
        raise ModelError(f"no equilibrium has {words or 'been found'}. {nearest}{fix}")
    allowed = [z for z in roots if search.obstacle(z, search.values) is None]
    in_domain = [z for z in roots if search.outside_domain(z) is None]
    best = [*allowed, *in_domain, *roots][0]
    free, dimension = search.free_states(best)
    if free:
        fix = "give it" if len(free) == 1 else f"give {min(dimension, len(free))} of them"
        raise ModelError(
            f"it fixes too little, since {listed(free)} can still vary among the equilibria; {fix}"
        )
    if not allowed:
        problem = search.obstacle(best, search.values)
        raise ModelError(f"the equilibrium is {search.describe(best)}, but {problem}")
    return best, next((z for z in allowed if not search.is_same_pose(z, best)), None)


def _set_points(
    search: Search, root: np.ndarray, given: Mapping[sp.Symbol, Range]
) -> dict[sp.Symbol, Range]:
    """Return the range of each state that is given one, itself or through a definition."""
    equations, system = search.equations, search.system
    ranged = {s: _only_state(search, s) for s, (low, high) in given.items() if low != high}
    lows, highs = ([ends[side] for ends in given.values()] for side in (0, 1))
    low, high = np.array([lows, highs], dtype=float)
    line = np.outer(np.linspace(0, 1, _SET_POINTS), np.ones(len(given)))
    shares = np.vstack([line, np.random.default_rng(0).random(line.shape)])
    z = np.tile(root, (len(shares), 1))
    for part in (0.25, 0.5, 0.75, 1):  # in stages, to stay on the same branch
        values = low + (0.5 + part * (shares - 0.5)) * (high - low)
        z, solved = equations.roots(z, values)

    def words(index: int) -> str:
        return listed(f"{s} = {v:.6g}" for s, v in zip(given, values[index], strict=True))

    if not solved.all():
        raise ModelError(f"no equilibrium has {words(int(solved.argmin()))}; narrow the range")
    if moving := [x for x in search.moved(root, z) if x not in ranged.values()]:
        raise ModelError(
            f"{listed(moving)} would have to move with the set point of {listed(ranged)}, and a "
            "range works only where the other states stay; give one value, and train for each"
        )
    for index, point in enumerate(z):
        if problem := search.obstacle(point, values[index]):
            raise ModelError(f"the range reaches {words(index)}, but {problem}")
    ends = z[0], z[_SET_POINTS - 1]
    for s, x in ranged.items():
        path = np.linspace(*ends, _MONOTONE_SAMPLES)
        steps = np.diff(equations.evaluate([system.definitions.get(s, s)], path)[:, 0])
        if not (steps > 0).all():
            raise ModelError(f"{s} is not monotone in {x} on this range; give the range of {x}")
    first, last = (exact_states(equations, *end) for end in zip(ends, (lows, highs), strict=True))
    return {x: tuple(sorted((first[x], last[x]), key=float)) for x in ranged.values()}


def _only_state(search: Search, quantity: sp.Symbol) -> sp.Symbol:
    formula = context_of(search.system).convert(quantity)
    states = [x for x in search.states if formula.has(x)]
    if not states:
        raise ModelError(f"{quantity} has only one value at rest, so it takes no range")
    if len(states) > 1:
        raise ModelError(
            f"a range needs a state or a definition of one state, but {quantity} depends on "
            f"{listed(states)}; give it one value, or give the range of a state"
        )
    return states[0]
