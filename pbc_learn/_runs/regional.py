"""What a result says of a regional controller: its formulas, and what holds where."""

from __future__ import annotations

from typing import Any

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import evaluate

from .._certify.certificate import Certificate
from .._closed_loop.closed_loop import ClosedLoop
from .._controller.regional.law import GAIN, ROOT

#: In the order in which they are printed.
STATEMENTS = {
    "law": "u = clip(u_0 − K gᵀ∇H_d), with u_0 = u* − L e, e = x − target and a diagonal K ≥ 0",
    "H_d": "eᵀP e/2",
    "F_d": "(v sᵀ − s vᵀ + (sᵀv) I)/|s|², with s = ∇H_d and v = f + g clip(u_0)",
    "inside": "F_d + F_dᵀ ⪯ 0 on a proved region, so there H_d falls for any weights of K",
    "outside": "the inputs keep their limits, and nothing else is proved",
}


def regional_claims(loop: ClosedLoop, certificate: Certificate) -> dict[str, Any]:
    """Return the metrics ``passive`` and ``regional`` of a loop that has this certificate."""
    n, target = len(loop.target), loop.targets.mean(axis=1)
    root = np.zeros((n, n))
    root[np.triu_indices(n)] = loop.weights[ROOT]
    held = evaluate(loop.law.select("u_0"), loop.weights, x=target, target=target)["u_0"]
    numbers = {"P": root.T @ root, "L": loop.weights[GAIN].reshape(-1, n), "holding_input": held}
    passive = Verdict("proved", "on the region below and not outside it, for any weights of K")
    if not certificate.stable:
        passive = Verdict(
            "undecided", f"it rests on `stable`, which is {certificate.stable.verdict}"
        )
    return {
        "passive": passive.to_json(),
        "regional": STATEMENTS | {name: values.tolist() for name, values in numbers.items()},
    }
