"""JSON has no infinity and no NaN, so they are written as null."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any


def finite(data: Any) -> Any:
    """Replace every number that is not finite by None."""
    return _mapped(data, lambda v: None if isinstance(v, float) and not math.isfinite(v) else v)


def not_null(data: Any) -> Any:
    """Replace every None by NaN."""
    return _mapped(data, lambda v: math.nan if v is None else v)


def _mapped(data: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(data, Mapping):
        return {key: _mapped(value, change) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_mapped(value, change) for value in data]
    return change(data)
