"""Climb the ladder of forms until a design is verified and settles well."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import sympy as sp
from numpy.linalg import LinAlgError

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import tidy
from .._analysis.forces import upsets_friction
from .._analysis.structure import passivity
from .._analysis.verification import Verification, verify
from .._budget import Budget, TooLarge
from .._errors import DesignError, ModelError
from .._family.family import derive_family, task_space
from .._family.tuning import tuning_problem
from .._model.design import Design, bind_design
from .._model.model import Model, dumps
from .._model.reader import loads
from .draft import PDE, Draft, Miss
from .forms.algebraic import from_energy, shifted_energy
from .forms.constant import constant_structure, given_structure, plant_structure
from .forms.flat import backstepping
from .forms.mechanical import constant_inertia, varying_inertia
from .forms.quadratic import quadratic_energy
from .problem import Problem
from .shaping import Candidate, shape
from .tuning.gains import Choice, choose_gains

Rung = Callable[[Problem], Iterator[Callable[[], Draft]]]

_LATE = Miss("it ran out of time")
# What an unlucky form can run into, such as a function that cannot be compiled. The next may do.
_FAILURES = (DesignError, ArithmeticError, NotImplementedError, LinAlgError, sp.PolynomialError)
_PATIENCE = 20.0  # seconds spent looking for a better design once there is one


@dataclass(frozen=True)
class Trial:
    """A candidate with its gains chosen, not yet verified."""

    form: str
    candidate: Candidate
    choice: Choice


@dataclass(frozen=True)
class Answer:
    """A verified design. ``objection`` is why the model's task cannot be trained with it."""

    trial: Trial
    model: Model
    verification: Verification
    objection: str | None


