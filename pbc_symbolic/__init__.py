"""Derive and verify passivity-based controllers for port-Hamiltonian systems."""

from typing import TYPE_CHECKING

from ._lazy import lazy_names

if TYPE_CHECKING:
    from ._analysis.analysis import Analysis as Analysis
    from ._analysis.analysis import analyze as analyze
    from ._analysis.verification import Verification as Verification
    from ._analysis.verification import verify as verify
    from ._errors import DesignError as DesignError
    from ._errors import ModelError as ModelError
    from ._model.design import Design as Design
    from ._model.interconnection import interconnect as interconnect
    from ._model.model import Model as Model
    from ._model.reader import load as load
    from ._model.system import System as System
    from ._model.task import Task as Task
    from ._model.torch_plant import to_torch as to_torch
    from ._solve.solution import Solution as Solution
    from ._solve.solution import solve as solve
    from ._verdict import Verdict as Verdict

__all__, __getattr__ = lazy_names(__name__)


def __dir__() -> list[str]:
    return sorted(__all__)
