"""Gradient descent, with reviews by the accurate solver that keep the best weights."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from ..._controller.damping import STEEPNESS
from ..._storage.checkpoint import Arrays, Checkpoint
from ..scoring.objective import PROBES, LossSettings
from ..scoring.sampling import Sample, Sampler
from ..scoring.scorer import Scorer
from ..scoring.stepping import refined_steps
from .optimiser import Optimiser

#: The poles of the real loop take longer to find than a step does, so their gradient is kept.
_MARGINS_EVERY = 16
#: The learning rate rises over so many steps, and falls to zero over this last share of a stage.
_WARM_UP, _COOL_DOWN = 30, 0.6
#: K is the exponential of its network's output, and has to move by orders of magnitude. So that
#: network learns so many times faster, by the number of inputs. With more, their changes add up.
_DAMPING_PACE = {1: 4.0, 2: 1.5}


@dataclass(frozen=True)
class Plan:
    """One stage of training. ``hard`` starts and ``suspects`` (probes) go into each batch."""

    name: str
    iterations: int
    batch_size: int
    learning_rate: float
    loss_settings: LossSettings
    sizes: np.ndarray
    reviews: int = 5
    fixed_steps: bool = False
    plain: bool = False  # plain Adam at a constant rate
    hard: Sample | None = None
    suspects: Sample | None = None
    #: The matrices of K's network decay at this rate. The stage then gives its last weights.
    smoothing: float = 0.0


@dataclass(frozen=True)
class Descent:
    """The best weights of a stage, and how it went."""

    weights: np.ndarray
    steps: int
    history: np.ndarray  # the total cost of each batch
    diverged: int  # trajectories that were left out of a batch
    rank: tuple[float, ...] = ()  # of the weights on the starts of the reviews; lower is better

    def after(self, earlier: Descent) -> Descent:
        """Return this stage with the record of the one that it went on from."""
        history = np.r_[earlier.history, self.history]
        return replace(self, history=history, diverged=earlier.diverged + self.diverged)


@dataclass(frozen=True)
class Session:
    """What the stages of one training share."""

    sampler: Sampler
    checkpoint: Checkpoint
    progress: bool

    def bar(self, name: str, total: int | None, done: int = 0) -> tqdm:
        """Return a stage's progress bar. In a log, which keeps every redraw, it moves rarely."""
        hidden = not self.progress or done == total
        pause = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
        return tqdm(desc=name, total=total, initial=done, disable=hidden, mininterval=pause)


def descend(
    session: Session, scorer: Scorer, plan: Plan, weights: np.ndarray, steps: int
) -> Descent:
    """Run a stage, from its checkpoint if it has one. Only smoothing may leave a worse result."""
    stage = _Stage(session, scorer, plan)
    state = session.checkpoint.stages.get(plan.name) or stage.first(weights, steps)
    done = int(state["iteration"])
    history = np.r_[state["history"], np.zeros(plan.iterations - done)]
    every = max(1, math.ceil(plan.iterations / plan.reviews))
    with session.bar(plan.name, plan.iterations, done) as bar:
        for i in range(done + 1, plan.iterations + 1):
            state, history[i - 1] = stage.step(state)
            if i % every == 0 or i == plan.iterations:
                state = stage.review(state)
                bar.set_postfix_str(f"best cost {float(state['best_cost']):.5g}", refresh=False)
            state = {**state, "history": history[:i]}
            session.checkpoint.keep(plan.name, state)
            bar.update()
    rank = tuple(state["best_rank"])
    return Descent(state["best"], int(state["steps"]), history, int(state["diverged"]), rank)


def energy_level(scorer: Scorer, sampler: Sampler, weights: np.ndarray) -> float:
    """Return a level of H_d that lies safely above every start."""
    energies = scorer.energy(weights, sampler.extremes(512, sampler.random("level")))
    return 1.25 * float(np.max(energies, where=np.isfinite(energies), initial=1e-30))


