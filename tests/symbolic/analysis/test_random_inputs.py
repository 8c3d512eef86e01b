"""Verdicts on random switched, rank-dropping and redundant inputs, against numpy alone.

Each model is written once, as text that is valid both in a model and in Python.
"""

import random
from collections import Counter
from functools import cache

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.matching import matches
from pbc_symbolic._analysis.structure import annihilator, input_for
from pbc_symbolic._model.design import bind_design

STATES = ["x", "y", "z"]
MODELS = 48
# Each switch, and a box around the smaller of its sides.
SWITCHES = {
    "x - 1/2": (-2, 2),
    "x - y": (-2, 2),
    "y + z - 7/2": (1.5, 2),
    "1 - z**2": (-2, 2),
    "1/400 - (x - 3/2)**2 - (y - 3/2)**2": (1.45, 1.55),
    "sin(2*y) - 1/2": (-2, 2),
}
# Each is zero where its switch s is negative, and not where it is positive.
GATES = [
    "Heaviside({s})",
    "(1 + sign({s}))",
    "max(0, {s})",
    "min(0, -({s}))",
    "(abs({s}) + {s})",
    "(sqrt(({s})**2) + {s})",
    "Piecewise((1, {s} > 0), (0, True))",
]
FACTORS = ["1", "1", "2", "-1", "x", "cos(y)", "(2 + abs(z))", "(a - 2)", "(a + y)"]
NUMPY = {
    "Heaviside": lambda s: np.heaviside(s, 0.5),
    "Piecewise": lambda first, last: np.where(first[1], first[0], last[0]),
    "max": np.maximum,
    "min": np.minimum,
    "a": 2.0,
    **{name: getattr(np, name) for name in ("sign", "abs", "sqrt", "sin", "cos")},
}


def random_model(rng):
    """Return g, a column v that a design asks of the input, and the switches in them."""
    switches = rng.sample(list(SWITCHES), rng.choice([1, 1, 2]))

    def gate(side):
        return rng.choice(GATES).format(s=f"{side}({rng.choice(switches)})")

    def direction():
        entries = [rng.choice(["0", "0", "1", "-2", "y"]) for _ in STATES]
        entries[rng.randrange(3)] = "1"
        return entries

    def combined(*terms):
        return [" + ".join(f"({c})*({d[i]})" for c, d in terms) for i in range(3)]

    first, second = direction(), direction()
    shapes = [
        [(gate(""), first), (gate("-"), second)],
        [(gate(""), first)],
        [(rng.choice(FACTORS), first), (gate(""), second)],
        [(rng.choice(FACTORS), first)],
        [(gate("-"), first)],
    ]
    columns = [combined(*terms) for terms in rng.sample(shapes, rng.choice([1, 2, 2]))]
    if rng.random() < 0.4:  # redundant, on one branch or on all
        columns.append(combined(("3", columns[0]), (rng.choice(["0", gate("")]), second)))
    honest = [(rng.choice(["1", "z", "x*y"]), column) for column in columns]
    extra = rng.choice([[], [], [("1", first)], [("1", second)], [(gate(""), direction())]])
    return [list(row) for row in zip(*columns, strict=True)], combined(*honest, *extra), switches


def values(matrix, points):
    names = NUMPY | dict(zip(STATES, points.T, strict=True))
    zero = np.zeros(len(points))
    return np.array([[zero + eval(e, names) for e in row] for row in matrix]).transpose(2, 0, 1)


def ranks(matrices):
    return (np.linalg.svd(matrices, compute_uv=False) > 1e-9).sum(axis=1)


def ours(system, M, points):
    M = sp.Matrix(M).xreplace(system.values)
    function = sp.lambdify(system.states, M.tolist(), "math", cse=False)
    return np.array([function(*point) for point in points], dtype=float).reshape(-1, *M.shape)


@cache
def verified(seed):
    g, v, switches = random_model(random.Random(seed))
    # With ∇H = ∇H_d = (1, 0, 0) and F = 0, the design asks for the first column of F_d.
    domain = dict.fromkeys(STATES, (-2, 2))
    system = ps.System(STATES, sp.zeros(3), g, "x", parameters={"a": 2}, domain=domain)
    F_d = [[e, 0, 0] for e in v]
    design = bind_design(system, ps.Design("x", [0, 0, 0], F_d))
    space = Space.of(system)
    return g, v, switches, system, space, design, matches(space, system, design.H_d, design.F_d)


@pytest.mark.parametrize("seed", range(MODELS))
def test_verdicts_agree_with_dense_samples_on_each_branch(seed):
    g, v, switches, system, space, design, match = verified(seed)
    rng = np.random.default_rng(seed)
    boxes = [(-2, 2), *(SWITCHES[switch] for switch in switches)]
    points = np.vstack([rng.uniform(low, high, (400, 3)) for low, high in boxes])
    column, found = [[e] for e in v], match.verdict
    G, V = values(g, points), values(column, points)

    few = slice(None, None, 8)
    g_perp = ours(system, annihilator(space, system.g), points[few])
    if g_perp.size:
        assert np.abs(g_perp @ G[few]).max() < 1e-8
    assert ((ranks(g_perp) if g_perp.size else 0) + ranks(G[few]) == 3).all()

    if found:
        assert (ranks(np.concatenate([G, V], axis=2)) == ranks(G)).all()
        u = ours(system, input_for(space, system.g, design.F_d[:, 0]), points[few])
        assert G[few] @ u == pytest.approx(V[few], abs=1e-6)
    elif found.verdict == "refuted":
        witness = np.array([[found.witness[name] for name in STATES]])
        G, V = values(g, witness), values(column, witness)
        assert (np.abs(witness) <= 2).all()
        assert ranks(np.concatenate([G, V], axis=2)) > ranks(G)


def test_both_verdicts_are_common():
    counts = Counter(verified(seed)[-1].verdict.verdict for seed in range(MODELS))
    assert min(counts["proved"], counts["refuted"]) >= MODELS / 4
    assert counts["undecided"] <= MODELS / 16
