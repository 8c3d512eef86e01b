"""The learned corrections: networks, basis expansions and users' modules. Each starts at zero."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pbc_symbolic._interface import Node, apply, pack, total, unpack

from .weights import Weights

Function = Callable[[Node], Node]


@dataclass(frozen=True)
class Network:
    """A perceptron: the width and the activation of each hidden layer.

    Unless ``xavier`` is set, the first layer's units are spread over inputs of about [-1, 1].
    """

    layers: tuple[tuple[int, str], ...]
    xavier: bool = False


@dataclass(frozen=True)
class Basis:
    """Fixed "fourier" or "radial" functions, whose coefficients are trained."""

    kind: str
    size: int


Approximator = Network | Basis | torch.nn.Module


@dataclass(frozen=True)
class Correction:
    """A function between vectors. ``slope``, where it is known, bounds each |∂f_1/∂input_j|."""

    function: Function
    slope: Callable[[int], Node] | None = None


def correction(
    weights: Weights, name: str, form: Approximator, inputs: int, outputs: int
) -> Correction:
    """Declare the weights of an approximator and return it as a function of nodes."""
    if isinstance(form, torch.nn.Module):
        return _module(weights, name, form, outputs)
    if isinstance(form, Basis):
        make = _fourier if form.kind == "fourier" else _radial
        features, width = make(weights, name, form.size, inputs), form.size
    else:
        features, width = _hidden(weights, name, form, inputs), form.layers[-1][0]

    if outputs > 1:
        last = weights.matrix(f"{name}.output", np.zeros((outputs, width)))
        return Correction(lambda v: last(features.function(v)))
    coefficients = weights.vector(f"{name}.output", np.zeros(width))

    def function(v: Node) -> Node:
        return pack([apply("sum", coefficients * features.function(v))])

    if (slope := features.slope) is None:
        return Correction(function)
    return Correction(function, lambda j: apply("sum", apply("abs", coefficients * slope(j))))


def _units(first: Function, bias: Node, activation: str, inputs: int) -> Correction:
    # tanh, softplus and cos all have slopes within [-1, 1].
    return Correction(
        lambda v: apply(activation, first(v) + bias),
        lambda j: first(pack(int(i == j) for i in range(inputs))),
    )


def _hidden(weights: Weights, name: str, network: Network, inputs: int) -> Correction:
    random, layers = weights.random, []
    for index, (width, activation) in enumerate(network.layers):
        bias = np.zeros(width)
        if network.xavier or index:
            matrix = random.uniform(-1, 1, (width, inputs)) * np.sqrt(6 / (width + inputs))
        else:
            direction = random.normal(size=(width, inputs))
            direction /= np.linalg.norm(direction, axis=1, keepdims=True)
            steepness = random.uniform(1, 2 + 4 / inputs, width)
            matrix, bias = direction * steepness[:, None], steepness * np.linspace(-1, 1, width)
        multiply = weights.matrix(f"{name}.matrix{index}", matrix)
        layers.append(
            _units(multiply, weights.vector(f"{name}.bias{index}", bias), activation, inputs)
        )
        inputs = width
    return layers[0] if len(layers) == 1 else Correction(_composed(layers))


def _composed(layers: Sequence[Correction]) -> Function:
    def function(v: Node) -> Node:
        for layer in layers:
            v = layer.function(v)
        return v

    return function


def _fourier(weights: Weights, name: str, size: int, inputs: int) -> Correction:
    # A cosine and a sine for each of the lowest integer wave vectors, with a period of 4.
    waves: list[tuple[int, ...]] = []
    shell = [(0,) * inputs]
    while 2 * len(waves) < size:
        steps = (
            np.add(w, s * e) for w in shell for e in np.eye(inputs, dtype=int) for s in (1, -1)
        )
        order = sum(map(abs, shell[0])) + 1
        shell = sorted(
            {tuple(map(int, w)) for w in steps if np.abs(w).sum() == order}, reverse=True
        )
        waves += shell[: len(shell) // 2]  # the other half are their negatives
    frequencies = np.repeat(waves, 2, axis=0)[:size] * np.pi / 2
    first = weights.matrix(f"{name}.frequencies", frequencies, frozen=True)
    phases = weights.vector(f"{name}.phases", np.arange(size) % 2 * np.pi / 2, frozen=True)
    units = _units(first, phases, "cos", inputs)
    # Damping each wave by its frequency gives every coefficient the same effect on the slope.
    decay = weights.vector(f"{name}.decay", 1 / np.linalg.norm(frequencies, axis=1), frozen=True)
    return Correction(lambda v: decay * units.function(v), lambda j: decay * units.slope(j))  # type: ignore[misc]


def _radial(weights: Weights, name: str, size: int, inputs: int) -> Correction:
    from scipy.stats import qmc  # slow to import

    centres = 2.4 * qmc.Halton(inputs, scramble=False).random(size) - 1.2
    width = 2.4 * size ** (-1 / inputs) * 1.5
    columns = [
        weights.vector(f"{name}.centres{j}", centres[:, j], frozen=True) for j in range(inputs)
    ]

    def function(v: Node) -> Node:
        squares = total(
            (entry - column) ** 2 for entry, column in zip(unpack(v), columns, strict=True)
        )
        return apply("exp", squares * (-1 / width**2))

    return Correction(function, lambda j: apply("spread", 1 / width, data=size))


def _module(weights: Weights, name: str, module: torch.nn.Module, outputs: int) -> Correction:
    for key, tensor in (*module.named_parameters(), *module.named_buffers()):
        if tensor.is_floating_point():
            values = tensor.detach().cpu().double().numpy()
            weights.declare(f"{name}.module.{key}", values, frozen=not tensor.requires_grad)
    gain = weights.vector(f"{name}.gain", np.zeros(outputs))
    return Correction(lambda v: gain * apply("call", v, data=(name, outputs)))
