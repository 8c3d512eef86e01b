"""How long to train, and in what precision. Both follow from the model, never from a clock."""

from __future__ import annotations

import numpy as np
import torch

from pbc_symbolic._interface import Program, evaluate

from ..._controller.base_design import BaseDesign
from .margins import needs_margins
from .sampling import Sampler
from .scorer import Scorer

#: What a stage may spend: operations times trajectories when compiled, and torch calls otherwise.
#: Each is a minute or so on two cores.
_BUDGET = {"native": 3e11, "torch": 1.5e6}
_MODULE = 50  # torch calls, for one call of a user's module or cost
_NEWTON = 2  # times the torch calls of a step of RK4
#: Compiled time grows with the batch, and many small batches learn fastest. Torch's hardly does.
BATCH_SIZE = {"native": 64, "torch": 256}
#: The networks learn to brake briefly and hard, which a fine step resolves where that is cheap.
#: These are the fewest and the most steps, and the operations that all of them may take.
_FINE_STEPS, _FINE_OPERATIONS = {"native": (48, 80), "torch": (24, 24)}, 100_000
_STARTS, _FEWER_STARTS, _LARGE = 512, 96, 1000  # the last in operations


def iterations(
    scorer: Scorer,
    wanted: int,
    batch_size: int,
    steps: int,
    share: float = 1.0,
    least: float | None = None,
) -> int:
    """Return the wanted number of iterations, or fewer where those would take too long.

    Time alone never takes it below ``least``, which is by default in proportion to the share.
    """
    problem = scorer.objective.problem
    if scorer.backend.name == "native":
        work = (problem.operations + 4 * len(problem.field.nodes)) * batch_size * steps
    else:
        work = (
            sum(_MODULE if n.op in ("call", "pullback") else 1 for n in problem.field.nodes) * steps
        )
    if scorer.backend.implicit:  # each of Newton's iterations forms a Jacobian
        work *= len(problem.field.inputs["x"]) if scorer.backend.name == "native" else _NEWTON
    return int(min(wanted, max(share * _BUDGET[scorer.backend.name] / work, least or 200 * share)))


def fine_steps(scorer: Scorer) -> int:
    """Return the fewest steps on which networks are trained."""
    affordable = _FINE_OPERATIONS // scorer.objective.problem.operations
    return int(np.clip(affordable, *_FINE_STEPS[scorer.backend.name]))


def tuning_starts(scorer: Scorer) -> int:
    """Return the number of starts on which constant gains are tuned.

    A large plant in the real loop, whose lag takes many steps, gets fewer.
    """
    large = scorer.objective.problem.operations > _LARGE and needs_margins(scorer.base.task)
    return _FEWER_STARTS if large else _STARTS


def needed_precision(base: BaseDesign, sampler: Sampler) -> torch.dtype:
    """Return float32 unless the model's numbers would overflow or drown in it."""
    sample = sampler.draw(16, sampler.random("precision"))
    inputs = {"x": base.x, "target": base.target_input}
    wanted = [*base.plant.dynamics(base.input_for(base.hold)), base.H_0, *base.error]
    nodes = [node for node in Program(inputs, {"y": wanted}).nodes if not node.width]
    values = evaluate(
        Program(inputs, {"y": nodes}), base.untuned, x=sample.starts, target=sample.targets
    )["y"]
    sizes = np.nan_to_num(np.abs(values), posinf=0).max(axis=0)
    distance = np.abs(sample.starts - sample.targets).max(axis=0)
    # Derivatives multiply these by each other, so each may use only part of the exponent's range.
    extreme = np.any(sizes > 1e13) or np.any((distance > 0) & (distance < 1e-8))
    drowned = np.any((distance > 0) & (distance < 1e-2 * np.abs(sample.targets).max(axis=0)))
    return torch.float64 if extreme or drowned else torch.float32
