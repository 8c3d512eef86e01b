"""Costs that are Python functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic import ModelError, System, Task
from pbc_symbolic._interface import callable_costs

from ..._closed_loop.origin import digest
from ..._closed_loop.starts import Box, Starts
from ..._default_device import default_device

_POINTS, _FEW = 4096, 512  # at which a cost is compared: at once, or else one by one
_DIGITS = 8  # that are compared, since the last ones differ between machines
_SIGNATURES = {"terminal_cost": "(x, target)", "running_cost": "(t, x, u, target)"}


def wrap_costs(
    system: System, task: Task, device: torch.device
) -> dict[str, Callable[[Tensor], Tensor]]:
    """Return each callable cost as a function of one table that holds its arguments side by side.

    A cost may hold tensors of its own, so it is always called on the device that trains, and in a
    dtype that it accepts.
    """
    n, m = len(system.states), len(system.inputs)
    middle = torch.tensor(Box.of(task.target).middle)
    wrapped: dict[str, Callable[[Tensor], Tensor]] = {}
    for name in callable_costs(task):
        timed = name == "running_cost"
        sizes = [1, n, m, n] if timed else [n, n]
        parts = [torch.zeros(1), middle, torch.zeros(m), middle] if timed else [middle, middle]
        table = torch.cat(parts).repeat(n + m + 2, 1)
        failure: Exception | None = None
        for dtype in (torch.float64, torch.float32):
            wrapped[name] = partial(_call, name, getattr(task, name), sizes, dtype, device)
            try:
                wrapped[name](table)
                break
            except (RuntimeError, TypeError) as error:
                failure = error
        else:
            raise ModelError(
                f"task.{name}: calling it as {name}{_SIGNATURES[name]} failed: {failure}"
            ) from failure
    return wrapped


def cost_values(system: System, task: Task, device: torch.device) -> dict[str, str]:
    """Return a digest of each callable cost's values at fixed points.

    That tells an edited cost from the one before, whatever its code reads: a global, an object or
    a file. The points lie among the starts and the targets, and from very near them to far off.
    """
    if not callable_costs(task):
        return {}
    random, n, m = np.random.default_rng(0), len(system.states), len(system.inputs)
    starts = Starts(system, task).at(random.random((_POINTS, n)))
    targets = Box.of(task.target).at(random.random((_POINTS, n)))

    def spread(columns: int, orders: int) -> np.ndarray:
        scale = 10 ** random.uniform(-orders, orders, (_POINTS, 1))
        return scale * random.uniform(-1, 1, (_POINTS, columns))

    # A state that starts at its target, such as a momentum, has no known size.
    reach = np.abs(starts - targets).max(axis=0)
    x = targets + np.where(reach > 0, reach * spread(n, 1), spread(n, 3))
    x[::4] = starts[::4]
    t = float(task.horizon) * random.random((_POINTS, 1))
    tables = {"terminal_cost": [x, targets], "running_cost": [t, x, spread(m, 4), targets]}
    digests = {}
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)  # for a cost that draws samples
        for name, cost in wrap_costs(system, task, device).items():
            table = torch.from_numpy(np.hstack(tables[name]))
            try:
                values = cost(table)
            except Exception:  # a cost may refuse states that no motion comes near
                values = torch.cat([_value_or_nan(cost, row) for row in table[:_FEW].split(1)])
            digests[name] = digest(" ".join(f"{v:.{_DIGITS}g}" for v in values.ravel().tolist()))
    return digests


def _value_or_nan(cost: Callable[[Tensor], Tensor], row: Tensor) -> Tensor:
    try:
        return cost(row)
    except Exception:
        return row.new_full((1, 1), torch.nan)


def _call(
    name: str,
    cost: Callable[..., Any],
    sizes: list[int],
    dtype: torch.dtype,
    device: torch.device,
    table: Tensor,
) -> Tensor:
    arguments = list(table.to(dtype).to(device).split(sizes, dim=1))
    if name == "running_cost":
        arguments[0] = arguments[0][:, 0]
    with default_device(device):
        value = cost(*arguments)
    if not isinstance(value, Tensor) or value.shape not in ((len(table),), (len(table), 1)):
        found = (
            f"shape {tuple(value.shape)}"
            if isinstance(value, Tensor)
            else f"a {type(value).__name__}"
        )
        raise ModelError(
            f"task.{name}: it must return a tensor of shape (batch,), but gave {found}"
        )
    return value.reshape(-1, 1).to(table.device).to(table.dtype)
