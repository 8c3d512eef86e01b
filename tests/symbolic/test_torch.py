import copy
import math

import numpy as np
import pytest
import sympy as sp
import torch
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

import pbc_symbolic as ps
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.backends.torch_backend import TorchProgram
from pbc_symbolic._program.backends.torch_fused import FusedProgram
from pbc_symbolic._program.derivative import gradient
from pbc_symbolic._program.linalg import solve_definite
from pbc_symbolic._program.lower import Scope
from pbc_symbolic._program.node import variables
from pbc_symbolic._program.program import Program

q, p = sp.symbols("q p", real=True)
POINTS = torch.tensor([[-1.5, 0.3], [0.0, 2.0], [0.7, -1.0]], dtype=torch.float64)


def plant(H, F=((0, 1), (-1, 0)), g=((0,), (1,))):
    return ps.to_torch(ps.System(states=[q, p], F=sp.Matrix(F), g=sp.Matrix(g), H=H))


def force(compiled, x):
    return -compiled.dynamics(x, torch.zeros_like(x[:, :1]))[:, 1]


def test_the_pendulum_follows_its_closed_form():
    compiled = ps.to_torch(ps.load("pendulum").system)
    (angle, momentum), u = POINTS.T, torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
    torque = -9.81 * angle.sin() - 0.5 * angle - 0.01 * momentum + u[:, 0]
    energy = momentum**2 / 2 + 9.81 * (1 - angle.cos()) + angle**2 / 4
    torch.testing.assert_close(compiled.dynamics(POINTS, u), torch.stack([momentum, torque], 1))
    torch.testing.assert_close(compiled.energy(POINTS), energy)
    torch.testing.assert_close(compiled.output(POINTS), momentum[:, None])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("batch", [(), (0,), (1,), (5,), (2, 3)])
def test_matrices_of_constants_and_variables_follow_the_input(dtype, device, batch):
    compiled = plant(q + p**2, F=((0, 1), (-1, -(q**2))), g=((2,), (sp.cos(q),)))
    x, u = (torch.ones(*batch, size, dtype=dtype, device=device) for size in (2, 1))
    results = (compiled.dynamics(x, u), compiled.output(x), compiled.energy(x))
    assert [r.shape for r in results] == [(*batch, 2), (*batch, 1), batch]
    assert {(r.dtype, r.device.type) for r in results} == {(dtype, device)}


def test_a_constant_output_is_batched():
    assert plant(3 * p).output(POINTS).tolist() == [[3.0]] * 3


