"""The exact equilibrium that a target with rounded decimals stands for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice

from .._errors import ModelError
from .._model.equilibrium.completion import complete
from .._model.equilibrium.search import Surroundings
from .._model.system import System
from .._model.task import Task
from .span import rounding, significant_digits

_TRIES = 6  # for each number of states that are solved for


def unrounded(system: System, task: Task) -> Task:
    """Return a bound task with some rounded states of its target solved for, or else as it is.

    Those with the most digits go first, since a round number is likelier to be meant. None moves
    by more than its rounding.
    """
    given = {x: task.target[x.name] for x in system.states}
    rounded = [x for x, (low, high) in given.items() if low == high and rounding(low)]
    rounded.sort(key=lambda x: -significant_digits(given[x][0]))
    for count in range(1, len(rounded) + 1):
        for free in islice(combinations(rounded, count), _TRIES):
            kept = {x: ends for x, ends in given.items() if x not in free}
            with suppress(ModelError):
                target = complete(system, "task.target", kept, Surroundings(task.target))
                moves = ((target[x.name][0] - given[x][0], given[x][0]) for x in free)
                if all(abs(float(move)) <= rounding(value) for move, value in moves):
                    return replace(task, target=target)
    return task