@dataclass
class Climb:
    """One search, with a record of what was tried."""

    problem: Problem
    given: Design
    budget: Budget
    tried: list[tuple[str, str]] = field(default_factory=list)
    pde: PDE | None = None
    late: bool = False

    def run(self) -> Answer | None:
        """Return the first good design, or else the best that can be verified."""
        spare: list[Trial] = []
        answers: list[Answer] = []
        patience = Budget(None)
        for form, rung in self._rungs():
            if not patience.left:
                break
            for trial in self._trials(form, rung, patience):
                if not trial.choice.good:
                    spare.append(trial)
                elif answer := self._verified(trial):
                    if not answer.objection:
                        self._pass_over(spare)
                        return answer
                    answers.append(answer)
                if (spare or answers) and patience.left > _PATIENCE:
                    patience = Budget(min(_PATIENCE, self.budget.left / 3))
        spare.sort(key=lambda trial: (trial.choice.decay == 0, trial.choice.score))
        while spare and all(answer.objection for answer in answers):
            if answer := self._verified(spare.pop(0)):
                answers.append(answer)
        self._pass_over(spare)
        return min(answers, key=lambda answer: bool(answer.objection), default=None)

    def _rungs(self) -> list[tuple[str, Rung]]:
        system, F_d, H_d = self.problem.system, self.given.F_d, self.given.H_d
        if F_d is not None:
            return [
                (
                    "the given F_d",
                    lambda p: iter([partial(given_structure, p, F_d, own=self.given.shapeable)]),
                )
            ]
        own: list[tuple[str, Rung]] = [("F itself", plant_structure)]
        shifted: list[tuple[str, Rung]] = [("the shifted energy as H_d", shifted_energy)]
        constant: list[tuple[str, Rung]] = [
            ("constant interconnection and damping", constant_structure)
        ]
        rungs = own + constant + shifted
        if system.f is not None:
            rungs = constant
        elif system.mechanism:
            inertia: list[tuple[str, Rung]] = [
                ("a constant desired inertia M_d", constant_inertia),
                ("a desired inertia M_d(q)", varying_inertia),
            ]
            rungs = own + inertia + constant + shifted
        elif self.problem.space.varies(system.F.row_join(system.g)):
            # Here the characteristics of F itself tend to spiral, and to give a local design.
            rungs = shifted + own + constant
        if H_d is not None:
            rungs.insert(0, ("the given H_d", lambda p: iter([partial(from_energy, p, H_d)])))
        return [*rungs, ("backstepping", backstepping), ("a quadratic H_d", quadratic_energy)]

    def _trials(self, form: str, rung: Rung, patience: Budget) -> Iterator[Trial]:
        """Yield a rung's candidates, each step within a share of the time that is left."""
        share = 0.4 if self.given.F_d is None else 0.8
        makers: list[Iterator[Callable[[], Draft]]] = []
        count = 0

        def step() -> Trial | Miss | None:
            nonlocal count
            try:
                makers[:] = makers or [rung(self.problem)]
                maker = next(makers[0], None)
            except Miss as miss:
                return None if count else miss
            except _FAILURES as error:
                return _failure(error)
            count += 1
            return maker and self._trial(form, maker)

        while result := self.budget.run(step, _LATE, share=share, at_most=patience.left):
            if isinstance(result, Trial):
                yield result
                continue
            self.tried.append((form, result.reason))
            self.pde = result.pde or self.pde
            if result is _LATE or not count:
                self.late |= result is _LATE
                return

    def _trial(self, form: str, maker: Callable[[], Draft]) -> Trial | Miss:
        problem = self.problem
        try:
            draft = maker()
            symmetric = tidy(problem.space, (draft.F_d + draft.F_d.T) / 2)
            if not symmetric.has(*draft.gains):
                verdict = passivity(Space.of(problem.system), symmetric)
                if not verdict:
                    return Miss(f"that F_d is dissipative is {verdict}")
            candidate = shape(problem, draft)
            return Trial(form, candidate, choose_gains(problem, candidate))
        except Miss as miss:
            return miss
        except _FAILURES as error:
            return _failure(error)

    def _verified(self, trial: Trial) -> Answer | None:
        result = self.budget.run(lambda: self._verify(trial), _LATE)
        if isinstance(result, Miss):
            self.late |= result is _LATE
            self.tried.append((trial.form, result.reason))
            return None
        if result.objection:
            self.tried.append((trial.form, "it gives a design, but not for the task"))
        return result

    def _verify(self, trial: Trial) -> Answer | Miss:
        problem, candidate = self.problem, trial.candidate
        system = problem.system.with_parameters(trial.choice.values)
        # The user's own numbers stay wherever they were exact.
        equilibrium = [
            given if system.values.get(exact, exact) == given else exact
            for given, exact in zip(self.given.equilibrium, problem.point, strict=True)
        ]
        try:
            z = [f for f in candidate.draft.z if not upsets_friction(system, candidate.H_d, f)]
            draft = Design(candidate.H_d, equilibrium, candidate.F_d, (), z)
            design = bind_design(system, draft)
            loads(dumps(Model(system, design)))
        except ModelError as error:
            return Miss(f"its design cannot be written in a model file: {error.problems[0]}")
        checked = verify(
            system,
            H_d=design.H_d,
            equilibrium=equilibrium,
            F_d=design.F_d,
            timeout=self.budget.left / 2,
        )
        for claim in ("matches", "dissipative", "minimum"):
            if not getattr(checked, claim):
                return Miss(
                    f"the verifier rejects its design: {claim} is {getattr(checked, claim)}"
                )
        wanted = [*self.given.tune, *(gain.name for gain in candidate.gains)]
        design = replace(design, tune=self._tunable(Model(system, design), wanted))
        task, objection = problem.task and replace(problem.task, design=design), None
        if task:
            try:
                self.budget.run(lambda: derive_family(system, task), share=0.8)
            except DesignError as error:
                objection = str(error)
        return Answer(trial, Model(system, design, task), checked, objection)

    def _tunable(self, model: Model, wanted: list[str]) -> tuple[str, ...]:
        system, design, task = model.system, model.design, self.problem.task
        assert design is not None
        space = task_space(system, task) if task else Space.of(system)

        def accepted(*names: str) -> bool:
            tuned = replace(design, tune=names)
            problem = partial(tuning_problem, system, space, tuned, task, blame=False)
            return not self.budget.run(problem, "late", share=0.25, at_most=8)

        if accepted(*wanted):
            return tuple(wanted)
        names: list[str] = []
        for name in reversed(wanted):  # the damping is the likeliest to pass
            if accepted(name, *names):
                names.insert(0, name)
        return tuple(names)

    def _pass_over(self, trials: list[Trial]) -> None:
        for trial in trials:
            self.tried.append((trial.form, "it gives a design that settles less well"))


def _failure(error: Exception) -> Miss:
    if isinstance(error, TooLarge):
        return Miss("its expressions grew too large")
    return Miss(str(error) if isinstance(error, DesignError) else f"its algebra failed: {error!r}")
