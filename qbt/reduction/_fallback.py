"""What is returned if a method that the user did not name gives no sound model.

A flaw, such as a blow-up on one training run, says little about accuracy. So the flawed model is
measured against the first method's, and against the sound models of some lower orders.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qbt._errors import ConvergenceError, QbtError, held_warnings
from qbt.reduction._methods import FIRST
from qbt.reduction._search import Candidate

#: The lower orders that are tried, as shares of the order that was asked for. An error typically
#: doubles over a third of the order, so one below half would hardly win.
_LOWER_ORDERS = (0.95, 0.9, 0.8, 2 / 3, 0.5)


@dataclass(frozen=True)
class _Attempt:
    """A method's model or its error, and what is wrong with it, if anything."""

    method: str
    outcome: Candidate | QbtError
    flaw: str


@dataclass(frozen=True, kw_only=True)
class Fallback:
    """Chooses among the models of a default method and of the first one.

    Attributes
    ----------
    make
        Gives the model of a method at an order, or for None at the user's tolerance.
    measure
        Gives a model's pooled error on the probes, which is infinite if it cannot be measured.
    order
        The order that was asked for, or None for a tolerance.
    full_order
        The order at which nothing is truncated.
    """

    make: Callable[[str, int | None], Candidate]
    measure: Callable[[Candidate], float]
    order: int | None
    full_order: int

    def best(self, method: str) -> Candidate:
        """Return the method's model if it is sound, and else the one of least measured error."""
        asked = self._attempt(method, self.order)
        if isinstance(asked.outcome, Candidate) and not asked.flaw:
            return asked.outcome
        other = self._attempt(FIRST, self.order)
        attempts = [asked, other, *self._lower_orders(asked)]
        models = [(a.outcome, a) for a in attempts if isinstance(a.outcome, Candidate)]
        if not models:
            assert isinstance(other.outcome, QbtError)
            raise asked.outcome if isinstance(asked.outcome, ConvergenceError) else other.outcome

        # Among equal errors, as when none can be measured, a sound model comes first.
        if len(models) > 1:
            models.sort(key=lambda pair: (self.measure(pair[0]), bool(pair[1].flaw)))
        found, chosen = models[0]
        if chosen is not asked:
            found.warnings.append(_explanation(found, chosen.method, asked))
        return found

    def _attempt(self, method: str, order: int | None) -> _Attempt:
        """Make a model, with all its warnings held back."""
        with held_warnings() as messages:
            try:
                found = self.make(method, order)
            except QbtError as error:
                return _Attempt(method, error, error.cause)
        found.warnings[:0] = messages
        flaw = ""
        if found.unstable:
            flaw = f"its model of order {found.model.order} is unstable"
        elif found.model.order < min(order or 0, self.full_order):
            flaw = f"it has no order above {found.model.order}"
        return _Attempt(method, found, flaw)

    def _lower_orders(self, asked: _Attempt) -> list[_Attempt]:
        """Return the sound models at some orders below that of an unstable one."""
        if self.order is None or not (
            isinstance(asked.outcome, Candidate) and asked.outcome.unstable
        ):
            return []
        orders = {math.floor(share * asked.outcome.model.order) for share in _LOWER_ORDERS} - {0}
        attempts = (self._attempt(asked.method, order) for order in sorted(orders, reverse=True))
        return [attempt for attempt in attempts if not attempt.flaw]


def _explanation(found: Candidate, method: str, asked: _Attempt) -> str:
    """Say why the model is not the one that was asked for."""
    used = f'the method "{method}"' if method != asked.method else f"order {found.model.order}"
    text = f'{used} is used, since "{asked.method}" fails here: {asked.flaw}.'
    if found.errors is not None and isinstance(asked.outcome, Candidate):
        text += f" Its error, {found.errors.pooled:.2e}, is the least of those that were tried."
    return f"{text} Pass training runs like those that you will make, or name the method"
