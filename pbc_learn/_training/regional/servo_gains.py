"""Tunes the gains of the servo, from a coarse search over its bandwidth."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ..._controller.regional import servo
from ..._controller.regional.operating_point import OperatingPoint
from ..._controller.settings import Settings
from ..scoring.lag import lag_of
from ..scoring.margins import WANTED_DECAY
from ..scoring.sampling import Sample
from ..scoring.workload import iterations
from ..stages.descent import Session
from ..stages.limit_keeping import FIRST_WEIGHT, Emphasis, checked_starts
from ..stages.tuning import Gains, Tuned, tune
from .gains import RegionalScorer
from .lqr import best_of

#: The rates of approach that are tried, in units of the decay that a horizon asks for.
_RATES = (0.25, 0.5, 1, 1.5, 2.5, 4, 6)
#: The two inner loops are so many times as quick. At 4 the motion would be critically damped.
_INNER = 4.5
_PHASE = 0.25  # that the lag may cost either of them, in radians
_SPEED_LOGIT = 3.0  # 95% of the top speed
_EFFORT = 0.7  # the share of an input's room that its own coordinate's acceleration may take
_SHARE = 1.0  # of a stage's work: the servo has no network to follow
#: A joint that comes too near its speed limit is slowed by this multiple of the share it lacks,
#: and by this share more. That is done at most so often, and never by more than the last share.
_OVERCORRECTION, _SPARE, _MENDINGS, _MOST_SLOWING = 1.3, 0.005, 4, 0.15


class _ServoGains(Gains):
    """The weights themselves."""

    def __init__(self, scorer: RegionalScorer, starts: Sample) -> None:
        super().__init__(scorer.layout.trained)
        self.scorer, self.starts = scorer, starts

    def mended(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Lower the speed of each joint that overshoots, which a penalty on few starts may miss."""
        scorer, values = self.scorer, values.copy()
        speeds, limited = scorer.layout.split(values)[servo.SPEED], servo.speed_limits(scorer.base)
        velocities = scorer.objective.loop.plant.grad_H[len(speeds) :]
        own = np.array(
            [[e.quantity is v for e in scorer.objective.limits.limits] for v in velocities]
        )
        own &= np.isfinite(limited)[:, None]
        for _ in range(_MENDINGS if own.any() else 0):
            seen, final = scorer.excursions(values, self.starts, sizes)
            lacking = (
                own * seen.lacking[np.isfinite(final).all(axis=1)].max(axis=0, initial=0)
            ).max(axis=1)
            if not (over := lacking > 0).any():
                break
            slowing = np.minimum(_OVERCORRECTION * lacking[over] + _SPARE, _MOST_SLOWING)
            speeds[over] = logit((1 - slowing) * expit(speeds[over]))  # a view of the values
        return values


def tune_servo(session: Session, scorer: RegionalScorer, settings: Settings) -> Tuned:
    """Return the servo with the gains that cost least within the limits."""
    gains, point = _ServoGains(scorer, checked_starts(session.sampler)), scorer.base

    def search(sample: Sample) -> tuple[np.ndarray, int]:
        rates = np.array(_RATES) * WANTED_DECAY / point.horizon
        tried = [scorer.layout.join(scorer.law.initial | _gains(point, rate)) for rate in rates]
        best, steps = best_of(scorer, tried, settings.steps, sample)
        return tried[best], steps

    def evaluations(batch: int, steps: int) -> int:
        if settings.iterations is not None:
            return settings.iterations
        return iterations(scorer, 40 + 4 * int(gains.free.sum()), batch, steps, _SHARE, least=60)

    emphasis = Emphasis(FIRST_WEIGHT if scorer.objective.limits else 0.0)
    return tune(session, "servo", scorer, gains, search, settings.steps, evaluations, emphasis)


def _gains(point: OperatingPoint, rate: float) -> dict[str, np.ndarray]:
    """Return the weights of a servo that approaches at this rate, or as near as the lag allows."""
    n, lag = len(point.x) // 2, lag_of(point.task)
    inner = min(_INNER * rate, _PHASE / lag if lag else np.inf)
    rate = min(rate, 2 * inner / _INNER)
    far = np.abs(point.start_offsets[:, :n]).max(axis=0)
    limits, unbounded = servo.speed_limits(point), rate * np.maximum(far, point.sizes[0][:n])
    held = point.values(point.holding_input)
    room = np.minimum(point.clip_range.high - held, held - point.clip_range.low)
    assert point.plant.M is not None
    needs = np.abs(np.linalg.solve(point.B[n:], point.matrix_values(point.plant.M)))
    with np.errstate(divide="ignore"):
        possible = _EFFORT * (room[:, None] / needs).min(axis=0)
    return {
        servo.APPROACH: np.full(n, np.log(rate)),
        servo.TRACKING: np.full(n, np.log(inner)),
        servo.OBSERVER: np.full(n, np.log(inner)),
        servo.SPEED: np.where(np.isfinite(limits), _SPEED_LOGIT, np.log(unbounded)),
        servo.ACCELERATION: np.log(np.minimum(possible, inner * np.minimum(limits, unbounded))),
    }
