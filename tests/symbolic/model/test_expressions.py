import contextlib

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pbc_symbolic import ModelError
from pbc_symbolic._expressions.builder import FUNCTIONS
from pbc_symbolic._expressions.parser import parse
from pbc_symbolic._expressions.printer import to_text
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.lower import Scope
from pbc_symbolic._program.node import variables
from pbc_symbolic._program.program import Program

q, p, m, theta, mu, q1 = SYMBOLS = sp.symbols("q p m theta μ q1")
NAMES = {symbol.name: symbol for symbol in SYMBOLS}


@pytest.mark.parametrize("name", ["I", "E", "S", "N", "Q", "beta", "gamma", "lambda", "pi", "sin"])
def test_declared_names_win(name):
    symbol = sp.Symbol(name)
    assert parse(f"p**2/(2*{name})", {"p": p, name: symbol}) == p**2 / (2 * symbol)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("q^2", q**2),
        ("2^3", 8),
        ("2^3^2", 512),
        ("-q^2", -(q**2)),
        ("1 + m*q^2/2", 1 + m * q**2 / 2),
        ("2^-1*q", q / 2),
        ("q/p/m", q / (p * m)),
        ("q - p - -m", q - p + m),
        ("0.1 + 0.2", sp.Rational(3, 10)),
        ("1e-3*q", q / 1000),
        ("θ + ϑ", 2 * theta),
        ("µ + μ + mu", 3 * mu),
        ("q² − p·m", q**2 - p * m),
        ("q₁⁻¹ × ½ × π", sp.pi / (2 * q1)),
        ("√(q)\u00a0+\n1e−2", sp.sqrt(q) + sp.Rational(1, 100)),
        ("max(q, 0) + ln(abs(p))", sp.Max(q, 0) + sp.log(sp.Abs(p))),
        ("Piecewise((q, 0 < q <= 1), (0, True))", sp.Piecewise((q, (q > 0) & (q <= 1)), (0, True))),
    ],
)
def test_text_is_read_as_meant(text, meant):
    assert parse(text, NAMES) == meant


def test_two_declared_spellings_stay_apart():
    greek = sp.Symbol("θ")
    assert parse("θ - theta", {"θ": greek, "theta": theta}) == greek - theta


