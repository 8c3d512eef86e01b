"""The clipped LQR: the second baseline of every training, and the start of the regional route."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import input_rates

from ..._controller.settings import Settings
from ..._engines.choice import torch_function
from ..scoring.margins import WANTED_DECAY, needs_margins
from ..scoring.objective import LossSettings
from ..scoring.sampling import Sample, Sampler
from ..scoring.stepping import MOST_STEPS, fastest_rate, require_resolvable, stable_steps
from ..scoring.stiffness import negligible_rate
from ..scoring.workload import iterations
from ..stages.descent import Session
from ..stages.limit_keeping import Emphasis
from ..stages.tuning import Tuned, tune
from .gains import LinearGains, RegionalScorer, RiccatiGains
from .stabilisability import LinearPlant

#: Of the second differences, in balanced units. They are exact for a quadratic cost.
_STEP = 0.01
#: A cost within this share of its quadratic form is quadratic, and its weights are not tuned.
_QUADRATIC = 1e-4
#: Poles nearer to the axis than this share of the fastest belong to a mode that the cost misses.
_UNSEEN = 1e-7
#: The logarithms of the factors on the inputs' weights that the coarse search tries.
_PRICES = (0, -1, 1, -2, 2, -3, 3, -4.5, 4.5)
#: The weights on the inputs of a stiff plant that it may start from, and the radians of the fastest
#: pole in a horizon that it aims for.
_DEARER_INPUTS, _BRISK = np.geomspace(1, 1e24, 25), 50
#: It then changes one logarithm by so much, up to so many times.
_STRIDE, _MOVES = 2.0, 4
_CHEAP_STEPS = 400  # that the coarse search may always spend
_SHARE = 0.05  # of a stage's work
#: The weights on integrators that are tried, and the share of the quickest decay that will do.
_INTEGRAL_PRICES, _NEARLY = np.geomspace(1e-8, 1e6, 29), 0.8


@dataclass(frozen=True)
class CostWeights:
    """The running cost's weights on (x, u) at the target, in balanced units.

    Attributes
    ----------
    W : array or None
        None if they give no stabilising LQR.
    quadratic : bool
        Whether they are the whole running cost, of a loop that is continuous and has no integrator.
    """

    W: np.ndarray | None
    quadratic: bool


def cost_weights(scorer: RegionalScorer, sampler: Sampler, plant: LinearPlant) -> CostWeights:
    """Read the weights from values of the cost, so that a Python function serves too."""
    point, random = scorer.base, np.random.default_rng(0)
    n, sizes = len(point.x), np.concatenate(point.sizes)
    function = torch_function(scorer.objective.open_loop_cost(), scorer.objective.problem)
    target = point.targets.middle
    parameters = sampler.nominal(sampler.draw(1, random)).parameters[0]
    others = np.r_[np.zeros(len(sizes) - n), target, parameters]  # u' is 0
    rest, weights = np.r_[target, point.values(point.holding_input)], np.zeros(scorer.layout.size)

    def cost(offsets: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
        rows = offsets.reshape(-1, len(sizes))
        table = np.c_[t * np.ones(len(rows)), rest + rows * sizes, np.tile(others, (len(rows), 1))]
        return function(weights, table).reshape(offsets.shape[:-1])

    steps = _STEP * np.eye(len(sizes))
    same, opposite = steps + steps[:, None], steps - steps[:, None]
    with np.errstate(all="ignore"):
        W = (cost(same) + cost(-same) - cost(opposite) - cost(-opposite)) / (8 * _STEP**2)
        offsets = np.c_[
            point.start_offsets / sizes[:n],
            random.normal(size=(len(point.start_offsets), len(W) - n)),
        ]
        form = np.einsum("ki,ij,kj->k", offsets, W, offsets)
        excess = cost(offsets, point.horizon * random.random(len(form))) - cost(0 * offsets) - form
    if not (np.isfinite(W).all() and W[:n, :n].any() and scorer.running_weight):
        return CostWeights(None, False)
    W = _with_integrators(scorer, plant, W)
    poles = RiccatiGains(scorer, plant, W).poles(np.zeros(len(W)))
    unseen = negligible_rate(_UNSEEN, np.abs(poles).max(), 1 / point.horizon)
    if not ((np.diag(W) >= 0).all() and poles.real.max() < -unseen):
        return CostWeights(None, False)
    quadratic = bool((np.abs(excess) <= _QUADRATIC * form.mean()).all())
    ideal = not (input_rates(point.system, point.task) or needs_margins(point.task))
    return CostWeights(W, quadratic and ideal)


def _with_integrators(scorer: RegionalScorer, plant: LinearPlant, W: np.ndarray) -> np.ndarray:
    """Add to weights on (x, u) the least on the integrators that lets them finish in a horizon."""
    n, k = len(scorer.base.x), len(scorer.base.integrated)
    if not k:
        return W
    wider = np.insert(np.insert(W, [n] * k, 0, axis=0), [n] * k, 0, axis=1)
    own = np.abs(W).max() * np.diag(np.isin(np.arange(len(wider)), n + np.arange(k)))
    tried = [wider + price * own for price in _INTEGRAL_PRICES]
    decays = np.nan_to_num([RiccatiGains(scorer, plant, V).decay(np.zeros(len(V))) for V in tried])
    enough = min(WANTED_DECAY / scorer.base.horizon, _NEARLY * decays.max())
    return tried[int(np.argmax(decays >= enough))]


def _first_weights(scorer: RegionalScorer, plant: LinearPlant) -> np.ndarray:
    """Return equal weights in balanced units, for a cost that gives none.

    On a stiff plant those units make an input as strong as the brief modes. Its price is then
    raised until the loop is no faster than the plant's other modes, or than the horizon asks.
    """
    n, m = len(scorer.base.x), plant.B.shape[1]
    own = fastest_rate(scorer, np.linalg.eigvals(plant.A))
    for price in _DEARER_INPUTS:
        W = _with_integrators(scorer, plant, np.diag(np.r_[np.ones(n), np.full(m, price)]))
        rate = fastest_rate(scorer, RiccatiGains(scorer, plant, W).poles(np.zeros(len(W))))
        if not (scorer.brief and rate > max(2 * own, _BRISK / scorer.base.horizon)):
            break
    return W


def tune_lqr(
    session: Session,
    scorer: RegionalScorer,
    plant: LinearPlant,
    weights: CostWeights,
    settings: Settings,
    name: str = "lqr",
    limited: bool = True,
) -> Tuned:
    """Return the LQR of a quadratic cost. For any other, tune its weights.

    If ``limited``, they are tuned to keep the state limits too.
    """
    (n, m), W = plant.B.shape, weights.W
    if W is None:
        W = _first_weights(scorer, plant)
    gains = RiccatiGains(scorer, plant, W)
    if weights.quadratic:
        only = partial(cheapest, gains, [np.zeros(n + m)], settings.steps)
        return tune(
            session, name, scorer, gains, only, settings.steps, lambda batch, steps: 0, None
        )

    def search(sample: Sample) -> tuple[np.ndarray, int]:
        prices = [np.r_[np.zeros(n), np.full(m, price)] for price in _PRICES]
        best, steps = cheapest(gains, prices, settings.steps, sample)
        # A weight that is too small to matter has no gradient, so each is also tried much changed.
        moves = _STRIDE * np.vstack([np.zeros(n + m), np.eye(n + m), -np.eye(n + m)])
        affordable = iterations(scorer, _MOVES * len(moves), len(sample), 2 * steps, _SHARE / 2)
        for _ in range(affordable // len(moves)):
            last, (best, steps) = best, cheapest(gains, list(best + moves), settings.steps, sample)
            if (best == last).all():
                break
        return best, steps

    def evaluations(batch: int, steps: int) -> int:
        wanted = 30 + 4 * (n + m)
        if scorer.backend.name == "torch" and settings.iterations is not None:
            wanted = min(wanted, settings.iterations)  # so that a short trial is short
        return iterations(scorer, wanted, batch, steps, _SHARE)

    emphasis = Emphasis() if limited else None
    return tune(session, name, scorer, gains, search, settings.steps, evaluations, emphasis)


def cheapest(
    gains: LinearGains, candidates: list[np.ndarray], fixed_steps: int | None, sample: Sample
) -> tuple[np.ndarray, int]:
    """Return the candidate that does best on a sample, and steps on which its loop is stable."""
    scorer = gains.scorer
    stable = [values for values in candidates if gains.poles(values).real.max() < 0]
    if not stable:
        raise DesignError(
            "the Riccati equation has no solution in floating point: an input has almost no hold "
            "on a mode that does not decay. Add an input that acts on it, or move the target"
        )
    stable = [values for values in stable if gains.decay(values) > 0] or stable
    # A clipped loop has the plant's own poles, and smoothed friction adds some.
    own = fastest_rate(scorer, np.linalg.eigvals(gains.plant.A))
    best, steps = best_of(scorer, [*map(gains.weights, stable)], fixed_steps, sample, own)
    return stable[best], steps


def best_of(
    scorer: RegionalScorer,
    weights: list[np.ndarray],
    fixed_steps: int | None,
    sample: Sample,
    least_rate: float = 0.0,
) -> tuple[int, int]:
    """Return which weights do best on a sample, and steps on which their loop is stable."""
    rates = [max(least_rate, fastest_rate(scorer, scorer.poles(w))) for w in weights]
    if not fixed_steps:
        require_resolvable(scorer, min(rates))
    needed = [fixed_steps or min(stable_steps(scorer, 1.5 * rate), MOST_STEPS) for rate in rates]
    if len(weights) == 1:
        return 0, needed[0]
    batch = scorer.objective.batch(sample, LossSettings(scorer.running_weight))

    def rank(index: int) -> tuple[bool, int, float]:
        tried, margins = weights[index], scorer.margins(weights[index])
        costs = scorer.costs(tried, batch, fixed_steps or 2 * needed[index])
        with np.errstate(all="ignore"):
            totals = costs[:, 1] + scorer.running_weight * costs[:, 2]
            diverged, total = int((~np.isfinite(totals)).sum()), totals[np.isfinite(totals)].sum()
        if margins is None:
            return False, diverged, float(total)
        return not margins.stable(tried), diverged, total + abs(total) * margins.penalty(tried)

    most = max(_CHEAP_STEPS, 4 * min(needed))
    best = min((i for i, steps in enumerate(needed) if steps <= most), key=rank)
    return best, needed[best]
