"""From a closed loop to its certificate."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pbc_symbolic._program.backends.interval import Interval
from pbc_symbolic._verdict import Verdict

from .boxes import Limit
from .certificate import Certificate
from .landscape import Landscape, survey
from .lasalle import LaSalle
from .loop import Loop
from .matrices import definite, finite, product
from .region import Region, RegionFinder

_MOST_COUNTEREXAMPLES = 64


def prove(loop: Loop, seconds: float) -> Certificate:
    """Prove as much as can be proved of a closed loop in about this time."""
    deadline = time.monotonic() + seconds
    with np.errstate(all="ignore"):
        landscape = survey(loop)
        hessian = _hessian_at_target(landscape)
        if isinstance(hessian, Verdict):
            return without_region(hessian, loop.starts is not None)
        # The shape of H_d comes first, but LaSalle's step keeps a share of the time.
        finder = RegionFinder(landscape, hessian, deadline - 0.1 * seconds)
        region = finder.largest()
        complete = region is not None and _coverage(loop, region) == 1
        if region is None:
            stable = Verdict("undecided", f"no region was proved, because of {finder.limit}")
            certificate = without_region(stable, loop.starts is not None)
        else:
            search = replace(finder.search, deadline=deadline, batch=2048)
            converges, level = LaSalle(landscape, region, search).verdict()
            if not converges and level > finder.floor:
                converges, region = _settle_for(level, region, finder)
            certificate = Certificate(
                stable=_stable(landscape, region),
                converges=converges,
                level=region.level,
                box={
                    name: (float(region.box.low[i]), float(region.box.high[i]))
                    for i, name in enumerate(loop.names)
                },
                coverage=_coverage(loop, region),
            )
        if complete or finder.hurried:  # training, which uses them, must not depend on the clock
            return certificate
        points = landscape.at_rest(_counterexamples(finder))
        n = len(loop.names)
        targets = loop.coordinates.target_near(points)[:, :n]
        return replace(certificate, counterexamples=points[:, :n], counterexample_targets=targets)


def without_region(stable: Verdict, has_starts: bool) -> Certificate:
    """Return the certificate of a loop that is not proved stable."""
    converges = Verdict("undecided", "no region is proved stable")
    return Certificate(stable, converges, coverage=0.0 if has_starts else None)


def _hessian_at_target(landscape: Landscape) -> np.ndarray | Verdict:
    """Return the Hessian at a target, or why no region can be proved around it."""
    loop, surface = landscape.loop, landscape.surface
    coordinates, size = surface.coordinates, surface.size
    targets = loop.coordinates.targets[0, : len(loop.names)]
    if not ((loop.domain.low < targets.low) & (targets.high < loop.domain.high)).all():
        return Verdict(
            "undecided", "the target is not strictly inside the domain; widen the domain"
        )
    cell = coordinates.targets
    shares = np.linspace(0, 1, 33)[np.roll(np.arange(33), -16), None]  # the middle one first
    points = coordinates.target_of(Interval(cell.low + shares * (cell.high - cell.low)))
    states = landscape.at_rest(points.middle)
    moving = abs(surface.first_order.on(points)["gradient"][:, :size]).low > 0
    hessians = surface.curvature(points).entries
    if np.isnan(hessians.low).any():
        return Verdict("undecided", "H_d is not twice differentiable at the target")
    if moving.any():
        witness = loop.named(states[moving.any(1).argmax()])
        return Verdict("refuted", "the target is not a stationary point of H_d", witness)
    block = hessians[:, :size, :size]
    lowest = np.linalg.eigh(finite(block.middle))[1][:, None, :, 0]
    falling = (product(lowest, block) * lowest).sum(2).high[:, 0] < 0
    if falling.any():
        witness = loop.named(states[falling.argmax()])
        return Verdict("refuted", "the target is a saddle or a maximum of H_d", witness)
    if not definite(block).all():
        return Verdict("undecided", "the Hessian of H_d is singular at the target")
    return hessians.middle[0]


def _stable(landscape: Landscape, region: Region) -> Verdict:
    names = landscape.loop.names
    method = "interval branch and bound"
    if landscape.momenta:
        positions = [names[i] for i in landscape.positions]
        method += " in " + (", ".join(positions) if len(positions) < 4 else "the coordinates")
    return Verdict("proved", f"{method}; the level is limited by {region.limit}")


def _settle_for(level: float, region: Region, finder: RegionFinder) -> tuple[Verdict, Region]:
    """Use convergence that is proved up to a level, if little of the region is lost."""
    lower = replace(region, level=min(level, region.level))
    if level - finder.floor < 0.98 * (region.level - finder.floor):
        if _coverage(finder.loop, lower) != 1:
            method = (
                "the linearisation is asymptotically stable, and LaSalle's step is established "
                f"only where H_d < {level:.6g}"
            )
            return Verdict("undecided", method), region
        lower = replace(lower, limit=Limit.LASALLE)
    method = (
        "LaSalle's principle: by branch and bound, the dissipation and its derivatives along a "
        "motion vanish together only at the target"
    )
    return Verdict("proved", method), lower


def _coverage(loop: Loop, region: Region) -> float | None:
    """Return the share of sampled starts in the region; 1 only if the corners are in it too."""
    if loop.starts is None:
        return None
    cell = loop.coordinates.cell(region.box)
    drawn, corners = (
        ((cell.low <= points) & (points <= cell.high)).all(1) & (loop.energy(points) < region.level)
        for points in loop.sampled_starts
    )
    return float(drawn.mean() if corners.all() else min(drawn.mean(), 1 - 1 / len(drawn)))


def _counterexamples(finder: RegionFinder) -> np.ndarray:
    """Return the obstacles met, and low states at which H_d does not rise away from the target."""
    surface, coordinates, starts = finder.surface, finder.coordinates, finder.loop.starts
    found = np.reshape(finder.obstacles, (-1, len(coordinates.variables)))
    if starts is None:
        return found
    random = np.random.default_rng(0)
    points = finder.loop.sampled_starts[0][:4096, finder.landscape.columns]
    # A start with momentum travels beyond the box of starts.
    away = (points - coordinates.target_near(points)) * random.uniform(0, 2, (len(points), 1))
    points = coordinates.target_near(points) + away
    values = surface.first_order.at(points)
    energy = values["value"][:, 0]
    cell = coordinates.cell(finder.loop.domain[finder.landscape.positions])
    bad = ((values["gradient"] * away).sum(1) <= 0) & (energy - finder.floor < finder.needed)
    bad &= ((cell.low <= points) & (points <= cell.high)).all(1) & away.any(1)
    return np.vstack([found, points[bad]])[:_MOST_COUNTEREXAMPLES]