class _Stage:
    def __init__(self, session: Session, scorer: Scorer, plan: Plan) -> None:
        self.sampler, self.scorer, self.plan = session.sampler, scorer, plan
        self.optimiser = Optimiser(scorer.layout, rotate=not plan.plain)
        self.validation = mixed(
            self.sampler.draw(512, self.sampler.random("validation")), plan.hard
        )
        self.compensation = scorer.layout.offsets.get("compensation")
        self.decay = plan.smoothing * scorer.layout.among(STEEPNESS)
        # A user's own network may not bear the pace, and a few steps cannot undo an overshoot.
        known = "damping" not in scorer.law.form.modules and plan.iterations > _WARM_UP
        pace = (
            _DAMPING_PACE.get(len(scorer.base.system.inputs), 1.0)
            if known and not plan.plain
            else 1.0
        )
        self.pace = np.where(scorer.layout.among(("damping.",)), pace, 1.0)

    def first(self, weights: np.ndarray, steps: int) -> Arrays:
        numbers = {"iteration": 0, "steps": steps, "diverged": 0, "caution": 1.0, "level": 1.0}
        numbers |= {"best_rank": [np.inf, np.inf], "best_cost": np.nan, "history": []}  # type: ignore[dict-item]
        state = {key: np.asarray(value) for key, value in numbers.items()}
        return self.review({**state, **self.optimiser.start(), "weights": weights, "best": weights})

    def step(self, state: Arrays) -> tuple[Arrays, float]:
        plan, index = self.plan, int(state["iteration"])
        random = self.sampler.random(plan.name, index)
        sample = mixed(self.sampler.draw(plan.batch_size, random), plan.hard, random)
        probes = self.sampler.probes(sample.targets, plan.sizes[:-1], PROBES, random)
        if plan.suspects:
            chosen = plan.suspects[
                random.integers(len(plan.suspects), size=math.ceil(len(sample) / 8))
            ]
            jitter = 0.02 * plan.sizes[:-1] * random.normal(size=chosen.starts.shape)
            sample.targets[: len(chosen)] = chosen.targets
            probes[: len(chosen)] = self.sampler.inside(chosen.starts + jitter, chosen.targets)[
                :, None
            ]
        batch = self.scorer.objective.batch(sample, self._loss_settings(state), probes)
        gradient, costs, diverged = self.scorer.gradient(
            state["weights"], batch, int(state["steps"])
        )

        new = {
            **state,
            "iteration": np.asarray(index + 1),
            "diverged": state["diverged"] + diverged,
        }
        if index % _MARGINS_EVERY == 0 and (margins := self.scorer.margins(state["weights"])):
            new["margin_slope"] = margins.gradient(state["weights"])[1]
        gradient = gradient + new.get("margin_slope", 0)
        if np.isfinite(gradient).all():
            new, direction = self.optimiser.update(new, gradient)
            direction = self.pace * direction + self.decay * state["weights"]
            new["weights"] = state["weights"] - self._rate(index) * state["caution"] * direction
            if self.compensation is not None:  # outside [0, 1] it would have no gradient
                new["weights"][self.compensation] = min(
                    max(new["weights"][self.compensation], 0), 1
                )
        return new, costs[1] + self.scorer.running_weight * costs[2]

    def review(self, state: Arrays) -> Arrays:
        """Score accurately; keep the best; refine the step, or go back, where that is needed."""
        scorer, plan, weights = self.scorer, self.plan, state["weights"]
        new = dict(state)
        if plan.loss_settings.penalty:
            new["level"] = np.asarray(energy_level(scorer, self.sampler, weights))
        loss_settings = self._loss_settings(new)
        scores = scorer.score(weights, self.validation, plan.sizes, 1e-5, loss_settings)
        diverged, cost = scores.rank
        rank = (diverged, cost + loss_settings.cost_scale * self._penalty(weights, loss_settings))
        best = tuple(state["best_rank"])
        if rank <= best or (plan.smoothing and diverged <= best[0]):
            new |= {"best": weights, "best_rank": np.array(rank), "best_cost": np.asarray(cost)}
        elif (
            diverged > best[0] + len(self.validation) / 10
            or rank[1] > best[1] + 10 * loss_settings.cost_scale
        ):
            return {
                **new,
                **self.optimiser.start(),
                "weights": state["best"],
                "caution": state["caution"] / 2,
            }

        if not plan.fixed_steps:
            steps = refined_steps(
                scorer,
                weights,
                self.validation,
                scores,
                loss_settings,
                int(state["steps"]),
                within=0.02,
            )
            new["steps"] = np.asarray(steps)
        return new

    def _penalty(self, weights: np.ndarray, loss_settings: LossSettings) -> float:
        if not loss_settings.penalty:
            return 0.0
        targets = np.repeat(self.validation.targets, 16, axis=0)
        probes = self.sampler.probes(targets, self.plan.sizes[:-1], 1, self.sampler.random("shape"))
        shortfall = self.scorer.shortfall(weights, probes[:, 0], targets, loss_settings)
        return loss_settings.penalty * float(np.nan_to_num(shortfall).mean())

    def _loss_settings(self, state: Arrays) -> LossSettings:
        return replace(self.plan.loss_settings, level=float(state["level"]))

    def _rate(self, index: int) -> float:
        plan = self.plan
        if plan.plain:
            return plan.learning_rate
        warm_up = min(1, (index + 1) / min(_WARM_UP, 1 + plan.iterations / 10))
        return plan.learning_rate * warm_up * min(1, (1 - index / plan.iterations) / _COOL_DOWN)


def mixed(
    sample: Sample, extra: Sample | None, random: np.random.Generator | None = None
) -> Sample:
    """Put extra rows in place of an eighth of a sample."""
    if not extra:
        return sample
    count, table = math.ceil(len(sample) / 8), sample.table()
    rows = (
        np.arange(count) % len(extra) if random is None else random.integers(len(extra), size=count)
    )
    table[-count:] = extra.table()[rows]
    return Sample.from_table(table, sample.starts.shape[1])
