"""`solve`, and its result."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._algebra.domain.calculus import JUMPS
from .._algebra.domain.space import Space
from .._analysis.forces import kept_friction
from .._analysis.structure import passivity
from .._analysis.verification import verify
from .._budget import Budget
from .._console import printable
from .._errors import DesignError, ModelError
from .._model.design import Design, bind_design
from .._model.model import Model, dumps
from .._model.system import System
from .._model.task import Task, bind_task
from .._present.formats import as_latex, as_markdown, as_text
from . import presentation
from .equations import matching_equations, written_out
from .ladder import Climb
from .problem import Problem
from .record import SolutionRecord
from .remarks import remarks


class Solution(SolutionRecord):
    """What `solve` found. It is true if there is a design.

    Attributes
    ----------
    model : Model
        The model that was given, with the design and its parameters if one was found.
    method : str
        The form that gave the design, or why there is none.
    verification : Verification or None
        The proofs that the design matches, dissipates and has a strict minimum, and its law.
    parameters : mapping of str to Expr
        The gains and set points that the design adds.
    tried : tuple of (str, str)
        Each other form that was tried, and what came of it.
    equations : mapping of str to tuple of Eq
        The PDEs that remain after a failure (``matching``, ``last_tried``), and a mechanism's
        ``kinetic`` and ``potential`` PDEs.
    notes : tuple of str
        The limits of the design, and what to do next.
    timed_out : bool
        Whether some of the search was cut short.
    """

    @printable
    def __repr__(self) -> str:
        return as_text(self.model.system.name, presentation.sections(self))

    def _repr_markdown_(self) -> str:
        return as_markdown(self.model.system.name, presentation.sections(self))

    def to_latex(self, standalone: bool = True) -> str:
        """Return a LaTeX document, or only its body, which needs amsmath."""
        return as_latex(self.model.system.name, presentation.sections(self), standalone)

    def to_json(self) -> dict[str, Any]:
        """Return the solution as plain data, with expressions in the syntax of model files."""
        return presentation.data(self)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the solved model. A different file at the path is replaced only with ``force``."""
        if not self.found:
            raise DesignError(f"there is no design to save: {self.method}")
        path = Path(path)
        if (
            not force
            and path.is_file()
            and path.read_bytes() not in (b"", dumps(self.model).encode())
        ):
            raise ModelError(
                f"{path} exists and differs from the solved model; choose another name, or "
                "replace it with --force (force=True in Python)"
            )
        self.model.save(path)


def solve(
    model: System | Model,
    *,
    equilibrium: Sequence[Any] | Mapping[Any, Any] | None = None,
    F_d: Any = None,
    task: Task | None = None,
    timeout: float | None = 90.0,
) -> Solution:
    """Find an IDA-PBC design: a dissipative F_d, and an H_d that matches and has a strict minimum.

    Parameters
    ----------
    model : System or Model
        A model's design and task stand in for the arguments that are left out.
    equilibrium : sequence or mapping, optional
        By default the design's, or else the task's target (the middle of a range).
    F_d : matrix, optional
        It is kept as it is. Without it, a ladder of forms is searched.
    task : Task, optional
        Its starts and horizon guide the choice of gains.
    timeout : float or None
        Seconds for the whole search.

    Returns
    -------
    Solution
        It is false if nothing was found, and then says what was tried and what remains.

    Examples
    --------
    >>> import pbc_symbolic as ps
    >>> motor = ps.System(["phi", "p"], [[-1, -2], [2, -1]], [1, 0], "(phi^2 + p^2)/2")
    >>> ps.solve(motor, equilibrium=[1, 2]).method
    'F itself'
    """
    if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout > 0):
        raise ModelError(f"timeout: expected a positive number of seconds, not {timeout!r}")
    model = _bound(model, equilibrium, F_d, task)
    budget = Budget(timeout)
    try:
        late = Solution(
            model, f"the time limit of {timeout or math.inf:g} s ran out", timed_out=True
        )
        return budget.run(lambda: _solve(model, Budget(budget.left * 0.95)), late)
    except DesignError as error:
        return Solution(model, str(error))


