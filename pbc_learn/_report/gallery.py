"""The report's sections of pictures."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from . import damping, landscape, motion, statistics
from .canvas import Picture
from .markup import number, paragraph, percent, table, text
from .scene import Scene

_MOST = 8  # panels of one kind
_MOST_MAPS = 3
#: Two decimals of a point are enough, and nearly halve the file.
_VERTEX = re.compile(rb"\nL (-?\d+\.\d\d)\d* (-?\d+\.\d\d)\d* ")


def trajectories(scene: Scene) -> str:
    """Return the phase portraits, and the states, inputs and energy over time."""
    names = scene.states
    shown = range(len(names)) if len(names) <= 4 else scene.positions
    panels = [
        _panel(f"Phase portrait of {names[i]} and {names[j]}", motion.phase_portrait, scene, (i, j))
        for i, j in scene.planes[:_MOST]
    ]
    panels += [
        _panel(f"{names[i]} over time", motion.state_over_time, scene, i) for i in shown[:_MOST]
    ]
    panels.append(_panel("Distance from the target", motion.distance_over_time, scene))
    targets = "three set points" if scene.set_points else "the target"
    words = (
        f"The same {len(scene.starts)} starts under each controller, on their way to {targets}. "
        "The time after the horizon is shaded."
        + " The plant has its nominal parameters." * bool(scene.task.uncertain)
        + _cut_short(shown, _MOST, "coordinates" if scene.mechanical else "states")
    )
    failures = scene.actors[-1].paths.failures
    ended = sorted({cause for _, cause in failures.values()})
    note = paragraph(f"{len(failures)} of these end early: {'; '.join(ended)}.", "note")
    return paragraph(words) + _key(scene) + _grid(panels) + note * bool(failures)


def effort(scene: Scene) -> str:
    """Return the energy and the inputs over time."""
    panels = [_panel("Closed-loop energy over time", motion.energy_over_time, scene)]
    panels += [
        _panel(f"Input {name} over time", motion.input_over_time, scene, i)
        for i, name in enumerate(scene.inputs[:_MOST])
    ]
    words = "Each controller has its own H_d, which is zero at the target and never rises."
    return (
        paragraph(words + _cut_short(scene.inputs, _MOST, "inputs")) + _key(scene) + _grid(panels)
    )


def shaping(scene: Scene) -> str:
    """Return the shaped against the natural energy."""
    kind = "potential" if scene.mechanical else "energy"
    panels = [
        _panel(f"Shaped and natural {kind} along {scene.states[i]}", landscape.potential, scene, i)
        for i in scene.positions[:_MOST]
    ]
    if scene.mechanical and len(panels) == len(scene.inputs) == 1:
        panels.append(_panel("Input that shapes it", landscape.shaping_input, scene, 0))
    words = (
        f"The plant's own {kind} and the closed loop's, both measured from the target"
        + (", with every other state held there." if len(scene.states) > 1 else ".")
        + " There is a curve for each of three set points." * scene.set_points
        + _cut_short(scene.positions, _MOST, "of them")
    )
    return paragraph(words) + _grid(panels)


def injected_damping(scene: Scene) -> str:
    """Return maps of K over time, or K itself if it is constant."""
    along = damping.along_trajectories(scene)
    if not damping.varies(along[-1]):
        target = torch.tensor(scene.target[None])
        K = scene.result.controller.damping(0.0, target, target)[0].tolist()
        rows = [(name, *map(number, row)) for name, row in zip(scene.inputs, K, strict=True)]
        words = "The gain K is the same at every time and state."
        return paragraph(words) + table(["K", *scene.inputs], rows)
    panels = []
    for i, name in enumerate(scene.inputs[:_MOST_MAPS]):
        figure = Picture(figsize=(4.6, 3.4))
        damping.gain_maps(figure, scene, i)
        panels.append(_figure(f"Damping maps for {name}", figure))
        title = f"Damping for {name} along the trajectories"
        panels.append(_panel(title, damping.gain_over_time, scene, along, i))
    words = (
        "The gain K over the state as time goes on, on a logarithmic scale."
        + " White dots show where the trajectories then are." * bool(scene.planes)
        + " The states that are not shown are at the target." * (len(scene.states) > 2)
        + " The maps are for the middle set point." * scene.set_points
        + " Each input has its entry on the diagonal of K." * (len(scene.inputs) > 1)
        + _cut_short(scene.inputs, _MOST_MAPS, "inputs")
    )
    return paragraph(words) + _grid(panels)


def certified_region(scene: Scene) -> str:
    """Return the certified region over the starts, or nothing if there is none."""
    region = landscape.Region.of(scene)
    if region is None:
        return ""
    names, planes = scene.states, scene.planes[:2]
    if scene.mechanical and len(scene.positions) > 1:
        planes = [(0, 1), planes[0]]
    panels = [
        _panel(
            f"Region in {names[i]} and {names[j]}", landscape.region_in_plane, scene, region, (i, j)
        )
        for i, j in planes
    ]
    panels.append(
        _panel("Energy of the starts, and the level", landscape.region_by_energy, scene, region)
    )
    words = (
        f"No motion leaves the green region, where H_d < {number(region.level)} within the box. "
        f"It holds {percent(scene.result.certificate.coverage or 0)} of the task's starts. "
        "A black dot is a start inside it, and a red cross one outside."
    )
    if planes and (len(names) > 2 or scene.set_points):
        words += (
            f" A plane shows only the cut through the {'middle ' * scene.set_points}target, while "
            "each start is judged by its whole state" + " and its own target" * scene.set_points
        ) + "."
    ends = [(name, *map(number, row)) for name, row in zip(names, region.box, strict=True)]
    box = f"<details><summary>The box</summary>{table(['state', 'low', 'high'], ends)}</details>"
    return paragraph(words) + _grid(panels) + box


def uncertainty(scene: Scene) -> str:
    """Return the cost and the resting error across the uncertain parameters, if there are any."""
    if "uncertain" not in scene.metrics:
        return ""
    parameters, state = list(scene.task.uncertain), statistics.worst_state(scene)
    panels = []
    for name in parameters[: _MOST // 2]:
        draw = statistics.across_parameter
        panels.append(_panel(f"Cost across {name}", draw, scene, name))
        panels.append(_panel(f"Resting error across {name}", draw, scene, name, state))
    samples = {k: row["uncertain"] for k, row in statistics.assessments(scene.metrics).items()}
    rows = [
        (x, *(number(np.fmax.reduce(np.abs(s["resting_error"][x])), 3) for s in samples.values()))
        for x in scene.states
    ]
    words = (
        "Each dot is one start on one plant, and the lines are local means. The amber line marks "
        "the value that the law assumes: the guarantees are for that plant. The resting error is "
        "the distance from the target at which the loop comes to rest."
        + _cut_short(parameters, _MOST // 2, "parameters")
    )
    return paragraph(words) + _grid(panels) + table(["largest resting error", *samples], rows)


def learning(scene: Scene) -> str:
    """Return the learning curve."""
    words = (
        "The batches are scored by the training solver, and the dashed lines by an accurate one. "
        "Batches that cost far more than the rest are off the scale."
    )
    return paragraph(words) + _grid([_panel("Learning curve", statistics.learning_curve, scene)])


def _cut_short(things: Sequence[object], most: int, name: str) -> str:
    return f" The first {most} of {len(things)} {name} are drawn." * (len(things) > most)


def _key(scene: Scene) -> str:
    entries = (
        f'<span><i style="background: {line.get_color()}"></i>{text(line.get_label())}</span>'
        for line in motion.key(scene)
    )
    return f'<p class="key">{"".join(entries)}</p>'


def _grid(panels: Sequence[str]) -> str:
    kind = "panels many" if len(panels) == 3 or len(panels) > 6 else "panels"
    return f'<div class="{kind}">{"".join(panels)}</div>'


def _panel(title: str, draw: Callable[..., None], *arguments: Any) -> str:
    figure = Picture(figsize=(4.6, 3.4))
    # Fixed margins, because an automatic layout draws everything twice.
    draw(figure.add_axes((0.16, 0.14, 0.795, 0.79)), *arguments)
    return _figure(title, figure)


def _figure(title: str, figure: Picture) -> str:
    svg = figure.encoded("svg", metadata={"Date": None, "Creator": None})
    svg = _VERTEX.sub(rb"L\1 \2", svg)
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    image = f'<img alt="{text(title)}" width="460" height="340" src="{source}">'
    return f"<figure><figcaption>{text(title)}</figcaption>{image}</figure>"
