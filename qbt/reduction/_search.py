"""The search for a small order at which a reduced model meets a tolerance."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from qbt._errors import ConvergenceError
from qbt.reduction._bases import Bases, Progress
from qbt.reduction._probes import Errors
from qbt.systems._reduced import ReducedModel

#: The orders that are tried first. From 16 on, each is about a quarter above the one before: few
#: are needed, and no model is made that is much larger, and so much dearer, than the answer.
_LADDER = (1, 2, 4, 6, 8, 12, 16, 20, 26, 32, 40, 50, 64, 80, 100, 125, 160, 200, 250, 320, 400)
#: An error within this factor of the tolerance is a near miss, since the error scatters by about
#: as much from one order to the next.
_NEAR_MISS = 3
#: After a near miss, the orders at these points of the two neighbouring gaps are tried.
_QUARTER_POINTS = (0.25, 0.5, 0.75)


@dataclass
class Candidate:
    """A reduced model with its warnings held back, since a search discards most models."""

    model: ReducedModel
    warnings: list[str]
    unstable: bool
    errors: Errors | None = None

    @property
    def worst(self) -> float:
        """The largest of the outputs' errors and the pooled error."""
        if self.unstable or self.errors is None:
            return math.inf
        return max(self.errors.pooled, self.errors.each.max())

    @property
    def pooled(self) -> float:
        """The error of all outputs together; infinite if the model is unstable or not measured."""
        if self.unstable or self.errors is None:
            return math.inf
        return self.errors.pooled


def search(
    bases: Bases,
    attempt: Callable[[int], Candidate],
    tol: float,
    highest: int,
    advice: str,
    report: Progress,
) -> Candidate:
    """Climb a ladder of orders to the first that meets `tol`, and then bisect the last gap.

    `attempt` makes and measures the model of one order, which is `highest` at most. If the whole
    ladder narrowly misses, orders on both sides of its best rung are tried too. `advice` ends the
    message if no order is good enough.
    """
    ladder = _ladder(bases, highest)
    failed_order = bases.lowest - 1
    best = None
    for step, order in enumerate(ladder):
        report("order search", step, len(ladder))
        candidate = attempt(order)
        best = candidate if best is None else _better(best, candidate, tol)
        if candidate.worst <= tol:
            best = _bisect(attempt, tol, failed_order=failed_order, best=best, rank=bases.rank)
            break
        failed_order = order
    assert best is not None

    for order in _orders_beside(best.model.order, ladder, bases.rank):
        if tol < _deciding_error(best, tol) <= _NEAR_MISS * tol:
            best = _better(best, attempt(order), tol)
    report("order search", len(ladder), len(ladder))

    if best.worst <= tol:
        return best
    return _accept_pooled_or_raise(best, tol, highest=ladder[-1], advice=advice)


def _ladder(bases: Bases, highest: int) -> list[int]:
    """Return the rungs that the bases offer, with their rank and the full order at the top."""
    limit = min(bases.rank, highest)
    rungs = {order for order in _LADDER if bases.lowest <= order <= limit}
    rungs.update(order for order in (bases.rank, bases.full) if order and order <= highest)
    return sorted(rungs) or [bases.lowest]


def _bisect(
    attempt: Callable[[int], Candidate],
    tol: float,
    *,
    failed_order: int,
    best: Candidate,
    rank: int,
) -> Candidate:
    """Close the gap between an order that fails and a model that passes, and return the model."""
    while True:
        # The bases offer no order between their rank and the full order.
        passed_order = min(best.model.order, rank + 1)
        middle = (failed_order + passed_order) // 2
        if middle <= failed_order:
            return best
        candidate = attempt(middle)
        if candidate.worst <= tol:
            best = candidate
        else:
            failed_order = middle


def _orders_beside(rung: int, ladder: list[int], rank: int) -> list[int]:
    """Return the quarter points of the gaps on both sides of a rung, the highest first."""
    points: set[int] = set()
    for low, high in itertools.pairwise(ladder):
        if rung in (low, high):
            points.update(low + int(share * (high - low)) for share in _QUARTER_POINTS)
    untried = [order for order in points if order <= rank and order not in ladder]
    return sorted(untried, reverse=True)


def _deciding_error(candidate: Candidate, tol: float) -> float:
    """Return the pooled error while that misses the tolerance, and after that the worst."""
    return candidate.pooled if candidate.pooled > tol else candidate.worst


def _better(first: Candidate, second: Candidate, tol: float) -> Candidate:
    """Prefer a candidate whose pooled error meets the tolerance, and then the smaller error."""

    def badness(candidate: Candidate) -> tuple[bool, float]:
        return candidate.pooled > tol, _deciding_error(candidate, tol)

    return min(first, second, key=badness)


def _accept_pooled_or_raise(best: Candidate, tol: float, *, highest: int, advice: str) -> Candidate:
    """End a search that has missed: with a warning if the pooled error meets the tolerance."""
    assert best.errors is not None
    missed = f"no order up to {highest} meets the tolerance {tol:g}"
    if best.pooled <= tol:
        label = best.model.output_labels[best.errors.each.argmax()]
        best.warnings.append(
            f'{missed} on every output: at order {best.model.order}, "{label}" has the error '
            f"{best.worst:.2e}, and all outputs pooled {best.pooled:.2e}. {advice}"
        )
        return best
    if best.pooled < math.inf:
        reached = (
            f"the best is order {best.model.order}, with the error {best.worst:.2e} on its worst "
            f"output and {best.pooled:.2e} on all pooled"
        )
    else:
        reached = "none gave a stable model that survives the probe runs"
    raise ConvergenceError(f"{missed}: {reached}. {advice}")
