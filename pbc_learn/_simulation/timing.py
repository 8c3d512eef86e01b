"""When a controller acts: at every moment, at every moment but late, or at its samples."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import DenseOutput

from .._closed_loop.step import has_clock, memory_size, step_program
from .._engines.evaluator import Evaluator
from .solver import Field
from .true_plant import TruePlant

#: Two times are one if they differ by less than this share of the duration, as by rounding.
SAME_TIME = 1e-9


@dataclass(frozen=True)
class Span:
    """The loop until the next event.

    Attributes
    ----------
    applied : callable or None
        From a time to the input that the plant gets, unless that is the law's own at that time.
    clock : float or None
        How far a controller's own clock is ahead of the time.
    record : callable or None
        To be given each step of the solver.
    """

    field: Field
    applied: Callable[[float], np.ndarray] | None = None
    clock: float | None = None
    record: Callable[[DenseOutput], None] | None = None


class Continuous:
    """The law acts at once.

    Attributes
    ----------
    times : ndarray
        Those to report.
    events : ndarray
        The further times at which a new span begins, beside the start and the plant's steps.
    """

    def __init__(self, plant: TruePlant, target: np.ndarray, times: np.ndarray) -> None:
        self.plant, self.target, self.times, self.events = plant, target, times, times[:0]

    def span(self, now: float, state: np.ndarray, row: np.ndarray) -> Span:
        """Begin a span, from a true state and a row of the schedule. Spans come in order."""
        return Span(lambda t, x: self.plant.closed.at(t, x, self.target, row))


class Delayed(Continuous):
    """The plant gets the input of a while ago, and the first input until then.

    A span is no longer than the delay, so all of its inputs follow from the spans before it.
    """

    def __init__(
        self, plant: TruePlant, target: np.ndarray, times: np.ndarray, delay: float
    ) -> None:
        super().__init__(plant, target, times)
        self.events, self._delay = np.arange(delay, times[-1], delay), delay
        #: For each step of the solver, the time of its end, the state within it, and the row.
        self._past: list[tuple[float, Callable[[float], np.ndarray], np.ndarray]] = []

    def span(self, now: float, state: np.ndarray, row: np.ndarray) -> Span:
        law, m = self.plant.law, len(self.plant.loop.input_names)
        past = self._past = [step for step in self._past if step[0] >= now - self._delay]
        if not past:
            past.append((now, lambda t: state, row))

        def applied(t: float) -> np.ndarray:
            then = max(t - self._delay, 0.0)
            index = bisect_left(past, then, hi=len(past) - 1, key=lambda step: step[0])
            _, path, its_row = past[index]
            return law.at(then, path(then), self.target, its_row)[:m]

        def field(t: float, x: np.ndarray) -> np.ndarray:
            own = law.at(t, x, self.target, row)[m:] if self.plant.loop.memory else ()
            return self.plant.open.at(x, applied(t), own, row)

        return Span(field, applied, record=lambda path: past.append((path.t, path, row)))


class Sampled(Continuous):
    """The exported step runs at each sample, and its input is held from when it arrives.

    Until the first arrives, the plant gets that one. Between samples, integrators are linear.
    """

    def __init__(
        self, plant: TruePlant, target: np.ndarray, times: np.ndarray, rate: float, delay: float
    ) -> None:
        duration, loop = times[-1], plant.loop.nominal
        count = max(1, math.ceil(duration * rate * (1 - SAME_TIME)))
        samples = np.arange(count) / rate
        shares = np.linspace(0, 1, math.ceil((len(times) - 1) / count), endpoint=False)
        within = samples[:, None] + np.diff(samples, append=duration)[:, None] * shares
        super().__init__(plant, target, np.r_[within.ravel(), duration])
        self.events = np.r_[samples, samples + delay]
        self._step, self._memory = Evaluator(step_program(loop), loop), np.zeros(memory_size(loop))
        self._samples, self._dt, self._delay = deque(samples), 1 / rate, delay
        self._slack = 2 * SAME_TIME * duration
        self._sent: deque[tuple[float, np.ndarray]] = deque()  # each input, and when it arrives

    def span(self, now: float, state: np.ndarray, row: np.ndarray) -> Span:
        if self._samples and self._samples[0] <= now + self._slack:
            self._sample(self._samples.popleft(), self.plant.sensed(state, row))
        while len(self._sent) > 1 and self._sent[1][0] <= now + self._slack:
            self._sent.popleft()
        u, own = self._sent[0][1], self._memory_rate
        return Span(lambda t, x: self.plant.open.at(x, u, own, row), lambda t: u, self._ahead)

    def _sample(self, now: float, sensed: np.ndarray) -> None:
        loop, before, dt = self.plant.loop, self._memory, self._dt
        outputs = self._step.at(before, dt, now, sensed[: len(self.target)], self.target)
        u, self._memory = np.split(outputs, [len(loop.input_names)])
        self._sent.append((now + self._delay, u))
        self._memory_rate = (self._memory - before)[: len(loop.memory)] / dt
        self._ahead = self._memory[-1] - dt - now if has_clock(loop) else None
