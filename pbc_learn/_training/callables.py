"""Costs that are Python functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pbc_symbolic import ModelError
from pbc_symbolic._model.task import callable_costs

from .._controller.frame import Frame

_SIGNATURES = {"terminal_cost": "(x, target)", "running_cost": "(t, x, u, target)"}


def wrap_costs(frame: Frame, device: torch.device) -> dict[str, Callable[[Tensor], Tensor]]:
    """Return each callable cost as a function of one table that holds its arguments side by side.

    A cost may hold tensors of its own, so it is always called on the device that trains, and in a
    dtype that it accepts.
    """
    n, m = len(frame.x), len(frame.system.inputs)
    middle = torch.tensor(frame.targets.middle)
    wrapped: dict[str, Callable[[Tensor], Tensor]] = {}
    for name in callable_costs(frame.task):
        timed = name == "running_cost"
        sizes = [1, n, m, n] if timed else [n, n]
        parts = [torch.zeros(1), middle, torch.zeros(m), middle] if timed else [middle, middle]
        table = torch.cat(parts).repeat(n + m + 2, 1)
        failure: Exception | None = None
        for dtype in (torch.float64, torch.float32):
            wrapped[name] = partial(_call, name, getattr(frame.task, name), sizes, dtype, device)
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
