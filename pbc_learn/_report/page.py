"""report.html: one file, which needs no network. Its one script plays the animation."""

from __future__ import annotations

import base64
import hashlib
import logging
from collections.abc import Callable
from importlib.resources import files

from .._figures import house_style
from .data import ReportData, Training
from .markup import paragraph, text
from .sections import (
    animation,
    gallery,
    mathematics,
    mismatch,
    regional_law,
    route,
    tables,
    verdicts,
)

_log = logging.getLogger("pbc")

#: A section that returns nothing does not apply to the run.
_SECTIONS: dict[str, Callable[[ReportData], str]] = {
    "Motion": animation.animation,
    "Costs": tables.costs,
    "Route": route.route,
    "Verdicts": verdicts.verdicts,
    "Worst case": mismatch.worst_case,
    "Trajectories": gallery.trajectories,
    "State limits": gallery.state_limits,
    "Energy and input": gallery.effort,
    "Integrators": mismatch.integrators,
    "Shaping": gallery.shaping,
    "Damping": gallery.injected_damping,
    "Certified region": gallery.certified_region,
    "Proved starts": gallery.proved_starts,
    "Uncertainty": mismatch.uncertainty,
    "Learning": gallery.learning,
    "Derivation": mathematics.derivation,
    "The law": regional_law.regional_law,
    "Task": tables.task,
}
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src '{digest}'">
<title>{name}</title>
<style>
{style}</style>
</head>
<body>
<header><p class="kicker">pbc-toolkit · training report</p><h1>{name}</h1>{summary}</header>
<nav aria-label="Contents">{links}</nav>
<main>
{sections}
</main>
<script>{script}</script>
</body>
</html>
"""


def render(result: Training) -> str:
    """Return the report of a training."""
    with house_style():
        data = ReportData(result)
        bodies = {title: _section(title, data) for title in _SECTIONS}
    anchors = {title: title.lower().replace(" ", "-") for title, body in bodies.items() if body}
    script = files(__package__).joinpath("animation/player.js").read_text(encoding="utf-8")
    return _PAGE.format(
        script=script,
        # The browser runs no script but the one with this digest.
        digest="sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        name=text(data.system.name),
        style=files(__package__).joinpath("page.css").read_text(encoding="utf-8"),
        summary=paragraph(_summary(data)),
        links="".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items()),
        sections="\n".join(
            f'<section id="{anchor}"><h2>{title}</h2>{bodies[title]}</section>'
            for title, anchor in anchors.items()
        ),
    )


def _section(title: str, data: ReportData) -> str:
    try:
        return _SECTIONS[title](data)
    except Exception as error:  # such as from a user's module; the other sections still serve
        _log.warning("the report lacks its section %r, which failed: %r", title, error)
        return paragraph(f"This section failed: {error!r}", "note")


def _summary(data: ReportData) -> str:
    design = data.task.design
    method = "energy balancing" if design is None or design.F_d is None else "IDA-PBC"
    if data.regional:
        method = "the regional route"
    sizes = {"state": len(data.states), "input": len(data.inputs)}
    plant = " and ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in sizes.items())
    goal = ", for a range of set points" * data.set_points
    kind = "swing-up" if data.swings else data.metrics["controller"]
    kind += " controller" + " with integral action," * bool(data.memory)
    return f"A {kind} by {method}{goal}. The plant has {plant}."
