"""The regional route with an approach: a regulator for the target, and swings that lead to it."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pbc_symbolic import DesignError

from ..._certify.certify import certify_briefly
from ..._controller.law import Form, Law
from ..._controller.regional.approach import Shape, with_approach, without_approach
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
from .planning import Planning
from .rest import Rest, distance, find_rest, lifts
from .selection import Selection
from .trials import Trials

#: From far away a regulator may chatter, or spin the plant ever faster. So it is followed from few
#: starts, in steps of at least so many radians of the plant's frequency.
_BASELINE_STARTS, _BASELINE_STEP = 64, 0.02


class ApproachRoute:
    """Nothing is worked out before it is asked for."""

    def __init__(self, route: RegionalRoute) -> None:
        self.route, self.request, self.session = route, route.request, route.session

    @property
    def must_swing(self) -> bool:
        """Whether the plant would rest near its starts, and no input could lift it slowly."""
        point = self.route.point
        middle, target = point.starts.at(np.full(len(point.x), 0.5)), point.targets.middle
        away = np.abs(middle - target) > np.abs(point.start_offsets).max(axis=0) / 2
        if np.linalg.eigvals(point.A).real.max() <= 0 or not away.any():
            return False
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if (rest := self._rest) is not None:
                to_rest, to_target = (distance(self._motion, middle, x) for x in (rest.x, target))
                return 2 * to_rest <= to_target and not lifts(self._motion, rest)
        return False

    def finish(self) -> Outcome:
        """Return the controller, with its regulator alone as the classic one.

        Raises DesignError, with the reason, if there is no approach.
        """
        try:
            with np.errstate(all="ignore"):
                return self._outcome()
        except np.linalg.LinAlgError:
            raise DesignError("the plant's linearisation is singular on the way") from None

    def _outcome(self) -> Outcome:
        motion, sampler, settings = self._motion, self.session.sampler, self.request.settings
        with self.session.bar("swing-up", None) as bar:
            planning = Planning(motion, self._rest, sampler, bar.update)
            local = self._local.finish()
            scorer = self._scorer(local, planning.shape)
            trials = Trials(scorer, motion, sampler, np.array(local.figures["regional"]["P"]))
            selection = Selection(planning, trials, scorer.law.initial)
            named = selection.weights(bar.update)

        weights, sizes = scorer.layout.join(named), np.r_[motion.sizes, planning.cost]
        controller = controller_of(scorer, weights, settings, True)
        figures = assess(scorer, sampler, weights, sizes, settings.test_starts)
        loop = controller._closed_loop()
        certificate = certify_briefly(loop, settings.certify_seconds)
        gains = {key: local.figures["classic"][key] for key in ("stiffness", "damping", "gain")}
        figures |= {
            **{key: local.figures[key] for key in ("engine", "solver", "tuned", "bounded_below")},
            "controller": "approach",
            "classic": self._baseline(scorer, scorer.layout.join(without_approach(named))) | gains,
            **regional_claims(loop, certificate),
        }
        history = np.minimum.accumulate(selection.history)
        descent = Descent(weights, local.descent.steps, history, 0)
        return Outcome(
            motion.point,
            controller,
            local.classic,
            certificate,
            figures,
            descent,
            history,
            local.notes,
        )

    @property
    def lqr_figures(self) -> dict[str, Any]:
        """The figures of the clipped LQR that is tuned near the target."""
        figures = self._baseline(self.route.scorer, self._local.lqr_weights)
        return figures | {key: self._local.lqr_figures[key] for key in ("gain", "tuned")}

    @cached_property
    def _motion(self) -> Motion:
        return Motion(self.route.scorer)

    @cached_property
    def _rest(self) -> Rest | None:
        return find_rest(self._motion)

    @cached_property
    def _local(self) -> RegionalRoute:
        return local_route(self.route, self._motion)

    def _scorer(self, local: Outcome, shape: Shape) -> RegionalScorer:
        point, regulator = self.route.point, local.classic
        law = with_approach(
            Law(Form(), regulator.law, regulator.arrays(), frozenset()), point, shape
        )
        objective = Objective(point, law, wrap_costs(point.system, point.task, self.request.device))
        with ThreadPoolExecutor(1) as pool:
            return Scorer(objective, self.route.scorer.backend, pool, trains=False)

    def _baseline(self, scorer: RegionalScorer, weights: np.ndarray) -> dict[str, Any]:
        count = min(self.request.settings.test_starts, _BASELINE_STARTS)
        sizes = np.r_[self._motion.sizes, np.inf]
        fastest = np.abs(self._local.scorer.poles(self._local.lqr_weights)).max()
        step = min(_BASELINE_STEP / self._motion.frequency, 1 / fastest)
        return assess(scorer.impatient(step), self.session.sampler, weights, sizes, count)
