"""The two ways in which a job is refused."""

from __future__ import annotations


class ModelError(ValueError):
    """The input is malformed. The command line exits with status 2.

    Attributes
    ----------
    problems : tuple of str
        Every problem found, each naming its place and the likely fix.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"  - {p}" for p in self.problems)])


class DesignError(RuntimeError):
    """The input is well formed, but the job cannot be done for this model.

    The command line exits with status 1.
    """
