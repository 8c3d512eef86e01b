"""What every result can do to show itself."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._console import printable
from .._model.system import System
from .blocks import Section
from .formats import as_latex, as_markdown, as_text


class Presentable(ABC):
    """Prints as text, renders as mathematics in Jupyter, and converts to LaTeX."""

    system: System

    @abstractmethod
    def sections(self) -> list[Section]:
        """Return the result as titled sections of prose and formulas."""

    def to_latex(self, standalone: bool = True) -> str:
        """Return a LaTeX document, or only its body, which needs amsmath."""
        return as_latex(self.system.name, self.sections(), standalone)

    @printable
    def __repr__(self) -> str:
        return as_text(self.system.name, self.sections())

    def _repr_markdown_(self) -> str:
        return as_markdown(self.system.name, self.sections())


def sections(result: Presentable) -> list[Section]:
    """Return the derivation in an `Analysis`, or the checks in a `Verification`."""
    return result.sections()
