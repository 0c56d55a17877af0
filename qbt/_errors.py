"""The errors and the warning that qbt raises on purpose."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class QbtError(Exception):
    """Base of every error that qbt raises on purpose.

    It is raised itself for lack of memory, a missing extra, a failed write or a lost task.

    Parameters
    ----------
    cause : str
        What went wrong, and where.
    advice : str, optional
        What to try. The message is the cause, followed by this.
    """

    def __init__(self, cause: object = "", *details: object, advice: str = "") -> None:
        super().__init__(f"{cause}; {advice}" if advice else cause, *details)
        self.cause = str(cause)


class InputError(QbtError, ValueError):
    """An argument or a file is wrong."""


class ConvergenceError(QbtError):
    """An iteration or a search ended short of its tolerance."""


class StabilityError(QbtError):
    """The linearization is too unstable for the Gramians to exist."""


class SimulationError(QbtError):
    """A run blew up or could not go on."""


class QbtWarning(UserWarning):
    """A result is returned, but with a caveat."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings instead of issuing them; the filters stay untouched."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `QbtWarning` that points at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("qbt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QbtWarning, stacklevel=level)


def missing_extra(extra: str, purpose: str) -> QbtError:
    """The error for an optional dependency that is not installed."""
    return QbtError(
        f'{purpose} needs the extra "{extra}": in a checkout of qbt, run pip install ".[{extra}]"'
    )
