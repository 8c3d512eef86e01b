"""The models that ship in the package."""

from __future__ import annotations

from pathlib import Path

_FOLDER = Path(__file__).parent.parent / "models"


def builtin_paths() -> dict[str, Path]:
    """Return each built-in model's file by its name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda p: p.stem)}
