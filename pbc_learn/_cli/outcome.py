"""What a command hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """The text for a person, the data for ``--json``, and the exit status."""

    text: str
    data: Mapping[str, Any]
    status: int = 0