@pytest.mark.parametrize(
    ("text", "place", "fix"),
    [
        ("m(q + 1)", "column 2", "m*("),
        ("p + 2q", "column 6", "2*q"),
        ("q + thetta", "column 5", "'theta'"),
        ("mq", "column 1", "m*q"),
        ("sinq", "column 1", "sin(q)"),
        ("2*Sin(q)", "column 3", "'sin'"),
        ("E**q", "column 1", "exp("),
        ("I*q", "column 1", "parameters"),
        ("2*(q + 1", "column 3", "')'"),
        ("1,5*q", "column 2", "point"),
        ("q > 0", "column 1", "Piecewise"),
        ("atan2(q)", "column 1", "2 argument"),
        ("__import__('os').getcwd()", "column 12", "not code"),
        ("q.__class__", "column 2", "not code"),
        ("(lambda: 1)()", "column 8", "not code"),
        ("q/(m - m)", "column 2", "division by zero"),
        ("q + sqrt(-2)", "column 5", "not real"),
        ("asin(2)", "column 1", "not real"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_fix(text, place, fix, refusal):
    message = refusal(parse, text, NAMES)
    assert place in message and fix in message


def test_every_undeclared_name_is_reported(refusal):
    message = refusal(parse, "a*q + b*a", NAMES)
    assert "2 problems" in message and "'a'" in message and "'b'" in message


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("9**9**9", "exponent"),
        ("(q**999)**999", "exponent"),
        ("2**(q + 1e9)", "exponent"),
        ("exp(q + 1e300*log(2))", "exponent"),
        ("(999999*q)**1000", "digits"),
        ("exp(exp(exp(100)))", "range"),
        ("1e999", "range"),
        ("1e-99999999999999999999", "range"),
        ("0." + "3" * 5000, "digits"),
        ("+".join(f"1/{i}" for i in range(10**9, 10**9 + 300)), "digits"),
        ("(" * 1000 + "q" + ")" * 1000, "nested"),
        ("q**" * 1000 + "q", "nested"),
        ("2*" + "-" * 1000 + "q", "nested"),
        ("q + " * 30000 + "q", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_what_would_explode_is_refused(text, reason, refusal):
    assert reason in refusal(parse, text, NAMES)


def test_a_long_sum_is_not_deep():
    assert parse(" + ".join(["q", "p"] * 2000), NAMES) == 2000 * (q + p)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"Piecewise"}))
def test_every_function_compiles_to_its_value(name):
    two = name in ("atan2", "Min", "Max")
    expression = parse(f"{name}(q, 0.3)" if two else f"{name}(q)", NAMES)
    at = 1.4 if name in ("asec", "acsc", "acosh", "acoth") else 0.6
    x = variables("x", 1)
    program = Program({"x": x}, {"y": [Scope({"q": x[0]})(expression)]})
    assert evaluate(program, x=[at])["y"][0] == pytest.approx(float(expression.subs(q, at)))


@pytest.mark.parametrize(
    "expression",
    [
        sp.E * q + sp.exp(-q),
        sp.pi * sp.Symbol("pi") + sp.Symbol("E"),
        sp.Symbol(r"\theta") ** 2 / sp.Symbol("q_arm/joint-1"),
        q ** sp.Rational(-3, 2) + 1 / sp.sqrt(p) + (-q) ** m,
        sp.Heaviside(q) + sp.Heaviside(p, 1),
        sp.Abs(sp.exp(q)),
        sp.Piecewise((1, sp.Eq(q, 0)), (p, sp.Ne(p, 1) & (q < 1)), (2, ~((q > 3) & (p > 0)))),
    ],
    ids=str,
)
def test_printed_text_reads_back(expression):
    names = {symbol.name: symbol for symbol in expression.free_symbols}
    assert parse(to_text(expression), names) == expression


LEAVES = st.sampled_from([q, p, m]) | st.fractions(-9, 9, max_denominator=9).map(sp.Rational)
TREES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(sp.Add, inner, inner),
        st.builds(sp.Mul, inner, inner),
        st.builds(lambda a, b: a / (b**2 + 1), inner, inner),
        st.builds(lambda a, k: (a**2 + 1) ** sp.Rational(k, 2), inner, st.integers(-3, 3)),
        st.builds(lambda f, a: f(a), st.sampled_from([sp.sin, sp.atan, sp.sign]), inner),
        st.builds(lambda a, b: sp.Piecewise((a, q > p), (b, True)), inner, inner),
    ),
    max_leaves=8,
)


@settings(max_examples=60)
@given(TREES)
def test_a_random_expression_keeps_its_value_through_text(expression):
    point = {q: sp.Rational(3, 7), p: sp.Rational(-5, 11), m: sp.Rational(13, 5)}
    again = parse(to_text(expression), NAMES)
    assert float(again.xreplace(point)) == pytest.approx(float(expression.xreplace(point)))


PIECES = [
    *["q", "p", "z", "0", "9", "2.5", "1e300", "pi", "True", "²", "√", "½", "`", " ", "\0"],
    *["+", "-", "*", "/", "**", "^", "(", ")", ")", ",", "<", "==", "&", "|", "~", "."],
    *["sin(", "exp(", "log(", "Max(", "sqrt(", "Piecewise((", "Heaviside(", "Eq("],
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_an_expression_or_a_model_error(text):
    result = sp.S.Zero
    with contextlib.suppress(ModelError):
        result = parse(text, NAMES)
    assert isinstance(result, sp.Expr) and result.free_symbols <= set(SYMBOLS)
    assert not result.has(sp.I, sp.nan, sp.zoo, sp.oo, sp.Float)