def test_gradients_flow_through_mixed_matrices():
    compiled = plant(q**2 + p**2, F=((0, 1), (-1, -(q**2))), g=((2,), (sp.cos(q),)))
    u = torch.ones(3, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(compiled.dynamics, (POINTS.clone().requires_grad_(), u))


@pytest.mark.parametrize(
    ("H", "expected"),
    [
        (sp.sqrt(2) * q, lambda q: math.sqrt(2) * q),
        (sp.cos(1) * q, lambda q: math.cos(1) * q),
        (sp.Max(q, 0), lambda q: q.clamp(min=0)),
        (sp.Min(q, 0, q**3), lambda q: torch.minimum(q.clamp(max=0), q**3)),
        (sp.Heaviside(q), lambda q: (q.sign() + 1) / 2),
        (sp.pi * sp.E * q, lambda q: math.pi * math.e * q),
    ],
)
def test_functions_of_constants_and_jumps_compile(H, expected):
    torch.testing.assert_close(plant(H).energy(POINTS), expected(POINTS[:, 0]))


def test_a_singular_branch_that_is_not_taken_leaves_gradients_finite():
    compiled = plant(sp.Piecewise((sp.sqrt(q) + sp.log(q), q > 0), (q**2, True)))
    x = POINTS.clone().requires_grad_()
    slope = [-3.0, 0.0, 0.5 / math.sqrt(0.7) + 1 / 0.7]
    curvature = [2.0, 2.0, -0.25 * 0.7**-1.5 - 0.7**-2]
    assert torch.autograd.grad(compiled.energy(x).sum(), x)[0][:, 0].tolist() == pytest.approx(
        slope
    )
    assert force(compiled, x).tolist() == pytest.approx(slope)
    assert torch.autograd.grad(force(compiled, x).sum(), x)[0][:, 0].tolist() == pytest.approx(
        curvature
    )


def test_abs_and_sign_have_their_derivatives_away_from_the_jump():
    assert force(plant(sp.Abs(q)), POINTS).tolist() == [-1, 0, 1]
    assert force(plant(sp.sign(q) * q**2), POINTS).tolist() == pytest.approx([3, 0, 1.4])


def test_the_derivative_of_a_jump_is_refused_by_name():
    with pytest.raises(ps.DesignError, match="jump at q - 1 = 0"):
        Scope({"q": variables("x", 1)[0]})(sp.sign(q - 1).diff(q))


def test_constants_made_in_inference_mode_serve_later_gradients():
    compiled = plant(3 * q**2)
    with torch.inference_mode():
        compiled.energy(POINTS)
    x = POINTS.clone().requires_grad_()
    torch.testing.assert_close(
        torch.autograd.grad(compiled.energy(x).sum(), x)[0][:, 0], 6 * POINTS[:, 0]
    )


def test_wrong_shapes_are_named():
    with pytest.raises(ps.ModelError, match=r"x has shape \(3, 1\); give it shape \(batch, 2\)"):
        plant(q).energy(POINTS[:, :1])
    with pytest.raises(ps.ModelError, match="batch shapes differ"):
        plant(q).dynamics(POINTS, torch.zeros(2, 1))


SMOOTH = [sp.sin, sp.cos, sp.atan, sp.tanh, sp.asinh, sp.erf, lambda e: sp.log(1 + e**2)]
SMOOTH += [lambda e: (2 + sp.sin(e)) ** sp.Rational(-3, 2), lambda e: (1 + e**2) ** sp.cos(q)]
SMOOTH += [lambda e, f=f: f(sp.sin(e) / 2) for f in (sp.asin, sp.acos, sp.atanh, sp.tan, sp.exp)]
SMOOTH += [lambda e: sp.acosh(2 + e**2), lambda e: sp.atan2(e, 2 + sp.cos(p)), lambda e: -(e**3)]
EXPRESSIONS = st.recursive(
    st.sampled_from([q, p, q, p, sp.Rational(3, 7), sp.Integer(-2)]),
    lambda inner: st.one_of(
        st.builds(lambda f, e: f(e), st.sampled_from(SMOOTH), inner),
        st.builds(lambda a, b: a - b, inner, inner),
        st.builds(lambda a, b: a * b, inner, inner),
        st.builds(lambda a, b: a / (1 + b**2), inner, inner),
    ),
    max_leaves=6,
)


@hypothesis_settings(max_examples=60)
@given(EXPRESSIONS)
def test_back_ends_agree_with_sympy_on_values_and_derivatives(expression):
    x = variables("x", 2)
    value = Scope({"q": x[0], "p": x[1]})(expression)
    program = Program({"x": x}, {"y": [value, *gradient(value, x)]})
    point = {q: sp.Rational(7, 10), p: sp.Rational(-2, 5)}
    exact = [
        float(e.evalf(30, subs=point)) for e in (expression, expression.diff(q), expression.diff(p))
    ]
    at = np.array([[0.7, -0.4]])
    for version in (program, Program.from_data(program.to_data()), copy.deepcopy(program)):
        assert evaluate(version, x=at)["y"][0] == pytest.approx(exact, rel=1e-9, abs=1e-11)
    for kind in (TorchProgram, FusedProgram):
        found = kind(program)({}, x=torch.tensor(at))["y"][0]
        assert found.tolist() == pytest.approx(exact, rel=1e-9, abs=1e-11)


def test_cholesky_solves_like_numpy():
    random = np.random.default_rng(0)
    root, b = random.normal(size=(5, 5)), random.normal(size=5)
    A, entries = root @ root.T + np.eye(5), variables("A", 25)
    solution = solve_definite([entries[5 * i : 5 * i + 5] for i in range(5)], b)
    found = evaluate(Program({"A": entries}, {"x": solution}), A=A.ravel())["x"]
    assert found == pytest.approx(np.linalg.solve(A, b))


@pytest.mark.parametrize(
    "node",
    [
        ["system", [0], None],
        ["sin", [5], None],
        ["sin", [0, 0], None],
        ["powi", [0], "2); evil("],
        ["pick", [0], 0],
    ],
)
def test_a_malformed_stored_program_is_refused(node):
    data = {"inputs": {"x": 1}, "nodes": [["variable", [], ["x", 0]], node], "outputs": {"y": [1]}}
    with pytest.raises(ValueError, match=r"malformed|arguments|not a count|outside"):
        Program.from_data(data)
