"""The report's sections of pictures."""

from __future__ import annotations

import torch

from ..._figures import Picture
from ..._rounding import below, inside
from ..data import ReportData
from ..figures import MOST, captioned, cut_short, grid, key, panel
from ..markup import folded, number, paragraph, percent, signed, table
from ..panels import arrival, damping, energy, limits, motion, statistics
from ..panels.region import Region, region_by_energy, region_in_plane

_MOST_MAPS = 3


def trajectories(data: ReportData) -> str:
    """Return the phase portraits, and the states, inputs and energy over time."""
    names = data.states
    shown = range(len(names)) if len(names) <= 4 else data.positions
    panels = [
        panel(f"Phase portrait of {names[i]} and {names[j]}", motion.phase_portrait, data, (i, j))
        for i, j in data.planes[:MOST]
    ]
    panels += [
        panel(f"{names[i]} over time", motion.state_over_time, data, i) for i in shown[:MOST]
    ]
    panels.append(panel("Distance from the target", motion.distance_over_time, data))
    each = ", the same under each controller," * (len(data.controllers) > 1)
    targets = "three set points" if data.set_points else "the target"
    words = (
        f"{len(data.starts)} starts{each} on their way to {targets}. "
        "The time after the horizon is shaded."
        + (" The baselines are not drawn." if data.swings else " The LQR is not drawn.")
        * bool(data.swings or data.metrics["lqr"])
        + " The plant has its nominal parameters." * bool(data.task.uncertain)
        + (" The loop is continuous here; `pbc simulate` adds the task's rate and delay.")
        * bool(data.task.rate or data.task.delay)
        + (
            " The green tube is proved to hold the motions from the proved starts, until each is "
            "in the certified region."
        )
        * any(data.tube_of(i) for i in range(len(names)))
        + cut_short(shown, MOST, "coordinates" if data.mechanical else "states")
    )
    failures = data.controllers[-1].paths.failures
    ended = sorted({cause for _, cause in failures.values()})
    note = paragraph(f"{len(failures)} of these end early: {'; '.join(ended)}.", "note")
    return paragraph(words) + _key(data) + grid(panels) + note * bool(failures)


def state_limits(data: ReportData) -> str:
    """Return each quantity that has limits over time, or nothing if there is none."""
    quantities = limits.limited_quantities(data)
    if not quantities:
        return ""
    panels = [
        panel(f"{quantity.name} and its limits", limits.quantity_over_time, data, quantity)
        for quantity in quantities[:MOST]
    ]
    words = (
        "The dashed lines are the limits; one that is far from every motion is off the scale."
        + " The start that breaks a limit the most is among these."
        * bool(data.metrics.get("breaches"))
        + cut_short(quantities, MOST, "quantities, by how near they come to a limit,")
    )
    return paragraph(words) + _key(data) + grid(panels)


def effort(data: ReportData) -> str:
    """Return the energy and the inputs over time."""
    panels = [panel("Closed-loop energy over time", motion.energy_over_time, data)]
    panels += [
        panel(f"Input {name} over time", motion.input_over_time, data, i)
        for i, name in enumerate(data.inputs[:MOST])
    ]
    passive = data.metrics["passive"]["verdict"] == "proved"
    words = "Each controller has its own H_d, which is zero at the target"
    words += " and never rises." if passive else ". It is not proved that it never rises."
    if data.swings:
        panels.insert(1, panel("Share of the approach", motion.approach_over_time, data))
    if data.regional:
        words = "H_d is zero at the target. " + (
            "No region is proved in which it falls."
            if data.level is None
            else "Where it is under the green line it is proved to fall; above that it may rise."
        )
        words += " The loop is not passive while the approach has a share." * data.swings
        jumps = data.swings and bool(data.system.angles)
        words += " H_d jumps where an angle is half a turn from its target." * jumps
    return paragraph(words + cut_short(data.inputs, MOST, "inputs")) + _key(data) + grid(panels)


def shaping(data: ReportData) -> str:
    """Return the shaped against the natural energy, where the route shapes one."""
    if data.regional:
        return ""
    natural = data.system.f is None
    kind = "potential" if data.mechanical else "energy"
    panels = [
        panel(
            f"Shaped {'and natural ' * natural}{kind} along {data.states[i]}",
            energy.potential,
            data,
            i,
        )
        for i in data.positions[:MOST]
    ]
    if data.mechanical and len(panels) == len(data.inputs) == 1:
        panels.append(panel("Input that shapes it", energy.shaping_input, data, 0))
    words = (
        (f"The plant's own {kind} and the closed loop's, both" if natural else "H_d,")
        + " measured from the target"
        + (", with every other state held there." if len(data.states) > 1 else ".")
        + " The integrators are zero." * bool(data.memory)
        + " There is a curve for each of three set points." * data.set_points
        + cut_short(data.positions, MOST, "of them")
    )
    return paragraph(words) + grid(panels)


