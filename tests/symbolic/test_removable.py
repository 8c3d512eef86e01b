"""Removable singularities, against mpmath."""

import json

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
import torch

from pbc_symbolic._interface import (
    Interval,
    Program,
    Scope,
    TorchProgram,
    apply,
    constant,
    enclose,
    evaluate,
    gradient,
    jacobian,
    variables,
)
from pbc_symbolic._program.series import HIGHEST_ORDER, SIZES, Remainder, truncated

X = variables("x", 2)
SYMBOLS = q, p = sp.symbols("q p", real=True)
SOFT = "(q**3 + 6*q - 12*sin(q) + 6*q*cos(q))/(3*q**5)"
R = "sqrt(q**2 + p**2)"


def parsed(text):
    return sp.sympify(text, {"q": q, "p": p}, rational=True)


def scope(**parameters):
    return Scope({"q": X[0], "p": X[1], **parameters})


def program_of(node):
    """The value, the gradient and the Hessian."""
    slope = gradient(node, X)
    return Program({"x": X}, {"y": [node, *slope, *np.ravel(jacobian(slope, X))]})


def exact(e, points):
    """The same by differences in 400 digits, a little beside each point."""
    f = sp.lambdify(SYMBOLS, e, "mpmath")
    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)
    with mp.workdps(400):
        beside, h = mp.mpf(10) ** -25, mp.mpf(10) ** -30
        weights = [(0, 1, 0), (-1 / (2 * h), 0, 1 / (2 * h)), (h**-2, -2 * h**-2, h**-2)]
        rows = []
        for a, b in points:
            near = [
                [f(a + beside + i * h, b + 2 * beside + j * h) for j in (-1, 0, 1)]
                for i in (-1, 0, 1)
            ]
            rows.append(
                [mp.fdot(weights[m], [mp.fdot(weights[n], row) for row in near]) for m, n in orders]
            )
    return np.array(rows, dtype=float)


def by_autograd(node, points, dtype):
    x = torch.tensor(points, dtype=dtype, requires_grad=True)
    y = TorchProgram(Program({"x": X}, {"y": [node]}))({}, x=x)["y"]
    (slope,) = torch.autograd.grad(y.sum(), x, create_graph=True)
    rows = [torch.autograd.grad(slope[:, i].sum(), x, retain_graph=True)[0] for i in (0, 1)]
    return torch.cat([y, slope, *rows], 1).detach().numpy()


def check(e, points, centre):
    points = np.array(points, np.float32).astype(float)
    node, expected = scope()(e), exact(e, points.tolist())
    program, size = program_of(node), np.abs(expected).max(axis=1, keepdims=True)
    assert (np.abs(evaluate(program, x=points)["y"] - expected) <= 1e-12 * size).all()
    for dtype, tolerance in (torch.float64, 1e-12), (torch.float32, 2e-5):
        assert (np.abs(by_autograd(node, points, dtype) - expected) <= tolerance * size).all()
    for width in 0, 0.05:
        bounds = enclose(program, x=Interval(points - width, points + width))["y"]
        assert not ((bounds.low > expected + 1e-20) | (bounds.high < expected - 1e-20)).any()
        at_centre = (points == centre).all(axis=1)
        assert (bounds.high - bounds.low)[at_centre].max() <= (1e-12 + 20 * width) * size.max()


@pytest.mark.parametrize(
    ("text", "point"),
    [
        (SOFT, 0),
        ("q**2 + p*(1/q**2 - cos(q)/q**2)", 0),
        ("sin(q - 1)/(q - 1)", 1),
        ("(sin(q) - sin(1))/(q - 1)", 1),
        ("q/sin(q)", 0),
        ("(exp(q) - 1)/q", 0),
        ("(0.01*q + 0.55)/(1 - exp(-(q + 55)/10))", -55),
        ("tanh(3*p*q)/q", 0),
        ("log(1 + q/8)/q", 0),
        ("(sqrt(9 + q) - 3)/q", 0),
        ("(atan(q) - q)/q**3", 0),
        ("(2**q - 1)/erf(q)", 0),
        ("exp((sin(q)/q - 1)/q**2)", 0),
        ("(exp(-q) - 2*exp(-2*q) + exp(-3*q))/q**2", 0),
        ("sin(q + p)/(q + p)", -0.5),
        ("(cos(q) - cos(p))/(q - p)", 0.5),
        ("sin(q*p - 1)/(q*p - 1)", 2),
    ],
)
def test_values_and_derivatives_at_and_around_the_point(text, point):
    offsets = [0, 1e-9, -1e-5, 1e-3, -0.1, 0.7, -1.5, 2.4, 3.7, -4.5, 25]
    check(parsed(text), [(point + offset, 0.5) for offset in offsets], (point, 0.5))


