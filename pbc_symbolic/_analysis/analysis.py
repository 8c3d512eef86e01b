"""The derivation for a plant."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import sympy as sp

from .._algebra.branches import is_switched
from .._algebra.domain.calculus import restrictions
from .._algebra.domain.space import Space
from .._algebra.linear import solve_linear
from .._algebra.normal_form.tidy import tidy
from .._algebra.signs.sign import has_no_zero
from .._budget import Budget
from .._errors import ModelError
from .._model.design import Design, bind_design
from .._model.system import System
from .._present.blocks import Section
from .._present.result import Presentable
from .._verdict import OUT_OF_TIME, Verdict
from .advice import explain
from .equations import fresh, homogeneous, ida_equations, unknown_gradient
from .equilibria import assignable_equilibria
from .forces import has_source, unforced_directions
from .matching import matching_matrix, shapes
from .power import passivity_with, power_balance, with_cancellation
from .presentation.data import to_data
from .presentation.sections import analysis_sections
from .rank_drops import rank_drops
from .ranks import UnknownRank, rank_branches
from .records import AnalysisRecord, InputBranch
from .shapeable.integrals import Integrals
from .stabilisability import stabilisable_along, stabilisable_at
from .structure import annihilator, input_for, passivity, product

TIMEOUT = 60.0  # seconds
_NO_ENERGY = Verdict("undecided", "a plant given by f has no energy")


class Analysis(AnalysisRecord, Presentable):
    """What `analyze` derived. A part that the time did not allow is None or empty.

    Attributes
    ----------
    passive : Verdict
        Whether F + Fᵀ ⪯ 0 on the domain, and a mechanism's force supplies no more power than its
        damping takes out. A source counts as a further port.
    source : Source or None
        The ``power`` of a source or a force, the verdicts ``dissipates`` and ``cancellable``, the
        ``cancelling_input``, the ``friction`` in it, and the coordinates that may be ``sticking``.
    stabilisable : Verdict or None
        Whether the linearisation is stabilisable at ``linearised_at``, the equilibrium that you
        gave. Without one it is None, or for a plant given by f it covers every equilibrium.
    annihilator : ImmutableMatrix
        g⊥, with g⊥ g = 0. It has no rows if g has full rank in every direction.
    input_branches : tuple of InputBranch
        The rank and the annihilator on each branch of g, if they differ between branches.
    matching_matrix, matching_equations
        A = [g⊥Fᵀ; gᵀ], and the equations A ∇H_a = 0 on the energy that energy balancing adds.
    ida_equations : tuple of Eq
        g⊥F_d∇H_d = g⊥(F∇H + source), in the unknowns F_d and H_d.
    shapeable, shapeable_count
        The functions z such that H_a = Φ(z) for any Φ, and how many there are. The count is
        None unless it is proved to be the same on the whole domain.
    complete : Verdict
        Proved if ``shapeable`` holds them all. If not, ``remaining_equations`` define the rest.
    given : tuple of (Expr, Verdict)
        Each z that you proposed, and whether it solves the matching equations.
    law : ImmutableMatrix
        The input that adds Φ(z), before a source is cancelled and damping is injected.
    equilibria : Equilibria
        The assignable equilibria, with the input that holds them.
    casimirs, casimir_count
        The functions C with Fᵀ∇C = 0 and sourceᵀ∇C = 0, which the plant conserves without an
        input, whatever H is.
    rank_drops : tuple of RankDrop
        Where g, g⊥ or A has less than its usual rank.
    advice, notes : tuple of str
        What limits energy balancing and what to try; and what the results rest on.
    unfinished : tuple of str
        The parts that were given up.
    timed_out : bool
        Whether a longer timeout could finish more. A side result has a small limit of its own.
    """

    def sections(self) -> list[Section]:
        """Return the result as titled sections of prose and formulas."""
        return analysis_sections(self)

    def to_json(self) -> dict[str, Any]:
        """Return plain data. Expressions are strings in the syntax of model files."""
        return to_data(self)


def analyze(
    system: System,
    *,
    shapeable: Sequence[Any] | None = None,
    equilibrium: Any = None,
    timeout: float | None = TIMEOUT,
) -> Analysis:
    """Derive passivity, g⊥, the matching equations, the shapeable functions and the control law.

    A plant given by f has no energy. For it this derives g⊥, the equations of IDA-PBC, the
    assignable equilibria, and whether the linearisation is stabilisable.

    Parameters
    ----------
    system : System
    shapeable : sequence of expressions, optional
        Your own functions z. They are verified, and used where no linear function serves.
    equilibrium : sequence or mapping, optional
        A state at which to decide whether the linearisation is stabilisable.
    timeout : float or None
        Seconds. What is not done by then is undecided, and what is done is kept.
    """
    budget = budget_of(timeout)
    own = () if shapeable is None else shapeable
    proposed = bind_design(system, Design(equilibrium=equilibrium, shapeable=own))
    return _Derivation(system, proposed, budget).run()


def budget_of(timeout: float | None) -> Budget:
    """Return the budget for a user's timeout."""
    if timeout is not None and not (isinstance(timeout, Real) and timeout > 0):
        raise ModelError(f"timeout: expected a positive number of seconds, not {timeout!r}")
    return Budget(None if timeout is None else float(timeout))


