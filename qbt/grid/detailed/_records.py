"""Which of a DYR file's records the detailed model runs, and what becomes of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.grid.devices._models import KINDS, kind_of
from qbt.grid.devices._tracing import parameters_of
from qbt.io._machine_data import DeviceRecord, Machines
from qbt.io.psse._dyr import MACHINES
from qbt.io.psse._fields import to_number


@dataclass(frozen=True)
class Treatment:
    """How some units' records of one model are treated: a row of the table of `qbt info`."""

    model: str
    count: int
    mva: float
    how: str
    as_written: bool


@dataclass
class Ledger:
    """Collects the treatment of every record."""

    rating: Array
    """Of each row of the case's generators, in MVA."""
    rows: dict[tuple[str, str, bool], list[int]] = field(default_factory=dict)

    def note(self, model: str, row: int, how: str, *, as_written: bool = False) -> None:
        self.rows.setdefault((model, how, as_written), []).append(row)

    def table(self) -> tuple[Treatment, ...]:
        """The records that are run as written first, and then by their MVA."""
        table = [
            Treatment(model, len(rows), float(self.rating[rows].sum()), how, as_written)
            for (model, how, as_written), rows in self.rows.items()
        ]
        return tuple(sorted(table, key=lambda row: (not row.as_written, -row.mva, row.model)))

    def altered_mva(self) -> float:
        """The rating of the units that have anything which is not modelled as written."""
        altered = {row for key, rows in self.rows.items() if not key[2] for row in rows}
        return float(self.rating[sorted(altered)].sum())


@dataclass(frozen=True)
class UnitRecord:
    """A record that is run, with its values as the model's function takes them."""

    machine: int
    model: str
    values: tuple[float, ...]
    place: str


def sort_records(
    given: Machines, rows: Sequence[int], base_mva: float, governors: bool, ledger: Ledger
) -> dict[str, list[UnitRecord]]:
    """Choose each machine's devices, and list them by kind.

    `rows` has each machine's row among the case's generators.
    """
    chosen: dict[str, list[UnitRecord]] = {kind: [] for kind in KINDS}
    for machine, row in enumerate(rows):
        records = _last_of_each_kind(given.devices[row], row, ledger)
        if records["machine"].model not in KINDS["machine"]:
            ledger.note(records["machine"].model, row, "run as a classical machine")
            to_own_base = base_mva / given.rating[row]
            swing = given.inertia[row] * to_own_base, given.damping[row] * to_own_base
            chosen["machine"].append(
                UnitRecord(machine, "GENCLS", swing, records.pop("machine").place)
            )
        has_field = "machine" in records and records["machine"].model != "GENCLS"

        for kind, record in records.items():
            if kind == "governor" and (given.infinite[row] or not governors):
                ledger.note(record.model, row, "left out", as_written=True)
            elif kind == "exciter" and not has_field:
                ledger.note(record.model, row, "not used: the machine has no field winding")
            elif kind == "stabilizer" and not (has_field and "exciter" in records):
                ledger.note(record.model, row, "not used: no exciter is modelled")
            else:
                values = record_values(kind, record)
                chosen[kind].append(UnitRecord(machine, record.model, values, record.place))
    return chosen


def note_netted_units(given: Machines, ledger: Ledger) -> None:
    """Units with no synchronous machine count as negative loads."""
    for row in np.flatnonzero(given.netted).tolist():
        models = [record.model for record in given.devices.get(row, ())]
        for model in models or ["no record"]:
            ledger.note(model, row, "netted as a negative load")


def record_values(kind: str, record: DeviceRecord) -> tuple[float, ...]:
    """A record's values as numbers, with the defaults of those that it may leave out."""
    parameters = parameters_of(KINDS[kind][record.model])
    needed = sum(parameter.default is parameter.empty for parameter in parameters)
    if not needed <= len(record.cells) <= len(parameters):
        raise InputError(
            f"{record.place}: {record.model} has {len(record.cells)} values, but needs {needed}"
        )
    values = []
    for index, parameter in enumerate(parameters):
        if parameter.name.startswith("_"):
            values.append(0.0)
        elif index < len(record.cells):
            what = f"{parameter.name} of {record.model}"
            values.append(to_number(record.place, what, record.cells[index]))
        else:
            values.append(float(parameter.default))
    return tuple(values)


def _last_of_each_kind(
    records: Sequence[DeviceRecord], row: int, ledger: Ledger
) -> dict[str, DeviceRecord]:
    """A later record replaces an earlier one of its kind, as in PSS/E."""
    by_kind: dict[str, DeviceRecord] = {}
    for record in records:
        kind = "machine" if record.model in MACHINES else kind_of(record.model)
        if kind is None:
            ledger.note(record.model, row, "not modelled: its output is held")
            continue
        if kind in by_kind and kind in ("exciter", "stabilizer"):  # the reader warns of the others
            warn(f"{record.place}: a generator has a second {kind}, which replaces the first")
        by_kind[kind] = record
    return by_kind
