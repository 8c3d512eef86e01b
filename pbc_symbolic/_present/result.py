"""What every result can do to show itself."""

from __future__ import annotations

from typing import Any


class Presentable:
    """Prints as text, renders as mathematics in Jupyter, and converts to JSON and LaTeX."""

    def to_json(self) -> dict[str, Any]:
        """Return plain data. Expressions are strings in the syntax of model files."""
        from .data import to_data

        return to_data(self)

    def to_latex(self, standalone: bool = True) -> str:
        """Return a LaTeX document, or only its body, which needs amsmath."""
        from .formats import as_latex
        from .sections import sections, title

        return as_latex(title(self), sections(self), standalone)

    def __repr__(self) -> str:
        from .formats import as_text
        from .sections import sections, title

        return as_text(title(self), sections(self))

    def _repr_markdown_(self) -> str:
        from .formats import as_markdown
        from .sections import sections, title

        return as_markdown(title(self), sections(self))
