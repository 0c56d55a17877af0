"""From a system to a reduced model, of a given order or of one that meets a tolerance."""

import math
from dataclasses import dataclass, replace
from typing import Any

from qbt import _memory
from qbt._checks import choice, integer, number
from qbt._errors import ConvergenceError, InputError, QbtError, SimulationError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.linalg._eigenvalues import is_undamped, unstable_mode
from qbt.reduction import _probes
from qbt.reduction._bases import Bases, Progress, silent
from qbt.reduction._gramians import Gramians
from qbt.reduction._methods import FIRST, METHODS, checked_system, chosen_method
from qbt.reduction._search import Candidate, search
from qbt.reduction._stability import ALPHA, growth, matters, studied_time
from qbt.systems._reduced import ReducedModel, grows
from qbt.systems._system import Form, Reducible, System

DEFAULT_TOL = 1e-3


def reduce(
    system: System,
    order: int | None = None,
    *,
    tol: float | None = None,
    method: str | None = None,
    form: str | None = None,
    terms: int | None = None,
    alpha: float | None = None,
    bandwidth: float | None = None,
    solver: Any = None,
    gramians: Gramians | None = None,
    training: Any = None,
    probes: Any = None,
    measure: bool = False,
    progress: Progress | None = None,
) -> ReducedModel:
    """Reduce to `order`, or to a small order at which every output's error is at most `tol` (1e-3).

    `method` is "balanced", "ritschel", "empirical" or "pod". `form` is "quadratic", or another that
    the system offers. `terms`, `alpha`, `bandwidth` and `solver` go to `qbt.gramians`, unless its
    result is passed as `gramians`. `training` (for the last two methods) and `probes` (for the
    error) list runs, each a dict of `simulate`'s arguments. With an order, the error is measured
    only if `measure` is set or there are `probes`.
    """
    full, report = checked_system(system), progress or silent
    if order is not None and tol is not None:
        raise InputError("give an order or a tolerance, not both")
    tol = DEFAULT_TOL if tol is None else number("tol", tol)
    if gramians is not None and not isinstance(gramians, Gramians):
        raise InputError("gramians must be the result of qbt.gramians")
    given = {"terms": terms, "alpha": alpha, "bandwidth": bandwidth, "solver": solver}
    given |= {"gramians": gramians, "training": training}
    options = {k: v for k, v in given.items() if v is not None}
    name = chosen_method(full, gramians.method if gramians and not method else method, options)
    if isinstance(order, float) and 0 < order < 1:
        raise InputError(f"order must be a whole number; for a tolerance, write tol={order:g}")
    order = None if order is None else integer("order", order)
    job = _Job(full, order, tol, form, probes, measure or probes is not None, report)
    with serial_blas():
        if method is None and not options and name != FIRST:
            found = job.with_fallback(name)
        else:
            found = job.run(name, options)
    for message in found.warnings:
        warn(message)
    return found.model


@dataclass(frozen=True)
class _Job:
    """What the user asked of `reduce`, apart from the method."""

    system: Reducible
    order: int | None
    tol: float
    form: str | None
    probes: Any
    measure: bool
    report: Progress

    def run(self, method: str, options: dict[str, Any]) -> Candidate:
        system, order, report = self.system, self.order, self.report
        form, shape = _form(system, self.form, method)
        if order is not None:
            _require_memory(system, order, shape, METHODS[method].whole)
        bases = METHODS[method].bases(system, report, **options)
        maker = _Maker(system, bases, shape)
        if order is not None:
            report("projection", 0, 1)
            found, bases = maker.surviving(_available(bases, order))
            report("projection", 1, 1)
        if order is None or self.measure:
            report("full model", 0, 1)
            runs = _probes.references(system, self.probes)
            report("full model", 1, 1)
            if order is None:
                limits = self.tol, shape.highest, _advice(system, shape)
                found = search(bases, lambda r: maker.candidate(r, runs), *limits, report)
            else:
                report("reduced model", 0, 1)
                found.errors = _probes.errors(found.model, runs)
                report("reduced model", 1, 1)
        settings = {"method": method, "form": form, **bases.settings}
        return _finished(found, bases, settings | ({"tol": self.tol} if order is None else {}))

    def with_fallback(self, method: str) -> Candidate:
        """By a method that the user did not name; or by the first, if only that does well."""
        found, flaw = self._tried(method)
        if isinstance(found, Candidate) and not flaw:
            return found
        other, its_flaw = self._tried(FIRST)
        if isinstance(found, Candidate) and its_flaw:
            return found
        if isinstance(other, QbtError):
            raise found if isinstance(found, ConvergenceError) else other
        other.warnings.append(
            f'the method "{FIRST}" is used, since "{method}" fails here: {flaw}. Pass training '
            "runs like those that you will make, or name the method"
        )
        return other

    def _tried(self, method: str) -> tuple[Candidate | QbtError, str]:
        """A method's result, with all its warnings held back, and what is wrong with it."""
        with held_warnings() as messages:
            try:
                found = self.run(method, {})
            except QbtError as error:
                return error, str(error).split(";")[0]
        found.warnings[:0] = messages
        if found.unstable:
            return found, f"its model of order {found.model.order} is unstable"
        if found.model.order < min(self.order or 0, len(self.system.origin)):
            return found, f"it has no order above {found.model.order}"
        return found, ""


