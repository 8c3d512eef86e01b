"""All that `pbc_learn` may use of this package beside its public names.

It is private, so it may change, but only together with `pbc_learn`. `make lint` refuses any other
import across the two packages. Each name is loaded on first use.

models
    Check a design or a task against a system, write a model, and word a message.
proofs
    The family that training searches, the premises that it rests on, and a time limit for them.
programs
    Build a straight-line program from expressions or nodes, and differentiate it.
back ends
    Run a program in numpy, torch or C, or bound it by intervals, affine forms or Taylor models.
presentation
    A derivation as sections, and those as text or LaTeX.
"""

from typing import TYPE_CHECKING

from ._lazy import lazy_names

if TYPE_CHECKING:
    # models
    from ._expressions.context import is_list
    from ._expressions.names import brief, find, folded, listed, suggestion, unquoted
    from ._extras import require
    from ._model.builtin import builtin_paths
    from ._model.design import bind_design
    from ._model.model import dumps, without_callables
    from ._model.reader import loads
    from ._model.system import context_of
    from ._model.task import (
        bind_task,
        callable_costs,
        input_ranges,
        input_rates,
        kept_limits,
        start_box,
        start_states,
    )
    from ._model.task_parts.limits import ends_of
    from ._model.task_parts.starts import state_of

    # proofs
    from ._analysis.analysis import budget_of
    from ._analysis.exact_minimum import exact_minimum
    from ._analysis.forces import cancelled_source, kept_friction
    from ._analysis.redundancy import sharing_matrix, switched_inverse
    from ._budget import Budget, attempt
    from ._family.conserved import conserved_quantities
    from ._family.family import Family, derive_family, task_space
    from ._family.identities import are_zero
    from ._family.inertia import definite_inertia
    from ._family.periodicity import periodicity, plant_periodicity
    from ._family.stationarity import stationarity
    from ._family.target import check_equilibrium
    from ._family.unrounded import unrounded
    from ._verdict import OUT_OF_TIME, exit_status

    # programs
    from ._program.derivative import adjoints, gradient, jacobian
    from ._program.expansion import for_floats, real_form
    from ._program.linalg import dot, least_squares, product, solve_definite, times, transpose
    from ._program.lower import Scope
    from ._program.node import (
        Node,
        ONE,
        PI,
        Operand,
        UNARY,
        ZERO,
        apply,
        constant,
        dependents,
        matvec,
        ordered,
        pack,
        substitute,
        total,
        unpack,
        variables,
        weight,
    )
    from ._model.plant_program import Plant, lower_plant, parameter_nodes
    from ._program.program import Program, invariants

    # back ends
    from ._program.backends.affine.tape import AffineTape, affine_source
    from ._program.backends.c_backend import Body, Dialect, group_size
    from ._program.backends.interval import EPS, TINY, Interval, matmul
    from ._program.backends.interval_backend import Enclosure, enclose
    from ._program.backends.interval_functions import ELEMENTWISE, power
    from ._program.backends.numpy_backend import constant_values, evaluate
    from ._program.backends.taylor.backend import TaylorProgram
    from ._program.backends.taylor.model import ROUNDED_UP, Balls, TaylorModel
    from ._program.backends.torch_backend import Module, TorchProgram, as_floating
    from ._program.backends.torch_fused import FusedProgram

    # presentation
    from ._console import printable, spelled
    from ._present.blocks import Formula, Name, Paragraph, Section, equals, formula
    from ._present.formats import as_latex, as_text
    from ._present.latex import escape
    from ._present.result import sections

__all__, __getattr__ = lazy_names(__name__)
