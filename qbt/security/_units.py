"""The frequency after the loss of each unit, on reduced models that a few units share."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from qbt._errors import QbtError, held_warnings
from qbt.grid._contract import GridModel, LocalModels
from qbt.grid._diagnostics import OutOfStep, Untrusted, ValvesPastLimits
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault
from qbt.grid.network._network import Network
from qbt.io import _columns as c
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress
from qbt.security import _diagnostics
from qbt.security._campaign import Campaign, Study, checked_order, screened_models
from qbt.security._frequency import (
    DURATION,
    FrequencyResponse,
    checked_duration,
    respond,
    respond_to_all,
)
from qbt.security._tables import Screening, UnitRow, UnitScreening
from qbt.simulation._diagnostics import Diagnostic, includes

#: A unit, as (bus, id), "BUS/ID", the bus of a lone unit, or any event.
Unit = tuple[int, int | str] | str | int | Fault

#: The first order of a shared model: a part for the grid, and a part for each of its units. It is
#: only a start, since `_Units.tuned` checks it against the full model and doubles it up to `_MOST`.
_SHARED_ORDER, _ORDER_PER_UNIT = 12, 4
_MOST = 4

#: How well a nadir must agree: in Hz, or as a share of the fall. Both are below what a study reads.
_AGREEMENT_HZ, _AGREEMENT_SHARE = 5e-4, 5e-3

#: The diagnostics that a row's note mentions, the gravest first.
_NOTED: tuple[type[Diagnostic], ...] = (
    OutOfStep,
    Untrusted,
    ValvesPastLimits,
    _diagnostics.NoSteadyState,
    _diagnostics.Unbraked,
    _diagnostics.WrongSide,
    _diagnostics.LoadRelief,
    _diagnostics.GrowingSwings,
    _diagnostics.StillFalling,
)


def screen_units(
    grid: SwingModel,
    units: Iterable[Unit] | None = None,
    *,
    order: int | None = None,
    confirm: int = 0,
    duration: float = DURATION,
    csv: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Screening:
    """Rank the loss of each unit by the nadir of the frequency.

    Parameters
    ----------
    grid : SwingModel
        The result of `swing_model`.
    units : list, optional
        Each is (bus, id), "BUS/ID" or a `Fault`. By default these are all units that generate,
        including those that are netted as negative loads.
    order, confirm, csv, executor, progress
        As for `screen`.
    duration : float
        The seconds for which the frequency is watched.

    Returns
    -------
    Screening
        A row for each unit: those that lose synchronism first, and then the lowest nadir.

    Raises
    ------
    InputError
        If an argument is wrong, or the journal belongs to another unfinished screening.
    StabilityError
        If the operating point is strongly unstable.

    Examples
    --------
    >>> import qbt
    >>> result = qbt.screen_units(qbt.swing_model("case39"), [30, 32])
    >>> [row.megawatts for row in result.rows]
    [650.0, 250.0]
    """
    study = _Units(
        models=screened_models(grid),
        order=checked_order(order),
        duration=checked_duration(duration),
    )
    network = grid.network
    assert network is not None
    if units is None:
        units = _generating_units(grid, network)
    given = units if isinstance(units, Iterable) and not isinstance(units, str) else [units]
    names = grid.bus_names
    rows = [_blank_row(_loss(unit), network, names) for unit in given]
    nominal = grid.omega_r / math.tau
    table = functools.partial(UnitScreening, grid.name, study.duration, nominal=nominal)
    campaign = Campaign(grid, study, rows, table, csv=csv, executor=executor, progress=progress)
    return campaign.run(confirm)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Units(Study):
    scale: float = 1
    """The factor on the default order. At infinity, only the full model is left."""
    group = 6  # one reduced model serves this many units

    def reduction_pays(self, local: LocalModels) -> bool:
        # A unit's share of a model costs about as much as a model for one fault.
        return self.duration * local.full_run_cost() > self.scale * local.build_cost()

    def tuned(self, rows: list[UnitRow]) -> Study:
        """With the first order at which a large unit's nadir agrees with the full model's."""
        if self.order is not None or self.local is None:
            return self
        by_size = sorted(rows, key=lambda row: -abs(row.megawatts))
        large = list(itertools.islice(filter(self._can_run, by_size), self.group))
        for row in large:
            wanted = self._fall(self.models.full, row)
            if math.isfinite(wanted):
                return self._matching(large, row, wanted)
        return self

    def solve(self, rows: list[UnitRow]) -> list[UnitRow]:
        if self.local is None:
            return self._on_full_model(rows)
        model = self._shared_model(self.local, rows)
        trusted = [self._run_reduced(model, row) for row in rows]
        left = [row for row, found in zip(rows, trusted, strict=True) if found is None]
        on_full_model = iter(self._on_full_model(left))
        return [found or next(on_full_model) for found in trusted]

    def confirm(self, rows: list[UnitRow]) -> list[UnitRow]:
        run_again = self._on_full_model([row for row in rows if row.model != "full"])
        nadirs = {row.fault: row.nadir for row in [*rows, *run_again]}
        return [replace(row, confirmed=nadirs[row.fault]) for row in rows]

    def _on_full_model(self, rows: list[UnitRow]) -> list[UnitRow]:
        if not rows:
            return []
        found = respond_to_all(self.models.full, [row.fault for row in rows], self.duration)
        return [_filled(row, each, reduced=False) for row, each in zip(rows, found, strict=True)]

    def _matching(self, group: list[UnitRow], row: UnitRow, wanted: float) -> Study:
        allowed = max(_AGREEMENT_HZ, _AGREEMENT_SHARE * abs(wanted))
        study = self
        while study.local is not None:
            with contextlib.suppress(QbtError, np.linalg.LinAlgError):  # as if it disagreed
                model = study._shared_model(study.local, group)
                if abs(self._fall(model, row) - wanted) <= allowed:
                    break
            study = replace(study, scale=2 * study.scale if study.scale < _MOST else math.inf)
        return study

    def _can_run(self, row: UnitRow) -> bool:
        try:
            self.models.full.scenario(row.fault)
        except QbtError:
            return False  # the row will name the cause
        return True

    def _fall(self, model: GridModel, row: UnitRow) -> float:
        """The nadir below nominal, in Hz; NaN if the run fails or loses synchronism."""
        with contextlib.suppress(QbtError):
            found = self._run(model, row)
            if found.nadir is not None and not found.lost:
                return model.fleet.omega_r / math.tau - found.nadir
        return math.nan

    def _shared_model(self, local: LocalModels, rows: list[UnitRow]) -> GridModel:
        order = self.order or int(self.scale) * (_SHARED_ORDER + _ORDER_PER_UNIT * len(rows))
        return local.build([row.fault for row in rows], order)

    def _run_reduced(self, model: GridModel, row: UnitRow) -> UnitRow | None:
        """The row with its result, or None if it is left to the full model."""
        with contextlib.suppress(QbtError):  # the full model then answers, or names the cause
            found = self._run(model, row)
            if self.order is not None or not found.doubtful:
                return found
        return None

    def _run(self, model: GridModel, row: UnitRow) -> UnitRow:
        with held_warnings():
            found = respond(model, row.fault, None, self.duration)
        return _filled(row, found, reduced=model.trust is not None)


def _filled(row: UnitRow, found: FrequencyResponse, *, reduced: bool) -> UnitRow:
    """The row with the figures of a response."""
    notes = [kind.note for kind in _NOTED if includes(found.diagnostics, kind)]
    lost = includes(found.diagnostics, OutOfStep, _diagnostics.NoSteadyState)
    return replace(
        row,
        nadir=found.nadir,
        nadir_time=found.nadir_time,
        rocof=found.rocof,
        settled=found.settled,
        drift=found.drift,
        remarks="; ".join(notes),
        lost=lost,
        model="reduced" if reduced else "full",
        doubtful=reduced and (lost or includes(found.diagnostics, Untrusted)),
    )


def _generating_units(grid: SwingModel, network: Network) -> list[Unit]:
    """The units that give power, but for infinite buses."""
    gen = network.case.gen[network.topology.gens]
    finite = (network.oscillator < 0) | np.isfinite(grid.inertia[network.oscillator])
    chosen = np.flatnonzero(finite & (gen[:, c.PG] > 0))
    return [(int(gen[unit, c.GEN_BUS]), network.ids[unit]) for unit in chosen]


def _loss(unit: Unit) -> Fault:
    if isinstance(unit, Fault):
        return unit
    if isinstance(unit, str) and (match := re.fullmatch(r"(\d{1,18})(?:/(.+))?", unit.strip())):
        bus, identifier = match.groups()
        return Fault(generator=(int(bus), identifier) if identifier else int(bus))
    return Fault(generator=unit)  # type: ignore[arg-type, unused-ignore]


def _blank_row(fault: Fault, network: Network, names: dict[int, str]) -> UnitRow:
    place = fault.generator or fault.load
    megawatts = 0.0
    with contextlib.suppress(QbtError):  # its run fails in the same way, and the row says why
        megawatts = network.megawatts(fault)
    return UnitRow(fault, names.get(place[0], "") if place else "", megawatts)
