"""Quotients such as sin(q)/q in C, ONNX, the native engine and a proof's smoothness test."""

import numpy as np
import pytest
import sympy as sp

from pbc_learn._certify.bounds.structure import degrees, roughness
from pbc_learn._closed_loop.layout import Layout
from pbc_learn._engines.native.engine import NativeFunction
from pbc_learn._export.c_code import definitions, dialect_of
from pbc_learn._export.frozen import freeze
from pbc_symbolic._interface import Interval, Program, Scope, enclose, evaluate, gradient, variables

X = variables("x", 2)
SCOPE = Scope({"q": X[0], "p": X[1]})
QUOTIENTS = [
    SCOPE(sp.sympify(text))
    for text in (
        "(q**3 + 6*q - 12*sin(q) + 6*q*cos(q))/(3*q**5)",
        "q/(1 - exp(-q))",
        "tanh(3*q)/q",
        "log(1 + q/8)/q",
        "sin(sqrt(q**2 + p**2))/sqrt(q**2 + p**2)",
    )
]
SLOPES = [gradient(y, X)[0] for y in QUOTIENTS]
PROGRAM = Program({"x": X}, {"u": [*QUOTIENTS, *SLOPES, *(gradient(y, X)[0] for y in SLOPES)]})
ROWS = np.array([(q, 0) for q in (0, 1e-9, -1e-4, 0.125, -0.75, 1.5, -2.5, 3.75, -4.25, 20)])
PRECISIONS = pytest.mark.parametrize("real", [np.float64, np.float32])


def assert_equals_numpy(found, real):
    expected = evaluate(PROGRAM, x=ROWS)["u"]
    tolerance = 1e-12 if real is np.float64 else 1e-5
    assert (np.abs(found - expected) <= tolerance * np.abs(expected).max(axis=0)).all()


@PRECISIONS
def test_exported_c(build, tmp_path, real):
    code = definitions({"f": freeze(PROGRAM, {})}, {}, dialect_of(real is np.float32))
    (tmp_path / "f.c").write_text("#include <math.h>\n" + code)
    call = build(tmp_path / "f.c", real)
    assert_equals_numpy([call("f", row, outputs=3 * len(QUOTIENTS)) for row in ROWS], real)


@PRECISIONS
def test_onnx(real):
    runtime = pytest.importorskip("onnxruntime")
    from pbc_learn._export.onnx_graph import to_model

    model = to_model(freeze(PROGRAM, {}), {}, real is np.float32)
    session = runtime.InferenceSession(model.SerializeToString())
    assert_equals_numpy(session.run(None, {"x": ROWS.astype(real)})[0], real)


@PRECISIONS
def test_native(build, real):
    function = NativeFunction(PROGRAM, Layout({}), real is np.float64)
    assert_equals_numpy(function(np.zeros(0), ROWS), real)


def test_a_proof_sees_a_smooth_function_and_its_degree():
    flag = Program({"x": X}, {"y": [roughness(PROGRAM.outputs["u"], X, 2)]})
    assert enclose(flag, x=Interval([-5, -5], [5, 5]))["y"].magnitude == 0
    energy = SCOPE(sp.sympify("p**2*q/sin(q)"))
    assert degrees([energy], X[1:])[energy] == {2}
