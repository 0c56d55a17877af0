"""From a system to a reduced model, of a given order or of one that meets a tolerance."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from qbt import _memory
from qbt._checks import choice, integer, number
from qbt._errors import InputError, SimulationError, warn
from qbt._threads import serial_blas
from qbt.reduction import _probes
from qbt.reduction._bases import Bases, Progress, silent
from qbt.reduction._candidates import Projector
from qbt.reduction._fallback import Fallback
from qbt.reduction._gramians import Gramians
from qbt.reduction._methods import FIRST, METHODS, checked_system, chosen_method
from qbt.reduction._search import Candidate, search
from qbt.simulation._runs import Run
from qbt.systems._linearity import is_linear
from qbt.systems._reduced import ReducedModel, changed
from qbt.systems._system import Form, Probe, Reducible, System, project_whole

DEFAULT_TOL = 1e-3

#: The search with a basis of the whole state ends at this order. Its H is dense, and for a grid it
#: has four states for each order, which makes 200³ numbers.
_HIGHEST_WHOLE = 50
#: A linear model has no H, so its search may go on until a model is no longer small.
_HIGHEST_LINEAR = 400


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
    solver: str | object | None = None,
    gramians: Gramians | None = None,
    training: Iterable[Probe | Run] | None = None,
    probes: Iterable[Probe] | None = None,
    measure: bool = False,
    progress: Progress | None = None,
) -> ReducedModel:
    """Reduce a system to a given order, or to a small order that meets a tolerance.

    Parameters
    ----------
    system : LiftedSystem or QuadraticSystem
        The full model.
    order : int, optional
        The size of the basis: oscillators for a classical grid, and else states. An order above the
        available rank is lowered, with a warning.
    tol : float, optional
        The relative L2 error that every output must meet on the probe runs. If neither an order nor
        a tolerance is given, it is 1e-3.
    method : {"balanced", "empirical", "pod", "ritschel"}, optional
        How the bases are found. The default is "balanced" for classical grids and linear systems,
        and else "empirical".
    form : {"quadratic", "sampled"}, optional
        The kind of reduced model. Only a classical grid has the sampled form, which runs faster and
        goes to higher orders.
    terms, alpha, bandwidth, solver : optional
        The settings of the Gramians, as for `gramians`.
    gramians : Gramians, optional
        Factors to use in place of new ones.
    training : list, optional
        The runs from which "pod" and "empirical" learn. Each is a dict of the arguments of
        `simulate`, or a `Run` with states.
    probes : list of dict, optional
        The runs on which the error is measured, each a dict of the arguments of `simulate`. By
        default they are steps and pulses on the inputs, and each of a grid's faults.
    measure : bool
        Whether to measure the error although an order is given. Giving probes does so too.
    progress : callable, optional
        It is called with (stage, done, total), perhaps from another thread.

    Returns
    -------
    ReducedModel
        The model. Its ``errors`` are None unless they were asked for. That of a stable linear
        system has an ``error_bound`` too.

    Raises
    ------
    InputError
        If an argument is wrong, or no input reaches an output.
    StabilityError
        If the system has an eigenvalue whose real part is beyond ``alpha``.
    ConvergenceError
        If a Lyapunov equation falls short, or no order meets the tolerance.
    SimulationError
        If the model of the given order blows up on a probe run.

    Examples
    --------
    >>> import qbt
    >>> system = qbt.lift(qbt.swing_model("case39"), outputs=["relative_angle:30"])
    >>> rom = qbt.reduce(system, tol=1e-2)
    >>> bool(rom.errors.max() <= 1e-2)
    True
    """
    full = checked_system(system)
    if order is not None and tol is not None:
        raise InputError("give an order or a tolerance, not both")
    tol = DEFAULT_TOL if tol is None else number("tol", tol)
    if gramians is not None and not isinstance(gramians, Gramians):
        raise InputError("gramians must be the result of qbt.gramians")
    given = {
        "terms": terms,
        "alpha": alpha,
        "bandwidth": bandwidth,
        "solver": solver,
        "gramians": gramians,
        "training": training,
    }
    options = {name: value for name, value in given.items() if value is not None}
    named = gramians.method if gramians and not method else method
    chosen = chosen_method(full, named, options)
    if isinstance(order, float) and 0 < order < 1:
        raise InputError(f"order must be a whole number; for a tolerance, write tol={order:g}")

    reduction = _Reduction(
        system=full,
        order=None if order is None else integer("order", order),
        tol=tol,
        form=form,
        probes=probes,
        measure=measure or probes is not None,
        report=progress or silent,
    )
    with serial_blas():
        if method is None and not options and chosen != FIRST:
            found = reduction.run_with_fallback(chosen)
        else:
            found = reduction.run(chosen, reduction.order, **options)
    if reduction.measure and found.model.error is None:
        raise SimulationError(
            f"the reduced model of order {found.model.order} blows up on a probe run",
            advice="try another order, or a tolerance",
        )
    for message in found.warnings:
        warn(message)
    return found.model


@dataclass(frozen=True, kw_only=True)
class _Reduction:
    """What the user asked of `reduce`, apart from the method."""

    system: Reducible
    order: int | None
    tol: float
    form: str | None
    probes: Iterable[Probe] | None
    measure: bool
    report: Progress

    def run(self, method: str, order: int | None, **options: Any) -> Candidate:
        """Find the bases, project onto them, and measure the result."""
        form_name, form = _chosen_form(self.system, self.form, method)
        if order is not None:
            _require_memory(self.system, order, form, METHODS[method].whole)
        bases = METHODS[method].bases(self.system, self.report, **options)
        projector = Projector(self.system, bases, form)
        if order is None:
            found = self._to_tolerance(projector)
            extra = {"tol": self.tol}
        else:
            found, bases = self._to_order(projector, order)
            extra = {}
        settings = {"method": method, "form": form_name, **bases.settings, **extra}
        if self.probes is not None and "horizon" in found.model.settings:
            settings["horizon"] = max(float(run.t[-1] - run.t[0]) for _, run in self._references)
        if bases.error_bound is not None and not found.unstable:
            settings["error_bound"] = bases.error_bound(found.model.order)
        return _finished(found, bases, settings)

    def run_with_fallback(self, method: str) -> Candidate:
        """Use a method that the user did not name; or what does better, if its model is flawed."""
        fallback = Fallback(
            make=self.run,
            measure=self._pooled_error,
            order=self.order,
            full_order=len(self.system.origin),
        )
        return fallback.best(method)

    def _to_order(self, projector: Projector, order: int) -> tuple[Candidate, Bases]:
        self.report("projection", 0, 1)
        found, bases = projector.surviving(_available_order(projector.bases, order))
        self.report("projection", 1, 1)
        if self.measure:
            references = self._references
            self.report("reduced model", 0, 1)
            found.errors = _probes.errors(found.model, references)
            found.unstable = found.unstable or found.errors.pooled == math.inf
            self.report("reduced model", 1, 1)
        return found, bases

    def _to_tolerance(self, projector: Projector) -> Candidate:
        references = self._references

        def attempt(order: int) -> Candidate:
            return projector.candidate(order, references)

        advice = _advice(self.system, projector.form)
        return search(
            projector.bases, attempt, self.tol, projector.form.highest, advice, self.report
        )

    @functools.cached_property
    def _references(self) -> list[_probes.Reference]:
        self.report("full model", 0, 1)
        references = _probes.references(self.system, self.probes)
        self.report("full model", 1, 1)
        return references

    def _pooled_error(self, found: Candidate) -> float:
        """Measure a model unless that is done. The error is infinite if no probe can be run."""
        if found.errors is None:
            try:
                found.errors = _probes.errors(found.model, self._references)
            except (InputError, SimulationError):
                return math.inf
        return found.errors.pooled


def _chosen_form(system: Reducible, name: str | None, method: str) -> tuple[str, Form]:
    default = next(iter(system.forms))
    name = choice("form", default if name is None else name, system.forms)
    if not METHODS[method].whole:
        form = system.forms[name]
        return name, replace(form, highest=_HIGHEST_LINEAR) if is_linear(system) else form
    if system.forms[name] is not system.forms[default]:
        raise InputError(f'the method "{method}" gives only the form "{default}"')
    return name, Form(project_whole, highest=_HIGHEST_WHOLE)


def _advice(system: Reducible, used: Form) -> str:
    """What to try if no order meets the tolerance."""
    cheaper = [name for name, form in system.forms.items() if form.power < used.power]
    first = f'Try form="{cheaper[0]}", which goes further; or loosen' if cheaper else "Loosen"
    return f"{first} the tolerance, use fewer inputs and outputs, or give an order"


def _require_memory(system: Reducible, order: int, form: Form, whole: bool) -> None:
    rows = system.layout.sizes[system.layout.balanced]
    columns = min(order, rows)
    if whole:
        columns *= system.layout.copies
    doubles = 8 * columns**form.power + 8 * rows * columns  # with the copies made on the way
    _memory.require(doubles, f"a reduced model of order {order}", "lower the order")


def _available_order(bases: Bases, order: int) -> int:
    if order < bases.lowest:
        raise InputError(f"the order must be at least {bases.lowest}: one for each island")
    if bases.full is not None and order >= bases.full:
        if order > bases.full:
            warn(f"order {order} is above the full order {bases.full}, which is used instead")
        return bases.full
    if order > bases.rank:
        warn(
            f"order {order} is above the rank of the {bases.source}; "
            f"order {bases.rank} is used instead, as it has all that they resolve"
        )
    return min(order, bases.rank)


def _finished(found: Candidate, bases: Bases, settings: dict[str, Any]) -> Candidate:
    """Put the settings, the singular values and the measured errors into the model."""
    header: dict[str, Any] = {"settings": {**found.model.settings, **settings}}
    if found.errors is not None and found.errors.pooled < math.inf:
        header["error"] = found.errors.pooled
        header["errors"] = tuple(found.errors.each.tolist())
    found.model = changed(found.model, {"singular_values": bases.singular_values}, **header)
    return found