def _form(system: Reducible, name: str | None, method: str) -> tuple[str, Form]:
    default = next(iter(system.forms))
    name = choice("form", default if name is None else name, system.forms)
    if not METHODS[method].whole:
        return name, system.forms[name]
    if system.forms[name] is not system.forms[default]:
        raise InputError(f'the method "{method}" gives only the form "{default}"')
    return name, Form(lambda system, V, W: system.project(V, W), highest=50)


def _advice(system: Reducible, used: Form) -> str:
    better = [name for name, form in system.forms.items() if form.power < used.power]
    first = f'Try form="{better[0]}", which goes further; or loosen' if better else "Loosen"
    return f"{first} the tolerance, use fewer inputs and outputs, or give an order"


def _require_memory(system: Reducible, order: int, form: Form, whole: bool) -> None:
    n = system.layout.sizes[system.layout.balanced]
    r = min(order, n) * (system.layout.copies if whole else 1)
    doubles = 8 * r**form.power + 8 * n * r
    _memory.require(doubles, f"a reduced model of order {order}", "lower the order")


def _available(bases: Bases, order: int) -> int:
    if order < bases.lowest:
        raise InputError(f"the order must be at least {bases.lowest}: one for each island")
    if bases.full is not None and order >= bases.full:
        if order > bases.full:
            warn(f"order {order} is above the full order {bases.full}, which is used instead")
        return bases.full
    if order > bases.rank:
        warn(
            f"order {order} is above the rank of the {bases.source}; "
            f"order {bases.rank} is used instead"
        )
    return min(order, bases.rank)


@dataclass
class _Maker:
    system: Reducible
    bases: Bases
    form: Form

    def candidate(self, order: int, runs: Any = None) -> Candidate:
        with held_warnings() as messages:
            model = self.form.project(self.system, *self.bases.cut(order))
        rate, duration = growth(model), studied_time(self.system)
        told = matters(self._full_growth(), duration)
        # Without damping, any projection may have a growing mode; the probes show if that matters.
        measured = runs is not None and is_undamped(self.system.linear)
        if unstable := matters(rate, duration) and not (told or measured):
            messages.append(
                f"the reduced model of order {order} is unstable, with an eigenvalue of real part "
                f"{rate:+.3g}, though the full model is not: that mode {grows(rate * duration)} in "
                f"{duration:.3g} s. Try another order, or a tolerance"
            )
        elif rate:
            model = model.changed({}, growth=(rate, duration))
        errors = None if runs is None else _probes.errors(model, runs)
        return Candidate(model, messages, unstable, errors)

    def surviving(self, order: int) -> tuple[Candidate, Bases]:
        """The model from the bases, or from the first of their variants that passes the trials."""
        first, trials = self.candidate(order), self.bases.trials
        if order == self.bases.full or (
            not first.unstable and _probes.survives(first.model, trials)
        ):
            return first, self.bases
        for bases in (make() for make in self.bases.variants):
            if order <= bases.rank:
                found = replace(self, bases=bases).candidate(order)
                if not found.unstable and _probes.survives(found.model, trials):
                    return found, bases
        if not first.unstable:
            first.unstable = True
            first.warnings.append(
                f"the reduced model of order {order} blows up on a training run; "
                "try another order, or a tolerance"
            )
        return first, self.bases

    def _full_growth(self) -> float:
        mode = unstable_mode(self.system.linear, self.bases.settings.get("alpha", ALPHA))
        return 0.0 if mode is None else mode[0].real


def _finished(found: Candidate, bases: Bases, settings: dict[str, Any]) -> Candidate:
    changes: dict[str, Any] = {"settings": {**found.model.settings, **settings}}
    if found.errors is not None:
        if found.errors.pooled == math.inf:
            raise SimulationError(
                f"the reduced model of order {found.model.order} blows up on a probe run; "
                "try another order, or a tolerance"
            )
        changes |= {"error": found.errors.pooled, "errors": tuple(found.errors.each.tolist())}
    found.model = found.model.changed({"singular_values": bases.singular_values}, **changes)
    return found
