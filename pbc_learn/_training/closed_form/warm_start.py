"""Starts the networks from the tuned classic controller."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._controller.networks import Network
from ..._controller.settings import Settings
from ..scoring.objective import LossSettings
from ..scoring.sampling import Sampler
from ..scoring.scorer import ClosedFormScorer
from ..scoring.stepping import MOST_STEPS, fastest_rate, stable_steps
from ..scoring.stiffness import STABLE
from ..scoring.workload import fine_steps
from ..stages.descent import energy_level
from ..stages.tuning import Tuned

#: The damping may grow to these multiples of the classic controller's: the first at any price,
#: and the second where that takes few steps.
_HEADROOM, _CHEAP_STEPS = (1.5, 4), 100
#: A unit output of the potential's network, as a share of the classic potential's height. It is
#: small, so that the first steps stay near the classic controller. A function of a single variable
#: has the least to gain from long steps, and gets the first.
_HEIGHTS = (0.025, 0.05)
#: The weight of the shape penalty, beside a cost of order one.
_PENALTY = 0.3


@dataclass(frozen=True)
class Start:
    """The classic controller, written in the weights of the neural law."""

    weights: np.ndarray
    steps: int
    loss_settings: LossSettings


def warm_start(
    sampler: Sampler,
    scorer: ClosedFormScorer,
    baseline: ClosedFormScorer,
    classic: Tuned,
    settings: Settings,
) -> Start:
    """Carry the classic gains over, and set every scale from its trajectories."""
    base, law = scorer.base, baseline.law
    tuned = baseline.layout.split(classic.descent.weights)
    named = {name: tuned.get(name, values).copy() for name, values in scorer.law.initial.items()}
    loss_settings = LossSettings(scorer.running_weight, classic.cost_scale)
    inputs = len(base.system.inputs)

    # Damping K decays at the eigenvalues of K times the mobility ∂y/∂x g.
    states = classic.visited[:: max(1, len(classic.visited) // 128)]
    mobility = np.nan_to_num(
        base.slopes(law.output)(states, tuned) @ base.matrix_values(base.plant.g, states)
    )

    def decay(weights: dict[str, np.ndarray]) -> float:
        K = base.values([k for row in law.free_damping for k in row], weights=weights)
        rates = np.abs(np.linalg.eigvals(K.reshape(inputs, inputs) @ mobility)).max(axis=1)
        return float(np.quantile(rates, 0.95)) + 1e-300

    implicit = scorer.backend.implicit  # and so stable under any damping
    damped = 0.0 if implicit else decay(tuned)
    least, roomy = (stable_steps(scorer, factor * damped) for factor in _HEADROOM)
    fastest = fastest_rate(scorer, baseline.poles(classic.descent.weights))
    needed = max(least, stable_steps(scorer, 1.2 * fastest), min(roomy, _CHEAP_STEPS))
    steps = settings.steps or min(
        max(classic.descent.steps // (1 if implicit else 3), needed, fine_steps(scorer)),
        MOST_STEPS,
    )
    if "damping.ceiling" in named:
        unit = decay(tuned | {"damping.constant": 0 * tuned["damping.constant"]})
        gains = 1 / (np.exp(-tuned["damping.constant"][:inputs]) + 1 / tuned["damping.ceiling"])
        ceiling = max(
            min(STABLE * steps / base.horizon / unit, 1e3 * gains.max()),
            _HEADROOM[implicit] * gains.max(),
        )
        named["damping.ceiling"][:] = ceiling
        named["damping.constant"][:inputs] = -np.log(1 / gains - 1 / ceiling)
        named["damping.input_scale"] = 1 / classic.sizes[:-1]
    if not base.z or scorer.law.form.potential is None:
        return Start(scorer.layout.join(named), steps, loss_settings)

    stiffness = base.values([k for row in law.potential.stiffness for k in row], weights=tuned)
    stiffness = stiffness.reshape(len(base.z), -1)
    if isinstance(scorer.law.form.potential, Network) and scorer.law.form.potential.xavier:
        named["stiffness.gains"][:] = math.log(1e-3)  # the paper starts from no shaping at all
        return Start(scorer.layout.join(named), steps, loss_settings)

    targets = (base.targets.low, base.targets.high)
    errors = [
        np.abs(base.values(base.smooth_error, classic.visited, target, tuned)) for target in targets
    ]
    reach = np.nanmax(errors, axis=(0, 1))
    reach = np.where(reach > 0, reach, 1)
    energy = energy_level(baseline, sampler, classic.descent.weights)
    named["potential.input_scale"] = 1 / reach
    named["potential.output_scale"][:] = _HEIGHTS[len(base.z) + len(base.ranged) > 1] * max(
        np.mean(np.diag(stiffness) * reach**2), 0.1 * energy
    )
    # A potential this much softer than the classic one still settles within a few horizons.
    slowest = max(-baseline.poles(classic.descent.weights).real.max(), 1e-300)
    share = np.clip(0.3 / (slowest * base.horizon), 0.02, 0.5)
    return Start(
        scorer.layout.join(named),
        steps,
        replace(loss_settings, penalty=_PENALTY, margin=share * stiffness),
    )
