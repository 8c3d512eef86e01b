"""Runs a user's own torch modules with the controller's weights."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic import ModelError
from pbc_symbolic._interface import Module, Program


def bind_modules(
    modules: Mapping[str, torch.nn.Module], weights: Mapping[str, Tensor]
) -> dict[str, Module]:
    """Return each module as a function that takes its tensors from the weights."""
    bound: dict[str, Module] = {}
    for name, module in modules.items():
        prefix = f"{name}.module."
        own = {key.removeprefix(prefix): w for key, w in weights.items() if key.startswith(prefix)}
        bound[name] = partial(_call, module, own)
    return bound


def check_modules(
    modules: Mapping[str, torch.nn.Module], law: Program, weights: Mapping[str, np.ndarray]
) -> None:
    """Raise ModelError unless each module takes and gives what the law needs, sample by sample."""
    bound = bind_modules(
        modules, {name: torch.tensor(w, dtype=torch.float64) for name, w in weights.items()}
    )
    for node in law.nodes:
        if node.op not in ("call", "pullback"):
            continue
        name, outputs = node.data
        size = node.args[0].width
        wanted = f"training.{name}: the module must map shape (batch, {size}) to (batch, {outputs})"
        inputs = torch.linspace(-1, 1, 5 * size, dtype=torch.float64).reshape(5, size)
        try:
            with torch.no_grad():
                whole, part = bound[name](inputs), bound[name](inputs[:2])
        except (RuntimeError, TypeError, ValueError) as error:
            raise ModelError(f"{wanted}, but failed: {error}") from error
        if whole.shape != (5, outputs):
            raise ModelError(f"{wanted}, but gave (batch, {whole.shape[1]})")
        if not torch.allclose(whole[:2], part):
            raise ModelError(
                f"{wanted} row by row, without chance; call .eval() on dropout and batch norm"
            )


def module_values(module: torch.nn.Module, widest: int) -> str:
    """Return a module's values at fixed points and fixed weights, which tell an edited one.

    Its own weights may be drawn anew in each process, so they are left out. Every width of the
    input up to ``widest`` is tried, and those that the module refuses give nothing.
    """
    random, values = np.random.default_rng(0), list[float]()
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        tensors = {
            key: torch.tensor(
                random.uniform(least, 1, tuple(w.shape)) / max(w.shape, default=1) ** 0.5
            )
            for least, named in ((-1, module.named_parameters()), (0, module.named_buffers()))
            for key, w in named
            if w.is_floating_point()
        }
        for width in range(1, widest + 1):
            inputs = random.uniform(-1, 1, (64, width)) * np.logspace(-2, 2, 64)[:, None]
            with contextlib.suppress(Exception):
                values += _call(module, tensors, torch.tensor(inputs)).ravel().tolist()
    return " ".join(f"{value:.8g}" for value in values)


def _call(module: torch.nn.Module, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
    # Tensors made in inference mode cannot take part in a derivative, but their copies can.
    tensors = {key: w.clone() if w.is_inference() else w for key, w in tensors.items()}
    return torch.func.functional_call(module, tensors, (inputs,)).reshape(len(inputs), -1)
