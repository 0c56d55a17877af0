"""A case's tables, and the checks that they describe a grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from qbt._checks import Array, frozen, number, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._extras import Circuit, Extras, GeneratorRecord, distinct

Locator = Callable[[str, int], int | None]

_USED = {
    "bus": [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS, c.VM, c.VA],
    "gen": [c.GEN_BUS, c.PG, c.QG, c.VG, c.GEN_STATUS],
    "branch": [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS],
}


@dataclass(frozen=True, eq=False)
class Case:
    """A grid in MATPOWER's columns and the file's rows. The arrays are read-only.

    `gen_dyn` holds x′d, H and D for each generator, or is None. `frequency` is in Hz, or None.
    """

    name: str
    base_mva: float
    bus: Array = field(repr=False)
    gen: Array = field(repr=False)
    branch: Array = field(repr=False)
    gen_dyn: Array | None = field(default=None, repr=False)
    frequency: float | None = None
    dc_lines: int = field(default=0, repr=False)
    extras: Extras = field(default_factory=Extras, repr=False)

    def rows(self, numbers: Array) -> Array:
        """The rows of `bus` that hold these bus numbers."""
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]

    def fields(self) -> dict[str, Any]:
        """The case as a MATPOWER struct, without its extras."""
        tables = {"bus": self.bus, "gen": self.gen, "branch": self.branch, "gen_dyn": self.gen_dyn}
        return tables | {"baseMVA": self.base_mva, "ref_freq": self.frequency}

    def machine_ids(self) -> tuple[str, ...]:
        """For each row of `gen`, the file's identifier, or else its place at its bus from "1"."""
        return distinct(self.gen[:, c.GEN_BUS].tolist(), (unit.id for unit in self.units()))

    def circuits(self) -> tuple[str, ...] | None:
        """For each row of `branch`, the file's identifier; None if the format has none."""
        records = (Circuit(), *self.extras.circuits)
        if not any(record.id for record in records):
            return None
        ends = np.sort(self.branch[:, [c.F_BUS, c.T_BUS]], axis=1).tolist()
        return distinct(map(tuple, ends), (records[tag].id for tag in self.tags("branch")))

    def names(self) -> dict[int, str]:
        """The name of each bus that has one, by its number."""
        known = set(self.bus[:, c.BUS_I].tolist())
        return {n: name for n, name in self.extras.names.items() if self.bus_number(n) in known}

    def bus_number(self, n: int) -> int:
        """The number in `bus` that stands for bus n: n itself, unless switches fused it."""
        return self.extras.fused.get(n, n)

    def units(self) -> list[GeneratorRecord]:
        """The record of each row of `gen`."""
        records = (GeneratorRecord(), *self.extras.units)
        return [records[tag] for tag in self.tags("gen")]

    def end_shunts(self, rows: Array) -> Array:
        """(rows, 2): the admittances that go with each end of these branches, in MVA."""
        if not self.extras.circuits:
            return np.zeros((len(rows), 2), complex)
        records = (Circuit(), *self.extras.circuits)
        shunts = [records[tag][1:] for tag in self.tags("branch")[rows]]
        return np.array(shunts, complex).reshape(-1, 2)

    def tags(self, key: str) -> Array:
        """The record in `extras` of each row of "gen" or "branch", from 1; 0 for none."""
        table = np.atleast_2d(getattr(self, key))
        column = c.GEN_TAG if key == "gen" else c.BRANCH_TAG
        count = len(self.extras.units if key == "gen" else self.extras.circuits)
        if not count or not table.size:
            return np.zeros(len(table), int)
        tags = table[:, column] if table.shape[1] > column else np.array([np.nan])
        if not np.all((tags >= 0) & (tags <= count) & (tags == np.floor(tags))):
            raise InputError(
                f"{self.name}: column {column + 1} of {key} ties each row to its identifier and "
                "other data from the file; keep that column, with 0 in new rows"
            )
        return tags.astype(int)


def make_case(name: str, origin: str, fields: Mapping[str, Any], line: Locator | None) -> Case:
    """Check the tables of a MATPOWER struct, and copy them into a `Case`."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]:
        raise InputError(f"{origin} has no {' and no '.join(missing)}; is it a whole case?")

    def refuse(table: str, bad: Array, problem: Callable[[int], str]) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            _fail(origin, line(table, row) if line else None, table, row, problem(row))

    bus, gen, branch = (_table(origin, key, fields[key], refuse) for key in _USED)
    _check_buses(bus, gen, branch, refuse)
    _check_devices(bus, gen, branch, refuse)
    dyn, stated = optional(origin, fields, "gen_dyn"), optional(origin, fields, "ref_freq")
    return Case(
        name,
        positive(origin, "baseMVA", fields["baseMVA"]),
        frozen(bus),
        frozen(gen),
        frozen(branch),
        frozen(dyn) if dyn.size else None,
        positive(origin, "ref_freq", stated) if stated.size else None,
    )


def checked_again(case: Case) -> Case:
    """A checked copy: `dataclasses.replace` can make any tables."""
    tables = make_case(case.name, case.name, case.fields(), None)
    checked = replace(tables, dc_lines=case.dc_lines, extras=case.extras)
    for key in ("gen", "branch"):
        checked.tags(key)
    return checked


def checked_frequency(name: str, value: Any) -> float:
    """A grid's frequency in Hz, with a warning if no grid has it."""
    hertz = number(name, value)
    usual = np.array([50 / 3, 25, 50, 60, 400])
    if abs(hertz / usual - 1).min() > 0.03:
        meant = usual[abs(hertz / (2 * np.pi * usual) - 1) < 0.02]
        hint = f"in rad/s, that is {meant[0]:.3g} Hz" if len(meant) else "most grids have 50 or 60"
        warn(f"{name} is {hertz:g}, which is taken as Hz; {hint}")
    return hertz


