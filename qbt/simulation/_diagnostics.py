"""What a run found out about itself, as data. Warnings are made from these."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar

from qbt._errors import warn


class Diagnostic(ABC):
    """One finding about a run. Each kind is a frozen dataclass that holds the finding's data.

    Attributes
    ----------
    kind
        The name by which programs know the finding.
    note
        A few words for a table.
    """

    kind: ClassVar[str]
    note: ClassVar[str]

    @abstractmethod
    def __str__(self) -> str:
        """The text of the warning."""

    def in_ensemble(self) -> str:
        """What several members with this finding do, as the end of a sentence."""
        return self.note


def reported(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Issue a warning for each diagnostic, and return them for the result to carry."""
    found = list(diagnostics)
    for diagnostic in found:
        warn(str(diagnostic))
    return found


def includes(diagnostics: Iterable[Diagnostic], *kinds: type) -> bool:
    """Whether any of the diagnostics is of one of these kinds."""
    return any(isinstance(diagnostic, kinds) for diagnostic in diagnostics)