class _Derivation:
    """Each step stores what it finds at once, so that an interruption loses only that step."""

    def __init__(self, system: System, proposed: Design, budget: Budget) -> None:
        self.system, self.space, self.budget = system, Space.of(system), budget
        self.found: dict[str, Any] = {
            "notes": (),
            "rank_drops": (),
            "unfinished": (),
            "timed_out": False,
        }
        self.given = dict.fromkeys(proposed.shapeable, OUT_OF_TIME)
        self.point = tuple(proposed.equilibrium)
        self.integrals: Integrals | None = None

    def run(self) -> Analysis:
        if self.system.f is None:
            self.with_energy()
        else:
            self.without_energy()
        if self.point or self.system.f is not None:
            self.found |= {"stabilisable": OUT_OF_TIME, "linearised_at": self.point or None}
            self.step("the linearisation", self.linearisation, 0.8, 15)
        self.step("the sets where ranks drop", self.ranks, 1, 4)
        return Analysis(self.system, given=tuple(self.given.items()), **self.found)

    def without_energy(self) -> None:
        if self.step("the annihilator", self.annihilator, 0.6):
            self.step("the IDA-PBC equations", self.ida, 0.3, 3)
        self.step("the assignable equilibria", self.equilibria, 0.5, 6)
        self.found |= {"passive": _NO_ENERGY, "complete": _NO_ENERGY}
        self.given = dict.fromkeys(self.given, _NO_ENERGY)

    def with_energy(self) -> None:
        found = self.found
        if has_source(self.system):
            self.step("the power of the source", self.power, 0.3, 10)
        self.step("passivity", self.passivity, 0.4)
        if self.step("the matching equations", self.matching, 0.6):
            if "source" in found:
                self.step("the cancelling of the source", self.cancellation, 0.3, 10)
            self.step("your shapeable functions", self.check_given, 0.4)
            self.step("the shapeable functions", self.shapeable, 0.8)
            self.step("the IDA-PBC equations", self.ida, 0.3, 3)
        if self.integrals is not None:
            found["shapeable"] = tuple(self.integrals.found)
            if (unsettled := self.integrals.unsettled()) is not None:
                found["complete"] = unsettled
            else:
                self.step("the number of shapeable functions", self.count, 0.6)
            self.step("the control law", self.law, 0.4, 10)
            self.step("the poles of z", self.regularity, 0.2, 2)
            self.step("the advice", self.advice, 0.4, 3)
        self.step("the assignable equilibria", self.equilibria, 0.5, 6)
        self.step("the Casimirs", self.casimirs, 0.6, 5)

    def step(
        self, name: str, work: Callable[[], None], share: float, at_most: float = math.inf
    ) -> bool:
        pressed = share * self.budget.left < at_most
        try:
            done = self.budget.run(work, False, share=share, at_most=at_most) is None
        except UnknownRank as error:
            claim = "stabilisable" if work == self.linearisation else "complete"
            self.found[claim] = Verdict("undecided", str(error))
            return False
        except ZeroDivisionError:
            done = False
            self.note(f"A divisor is identically zero in {name}.")
        self.found["unfinished"] += () if done else (name,)
        self.found["timed_out"] |= pressed and not done
        return done

    def note(self, text: str) -> None:
        self.found["notes"] += (text,)

    def passivity(self) -> None:
        verdict = passivity(self.space, self.system.F)
        if has_source(self.system):
            dissipates = self.found["source"].dissipates if "source" in self.found else OUT_OF_TIME
            verdict = passivity_with(self.space, self.system, verdict, dissipates)
        self.found["passive"] = verdict

    def power(self) -> None:
        self.found["source"] = power_balance(self.space, self.system)

    def cancellation(self) -> None:
        self.found["source"] = with_cancellation(self.space, self.system, self.found["source"])

    def linearisation(self) -> None:
        space, system = self.space, self.system
        if self.point:
            self.found["stabilisable"] = stabilisable_at(space, system, self.point)
        elif "equilibria" in self.found:
            self.found["stabilisable"] = stabilisable_along(space, system, self.found["equilibria"])

    def matching(self) -> None:
        self.annihilator()
        A = matching_matrix(self.system.F, self.system.g, self.found["annihilator"])
        self.found["matching_matrix"] = A = tidy(self.space, A)
        self.found["matching_equations"] = homogeneous(A, "H_a", self.space.states)

    def annihilator(self) -> None:
        g, space = self.system.g, self.space
        self.found["annihilator"] = annihilator(space, g)
        parts = [part for part in rank_branches(space, g) if not part.branch.thin]
        if len({part.annihilator for part in parts}) > 1:
            self.found["input_branches"] = tuple(
                InputBranch(part.branch.conditions, part.rank, part.annihilator) for part in parts
            )
        if len(parts) == 1 and parts[0].rank < g.cols:
            self.note(f"g has rank {parts[0].rank}, so of its {g.cols} inputs some are redundant.")
        elif (most := max(part.rank for part in parts)) < g.cols:
            self.note(f"g has {g.cols} inputs, but no rank above {most} on any of its branches.")

    def ida(self) -> None:
        self.found["ida_equations"] = ida_equations(
            self.space, self.system, self.found["annihilator"]
        )

    def check_given(self) -> None:
        for z in self.given:
            self.given[z] = shapes(self.space, self.system, z, None).verdict

    def shapeable(self) -> None:
        written = self.system.F.row_join(self.system.g)
        self.integrals = integrals = Integrals(self.space, self.found["matching_matrix"], written)
        integrals.run(
            0.6 * min(self.budget.left, 1e4), [z for z, verdict in self.given.items() if verdict]
        )
        distributions = integrals.distributions.values()
        if special := [e for d in distributions for e in d.elimination.coincidences]:
            equations = ", ".join(dict.fromkeys(f"{tidy(self.space, e)} = 0" for e in special[:3]))
            self.note(f"The shapeable functions rest on the given values, for which {equations}.")
        if len(integrals.found) < max(d.most for d in distributions):
            rows = integrals.rows
            if len(distributions) == 1:
                rows = integrals.search.distribution.matrix()
            self.found["remaining_equations"] = homogeneous(rows, "z", self.space.states)

    def count(self) -> None:
        assert self.integrals is not None
        self.found["shapeable_count"] = count = self.integrals.count()
        self.found["complete"] = self.integrals.completeness(count)

    def regularity(self) -> None:
        for index, z in enumerate(self.found["shapeable"]):
            divisors = restrictions(z)[1]
            poles = [
                f"{e} = 0"
                for e in dict.fromkeys(divisors)
                if not has_no_zero(self.space, e, cells=0)
            ]
            if poles:
                self.note(f"z{index + 1} is not defined where {' or '.join(poles)}.")

    def law(self) -> None:
        space, z = self.space, self.found["shapeable"]
        gradients = sp.Matrix(len(z), len(space.states), [e for f in z for e in space.gradient(f)])
        g, forces = self.system.g, -product(self.system.F.T, gradients.T)
        unique = not is_switched(space, g) and g.rows - self.found["annihilator"].rows == g.cols
        gains = solve_linear(space, g, forces) if unique and z else sp.zeros(g.cols, 0)
        if gains is None or gains.cols < len(z):
            gains = input_for(space, g, forces)
        names = [fresh(space, f"z{i + 1}") for i in range(len(z))]
        self.found["law"] = product(gains, unknown_gradient("Phi", names))

    def advice(self) -> None:
        assert self.integrals is not None
        if self.found.get("shapeable_count") is not None and "input_branches" not in self.found:
            self.found["advice"] = tuple(
                explain(self.system, self.found["annihilator"], self.integrals)
            )

    def equilibria(self) -> None:
        self.found["equilibria"] = assignable_equilibria(self.space, self.system)

    def casimirs(self) -> None:
        integrals = Integrals(self.space, unforced_directions(self.system).T)
        integrals.run(seconds=3)
        self.found["casimirs"] = tuple(integrals.found)
        self.found["casimir_count"] = integrals.count()

    def ranks(self) -> None:
        matrices = {
            "g": self.system.g,
            "g_perp": None if "input_branches" in self.found else self.found.get("annihilator"),
            "A": self.found.get("matching_matrix"),
        }
        for name, M in matrices.items():
            drops = [] if M is None else rank_drops(self.space, name, M)
            if drops is None:
                self.note(f"{name} may lose rank, on a set that is too long to write out.")
            self.found["rank_drops"] += tuple(drops or ())
