"""The settings of a model file's [training] table, which are also the keywords of `train`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch

from pbc_symbolic import ModelError
from pbc_symbolic._interface import brief, suggestion

from .law import Form
from .networks import Approximator, Basis, Network


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the model and the task. docs/training.md describes each."""

    preset: str = "default"
    potential: Any = None
    damping: Any = None
    basis_size: int = 48
    damping_matrix: str = "full"
    iterations: int | None = None
    batch_size: int | None = None
    learning_rate: float = 0.025
    steps: int | None = None
    gradient: str = "discrete"
    tolerance: float = 1e-5
    precision: str = "auto"
    test_starts: int = 4096
    certify_seconds: float | None = None
    route: str = "auto"

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    def classic_form(self) -> Form:
        """Return the form of the classic controller."""
        return Form(full_damping=self.damping_matrix == "full")

    def neural_form(self, shapeable: int, set_points: int) -> Form:
        """Return the neural controller's form, for these numbers of z and of ranged targets."""
        if self.paper:
            soft = ((128, "softplus"),) * 2 if set_points else ((64, "softplus"),)
            potential = Network((*soft, (soft[0][0], "tanh")), xavier=True)
            damping = Network(soft, xavier=True)
        else:
            potential = Network(((min(64, 8 + 16 * (shapeable + set_points)), "tanh"),))
            damping = Network(((24 if shapeable < 2 else 32, "tanh"),) * 2)
        return Form(
            self._approximator(self.potential, potential),
            self._approximator(self.damping, damping),
            full_damping=self.damping_matrix == "full",
            compensate=not self.paper,
        )

    def to_json(self) -> dict[str, Any]:
        """Return the settings as plain data; a module is given by its class name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.route == "auto":  # so that runs which name no route are still taken as finished
            del values["route"]
        return {
            k: f"module {type(v).__name__}" if isinstance(v, torch.nn.Module) else v
            for k, v in values.items()
        }

    def _approximator(self, given: Any, default: Network) -> Approximator:
        if isinstance(given, str):
            return Basis(given, self.basis_size)
        if isinstance(given, list):
            return Network(tuple((width, "tanh") for width in given))
        return default if given is None else given


_PAPER: dict[str, Any] = {
    "batch_size": 2048,
    "learning_rate": 1e-3,
    "iterations": 1000,
    "gradient": "continuous",
    "damping_matrix": "diagonal",
}

Rule = tuple[str, Callable[[Any], bool]]


def _whole(low: int, high: int) -> Rule:
    return (
        f"a whole number from {low} to {high:,}",
        lambda v: isinstance(v, int) and not isinstance(v, bool) and low <= v <= high,
    )


def _number(low: float, high: float) -> Rule:
    return (
        f"a number from {low:g} to {high:g}",
        lambda v: isinstance(v, int | float) and not isinstance(v, bool) and low <= v <= high,
    )


def _choice(*names: str) -> Rule:
    return " or ".join(f'"{name}"' for name in names), lambda v: isinstance(v, str) and v in names


def _is_approximator(value: Any) -> bool:
    if isinstance(value, list):
        return 1 <= len(value) <= 8 and all(map(_whole(1, 512)[1], value))
    return isinstance(value, torch.nn.Module) or _choice("fourier", "radial")[1](value)


_APPROXIMATOR: Rule = (
    'up to 8 layer widths of at most 512 such as [24, 24], "fourier", "radial" or a torch module',
    _is_approximator,
)
_RULES: dict[str, Rule] = {
    "route": _choice("auto", "closed-form", "regional"),
    "preset": _choice("default", "paper"),
    "potential": _APPROXIMATOR,
    "damping": _APPROXIMATOR,
    "basis_size": _whole(1, 1024),
    "damping_matrix": _choice("full", "diagonal"),
    "iterations": _whole(0, 10**7),
    "batch_size": _whole(1, 10**6),
    "learning_rate": _number(1e-9, 10),
    "steps": _whole(1, 10**6),
    "gradient": _choice("discrete", "continuous"),
    "tolerance": _number(1e-12, 0.1),
    "precision": _choice("auto", "single", "double"),
    "test_starts": _whole(1, 10**6),
    "certify_seconds": _number(0, math.inf),
}


def read_settings(given: Mapping[str, Any]) -> Settings:
    """Return the settings, or raise ModelError with every problem."""
    values = {key: _plain(value) for key, value in given.items() if value is not None}
    problems = []
    for key, value in values.items():
        if key not in _RULES:
            problems.append(f"training.{key}: unknown setting; {suggestion(str(key), _RULES)}")
        elif not _RULES[key][1](value):
            problems.append(f"training.{key}: expected {_RULES[key][0]}, not {brief(value)}")
    if values.get("route") == "regional":
        unused = {"potential": "potential" in values, "preset": values.get("preset") == "paper"}
        problems += [
            f"training.{key}: it belongs to the closed-form route; leave it out, or `route`"
            for key, given in unused.items()
            if given
        ]
    if problems:
        raise ModelError(*problems)
    return Settings(**(_PAPER if values.get("preset") == "paper" else {}) | values)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)
