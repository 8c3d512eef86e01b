"""Libraries that are installed only on request."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ._errors import DesignError


class MissingExtra(DesignError, ImportError):
    """An optional library is not installed."""


def require(extra: str, purpose: str) -> Any:
    """Import the module that has the name of its extra."""
    try:
        return import_module(extra)
    except ImportError as error:
        raise MissingExtra(
            f"{purpose} needs the package {extra}, which cannot be imported ({error}); in a clone "
            f'of pbc-toolkit, run: pip install ".[{extra}]"'
        ) from None
