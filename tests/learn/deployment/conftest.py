import ctypes
from functools import cache

import numpy as np
import pytest

import pbc_symbolic as ps
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._controller.base_design import BaseDesign
from pbc_learn._controller.controller import Controller
from pbc_learn._controller.law import build_law
from pbc_learn._controller.settings import read_settings
from pbc_learn._export.c_files import c_files
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.reader import loads
from pbc_symbolic._model.task import bind_task
from pbc_symbolic._program.node import BINARY, UNARY, apply, matvec, pack, unpack, variables, weight
from pbc_symbolic._program.program import Program

OSCILLATOR = """
[mechanical]
coordinates = ["q"]
momenta = ["p"]
M = [["m"]]
V = "k*q**2/2"
[parameters]
m = {m}
k = {k}
c = {c}
[design]
F_d = [[0, 1], [-1, "-c"]]
H_d = "p**2/(2*m) + 4*k*q**2/2"
equilibrium = [0, 0]
"""

HANGING_MASS = """
[mechanical]
coordinates = ["q"]
momenta = ["p"]
M = [["m"]]
V = "load*q"
[parameters]
m = 2
load = 3
[task]
horizon = 5
target = { q = [-1, 1], p = 0 }
initial = { q = [-1, 1], p = [-1, 1] }
terminal_cost = "(q - q_ref)^2"
running_cost = "(q - q_ref)^2"
input_limits = { u1 = [0.1, 9.1] }
rate = 50
delay = 0.04
"""


@pytest.fixture(scope="session")
def hanging_mass():
    """Make the loop of the PID law u = clip(3 - 4 e - 3 q' - w), with w' = e = q - target.

    With a clock it adds e sin(t), and the clock restarts where q' > 0.5.
    """

    def make(clock=False):
        model = loads(HANGING_MASS)
        task = bind_task(model.system, model.task)
        sizes = {"t": 1, "x": 2, "target": 2, "memory": 1}
        inputs = {name: variables(name, size) for name, size in sizes.items()}
        (t,), (q, p), (goal, _), (w,) = inputs.values()
        e, v, (gain,) = q - goal, p / 2, unpack(weight("gain", 1))
        u = 3 - gain * e - 3 * v - w + e * apply("sin", t) * int(clock)
        outputs = {
            "u": [apply("min", apply("max", u, 0.1), 9.1)],
            "memory_rate": [e],
            "energy": [2 * e**2 + v**2 + w**2 / 2],
        }
        if clock:
            outputs["clock"] = [apply("where", apply("less", 0.5, v), 0, t)]
        law = Program(inputs, outputs)
        return ClosedLoop(model.system, law, task.target, task, {"gain": np.array([4.0])})

    return make


@pytest.fixture
def stepper(build, compiler, tmp_path):
    """Compile a loop strictly. Return its header, its other functions, and its two steps."""

    def make(loop, real=np.float64, using=compiler):
        for name, contents in c_files(loop, "controller", real is np.float32, [], True).items():
            (tmp_path / name).write_bytes(contents)
        call = build(tmp_path / "controller.c", real, using)
        library = ctypes.CDLL(str(tmp_path / "controller.so"))
        scalar = np.ctypeslib.as_ctypes_type(real)

        def step(memory, dt, t, *arrays):
            """Take x and the target, or q, dq and the target. Return u and the next memory."""
            memory, u = np.array(memory, real), np.full(len(loop.input_names), np.nan, real)
            function = library["controller_step" + "_from_velocity" * (len(arrays) == 3)]
            given = [np.array(array, real) for array in arrays]
            function(memory.ctypes, scalar(dt), scalar(t), *(a.ctypes for a in given), u.ctypes)
            return u, memory

        header = (tmp_path / "controller.h").read_text()
        return " ".join(header.replace("\n *", " ").split()), call, step

    return make


@pytest.fixture(scope="session")
def oscillator():
    """A design whose closed loop is m q'' + c q' + 4 k q = 0, by u = -3 k q - c q'."""
    return lambda m=1, k=1, c=1: loads(OSCILLATOR.format(m=m, k=k, c=c))


@pytest.fixture(scope="session")
def untrained():
    """Make the neural controller of a model, with every weight moved at random."""

    built_in = cache(lambda name, **settings: make(ps.load(name), **settings))

    def make(model, noise=0.1, **settings):
        if isinstance(model, str):
            return built_in(model, noise=noise, **settings)
        task = bind_task(model.system, model.task)
        base = BaseDesign(derive_family(model.system, task), task)
        law = build_law(base, read_settings(settings).neural_form(len(base.z), len(base.ranged)))
        random = np.random.default_rng(0)
        weights = {
            key: w + (key not in law.frozen) * random.normal(0, noise, w.shape)
            for key, w in law.initial.items()
        }
        return Controller(model.system, task, law.program, weights, law.frozen, law.form.modules)

    return make


@pytest.fixture(scope="session")
def every_operation():
    """A program with an output for each operation, its weights, and values of x to try."""
    a, b = x = variables("x", 2)
    layer = matvec("A", 3, pack([a, 2])) + weight("c", 3)
    back = apply("matvec", apply("tanh", layer), data=("A", 3, 2, True))
    outputs = [
        *(apply(op, a) for op in UNARY),
        *(apply(op, a, b) for op in BINARY),
        *(a**power for power in (2, 3, 4, 7)),
        apply(
            "where", apply("less", 0, a), apply("log", apply("guard", apply("less", b, a), a)), b
        ),
        apply("sum", apply("spread", a, data=3)),
        apply("sum", apply("softplus", layer) * apply("sin", weight("c", 3)) * b),
        apply("sum", weight("c", 3)),
        *unpack(back),
        apply("sin", 1),
        b,
    ]
    random = np.random.default_rng(0)
    weights = {"A": random.normal(size=(3, 2)), "c": random.normal(size=3)}
    sizes = [1e-9, 1e-3, 0.25, 0.96875, 1, 1.03125, 2, 5.5, 30]
    values = [0, *sizes, *np.negative(sizes)]
    rows = np.array([(first, second) for first in values for second in (-2, -0.25, 0, 1, 1.5)])
    return Program({"x": x}, {"u": outputs}), weights, rows
