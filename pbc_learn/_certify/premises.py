"""The premises of a certificate, for a hand-written design and for a trained law.

They are that the loop is x' = (F_d − g K gᵀ)∇H_d on the domain with K ⪰ 0, that F_d + F_dᵀ ⪯ 0,
and that H_d is continuous and stationary at the target. A design goes through `verify`. A trained
law has them for any weights if it is the law that training builds for this very model.

A regional law must be the one that training builds too, so that it has the form that the proof of
its decrease assumes. That proof then establishes the rest. An approach term is zero below its
level for any weights, and the proof stays below that level.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

import pbc_symbolic as ps
from pbc_symbolic import DesignError, ModelError, Verdict
from pbc_symbolic._interface import (
    OUT_OF_TIME,
    ZERO,
    Family,
    attempt,
    conserved_quantities,
    derive_family,
    plant_periodicity,
    stationarity,
)

from .._closed_loop.closed_loop import ClosedLoop, Ranges
from .._closed_loop.dry_friction import dry_forces
from .certificate import Certificate

#: What each verdict is about.
CLAIMS = {
    "matches": "the design matches the plant",
    "dissipative": "F_d dissipates on the domain",
    "minimum": "the equilibrium is a strict minimum of H_d",
    "derived": "the law is passive for this model",
    "stationary": "H_d is stationary at the target",
}
_HOLDS = Verdict("proved", "the law matches and F_d dissipates, for any weights")
STICKING = "the integrators store energy while dry friction holds a joint"
_PERIODIC_SECONDS = 5.0


def premises(loop: ClosedLoop, targets: Ranges, seconds: float) -> dict[str, Verdict]:
    """Return the verdicts on a loop's premises, by the keys of `CLAIMS`.

    Raises DesignError if a trained law is no longer passive by construction.
    """
    if (design := loop.design) is not None:
        checked = ps.verify(loop.system, replace(design, shapeable=()), timeout=seconds)
        return {key: getattr(checked, key) for key in ("matches", "dissipative", "minimum")}
    if faulty := faulty_scales(loop.weights):
        raise DesignError(f"the controller's scale {faulty[0]} must be positive; restore it")
    if (
        loop.memory
        and not loop.regional
        and any(force is not ZERO for force in dry_forces(loop.system, loop.plant))
    ):
        return {"derived": Verdict("undecided", STICKING)}
    if loop.as_derived and loop.origin and (loop.regional or loop.origin.proved):
        return {}
    late = Verdict("undecided", f"no answer within {seconds:.3g} s")
    return attempt(seconds, lambda: _proved_again(loop, targets), {"derived": late})


def first_flaw(verdicts: Mapping[str, Verdict]) -> Verdict | None:
    """Return a premise that is refuted, or else one that is undecided, in its own words."""
    for kind, words in (("refuted", "false"), ("undecided", "not proved")):
        for key, verdict in verdicts.items():
            if verdict.verdict == kind:
                return replace(
                    verdict, method=f"it is {words} that {CLAIMS[key]}: {verdict.method}"
                )
    return None


def on_every_turn(certificate: Certificate, system: ps.System) -> Certificate:
    """Return a certificate that was proved on one turn of each angle, as a claim about them all.

    Reading a model only samples whether its plant is periodic.
    """
    if not (system.angles and certificate.stable):
        return certificate
    if periodic := attempt(_PERIODIC_SECONDS, lambda: plant_periodicity(system), OUT_OF_TIME):
        return certificate
    reason = "it is proved within half a turn of the target, and not whole turns further on"
    doubt = Verdict("undecided", f"{reason}: {periodic.method}")
    converges = doubt if certificate.converges else certificate.converges
    return replace(certificate, stable=doubt, converges=converges)


def faulty_scales(weights: Mapping[str, np.ndarray]) -> list[str]:
    """Return the scales that are not positive. K ≻ 0 and the input limits rest on their sign."""
    scales = ("damping.ceiling", "potential.input_scale", "potential.output_scale")
    return [name for name in scales if name in weights and not (weights[name] > 0).all()]


def _proved_again(loop: ClosedLoop, targets: Ranges) -> dict[str, Verdict]:
    assert loop.task is not None and loop.origin is not None
    try:
        family = None if loop.regional else derive_family(loop.system, loop.task)
        derived = loop.as_derived or _is_built_from(family, loop)
    except DesignError as error:
        edited = "the model was edited after training, and now " * (loop.origin.model == "")
        raise DesignError(f"the controller's premises fail: {edited}{error}") from None
    if derived and family is None:
        return {}
    if derived and family is not None:
        return {"derived": _HOLDS, "stationary": stationarity(family, targets)}
    if loop.origin.model is None:
        reason = "the run does not record its model, and this one gives another law; train again"
        return {"derived": Verdict("undecided", reason)}
    raise DesignError(
        "the model was edited after training, and the controller is not one that training builds "
        "for it now, so nothing is guaranteed; restore the model, or train again"
    )


def _is_built_from(family: Family | None, loop: ClosedLoop) -> bool:
    """Build the law again, from no family if it is regional. Equal nodes are one object."""
    from .._controller.base_design import BaseDesign  # these load torch
    from .._controller.law import Form, Law, build_law
    from .._controller.regional.approach import Shape, with_approach
    from .._controller.regional.law import build_regional_law
    from .._controller.regional.operating_point import OperatingPoint
    from .._controller.regional.servo import has_servo
    from .._controller.settings import read_settings

    assert loop.task is not None and loop.origin is not None
    try:
        settings = read_settings(loop.origin.settings)
    except ModelError:  # such as for a user's module, of which only the name is kept
        return False
    if family is None:
        point = OperatingPoint(loop.system, loop.task)
        found = conserved_quantities(loop.system, loop.task) if "return" in loop.law.outputs else ()
        conserved = [point.plant.scope(quantity) for quantity in found]
        counts = {0, len(point.ranged)}
        networks = [settings.neural_form(len(loop.input_names), count).damping for count in counts]
        laws: Iterable[Law] = (
            build_regional_law(point, Form(damping=K), 0, conserved) for K in (*networks, None)
        )
        if has_servo(point):
            laws = chain([build_regional_law(point, Form(servo=True))], laws)
        if shape := Shape.of(loop.law):
            laws = (with_approach(law, point, shape) for law in laws)
        return any(law.program.outputs == loop.law.outputs for law in laws)
    base = BaseDesign(family, loop.task)
    forms = (settings.neural_form(len(base.z), len(base.ranged)), settings.classic_form())
    return any(build_law(base, form).program.outputs == loop.law.outputs for form in forms)