def injected_damping(data: ReportData) -> str:
    """Return maps of K over time, or K itself if it is constant."""
    along = damping.along_trajectories(data)
    if damping.is_absent(along[-1]):
        return paragraph("The gain K is zero, so all the damping is that of the state feedback.")
    if not damping.varies(along[-1]):
        target = torch.tensor(data.target[None])
        K = data.result.controller.damping(0.0, target, target)[0].tolist()
        rows = [(name, *map(number, row)) for name, row in zip(data.inputs, K, strict=True)]
        words = "The gain K is the same at every time and state."
        return paragraph(words) + table(["K", *data.inputs], rows)
    panels = []
    for i, name in enumerate(data.inputs[:_MOST_MAPS]):
        figure = Picture(figsize=(4.6, 3.4))
        damping.gain_maps(figure, data, i)
        panels.append(captioned(f"Damping maps for {name}", figure))
        title = f"Damping for {name} along the trajectories"
        panels.append(panel(title, damping.gain_over_time, data, along, i))
    words = (
        "The gain K over the state as time goes on"
        + (". It is zero after the horizon." if data.regional else ", on a logarithmic scale.")
        + " White dots show where the trajectories then are." * bool(data.planes)
        + " The states that are not shown are at the target." * (len(data.states) > 2)
        + " The integrators are zero in the maps." * bool(data.memory)
        + " The maps are for the middle set point." * data.set_points
        + " Each input has its entry on the diagonal of K." * (len(data.inputs) > 1)
        + cut_short(data.inputs, _MOST_MAPS, "inputs")
    )
    return paragraph(words) + grid(panels)


def certified_region(data: ReportData) -> str:
    """Return the certified region over the starts, or nothing if there is none."""
    region = Region.of(data)
    if region is None:
        return ""
    names, planes = data.states, data.planes[:2]
    if data.mechanical and len(data.positions) > 1:
        planes = [(0, 1), planes[0]]
    panels = [
        panel(f"Region in {names[i]} and {names[j]}", region_in_plane, data, region, (i, j))
        for i, j in planes
    ]
    panels.append(panel("Energy of the starts, and the level", region_by_energy, data, region))
    shape = "the ellipsoid" if data.regional else "the green region"
    words = (
        f"No motion leaves {shape}, where H_d < {signed(below(region.level))}"
        + " within the box" * (not data.regional)
        + f". It holds {percent(data.result.certificate.coverage or 0)} of the task's starts. "
        "A black dot is a start inside it, and a red cross one outside."
    )
    if data.regional:
        words += (
            " The green ellipse is its cut through the target, and the dashed one its shadow on "
            "the plane. Each start is judged by its whole state."
        ) * (len(names + data.memory) > 2) + (
            " The ellipsoid moves with the set point, so in a plane each start is moved with its "
            "own to the middle one."
        ) * bool(planes and data.set_points)
    elif planes and (len(names + data.memory) > 2 or data.set_points):
        words += (
            f" A plane shows only the cut through the {'middle ' * data.set_points}target, while "
            "each start is judged by its whole state" + " and its own target" * data.set_points
        ) + "."
    words += " The integrators are zero at every start, and in the cut." * bool(data.memory)
    ends = [
        (name, *map(signed, inside(*row.tolist())))
        for name, row in zip(names + data.memory, region.box, strict=True)
    ]
    title = "A box around it" if data.regional else "The box"
    box = folded(title, table(["state", "low", "high"], ends))
    return paragraph(words) + grid(panels) + box


def proved_starts(data: ReportData) -> str:
    """Return which starts are proved to arrive, if that is known."""
    certificate, planes = data.result.certificate, arrival.start_planes(data)
    if not planes or not (certificate.arrives or certificate._tube):
        return ""
    names = list(data.task.initial)
    panels = [
        panel(
            f"Starts in {' and '.join(names[i] for i in plane)}", arrival.proved_starts, data, plane
        )
        for plane in planes[: 1 if certificate.arrives else MOST // 2]
    ]
    words = "A black dot is a start that is proved to arrive."
    if not certificate.arrives:
        words += " A red cross is one that is not, which need not mean that it fails." + (
            " Green is the shadow of the proved starts on the plane, so a cross may lie on it."
        ) * (len(planes) > 1)
    return paragraph(words) + grid(panels)


def learning(data: ReportData) -> str:
    """Return the learning curve."""
    words = (
        "The batches are scored by the training solver, and the dashed lines by an accurate one. "
        "What costs far more than the rest is off the scale."
    )
    if data.swings:
        words = "The cost of the best swing so far, as each is tried in the closed loop."
    return paragraph(words) + grid([panel("Learning curve", statistics.learning_curve, data)])


def _key(data: ReportData) -> str:
    return key(motion.colours(data))
