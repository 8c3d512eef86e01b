"""Time one gradient in the native engine, the torch engine, torchdiffeq, jax.jit and diffrax.

All five differentiate the same closed loop and loss, in float32, with the same weights, starts and
50 steps of a four-stage Runge-Kutta method. For the two in torch it also counts the operations
that are dispatched for each step, there and back. Needs the `benchmark` extra.
"""

from __future__ import annotations

import argparse
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torchdiffeq import odeint
from workload import Workload, median_seconds

from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_symbolic._program.backends.numpy_backend import constant_values
from pbc_symbolic._program.program import Program, invariants

STEPS = 50

JAX = {
    **{op: getattr(jnp, op) for op in ("add", "sqrt", "exp", "log", "sin", "cos", "tanh", "asinh")},
    "abs": jnp.abs,
    "sign": jnp.sign,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "neg": jnp.negative,
    "sigmoid": jax.nn.sigmoid,
    "min": lambda a, b: jnp.where(a > b, b, a),
    "max": lambda a, b: jnp.where(a < b, b, a),
    "less": lambda a, b: (a < b).astype(jnp.float32),
    "less_equal": lambda a, b: (a <= b).astype(jnp.float32),
    "where": lambda c, a, b: jnp.where(c != 0, a, b),
    "guard": lambda c, a: jnp.where(c != 0, a, jax.lax.stop_gradient(a)),
    "pack": lambda *a: jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, a))),
    "sum": lambda a: a.sum(0),
}


def trace(program, weights, inputs):
    """Run a program in JAX, so that XLA sees the whole closed loop, with ∇Φ in closed form."""
    values = dict(zip((n for group in program.inputs.values() for n in group), inputs, strict=True))
    values |= constant_values(program.nodes)
    for node in (node for node in program.nodes if node not in values):
        args, data = [values[arg] for arg in node.args], node.data
        if node.op == "weight":
            values[node] = weights[data[0]][:, None]
        elif node.op == "matvec":
            values[node] = (weights[data[0]].T if data[3] else weights[data[0]]) @ args[0]
        elif node.op == "pick":
            values[node] = args[0][data]
        elif node.op == "spread":
            values[node] = jnp.broadcast_to(args[0], (data, jnp.size(args[0])))
        elif node.op == "powi":
            values[node] = args[0] ** data
        else:
            values[node] = JAX[node.op](*args)
    return [values[node] for group in program.outputs.values() for node in group]


def scan_rk4(field, x, horizon):
    h = horizon / STEPS

    def step(x, t):
        k1 = field(t, x)
        k2 = field(t + h / 2, x + h / 2 * k1)
        k3 = field(t + h / 2, x + h / 2 * k2)
        k4 = field(t + h, x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return jax.lax.scan(step, x, h * jnp.arange(STEPS))[0]


class RK4(diffrax.AbstractERK):
    tableau = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def diffrax_rk4(field, x, horizon):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: field(t, x)),
        RK4(),
        t0=0,
        t1=horizon,
        dt0=horizon / STEPS,
        y0=x,
        max_steps=STEPS + 1,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=STEPS + 1),
    ).ys[-1]


def jax_gradient(work, batch, solver):
    problem, layout = work.problem, work.problem.layout
    t, x, context = problem.field.inputs.values()
    hoisted = invariants(problem.field.outputs["rate"], [*t, *x])
    setup = Program({"context": context}, {"hoisted": hoisted})
    step = Program({"t": t, "x": x, "hoisted": hoisted}, problem.field.outputs)
    named = {name: jnp.asarray(w, jnp.float32) for name, w in layout.split(work.weights).items()}

    def loss(trained, starts, context):
        weights = named | trained
        fixed = trace(setup, weights, context)

        def field(t, x):
            return jnp.stack(jnp.broadcast_arrays(*trace(step, weights, [t, *x, *fixed])))

        final = solver(field, jnp.vstack([starts, 0 * starts[:1]]), problem.horizon)
        return trace(problem.finish, weights, [*final, *context])[0].mean()

    trained = {name: w for name, w in named.items() if name not in layout.frozen}
    arrays = [jnp.asarray(a.T, jnp.float32) for a in (batch.starts, batch.context)]
    compiled = jax.jit(jax.grad(loss))
    return lambda: layout.join(named | compiled(trained, *arrays))


class Torchdiffeq(TorchEngine):
    """The same closed loop, eager, under torchdiffeq's rk4 (the 3/8 rule) and backpropagation."""

    def _solve(self, weights, x, context, steps):
        field = self._bind(weights, context)
        times = torch.linspace(0, self.problem.horizon, steps + 1)
        return odeint(lambda t, x: field(t.reshape(1), x), x, times, method="rk4")[-1]


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def operations_per_step(work, engine, batch):
    """Count what one more step dispatches, views included."""
    counts = []
    for steps in (STEPS, STEPS + 1):
        with Counter() as counter:
            work.gradient(engine, batch, steps)
        counts.append(counter.count)
    return counts[1] - counts[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["pendulum", "two-link-arm"])
    parser.add_argument("--no-jax", action="store_true", help="leave out jax.jit and diffrax")
    arguments = parser.parse_args()
    print("model, batch: milliseconds (times slower than native; gradient's relative difference)")
    for name in arguments.models:
        work = Workload(name)
        kinds = {"native": NativeEngine, "torch engine": TorchEngine, "torchdiffeq": Torchdiffeq}
        engines = {label: kind(work.problem) for label, kind in kinds.items()}
        for size in (256, 2048):
            batch = work.batch(size)
            runs = {k: partial(work.gradient, e, batch, STEPS) for k, e in engines.items()}
            if not arguments.no_jax:
                runs["jax.jit"] = jax_gradient(work, batch, scan_rk4)
                runs["diffrax"] = jax_gradient(work, batch, diffrax_rk4)
            # Rounds spread the machine's changing load evenly over the contenders.
            rounds = [[median_seconds(run, 0.4, runs=2) for run in runs.values()] for _ in range(5)]
            seconds = dict(zip(runs, np.median(rounds, axis=0), strict=True))
            reference = runs["native"]()
            print(f"{name}, {size}")
            for label, run in runs.items():
                error = np.linalg.norm((run() - reference) * work.problem.layout.trained)
                error /= np.linalg.norm(reference)
                print(
                    f"  {label:<13}{1000 * seconds[label]:8.1f} "
                    f"({seconds[label] / seconds['native']:.1f}; {error:.0e})"
                )
            ours, theirs = (
                operations_per_step(work, engines[k], batch)
                for k in ("torch engine", "torchdiffeq")
            )
            gain = seconds["torchdiffeq"] / seconds["torch engine"]
            print(
                f"  the torch engine is {gain:.2f} times as fast as torchdiffeq, "
                f"with {ours} operations a step against {theirs}",
                flush=True,
            )


if __name__ == "__main__":
    main()
