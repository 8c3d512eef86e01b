"""From a closed loop to its certificate."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import Interval

from .._rounding import below
from .bounds.matrices import definite, finite, product
from .certificate import MOST_COUNTEREXAMPLES, Certificate, without_region
from .lasalle import LaSalle
from .region.boxes import Limit
from .region.finder import Region, RegionFinder
from .region.reduction import Reduction, reduce_energy
from .region.setting import ON_THE_EDGE, ProofSetting


def prove(setting: ProofSetting, seconds: float) -> Certificate:
    """Prove as much as can be proved of a closed loop in about this time."""
    deadline = time.monotonic() + seconds
    with np.errstate(all="ignore"):
        reduction = reduce_energy(setting)
        hessian = _hessian_at_target(reduction)
        if isinstance(hessian, Verdict):
            return without_region(hessian, setting.starts is not None)
        # The shape of H_d comes first, but LaSalle's step keeps a share of the time.
        finder = RegionFinder(reduction, hessian, deadline - 0.1 * seconds)
        region = finder.largest()
        complete = region is not None and setting.coverage(region.box, region.level) == 1
        if region is None:
            stable = Verdict("undecided", f"no region was proved, because of {finder.limit}")
            certificate = without_region(stable, setting.starts is not None)
        else:
            search = replace(finder.search, deadline=deadline, batch=2048)
            converges, level = LaSalle(reduction, region, search).verdict()
            if not converges and level > finder.floor:
                converges, region = _settle_for(level, region, finder)
            certificate = Certificate(
                stable=_stable(reduction, region),
                converges=converges,
                level=region.level,
                box={
                    name: (float(region.box.low[i]), float(region.box.high[i]))
                    for i, name in enumerate(setting.names)
                },
                coverage=setting.coverage(region.box, region.level),
                _floor=finder.floor,
            )
        if complete or finder.hurried:  # training, which uses them, must not depend on the clock
            return certificate
        points = reduction.at_rest(_counterexamples(finder))
        n = len(setting.names)
        targets = setting.coordinates.target_near(points)[:, :n]
        return replace(certificate, counterexamples=points[:, :n], counterexample_targets=targets)


def _hessian_at_target(reduction: Reduction) -> np.ndarray | Verdict:
    """Return the Hessian at a target, or why no region can be proved around it."""
    setting, energy_bounds = reduction.setting, reduction.energy_bounds
    coordinates, size = energy_bounds.coordinates, energy_bounds.size
    if not setting.surrounds_target:
        return Verdict("undecided", ON_THE_EDGE)
    cell = coordinates.targets
    shares = np.linspace(0, 1, 33)[np.roll(np.arange(33), -16), None]  # the middle one first
    points = coordinates.target_of(Interval(cell.low + shares * (cell.high - cell.low)))
    states = reduction.at_rest(points.middle)
    moving = abs(energy_bounds.first_order.on(points)["gradient"][:, :size]).low > 0
    hessians = energy_bounds.curvature(points).entries
    if np.isnan(hessians.low).any():
        return Verdict("undecided", "H_d is not twice differentiable at the target")
    if moving.any():
        witness = setting.named(states[moving.any(1).argmax()])
        return Verdict("refuted", "the target is not a stationary point of H_d", witness)
    block = hessians[:, :size, :size]
    lowest = np.linalg.eigh(finite(block.middle))[1][:, None, :, 0]
    falling = (product(lowest, block) * lowest).sum(2).high[:, 0] < 0
    if falling.any():
        witness = setting.named(states[falling.argmax()])
        return Verdict("refuted", "the target is a saddle or a maximum of H_d", witness)
    if not definite(block).all():
        return Verdict("undecided", "the Hessian of H_d is singular at the target")
    return hessians.middle[0]


def _stable(reduction: Reduction, region: Region) -> Verdict:
    names = reduction.setting.names
    method = "interval branch and bound"
    if reduction.momenta:
        positions = [names[i] for i in reduction.positions]
        method += " in " + (", ".join(positions) if len(positions) < 4 else "the coordinates")
    return Verdict("proved", f"{method}; the level is limited by {region.limit}")


def _settle_for(level: float, region: Region, finder: RegionFinder) -> tuple[Verdict, Region]:
    """Use convergence that is proved up to a level, if little of the region is lost."""
    lower = replace(region, level=min(level, region.level))
    if level - finder.floor < 0.98 * (region.level - finder.floor):
        if finder.setting.coverage(lower.box, lower.level) != 1:
            method = (
                "the linearisation is asymptotically stable, and LaSalle's step is established "
                f"only where H_d < {below(level, finder.floor)}"
            )
            return Verdict("undecided", method), region
        lower = replace(lower, limit=Limit.LASALLE)
    method = (
        "LaSalle's principle: by branch and bound, the dissipation and its derivatives along a "
        "motion vanish together only at the target"
    )
    return Verdict("proved", method), lower


def _counterexamples(finder: RegionFinder) -> np.ndarray:
    """Return the obstacles met, and low states at which H_d does not rise away from the target."""
    energy_bounds, coordinates, starts = (
        finder.energy_bounds,
        finder.coordinates,
        finder.setting.starts,
    )
    found = np.reshape(finder.obstacles, (-1, len(coordinates.variables)))
    if starts is None:
        return found
    random = np.random.default_rng(0)
    points = finder.setting.sampled_starts[0][:4096, finder.reduction.columns]
    # A start with momentum travels beyond the box of starts.
    away = (points - coordinates.target_near(points)) * random.uniform(0, 2, (len(points), 1))
    points = coordinates.target_near(points) + away
    values = energy_bounds.first_order.at(points)
    energy = values["value"][:, 0]
    cell = coordinates.cell(finder.setting.domain[finder.reduction.positions])
    bad = ((values["gradient"] * away).sum(1) <= 0) & (energy - finder.floor < finder.needed)
    bad &= ((cell.low <= points) & (points <= cell.high)).all(1) & away.any(1)
    return np.vstack([found, points[bad]])[:MOST_COUNTEREXAMPLES]
