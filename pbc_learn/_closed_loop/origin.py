"""What a trained law was derived for, so that no proof outlives it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from pbc_symbolic import Design, System, Task
from pbc_symbolic._interface import Program


class Fingerprint(NamedTuple):
    """Digests of a trained loop in memory. They hold within one release, and are never stored."""

    model: str  # the plant and its domain, the task but for its costs, and the law's program
    weights: str


class ProvedLevel(NamedTuple):
    """The level of a certificate that is proved stable, with the loop and the targets it is for."""

    level: float
    about: Fingerprint
    targets: Mapping[str, Any]

    @classmethod
    def of(cls, certificate: Mapping[str, Any], about: Fingerprint | None) -> ProvedLevel | None:
        """Read a certificate as plain data. One that is undecided may have a level too."""
        proved = certificate["stable"]["verdict"] == "proved" and certificate["level"] is not None
        return cls(certificate["level"], about, certificate["target"]) if proved and about else None


@dataclass(frozen=True)
class Origin:
    """Where a trained law comes from.

    Attributes
    ----------
    model : str or None
        `Fingerprint.model` of the loop that it was derived for. It is empty if that is known to be
        another one, and None if it is not recorded.
    settings : mapping
        Those of its training, with which it can be derived again.
    proved : bool
        Whether every premise of a certificate was proved for that loop.
    level : ProvedLevel or None
        From the certificate that came with it.
    """

    model: str | None
    settings: Mapping[str, Any] = field(default_factory=dict)
    proved: bool = False
    level: ProvedLevel | None = None


def fingerprint(
    system: System, task: Task, law: Program, weights: Mapping[str, np.ndarray]
) -> Fingerprint:
    """Return the digests of all that a proof about a trained loop rests on."""
    design, mechanism = task.design or Design(), system.mechanism
    if mechanism and (robot := mechanism.robot):
        energy: Any = [robot.source, robot.gravity, robot.options]
    else:  # a mechanism's H is slow to work out
        energy = [mechanism.M, mechanism.V] if mechanism and mechanism.given == "M" else system.H
    facts = [
        [system.states, system.F, system.g, energy, system.parameters, system.values],
        [mechanism.force if mechanism else system.source, system.angles, system.definitions],
        [design.H_d, design.F_d, design.tune, design.shapeable],
        [system.domain, task.initial, task.target, task.horizon, task.input_limits],
        [task.uncertain, task.rate, task.delay, task.state_limits],
    ]
    arrays = {name: digest(np.asarray(w, float).tobytes()) for name, w in weights.items()}
    return Fingerprint(
        digest(sp.srepr(facts) + json.dumps(law.to_data())),
        digest(json.dumps(arrays, sort_keys=True)),
    )


def digest(data: str | bytes) -> str:
    """Return the SHA-256 of text or bytes, in hexadecimal."""
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()