@pytest.mark.parametrize(
    "text",
    [
        f"sin({R})/{R}",
        f"q*(1 - cos({R}))/{R}**2",
        f"p**2*({R} - sin({R}))/{R}**3 + tanh(2*{R})/{R}",
        "sin(q*p)/(q*p)",
        # The tip of two soft segments, and a term of their inertia.
        "sin(q)/q + (sin(q + p) - sin(q))/p",
        "((q*cos(q) - sin(q))/q**2 + (cos(q + p) - cos(q))/p)**2",
    ],
)
def test_several_coordinates_at_once(text):
    values = 0, 1e-6, -0.4, 5
    e = parsed(text)
    for form in {e, e if R in text else sp.expand(e)}:
        check(form, [(a, b) for a in values for b in values], (0, 0))


def test_parameters_may_be_numbers_or_free():
    e = parsed("(q - a)/(1 - exp(-(q - a)/s))")
    a, s = free = variables("parameters", 2)
    fixed = Program({"x": X}, {"y": [scope(a=constant(2), s=constant(3))(e)]})
    assert evaluate(fixed, x=[2, 0])["y"] == pytest.approx(3)
    node = scope(a=a, s=s)(e)
    program = Program({"x": X, "parameters": free}, {"y": [node, *gradient(node, free)]})
    assert evaluate(program, x=[2, 0], parameters=[2, 3])["y"] == pytest.approx([3, -0.5, 1])


@pytest.mark.parametrize(
    "text",
    [
        "sin(q)/q**2",
        "cos(q)/q",
        "(sin(q) + 10**-30)/q",
        "1/q**2 - (1 + 10**-30)*cos(q)/q**2",
        "sin(q + p)/q",
        "sin(q)/abs(q)",
        "q*atan(1/q)",
        f"sin(q)/{R}",
        "q*p/(q**2 + p**2)",
        "log(2 + q**2)/(1 + q**2)",
        "(m*q + m*p)/m",
    ],
)
def test_poles_jumps_and_regular_quotients_stay_as_written(text):
    lowering, e = scope(m=variables("parameters", 1)[0]), parsed(text)
    assert lowering(e) is lowering._written(e)


def test_another_zero_of_the_denominator_stays_a_pole():
    program = Program({"x": X}, {"y": [scope()(q / sp.sin(q))]})
    assert np.isnan(enclose(program, x=Interval([3.1, 0], [3.2, 0]))["y"].low)


@pytest.mark.parametrize("function", SIZES)
def test_enclosures_hold_the_remainders_on_any_cell(function):
    limit = {"log": 0.95, "atanh": 0.95, "asin": 0.95, "tan": 2.4}.get(function, 150)
    low = {"log": -0.95, "exp": -150}.get(function, 0)
    z = np.sort(np.r_[0, low * np.geomspace(1e-3, 1, 20), limit * np.geomspace(1e-3, 1, 60)])
    for data in (Remainder(function, k, m) for k in (0, 2) for m in (0, 1, 2)):
        program = Program({"x": X[:1]}, {"y": [apply("remainder", X[0], data=data)]})
        values = evaluate(program, x=z[:, None])["y"][:, 0]
        first, last = np.triu_indices(len(z))
        bounds = enclose(program, x=Interval(z[first, None], z[last, None]))["y"][:, 0]
        for i, j, below, above in zip(first, last, bounds.low, bounds.high, strict=True):
            assert below <= values[i : j + 1].min() <= values[i : j + 1].max() <= above
    highest = truncated(Remainder(function, HIGHEST_ORDER, HIGHEST_ORDER), 2.0**-52)
    assert min(map(abs, highest)) > 1e-300


def test_a_stored_program_keeps_its_remainders_and_refuses_unknown_ones():
    program = program_of(scope()(parsed(SOFT)))
    text = json.dumps(program.to_data())
    assert Program.from_data(json.loads(text)).outputs == program.outputs
    with pytest.raises(ValueError, match="not a remainder"):
        Program.from_data(json.loads(text.replace('["sin", 2,', '["gamma", 2,')))
