"""The regional route with an approach: plan swings, put feedback on them, and keep the best."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from pbc_symbolic import DesignError

from ..._certify.certify import certify_briefly
from ..._closed_loop.closed_loop import APPROACH_LEVEL
from ..._controller.law import Form, Law
from ..._controller.regional.approach import (
    CATCH,
    READY,
    REST,
    REST_GAIN,
    REST_INPUT,
    SIZES,
    SWINGS,
    TIMING,
    Shape,
    with_approach,
)
from ..._runs.regional import regional_claims
from ..outcome import Outcome, controller_of
from ..regional.gains import RegionalScorer
from ..regional.route import RegionalRoute
from ..scoring.objective import Objective
from ..scoring.python_costs import wrap_costs
from ..scoring.scorer import Scorer
from ..stages.assessment import assess
from ..stages.descent import Descent
from .local import local_route
from .motion import Motion
from .rest import SAME, Rest, Return, best_return, distance, find_rest, lifts
from .search import Plan, replanned, search
from .tracking import Swing, Tracking, terms_for
from .trials import Named, Trial, Trials

_log = logging.getLogger("pbc")

#: The shares of the inputs' room and of the states' that a plan leaves to the feedback. Each is
#: tried if the one before it loses a start.
_RESERVES = ((0.08, 0.08), (0.2, 0.2), (0.35, 0.35))
#: The prices of the input, and the weights on the state limits, of the gains that are tried.
_PRICES, _CARES = (0.3, 0.03, 0.003), (0.0, 1.0)
#: The shares of a return's time for which the first swing may wait, so that the starts gather.
_DELAYS = (0.1, 0.25, 0.5, 1.0)
_RAMP = 0.3  # the time in which one law fades into another, in radians of the plant's frequency
#: The region's level is about 1. The approach ends at the highest of these that costs little.
_LEVELS = 0.9 * 0.25 ** np.arange(5)
#: A cost is as good as the lowest if it is higher by at most this share of the swing's own.
_TIE = 0.004
_MISS_PRICE = 5.0  # a start that the first swing misses counts as so many swings more
_RETURN_STATES = 12
_BASELINE_STARTS, _BASELINE_PATIENCE = 64, (2,)


@dataclass(frozen=True)
class _Candidate:
    """Swings, by the order of `SWINGS`; the time of the launch; and how they did."""

    swings: tuple[Swing, ...]
    delay: float
    named: Named
    end: float
    trial: Trial


class ApproachRoute:
    """Raises DesignError, with the reason, if it finds no approach."""

    def __init__(self, route: RegionalRoute) -> None:
        self.route, self.request, self.session = route, route.request, route.session
        self.history: list[float] = []

    @cached_property
    def motion(self) -> Motion:
        return Motion(self.route.scorer)

    @cached_property
    def rest(self) -> Rest | None:
        return find_rest(self.motion)

    @property
    def must_swing(self) -> bool:
        """Whether the plant rests among its starts, and no input could lift it slowly."""
        point = self.route.point
        middle, target = point.starts.at(np.full(len(point.x), 0.5)), point.targets.middle
        away = np.abs(middle - target) > np.abs(point.start_offsets).max(axis=0) / 2
        if np.linalg.eigvals(point.A).real.max() <= 0 or not away.any():
            return False
        motion, rest = self.motion, self.rest
        return bool(
            rest and distance(motion, rest.x, motion.start) < SAME and not lifts(motion, rest)
        )

    def finish(self) -> Outcome:
        """Return the controller, with the regulator alone as its classic baseline."""
        with self.session.bar("swing-up", None) as bar:
            best = self._cheapest_level(self._best(bar.update))
        scorer, local, settings = self._scorer, self._local, self.request.settings
        weights = scorer.layout.join(best.named)
        controller = controller_of(scorer, weights, settings, True)
        sampler, sizes = self.session.sampler, np.r_[self.motion.sizes, self._cost_scale]
        figures = assess(scorer, sampler, weights, sizes, settings.test_starts)
        alone = scorer.layout.join({**best.named, APPROACH_LEVEL: np.full(1, 1e100)})
        classic = self._baseline(scorer, alone)
        loop = controller._closed_loop()
        certificate = certify_briefly(loop, settings.certify_seconds)
        own = {
            **{key: local.figures[key] for key in ("engine", "tuned", "bounded_below")},
            "controller": "approach",
            "classic": classic
            | {k: local.figures["classic"][k] for k in ("stiffness", "damping", "gain")},
            **regional_claims(loop, certificate),
        }
        history = np.minimum.accumulate(self.history)
        descent = Descent(weights, local.descent.steps, history, 0)
        return Outcome(
            self.motion.point,
            controller,
            local.classic,
            certificate,
            figures | own,
            descent,
            history,
            local.notes,
        )

    @property
    def lqr_figures(self) -> dict[str, Any]:
        """The figures of the clipped LQR that is tuned near the target."""
        local = self._local_route
        figures = self._baseline(self.route.scorer, local.lqr_weights)
        return figures | {key: local.lqr_figures[key] for key in ("gain", "tuned")}

    def _baseline(self, scorer: RegionalScorer, weights: np.ndarray) -> dict[str, Any]:
        """Assess a regulator briefly. From far away it may spin the plant faster without end."""
        impatient, sizes = copy(scorer), np.r_[self.motion.sizes, self._cost_scale]
        impatient.patience = _BASELINE_PATIENCE
        count = min(self.request.settings.test_starts, _BASELINE_STARTS)
        return assess(impatient, self.session.sampler, weights, sizes, count)

    def _best(self, tick: Callable[[], object]) -> _Candidate:
        """Leave more and more to the feedback, until a swing that starts at once loses no start."""
        tried: list[_Candidate] = []
        for plans in self._plans(tick):
            found = [self._tried(swings, 0.0) for swings in self._swings(plans)]
            tick()
            tried += found
            if any(candidate.trial.flawless for candidate in found):
                break
            swing = self._chosen(found).swings[0]
            for share in _DELAYS if self.rest else ():
                tried.append(self._tried((swing,) * len(plans), share * self._return.time))
                if tried[-1].trial.flawless:
                    break
        return self._chosen(tried)

    def _plans(self, tick: Callable[[], object]) -> Iterator[tuple[Plan, ...]]:
        """Yield a plan for each swing: the best ones, and then those with larger reserves."""
        motion, found = self.motion, self._found
        for index in range(max(map(len, found))):
            plans = tuple(each[min(index, len(each) - 1)] for each in found)
            yield plans
            for reserves in _RESERVES[1:]:
                again = [replanned(motion, p, self._margins(p.x[0], *reserves)) for p in plans]
                if not all(again):
                    break
                yield (plans := tuple(each[0] for each in again))

    @cached_property
    def _found(self) -> list[list[Plan]]:
        """The plans from the rest, and from the middle of the starts if that is elsewhere."""
        motion, origins = self.motion, [self.rest.x if self.rest else self.motion.start]
        if distance(motion, origins[0], motion.start) > SAME:
            origins.append(motion.start)
        random = self.session.sampler.random("swings")
        found = [
            search(motion, x, self._margins(x, *_RESERVES[0]), random, lambda: None)
            for x in origins
        ]
        if not found[0]:
            raise DesignError("no motion to the target was found within the limits")
        return [plans for plans in found if plans]

    def _margins(self, start: np.ndarray, inputs: float, states: float) -> np.ndarray:
        return self.motion.margins(start, inputs, states)

    def _swings(self, plans: tuple[Plan, ...]) -> Iterator[tuple[Swing, ...]]:
        motion = self.motion
        along = [Tracking(motion, plan, self._shape.terms, self._sizes) for plan in plans]
        for price, care in product(_PRICES, _CARES if "state" in motion.kinds else _CARES[:1]):
            yield tuple(tracking.swing(price, care) for tracking in along)

    def _tried(self, swings: tuple[Swing, ...], delay: float) -> _Candidate:
        named, end = self._weights(swings, delay)
        named |= {CATCH: np.full(1, self._catch), APPROACH_LEVEL: np.full(1, self._levels[-2])}
        trial = self._trials.run(named, end)
        self.history.append(trial.cost)
        _log.debug("a swing from t = %.3g to %.3g: %s", delay, end, trial)
        return _Candidate(swings, delay, named, end, trial)

    def _weights(
        self, swings: tuple[Swing, ...], delay: float
    ) -> tuple[dict[str, np.ndarray], float]:
        """Return all weights but the two levels, and the time at which the first swing ends."""
        motion, ramp = self.motion, _RAMP / self.motion.frequency
        rest, wait = self._resting, self._return.time + 2 * ramp
        first = len(swings) > 1 and not delay
        launch = swings[1].end + 2 * ramp + wait if first else delay
        named = self._local.classic.arrays() | {
            SIZES: self._sizes,
            TIMING: np.array([launch, wait, wait + swings[0].end + 2 * ramp, ramp]),
            REST: motion.tracked(rest.x)[0],
            REST_INPUT: rest.u,
            REST_GAIN: self._return.gain.ravel(),
        }
        for name, swing in zip(SWINGS, swings, strict=False):
            named |= {f"{name}.{key}": values for key, values in swing.weights.items()}
        if len(swings) > 1 and delay:  # the first swing has ended before it begins
            named[f"{SWINGS[1]}.timing"] = swings[1].weights["timing"] * [1, 0, 1] - [0, ramp, 0]
        return named, swings[1].end if first else delay + swings[0].end

    def _chosen(self, candidates: list[_Candidate]) -> _Candidate:
        """Return the most robust of those that keep the limits best and then cost the least."""
        fewest, scale = min(c.trial.broken for c in candidates), self._cost_scale
        safe = [c for c in candidates if c.trial.broken == fewest]
        prices = [
            c.trial.cost + _MISS_PRICE * scale * (c.trial.missed + 0.02 * bool(c.trial.missed))
            for c in safe
        ]
        cheap = [
            (c, p) for c, p in zip(safe, prices, strict=True) if p <= min(prices) + _TIE * scale
        ]
        return min(cheap, key=lambda pair: (pair[0].trial.missed_wider, pair[1]))[0]

    def _cheapest_level(self, best: _Candidate) -> _Candidate:
        """Hand over as early as the cost allows, since the proved region ends where that is."""
        for level in self._levels[:-2]:
            named = {**best.named, APPROACH_LEVEL: np.full(1, level)}
            trial, before = self._trials.run(named, best.end), best.trial
            _log.debug("a hand-over at H_d = %.3g: %s", level, trial)
            as_safe = trial.broken <= before.broken and trial.missed <= before.missed
            if as_safe and trial.cost <= before.cost + _TIE * self._cost_scale:
                return replace(best, named=named, trial=trial)
        return best

    @cached_property
    def _levels(self) -> np.ndarray:
        return _LEVELS * min(1, self._catch / _LEVELS[0])

    @cached_property
    def _catch(self) -> float:
        return self._trials.catch_level(self._scorer.law.initial | self._local.classic.arrays())

    @cached_property
    def _cost_scale(self) -> float:
        """What a swing costs beyond resting at the target."""
        return abs(self._found[0][0].cost) * self.motion.cost_unit

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the tracked quantities. A start is never so far out that its swing counts as lost."""
        motion = self.motion
        starts = motion.tracked(self.session.sampler.outermost(np.random.default_rng(0)).starts)[0]
        sizes = motion.sizes.copy()
        if joints := len(motion.point.plant.M or ()):
            sizes[joints:] = motion.frequency * sizes[:joints]
        return np.where(motion.periodic, sizes, np.maximum(sizes, 2 * np.ptp(starts, axis=0)))

    @cached_property
    def _resting(self) -> Rest:
        return self.rest or Rest(self.motion.target, self.motion.held)

    @cached_property
    def _return(self) -> Return:
        motion, sampler, plan = self.motion, self.session.sampler, self._found[0][0]
        random = sampler.random("return")
        knocked = plan.x[np.linspace(len(plan.x) // 4, len(plan.x) - 1, _RETURN_STATES).astype(int)]
        knocked = knocked + 0.05 * motion.sizes * random.uniform(-1, 1, knocked.shape)
        starts = sampler.extremes(_RETURN_STATES, random).starts
        return best_return(motion, self._resting, starts, knocked, self._sizes, READY)

    @cached_property
    def _shape(self) -> Shape:
        longest = max(plan.duration for plans in self._found for plan in plans)
        return Shape(len(self._found), terms_for(self.motion, longest))

    @cached_property
    def _local(self) -> Outcome:
        return self._local_route.finish()

    @cached_property
    def _local_route(self) -> RegionalRoute:
        return local_route(self.route, self.motion)

    @cached_property
    def _scorer(self) -> RegionalScorer:
        point, classic = self.motion.point, self._local.classic
        law = with_approach(
            Law(Form(), classic.law, classic.arrays(), frozenset()), point, self._shape
        )
        objective = Objective(point, law, wrap_costs(point.system, point.task, self.request.device))
        with ThreadPoolExecutor(1) as pool:
            return Scorer(objective, self.route.scorer.backend, pool, trains=False)

    @cached_property
    def _trials(self) -> Trials:
        P = np.array(self._local.figures["regional"]["P"])
        return Trials(self._scorer, self.motion, self.session.sampler, P)
