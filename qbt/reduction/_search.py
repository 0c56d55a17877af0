"""Candidates of a reduction, and the search among them for a small order."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from qbt._errors import ConvergenceError
from qbt.reduction._bases import Bases, Progress
from qbt.reduction._probes import Errors
from qbt.systems._reduced import ReducedModel

_LADDER = (1, 2, 4, 6, 8, 12, 16, 20, 26, 32, 40, 50, 64, 80, 100, 125, 160, 200, 250, 320, 400)
_NEAR = 3  # times the tolerance; the error scatters by about this from one order to the next


@dataclass
class Candidate:
    """A model with its warnings held back, since a search discards most."""

    model: ReducedModel
    warnings: list[str]
    unstable: bool
    errors: Errors | None = None

    @property
    def worst(self) -> float:
        """The error of the worst output, or the pooled one if the floor hides more."""
        if self.unstable or self.errors is None:
            return math.inf
        return max(self.errors.pooled, self.errors.each.max())

    @property
    def pooled(self) -> float:
        return math.inf if self.unstable or self.errors is None else self.errors.pooled


def search(
    bases: Bases,
    attempt: Callable[[int], Candidate],
    tol: float,
    highest: int,
    advice: str,
    report: Progress,
) -> Candidate:
    """Climb a ladder of orders to the first that passes, then bisect the last rung.

    If the whole ladder narrowly misses, orders on both sides of its best rung are tried too.
    """
    top = [order for order in (bases.rank, bases.full) if order and order <= highest]
    ladder = sorted({r for r in _LADDER if bases.lowest <= r <= min(bases.rank, highest)} | {*top})
    ladder = ladder or [bases.lowest]
    failed, best = bases.lowest - 1, None

    def rank(candidate: Candidate) -> tuple[bool, float]:
        short = candidate.pooled > tol
        return short, candidate.pooled if short else candidate.worst

    for step, order in enumerate(ladder):
        report("order search", step, len(ladder))
        candidate = attempt(order)
        best = candidate if best is None else min(best, candidate, key=rank)
        if candidate.worst <= tol:
            while (middle := (failed + min(best.model.order, bases.rank + 1)) // 2) > failed:
                if (candidate := attempt(middle)).worst <= tol:
                    best = candidate
                else:
                    failed = middle
            break
        failed = order
    assert best is not None
    for order in _between(ladder, best.model.order, bases.rank):
        if tol < (best.pooled if best.pooled > tol else best.worst) <= _NEAR * tol:
            best = min(best, attempt(order), key=rank)
    report("order search", len(ladder), len(ladder))
    assert best.errors is not None
    if best.worst <= tol:
        return best
    missed = f"no order up to {ladder[-1]} meets the tolerance {tol:g}"
    if best.pooled <= tol:
        label = best.model.output_labels[best.errors.each.argmax()]
        best.warnings.append(
            f'{missed} on every output: at order {best.model.order}, "{label}" has the error '
            f"{best.worst:.2e}, and all outputs pooled {best.pooled:.2e}. {advice}"
        )
        return best
    reached = "none gave a stable model that survives the probe runs"
    if best.pooled < math.inf:
        reached = f"the best is order {best.model.order}, with the error {best.pooled:.2e}"
    raise ConvergenceError(f"{missed}: {reached}. {advice}")


def _between(ladder: list[int], rung: int, rank: int) -> list[int]:
    """The quarter points of the gaps on both sides of a rung, the highest first."""
    gaps = (gap for gap in itertools.pairwise(ladder) if rung in gap)
    points = {low + int(part * (high - low)) for low, high in gaps for part in (0.25, 0.5, 0.75)}
    return sorted((order for order in points - {*ladder} if order <= rank), reverse=True)
