"""What a result says of a regional controller: its formulas, and what holds where."""

from __future__ import annotations

from typing import Any

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import Program, evaluate

from .._certify.certificate import Certificate
from .._closed_loop.closed_loop import ClosedLoop
from .._controller.regional.feedback import GAIN
from .._controller.regional.law import ROOT, slopes_at_target

#: In the order in which they are printed.
STATEMENTS = {
    "law": "u = clip(u_0 − K gᵀ∇H_d), with u_0 = u* − L e, e = x − target and a diagonal K ≥ 0",
    "H_d": "eᵀP e/2",
    "F_d": "(v sᵀ − s vᵀ + (sᵀv) I)/|s|², with s = ∇H_d and v = f + g clip(u_0)",
    "inside": "F_d + F_dᵀ ⪯ 0 on a proved region, so there H_d falls for any weights of K",
    "outside": "the inputs keep their limits, and nothing else is proved",
}
_INTEGRATORS = {
    "law": "u = clip(u_0 − K gᵀ∇H_d), with u_0 = u* − L e, e = (x − target, memory) and a "
    "diagonal K ≥ 0; the memory integrates the errors, and is drawn back at a limit",
    "F_d": "(v sᵀ − s vᵀ + (sᵀv) I)/|s|², with s = ∇H_d and v = (f + g clip(u_0), memory')",
}
_SERVO = _INTEGRATORS | {
    "law": "u = clip(u_0), a servo with gravity compensation, bounds on speed and acceleration, "
    "and integrators; near the target u_0 = u* − L e, with e = (x − target, memory)",
    "inside": "F_d + F_dᵀ ⪯ 0 on a proved region, so there H_d falls",
}
_APPROACH = (
    "; above H_d = {level:.6g} an approach term fades in, which follows a planned swing-up "
    "and tries again if that fails"
)
_OUTSIDE_APPROACH = "the approach adds energy, and is not passive; the inputs keep their limits"


def regional_claims(loop: ClosedLoop, certificate: Certificate) -> dict[str, Any]:
    """Return the metrics ``passive`` and ``regional`` of a loop that has this certificate."""
    n, target = len(loop.state), loop.targets.mean(axis=1)
    root = np.zeros((n, n))
    root[np.triu_indices(n)] = loop.weights[ROOT]
    inputs = {"state": loop.state, "target": loop.law.inputs["target"]}
    u_0 = Program(inputs, {"u_0": loop.law.outputs["u_0"]})
    held = evaluate(u_0, loop.weights, state=loop.with_memory(target), target=target)["u_0"]
    linear = GAIN in loop.weights
    gain = loop.weights[GAIN].reshape(-1, n) if linear else -slopes_at_target(loop, "u_0")
    numbers = {"P": root.T @ root, "L": gain, "holding_input": held}
    statements = STATEMENTS | (_SERVO if not linear else _INTEGRATORS if loop.memory else {})
    if (level := loop.approach_level) is not None:
        law = statements["law"] + _APPROACH.format(level=level)
        statements |= {"law": law, "outside": _OUTSIDE_APPROACH}
    passive = Verdict("proved", "on the region below and not outside it, for any weights of K")
    if not certificate.stable:
        passive = Verdict(
            "undecided", f"it rests on `stable`, which is {certificate.stable.verdict}"
        )
    return {
        "passive": passive.to_json(),
        "regional": statements | {name: values.tolist() for name, values in numbers.items()},
    }