def _bound(model: Any, equilibrium: Any, F_d: Any, task: Task | None) -> Model:
    if isinstance(model, System):
        model = Model(model)
    if not isinstance(model, Model):
        raise ModelError(f"expected a System or a Model, not {type(model).__name__}")
    system, task = model.system, task or model.task
    task = task and bind_task(system, task)

    def bound(design: Design) -> Design:
        # A task's starts and limits choose among the equilibria that a partial one fits.
        with_task = task and bind_task(system, replace(task, design=design)).design
        return with_task or bind_design(system, design)

    design = bound(model.design or (task and task.design) or Design())
    if F_d is not None:
        design = replace(design, F_d=F_d)
    if equilibrium is not None:
        design = replace(design, equilibrium=equilibrium)
    elif task and not design.equilibrium:
        design = replace(design, equilibrium=[sum(task.target[x.name]) / 2 for x in system.states])
    design = bound(design)
    if not design.equilibrium:
        raise ModelError(
            "design.equilibrium: missing. Give it, a [task] with a target, or --equilibrium; "
            f"the states are {', '.join(map(str, system.states))}"
        )
    for x, entry in zip(system.states, design.equilibrium, strict=True):
        low, high = map(float, system.domain[x])
        if not low <= (value := float(entry.xreplace(system.values))) <= high:
            raise ModelError(
                f"design.equilibrium: {x} = {value:g} lies outside its domain [{low:g}, {high:g}]"
            )
    return Model(system, design, task and replace(task, design=design))


def _solve(model: Model, budget: Budget) -> Solution:
    system, given = model.system, model.design
    assert given is not None
    if system.joints is not None:
        raise DesignError(
            "a robot's energy has no formula to solve with. Its actuated joints are shaped by "
            "energy balancing, which `pbc train` does unaided."
        )
    tried = []
    if given.H_d is not None and (given.F_d is not None or system.f is None):
        checked = verify(
            system,
            H_d=given.H_d,
            equilibrium=given.equilibrium,
            F_d=given.F_d,
            timeout=budget.left / 4,
        )
        failed = [
            name for name in ("matches", "dissipative", "minimum") if not getattr(checked, name)
        ]
        if not failed:
            return Solution(model, "the given design", checked)
        tried.append(("the given design", f"{failed[0]} is {getattr(checked, failed[0])}"))
    if given.F_d is not None and not (verdict := passivity(Space.of(system), given.F_d)):
        raise DesignError(
            f"that the given F_d is dissipative is {verdict}. "
            "Mend it, or remove it to have one found."
        )

    climb = Climb(Problem(system, given.equilibrium, model.task), given, budget, tried)
    answer = climb.run()
    if answer is None and _may_absorb_friction(climb.problem):
        problem = Problem(system, given.equilibrium, model.task, absorb=True)
        climb = replace(climb, problem=problem)
        answer = climb.run()
    tried = list(dict.fromkeys(climb.tried))
    if answer is None:
        method = "the time ran out" if climb.late else "none of the forms gave a design"
        equations = matching_equations(climb.problem, given.F_d)
        if climb.pde and given.F_d is None:
            equations["last_tried"] = written_out(climb.problem, climb.pde)
        advice = "Solve these by hand and have `pbc check` verify the design, or give " + (
            "an F_d to solve for." if given.F_d is None else "no F_d to have one found."
        )
        return Solution(model, method, None, {}, tuple(tried), equations, (advice,), climb.late)
    added = answer.model.system.parameters.items()
    return Solution(
        answer.model,
        answer.trial.form,
        answer.verification,
        {symbol.name: value for symbol, value in added if symbol not in system.parameters},
        tuple(entry for entry in tried if entry[0] != answer.trial.form),
        matching_equations(climb.problem, None) if system.mechanism else {},
        remarks(climb.problem, answer),
        climb.late,
    )


def _may_absorb_friction(problem: Problem) -> bool:
    """Tell whether there is smooth friction that no input cancels.

    It stays in the loop by itself only if M_d = M. Any other design must hold it in F_d.
    """
    system = problem.system
    free = problem.g_perp * kept_friction(system, None)
    return any(free) and not free.has(*JUMPS)
