"""The frequency after the loss of each unit, on reduced models that a few units share."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from qbt._errors import QbtError, held_warnings
from qbt.grid._faults import Fault
from qbt.grid._model import GridModel
from qbt.grid._network import Network
from qbt.grid._swing import SwingModel
from qbt.io import _columns as c
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress
from qbt.security import _local
from qbt.security._campaign import Study, campaign, whole_system
from qbt.security._frequency import DURATION, checked_duration, frequency_response
from qbt.security._tables import Screening, UnitRow, UnitScreening

_ORDER = 12, 4  # of a shared model, and for each of its units
#: What a row's note says for each warning of its run, known by a phrase.
_NOTES = {
    "loses synchronism": "loses synchronism",
    "left the range": "left the trusted range",
    "pass their limits": "valves pass their limits",
    "no steady state": "no steady state",
    "stops the frequency": "nothing stops the frequency",
    "other side of nominal": "the voltage drop sheds more load than the unit gave",
    "swings grow": "the swings grow",
    "not reached its nadir": "still falling",
}


@dataclass(frozen=True, eq=False)
class _Units(Study):
    group = 6

    def reduction_pays(self) -> bool:
        return self.duration * _local.full_run_cost(self.system) > 3 * _local.local_model_cost(
            self.system
        )

    def first(self, rows: list[UnitRow]) -> list[UnitRow]:
        if not self.reduces:
            return [self._run(self.system, row) for row in rows]
        order = self.order or _ORDER[0] + _ORDER[1] * len(rows)
        model = _local.local_model(self.system, [row.fault for row in rows], order)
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
    rows = [_blank(fault, network, gen[:, c.PG], names) for fault in faults]
    table = functools.partial(
        UnitScreening, grid.name, study.duration, nominal=grid.omega_r / math.tau
    )
    return campaign(study, rows, table, confirm, csv, executor, progress)


def _loss(unit: Any) -> Fault:
    if isinstance(unit, str) and (match := re.fullmatch(r"(\d{1,18})(?:/(.+))?", unit.strip())):
        unit = int(match[1]), *filter(None, [match[2]])
    return unit if isinstance(unit, Fault) else Fault(generator=unit)


def _blank(fault: Fault, network: Network, power: Any, names: dict[int, str]) -> UnitRow:
    bus, megawatts = fault.generator or fault.load or (-1,), fault.load[1] if fault.load else 0.0
    if fault.generator:
        with contextlib.suppress(QbtError):  # its run fails in the same way, and the row says why
            megawatts += float(power[network.unit(*fault.generator)])
    return UnitRow(fault, names.get(bus[0], ""), megawatts)