def _fail(origin: str, line: int | None, table: str, row: int, problem: str) -> NoReturn:
    place = f"{origin}, line {line}" if line else origin
    raise InputError(f"{place}: row {row + 1} of {table}: {problem}")


def optional(origin: str, fields: Mapping[str, Any], key: str) -> Array:
    """A field as a matrix, which is empty if the field is missing."""
    value = [] if fields.get(key) is None else fields[key]
    return np.atleast_2d(real_array(f"{origin}: {key}", value, finite=False))


def positive(origin: str, key: str, value: Any) -> float:
    """A field that is one positive number."""
    array = real_array(f"{origin}: {key}", value)
    if array.size != 1 or array.item() <= 0:
        raise InputError(f"{origin}: {key} must be one positive number")
    return float(array.item())


def _table(origin: str, key: str, value: Any, refuse: Callable[..., None]) -> Array:
    table = np.atleast_2d(real_array(f"{origin}: {key}", value, finite=False))
    used = _USED[key]
    least = 13 if key == "bus" else len(c.NAMES[key])
    if table.size == 0:
        if key != "branch":
            raise InputError(f"{origin}: the {key} table is empty")
        return np.zeros((0, c.ANGMAX + 1))
    if table.ndim != 2 or table.shape[1] < least:
        raise InputError(f"{origin}: {key} has shape {table.shape}, but needs {least} columns")
    bad = ~np.isfinite(table[:, used])
    refuse(
        key,
        bad.any(axis=1),
        lambda row: f"{c.NAMES[key][used[np.argmax(bad[row])]]} is NaN or infinite",
    )
    return table


def _check_buses(bus: Array, gen: Array, branch: Array, refuse: Callable[..., None]) -> None:
    numbers, kind = bus[:, c.BUS_I], bus[:, c.BUS_TYPE]
    refuse(
        "bus",
        (numbers % 1 != 0) | (numbers < 0) | (numbers > 2**53),
        lambda row: f"{numbers[row]:.15g} is not a bus number",
    )
    repeated = np.ones(len(bus), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    refuse("bus", repeated, lambda row: f"bus {numbers[row]:.0f} is repeated")
    refuse(
        "bus",
        ~np.isin(kind, (c.PQ, c.PV, c.REF, c.ISOLATED)),
        lambda row: f"bus {numbers[row]:.0f} has type {kind[row]:g}, not 1, 2, 3 or 4",
    )
    ends = (
        ("gen", gen[:, c.GEN_BUS]),
        ("branch", branch[:, c.F_BUS]),
        ("branch", branch[:, c.T_BUS]),
    )
    for table, end in ends:
        refuse(table, ~np.isin(end, numbers), lambda row, e=end: f"unknown bus {e[row]:.15g}")


def _check_devices(bus: Array, gen: Array, branch: Array, refuse: Callable[..., None]) -> None:
    status = branch[:, c.BR_STATUS]

    def name(row: int) -> str:
        return f"the branch from bus {branch[row, c.F_BUS]:.0f} to bus {branch[row, c.T_BUS]:.0f}"

    refuse("branch", ~np.isin(status, (0, 1)), lambda row: f"{name(row)} has a status not 0 or 1")
    shorted = (status != 0) & (branch[:, c.BR_R] == 0) & (branch[:, c.BR_X] == 0)
    refuse("branch", shorted, lambda row: f"{name(row)} has zero impedance; merge its buses")
    controls = np.isin(gen[:, c.GEN_BUS], bus[np.isin(bus[:, c.BUS_TYPE], (c.PV, c.REF)), c.BUS_I])
    on = gen[:, c.GEN_STATUS] > 0
    refuse(
        "gen",
        on & controls & (gen[:, c.VG] <= 0),
        lambda row: f"the voltage set-point at bus {gen[row, c.GEN_BUS]:.0f} is not positive",
    )
    unbounded = on & np.isnan(gen[:, [c.QMAX, c.QMIN]]).any(axis=1)
    refuse("gen", unbounded, lambda row: "QMAX or QMIN is NaN; write Inf or -Inf for no limit")
