"""The report's section that plays one motion."""

from __future__ import annotations

import numpy as np

from pbc_symbolic import ModelError

from ..._closed_loop.angles import near_target
from ..._simulation.rollouts import rollouts
from ..animation import gauges
from ..animation.charts import draw_chart
from ..animation.frames import Frames, still
from ..animation.geometry import linkage
from ..animation.mechanism import draw_mechanism
from ..data import ReportData
from ..markup import number, paragraph, prose

#: A motion plays in real time if it lasts between these seconds, and is otherwise fitted to them.
_SECONDS = (2.0, 12.0)
_FRAME_RATE = 40  # the script fills in between
#: A state is at rest within this share of its whole travel. The motion is shown a little longer.
_AT_REST, _LINGER = 0.01, 1.2
_CONTROLS = (
    '<div class="controls" hidden><button type="button">Play</button><input type="range" min="0" '
    'max="{last}" value="0" aria-label="Time" autocomplete="off"><output aria-live="off"></output>'
    "</div>"
)


def animation(data: ReportData) -> str:
    """Return the motion from the start with the most energy, beside its energies."""
    own = data.controllers[-1]
    if not own.sound.any():
        return ""
    row = int(np.argmax(np.where(own.sound, own.paths.energy[0], -np.inf)))
    duration, target = _duration(data, row), data.goals[row]
    seconds = float(np.clip(duration, *_SECONDS))
    t = np.linspace(0, duration, round(_FRAME_RATE * seconds) + 1)
    paths = rollouts(data.loop, data.starts[row], t, target, 1e-5)
    x, H_d = paths.states[:, 0, : len(target)], paths.energy[:, 0]
    if paths.failures or not np.isfinite(H_d).all():
        return ""

    frames = Frames()
    stage, caption = _stage(frames, data, x, target)
    level = data.level if data.regional else None
    entry = _entry(t, H_d, level)
    mark = (entry, "hand-over" if data.swings else "enters the region") if entry else None
    charts = draw_chart(frames, "Closed-loop energy", t, H_d, mark, level)
    if data.system.f is None:
        H = data.natural_energy(x) - data.natural_energy(target)
        charts += draw_chart(frames, "The plant's own energy", t, H, mark and (mark[0], ""))
    body = f'<div class="stage">{stage}</div><div>{charts}</div>' + _phases(data, entry)
    body += _CONTROLS.format(last=len(t) - 1)
    numbers = {"data_duration": repr(duration), "data_seconds": repr(seconds)}
    player = still("div", "player", body, data_tracks=frames.tracks(), **numbers)

    start = zip(data.states, x[0], strict=True)
    words = (
        ("The swing-up" if data.swings else f"The {own.name} controller")
        + " on the nominal plant" * bool(data.task.uncertain)
        + ", from the start with the highest H_d of those drawn below"
        + f" ({', '.join(f'{name} = {number(value, 3)}' for name, value in start)})"
        * (len(x[0]) <= 4)
        + f". {_speed(duration, seconds)} The target is amber, and energies are measured from it."
        + caption
    )
    return paragraph(words) + player


def _duration(data: ReportData, row: int) -> float:
    """Return a round time by which a trajectory is at rest and in the region, if it ever is."""
    paths, target = data.controllers[-1].paths, data.goals[row]
    x = near_target(data.system, paths.states[:, row, : len(target)], target)
    moving = (np.abs(x - x[-1]) > _AT_REST * np.ptp(x, axis=0)).any(axis=1)
    if data.regional and data.level is not None:
        moving |= paths.energy[:, row] >= data.level
    last = data.times[1:][moving[:-1]].max(initial=0) or data.times[-1]
    return min(float(f"{_LINGER * last:.2g}"), float(data.times[-1]))


def _entry(t: np.ndarray, H_d: np.ndarray, level: float | None) -> float | None:
    """Return the first time in a regional law's proved region, if there is one."""
    if level is None or not (inside := H_d < level).any():
        return None
    return float(t[inside.argmax()])


def _phases(data: ReportData, entry: float | None) -> str:
    """Return what holds before the hand-over and after it. The script shows one at a time."""
    if not data.regional or data.level is None:
        return ""
    outside = "outside the proved region, where H_d may rise"
    if data.swings:
        outside = "the approach, outside the proved region and not passive"
    inside = "in the proved region, where the loop is passive"
    if entry is None:
        phases = [("undecided", 0.0, np.inf, f"Throughout: {outside}")]
    else:
        phases = [("undecided", 0.0, entry, f"Until t = {number(entry, 3)}: {outside}")] * bool(
            entry
        )
        phases.append(("proved", entry, np.inf, f"From t = {number(entry, 3)}: {inside}"))
    lines = (
        still(
            "span",
            kind,
            prose(words),
            data_from=repr(start),
            data_until=repr(end).replace("inf", "Infinity"),
        )
        for kind, start, end, words in phases
    )
    return f'<p class="phases">{"".join(lines)}</p>'


def _speed(duration: float, seconds: float) -> str:
    if duration == seconds:
        return "It plays in real time, if the model's unit is the second."
    return f"It lasts until t = {number(duration)}, and plays in {seconds:g} seconds."


def _stage(frames: Frames, data: ReportData, x: np.ndarray, target: np.ndarray) -> tuple[str, str]:
    """Return the picture of the mechanism, or else of its coordinates, and what to say of it."""
    try:
        if parts := linkage(data.system, np.vstack([x, target])):
            words = " A last link is drawn to its centre of mass." * bool(data.system.joints)
            return draw_mechanism(frames, parts), words
        words = (
            " The model gives no geometry, so its coordinates are shown. To draw the mechanism, "
            "define its points as point0_x, point1_x, point1_y and so on under [definitions]."
        ) * data.mechanical
    except ModelError as error:
        words = f" The mechanism is not drawn, because {error}."
    count = len(data.positions)
    words += f" The first {gauges.MOST} of {count} are shown." * (count > gauges.MOST)
    return gauges.draw_gauges(frames, data, x, target), words
