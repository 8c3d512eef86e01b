"""What a user should know of a design beyond its three proofs."""

from __future__ import annotations

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._analysis.forces import friction, has_force
from .._expressions.printer import to_text
from .ladder import Answer
from .numeric import value_at
from .problem import Problem
from .tuning.scoring import singular_factors


def remarks(problem: Problem, answer: Answer) -> tuple[str, ...]:
    """Return sentences on where the design is singular, how it settles, and whether it trains."""
    choice, notes = answer.trial.choice, []
    factors = singular_factors(problem, answer.trial.candidate)
    states = np.vstack([problem.centre, problem.starts, problem.samples])
    values = value_at(Space.of(answer.model.system), sp.Matrix(factors), states)
    limits: dict[bytes, sp.Expr] = {}  # one for each set of samples that it cuts off
    for factor, signs in zip(factors, np.sign(values.reshape(len(states), -1)).T, strict=True):
        if (beyond := signs * signs[0] < 0).any():
            limits.setdefault(beyond.tobytes(), factor * int(signs[0]))
    if limits:
        conditions = " and ".join(f"{to_text(limit)} > 0" for limit in limits.values())
        notes.append(f"The design is singular in the domain: it holds only while {conditions}.")
    if not problem.linear.stabilisable:
        notes.append(
            "The equilibrium is stable, but the linearised plant has a mode that neither decays "
            "nor answers to the input, so the loop may come to rest elsewhere."
        )
    elif not choice.decay:
        notes.append("The linearised loop has an undamped mode; training adds damping to F_d.")
    else:
        count = len(problem.starts)
        settled, escaped = round(choice.settled * count), round(choice.escaped * count)
        fates = [f"{settled} settled"] + [f"{escaped} escaped"] * bool(escaped)
        if others := count - settled - escaped:
            fates.append(f"{others} had not arrived when it ended")
        where = "of the task's starts" if problem.task else "starts around the equilibrium"
        notes.append(
            f"The slowest mode decays at the rate {choice.decay:.3g}. In a rough simulation from "
            f"{count} {where}, {' and '.join(fates)}. `pbc certify` proves a region."
        )
    if not problem.absorb and has_force(problem.system) and friction(problem.system).values():
        notes.append("The gains were chosen, and the loop was simulated, without the friction.")
    if answer.objection:
        notes.append(f"The task cannot be trained with this design: {answer.objection}")
    return tuple(notes)
