"""The frequency after the loss of each unit, on reduced models that a few units share."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qbt._errors import QbtError, held_warnings
from qbt.grid.classical._model import GridModel
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault
from qbt.grid.network._network import Network
from qbt.io import _columns as c
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress
from qbt.security import _local
from qbt.security._campaign import Study, campaign, whole_system
from qbt.security._frequency import DURATION, checked_duration, frequency_response
from qbt.security._tables import Screening, UnitRow, UnitScreening

_ORDER = 12, 4  # of a shared model, and for each of its units
_MOST = 4  # times that order
_AGREEMENT = 5e-4, 5e-3  # of a nadir, in Hz or as a share of the fall
#: What a row's note says for each warning of its run, known by a phrase.
_NOTES = {
    "loses synchronism": "loses synchronism",
    "left the range": "left the trusted range",
    "pass their limits": "valves pass their limits",
    "no steady state": "no steady state",
    "stops the frequency": "nothing stops the frequency",
    "other side of nominal": "the voltage drop sheds more load than the unit gave",
    "machines feel": "the voltage drop sheds most of it: too hopeful",
    "swings grow": "the swings grow",
    "not reached its nadir": "still falling",
}


@dataclass(frozen=True, eq=False)
class _Units(Study):
    scale: float = 1  # of the default order; at infinity, only the full model is left

    group = 6

    def reduction_pays(self) -> bool:
        cost = 3 * self.scale * _local.local_model_cost(self.system)
        return self.duration * _local.full_run_cost(self.system) > cost

    def tuned(self, rows: list[UnitRow]) -> Study:
        """With the first order at which a large unit's nadir agrees with the full model's."""
        if self.order is not None or not self.reduces:
            return self
        by_size = sorted(rows, key=lambda row: -abs(row.megawatts))
        large = list(itertools.islice(filter(self._can_run, by_size), self.group))
        falls = ((row, self._fall(self.system, row)) for row in large)
        row, wanted = next((pair for pair in falls if math.isfinite(pair[1])), (None, 0.0))
        study, allowed = self, max(_AGREEMENT[0], _AGREEMENT[1] * abs(wanted))
        while row is not None and study.reduces:
            with contextlib.suppress(QbtError, np.linalg.LinAlgError):  # as if it disagreed
                if abs(self._fall(study._shared(large), row) - wanted) <= allowed:
                    break
            study = replace(study, scale=2 * study.scale if study.scale < _MOST else math.inf)
        return study

    def _can_run(self, row: UnitRow) -> bool:
        with contextlib.suppress(QbtError):  # the row will name the cause
            return bool(self.system.event(row.fault))
        return False

    def _fall(self, model: GridModel, row: UnitRow) -> float:
        """The nadir below nominal, in Hz; NaN if the run fails or loses synchronism."""
        with contextlib.suppress(QbtError):
            if (found := self._run(model, row)).nadir is not None and not found.lost:
                return self.system.fleet.omega_r / math.tau - found.nadir
        return math.nan

    def _shared(self, rows: list[UnitRow]) -> GridModel:
        order = self.order or int(self.scale) * (_ORDER[0] + _ORDER[1] * len(rows))
        return _local.local_model(self.system, [row.fault for row in rows], order)

    def first(self, rows: list[UnitRow]) -> list[UnitRow]:
        if not self.reduces:
            return [self._run(self.system, row) for row in rows]
        model = self._shared(rows)
        return [self._reduced(model, row) for row in rows]

    def _reduced(self, model: GridModel, row: UnitRow) -> UnitRow:
        with contextlib.suppress(QbtError):  # the full model then answers, or names the cause
            found = self._run(model, row)
            if self.order is not None or not found.doubtful:
                return found
        return self._run(self.system, row)

    def _run(self, model: GridModel, row: UnitRow) -> UnitRow:
        with held_warnings() as messages:
            found = frequency_response(model, row.fault, duration=self.duration)
        notes = [note for phrase, note in _NOTES.items() if any(phrase in m for m in messages)]
        lost = bool({"loses synchronism", "no steady state"} & set(notes))
        return replace(
            row, nadir=found.nadir, nadir_time=found.nadir_time, rocof=found.rocof,
            settled=found.settled, drift=found.drift, remarks="; ".join(notes), lost=lost,
            model="full" if found.drift is None else "reduced",
            doubtful=found.drift is not None and (lost or "left the trusted range" in notes),
        )  # fmt: skip

    def full(self, row: UnitRow) -> UnitRow:
        found = row if row.model == "full" else self._run(self.system, row)
        return replace(row, confirmed=found.nadir)


def screen_units(
    grid: SwingModel,
    units: Iterable[Any] | None = None,
    *,
    order: int | None = None,
    confirm: int = 0,
    duration: float = DURATION,
    csv: PathLike | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Screening:
    """Rank the loss of each unit, as (bus, id), "BUS/ID" or a `Fault`, by the frequency's nadir.

    By default these are all units that generate, netted ones too. The other arguments are as for
    `screen`.
    """
    study, network = _Units(*whole_system(grid, order), checked_duration(duration)), grid.network
    assert network is not None
    gen = network.case.gen[network.topology.gens]
    if units is None:
        finite = (network.oscillator < 0) | (study.system.linear.m[network.oscillator] > 0)
        live = zip(gen[:, c.GEN_BUS], network.ids, finite & (gen[:, c.PG] > 0), strict=True)
        units = [(int(bus), name) for bus, name, generates in live if generates]
    given = units if isinstance(units, Iterable) and not isinstance(units, str) else [units]
    faults = map(_loss, given)
    names = grid.bus_names
    rows = [_blank(fault, network, names) for fault in faults]
    table = functools.partial(
        UnitScreening, grid.name, study.duration, nominal=grid.omega_r / math.tau
    )
    return campaign(study, rows, table, confirm, csv, executor, progress)


def _loss(unit: Any) -> Fault:
    if isinstance(unit, str) and (match := re.fullmatch(r"(\d{1,18})(?:/(.+))?", unit.strip())):
        unit = int(match[1]), *filter(None, [match[2]])
    return unit if isinstance(unit, Fault) else Fault(generator=unit)


def _blank(fault: Fault, network: Network, names: dict[int, str]) -> UnitRow:
    bus, megawatts = fault.generator or fault.load or (-1,), 0.0
    with contextlib.suppress(QbtError):  # its run fails in the same way, and the row says why
        megawatts = network.megawatts(fault)
    return UnitRow(fault, names.get(bus[0], ""), megawatts)
