"""From a system to a reduced model, of a given order or of one that meets a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import choice, integer, number
from qbt._errors import ConvergenceError, InputError, SimulationError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.reduction import _gramians, _probes
from qbt.reduction._bases import Bases, balance, proper_orthogonal
from qbt.reduction._gramians import Gramians, Progress
from qbt.reduction._stability import ALPHA, is_unstable, unstable_mode
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

DEFAULT_TOL = 1e-3
_LADDER = (1, 2, 4, 6, 8, 12, 16, 20, 26, 32, 40, 50, 64, 80, 100)


def reduce(
    system: System,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str | None = None,
    terms: int | None = None,
    alpha: float | None = None,
    solver: Any = None,
    gramians: Gramians | None = None,
    training: Any = None,
    probes: Any = None,
    measure: bool = False,
    progress: Progress | None = None,
) -> ReducedModel:
    """Reduce to `order`, or to a small order whose measured error is at most `tol` (1e-3).

    `method` is "balanced" (the default), "ritschel" or "pod". `terms`, `alpha` and `solver` go to
    `qbt.gramians`, unless its result is passed as `gramians`. `training` (for POD) and `probes`
    (for the error) list runs, each a dict of `simulate`'s arguments. With an order, the error
    is measured only if `measure` is set or there are `probes`.
    """
    system = _gramians.checked_system(system)
    if order is not None and tol is not None:
        raise InputError("give an order or a tolerance, not both")
    tol = DEFAULT_TOL if tol is None else number("tol", tol)
    if gramians is not None and not isinstance(gramians, Gramians):
        raise InputError("gramians must be the result of qbt.gramians")
    if method is None:
        method = "balanced" if gramians is None else gramians.method
    method = choice("method", method, ("balanced", "ritschel", "pod"))
    if order is not None:
        order = integer("order", order)
        _require_memory(system, order, method)
    report = progress or _gramians.silent
    options = {"terms": terms, "alpha": alpha, "solver": solver}
    options = {name: value for name, value in options.items() if value is not None}
    with serial_blas():
        bases, settings = _bases(system, method, options, gramians, training, report)
        maker = _Maker(system, bases, settings)
        if order is not None:
            report("projection", 0, 1)
            found = maker.model(_available(bases, order))
            report("projection", 1, 1)
        if order is None or measure or probes is not None:
            report("full model", 0, 1)
            runs = _probes.references(system, probes)
            report("full model", 1, 1)
            if order is None:
                found = _search(bases, lambda r: maker.model(r, runs), tol, report)
            else:
                report("reduced model", 0, 1)
                found.error = _probes.worst_error(found.model, runs)
                report("reduced model", 1, 1)
    for message in found.warnings:
        warn(message)
    if found.error == math.inf:
        raise SimulationError(
            f"the reduced model of order {found.model.order} blows up on a probe run; "
            "try another order, or a tolerance"
        )
    settings = dict(found.model.settings) | settings | ({"tol": tol} if order is None else {})
    values = {"singular_values": bases.singular_values}
    return found.model._with(values, error=found.error, settings=settings)


def _require_memory(system: System, order: int, method: str) -> None:
    n = len(system.B) // system._blocks
    r = min(order, n) * (system._blocks if method == "pod" else 1)
    _memory.require(8 * r**3 + 8 * n * r, f"a reduced model of order {order}", "lower the order")


def _bases(
    system: System,
    method: str,
    options: dict[str, Any],
    factors: Gramians | None,
    training: Any,
    report: Progress,
) -> tuple[Bases, dict[str, Any]]:
    if method == "pod":
        if options or factors is not None:
            raise InputError("terms, alpha, solver and gramians are for balanced truncation")
        if getattr(system, "faults", ()):
            raise InputError("POD models do not run faults: use balanced truncation")
        report("snapshots", 0, 1)
        bases = proper_orthogonal(system, _probes.snapshots(system, training))
        report("snapshots", 1, 1)
        return bases, {"method": method}
    if training is not None:
        raise InputError('training runs are for method="pod"')
    if factors is None:
        factors = _gramians.gramians(system, method=method, progress=report, **options)
    elif options or method != factors.method:
        raise InputError("these gramians have their own method, terms, alpha and solver")
    elif not np.allclose(_gramians.fingerprint(system), factors._fingerprint, 1e-8, 0):
        raise InputError("these gramians belong to another system")
    bases = balance(system, factors)
    kept = bases.rank - len(bases.singular_values)
    return bases, {"method": method, "terms": factors.terms, "alpha": factors.alpha, "kept": kept}


def _available(bases: Bases, order: int) -> int:
    if order < bases.lowest:
        raise InputError(f"the order must be at least {bases.lowest}: one for each island")
    if bases.full is not None and order >= bases.full:
        if order > bases.full:
            warn(f"order {order} is above the full order {bases.full}, which is used instead")
        return bases.full
    if order > bases.rank:
        source = "snapshots" if bases.full is None else "Gramians"
        warn(f"order {order} is above the rank of the {source}; order {bases.rank} is used instead")
    return min(order, bases.rank)


@dataclass
class _Candidate:
    model: ReducedModel
    warnings: list[str]
    unstable: bool
    error: float | None = None

    @property
    def score(self) -> float:
        return math.inf if self.unstable or self.error is None else self.error


@dataclass
class _Maker:
    system: System
    bases: Bases
    settings: dict[str, Any]

    def model(self, order: int, runs: Any = None) -> _Candidate:
        """The model with its warnings held back, since a search discards most."""
        with held_warnings() as messages:
            model = self.bases.model(order)
        unstable = is_unstable(model) and not self._full_is_unstable()
        if unstable:
            growth = model._eigenvalues().real.max()
            messages.append(
                f"the reduced model of order {order} is unstable, with an eigenvalue of real part "
                f"{growth:+.3g}, though the full model is not; try another order, or a tolerance"
            )
        error = None if runs is None else _probes.worst_error(model, runs)
        return _Candidate(model, messages, unstable, error)

    def _full_is_unstable(self) -> bool:
        return unstable_mode(self.system._linear, self.settings.get("alpha", ALPHA)) is not None


def _search(
    bases: Bases, attempt: Callable[[int], _Candidate], tol: float, report: Progress
) -> _Candidate:
    """Climb a ladder of orders to the first that passes, then bisect the last rung."""
    limit = _LADDER[-1] // (1 if bases.full else 2)
    top = [order for order in (bases.rank, bases.full) if order and order <= limit]
    ladder = sorted({r for r in _LADDER if bases.lowest <= r <= min(bases.rank, limit)} | set(top))
    ladder = ladder or [bases.lowest]
    failed, best = bases.lowest - 1, None
    for step, order in enumerate(ladder):
        report("order search", step, len(ladder))
        candidate = attempt(order)
        best = candidate if best is None or candidate.score < best.score else best
        if candidate.score <= tol:
            while (middle := (failed + min(best.model.order, bases.rank + 1)) // 2) > failed:
                if (candidate := attempt(middle)).score <= tol:
                    best = candidate
                else:
                    failed = middle
            report("order search", len(ladder), len(ladder))
            return best
        failed = order
    reached = "none gave a stable model that survives the probe runs"
    if best is not None and best.score < math.inf:
        reached = f"the best is order {best.model.order}, with the error {best.score:.2e}"
    raise ConvergenceError(
        f"no order up to {ladder[-1]} meets the tolerance {tol:g}: {reached}. "
        "Loosen the tolerance, use fewer inputs and outputs, or give an order"
    )
