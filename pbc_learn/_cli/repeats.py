"""Keeps a command that reads its model several times from repeating the warnings."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop every message of the logger "pbc" that has been logged in the block before."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known

    logger = logging.getLogger("pbc")
    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
