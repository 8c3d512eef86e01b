"""Names that are imported on first use, so that each command loads only what it needs."""

from __future__ import annotations

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def lazy_names(name: str) -> tuple[list[str], Callable[[str], Any]]:
    """Return ``__all__`` and ``__getattr__`` for the module of this name.

    Its names are those that it imports under ``if TYPE_CHECKING``, so they are listed once, where
    type checkers and editors see them too.
    """
    module = sys.modules[name]
    source = ast.parse(Path(str(module.__file__)).read_bytes())
    homes = {
        alias.name: f".{line.module}"
        for block in source.body
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def find(wanted: str) -> Any:
        if wanted not in homes:
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return getattr(import_module(homes[wanted], module.__package__), wanted)

    return list(homes), find
