"""A case's tables, and the checks that they describe a grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qbt._checks import Array, frozen, number, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._extras import Circuit, Extras, GeneratorRecord, distinct

#: A function from a table's name and row to its line in the file, or to None if that is unknown.
Locator = Callable[[str, int], int | None]

# The columns that the power flow computes with, which must therefore be finite.
_FINITE_COLUMNS = {
    "bus": [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS, c.VM, c.VA],
    "gen": [c.GEN_BUS, c.PG, c.QG, c.VG, c.GEN_STATUS],
    "branch": [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS],
}
_LEAST_WIDTH = {"bus": c.VMIN + 1, "gen": c.PMIN + 1, "branch": c.BR_STATUS + 1}
_LARGEST_BUS_NUMBER = 2**53  # Past it, a float cannot hold every whole number.

_GRID_FREQUENCIES = (50 / 3, 25, 50, 60, 400)  # Hz, of railways, public grids and aircraft
_FREQUENCY_TOLERANCE = 0.03  # It admits rounded values, such as 17 Hz for a railway.
_RADIANS_TOLERANCE = 0.02  # It recognizes rounded values, such as 310 rad/s for 50 Hz.


@dataclass(frozen=True, eq=False)
class Case:
    """A power grid's network and dispatch, in MATPOWER's columns and the file's rows.

    `load_case` and `power_flow` return one. The arrays are read-only: to change a case, edit a
    copy of a table and pass it to `dataclasses.replace`. A case from a PSS/E file or a pandapower
    net has a last column in `gen` and `branch` that ties each row to its identifier. Keep that
    column, with 0 in new rows.

    Attributes
    ----------
    name : str
        The name of the file, without its suffix, or of the net.
    base_mva : float
        The system base, in MVA.
    bus : ndarray, shape (buses, 13 or more)
        Powers are in MW and Mvar, voltages per unit, and angles in degrees.
    gen : ndarray, shape (generators, 10 or more)
        Powers are in MW and Mvar, and voltage set-points per unit.
    branch : ndarray, shape (branches, 11 or more)
        Impedances are per unit on `base_mva`, and phase shifts in degrees.
    gen_dyn : ndarray of shape (generators, 3), or None
        Each generator's transient reactance x′d (per unit), inertia constant H (s) and damping D
        (per unit), on `base_mva`. NaN marks a value that is to be estimated.
    frequency : float or None
        The nominal frequency in Hz, if the source states one.

    Examples
    --------
    Raise every load by a tenth:

    >>> import dataclasses
    >>> import qbt
    >>> case = qbt.load_case("case9")
    >>> bus = case.bus.copy()
    >>> bus[:, 2:4] *= 1.1
    >>> heavier = dataclasses.replace(case, bus=bus)
    >>> print(f"{heavier.bus[:, 2].sum():.1f} MW")
    346.5 MW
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

    def machine_ids(self) -> tuple[str, ...]:
        """Return the identifiers that tell apart the generators at one bus.

        Returns
        -------
        tuple of str
            For each row of `gen`, the file's identifier, or else its place at its bus, from "1".

        Raises
        ------
        InputError
            If an edit of `gen` lost the column that ties its rows to their identifiers.

        Examples
        --------
        >>> import qbt
        >>> qbt.load_case("case9").machine_ids()
        ('1', '1', '1')
        """
        buses = self.gen[:, c.GEN_BUS].tolist()
        return distinct(buses, (record.id for record in self.units()))

    def circuits(self) -> tuple[str, ...] | None:
        """Return the identifiers that tell apart parallel branches.

        Returns
        -------
        tuple of str, or None
            For each row of `branch`, the file's identifier. None if the format has none.

        Raises
        ------
        InputError
            If an edit of `branch` lost the column that ties its rows to their identifiers.
        """
        records = (Circuit(), *self.extras.circuits)
        if not any(record.id for record in records):
            return None
        ends = np.sort(self.branch[:, [c.F_BUS, c.T_BUS]], axis=1).tolist()
        return distinct(map(tuple, ends), (records[tag].id for tag in self.tags("branch")))

    def names(self) -> dict[int, str]:
        """Return the names of the buses.

        Returns
        -------
        dict of int to str
            The name of each bus that has one, by its number.
        """
        known = set(self.bus[:, c.BUS_I].tolist())
        names = self.extras.names
        return {bus: name for bus, name in names.items() if self.bus_number(bus) in known}

    # The remaining methods serve the rest of the package, and are not public.

    def rows(self, numbers: Array) -> Array:
        """Return the rows of `bus` that hold these bus numbers, all of which must exist."""
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]

    def bus_number(self, n: int) -> int:
        """Return the number in `bus` that stands for bus n: n itself, unless switches fused it."""
        return self.extras.fused.get(n, n)

    def fields(self) -> dict[str, Any]:
        """Return the case as a MATPOWER struct, without its extras."""
        tables = {"bus": self.bus, "gen": self.gen, "branch": self.branch, "gen_dyn": self.gen_dyn}
        return tables | {"baseMVA": self.base_mva, "ref_freq": self.frequency}

    def units(self) -> list[GeneratorRecord]:
        """Return the record of each row of `gen`."""
        records = (GeneratorRecord(), *self.extras.units)
        return [records[tag] for tag in self.tags("gen")]

    def end_shunts(self, rows: Array) -> Array:
        """Return the shunt admittances at these branches' ends, in MVA, with shape (rows, 2)."""
        if not self.extras.circuits:
            return np.zeros((len(rows), 2), complex)
        records = (Circuit(), *self.extras.circuits)
        chosen = (records[tag] for tag in self.tags("branch")[rows])
        shunts = [(record.from_shunt, record.to_shunt) for record in chosen]
        return np.array(shunts, complex).reshape(-1, 2)

    def tags(self, key: str) -> Array:
        """Return the record in `extras` of each row of "gen" or "branch", from 1; 0 is none."""
        table = np.atleast_2d(getattr(self, key))
        column = c.GEN_TAG if key == "gen" else c.BRANCH_TAG
        count = len(self.extras.units if key == "gen" else self.extras.circuits)
        if not count or not table.size:
            return np.zeros(len(table), int)
        if table.shape[1] > column:
            tags = table[:, column]
            if np.all((tags >= 0) & (tags <= count) & (tags == np.floor(tags))):
                return tags.astype(int)
        raise InputError(
            f"{self.name}: column {column + 1} of {key} ties each row to its identifier and "
            "other data from the file; keep that column, with 0 in new rows"
        )


def make_case(name: str, origin: str, fields: Mapping[str, Any], line: Locator | None) -> Case:
    """Check the tables of a MATPOWER struct, and copy them into a `Case`.

    `origin` names the source in errors, and `line` adds the line of the row at fault.
    """
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]:
        raise InputError(f"{origin} has no {' and no '.join(missing)}; is it a whole case?")
    checker = _TableChecker(origin, line)
    bus = checker.table("bus", fields["bus"])
    gen = checker.table("gen", fields["gen"])
    branch = checker.table("branch", fields["branch"])
    checker.check_buses(bus)
    checker.check_connections("gen", gen[:, c.GEN_BUS], bus)
    checker.check_connections("branch", branch[:, c.F_BUS], bus)
    checker.check_connections("branch", branch[:, c.T_BUS], bus)
    checker.check_branches(branch)
    checker.check_generators(gen, bus)
    gen_dyn = optional_matrix(origin, fields, "gen_dyn")
    frequency = optional_matrix(origin, fields, "ref_freq")
    return Case(
        name=name,
        base_mva=positive_number(origin, "baseMVA", fields["baseMVA"]),
        bus=frozen(bus),
        gen=frozen(gen),
        branch=frozen(branch),
        gen_dyn=frozen(gen_dyn) if gen_dyn.size else None,
        frequency=positive_number(origin, "ref_freq", frequency) if frequency.size else None,
    )


def checked_again(case: Case) -> Case:
    """Return a checked copy of a case, since `dataclasses.replace` can put any tables in one."""
    tables = make_case(case.name, case.name, case.fields(), None)
    checked = replace(tables, dc_lines=case.dc_lines, extras=case.extras)
    for key in ("gen", "branch"):
        checked.tags(key)  # This raises if the column of tags is lost.
    return checked


def checked_frequency(name: str, value: Any) -> float:
    """Return a grid's frequency in Hz, with a warning if no grid has that frequency."""
    hertz = number(name, value)
    usual = np.array(_GRID_FREQUENCIES)
    if abs(hertz / usual - 1).min() > _FREQUENCY_TOLERANCE:
        meant = usual[abs(hertz / (2 * np.pi * usual) - 1) < _RADIANS_TOLERANCE]
        hint = f"in rad/s, that is {meant[0]:.3g} Hz" if len(meant) else "most grids have 50 or 60"
        warn(f"{name} is {hertz:g}, which is taken as Hz; {hint}")
    return hertz


def optional_matrix(origin: str, fields: Mapping[str, Any], key: str) -> Array:
    """Return a struct's field as a matrix, which is empty if the field is missing."""
    value = [] if fields.get(key) is None else fields[key]
    return np.atleast_2d(real_array(f"{origin}: {key}", value, finite=False))


def positive_number(origin: str, key: str, value: Any) -> float:
    """Return a field that must be one positive number."""
    array = real_array(f"{origin}: {key}", value)
    if array.size != 1 or array.item() <= 0:
        raise InputError(f"{origin}: {key} must be one positive number")
    return float(array.item())


@dataclass(frozen=True)
class _TableChecker:
    """The checks of one source's tables. An error names the first row at fault, and its line."""

    origin: str
    line: Locator | None

    def table(self, key: str, value: Any) -> Array:
        """Convert one of the three tables, and check its shape and that its values are finite."""
        table = np.atleast_2d(real_array(f"{self.origin}: {key}", value, finite=False))
        if table.size == 0:
            if key != "branch":
                raise InputError(f"{self.origin}: the {key} table is empty")
            return np.zeros((0, c.ANGMAX + 1))
        width = _LEAST_WIDTH[key]
        if table.ndim != 2 or table.shape[1] < width:
            raise InputError(
                f"{self.origin}: {key} has shape {table.shape}, but needs {width} columns"
            )
        columns = _FINITE_COLUMNS[key]
        not_finite = ~np.isfinite(table[:, columns])
        if (row := first_true(not_finite.any(axis=1))) is not None:
            column = columns[np.argmax(not_finite[row])]
            raise self._error(key, row, f"{c.NAMES[key][column]} is NaN or infinite")
        return table

    def check_buses(self, bus: Array) -> None:
        """Check that each bus has a whole number of its own, and a known type."""
        numbers = bus[:, c.BUS_I]
        invalid = (numbers % 1 != 0) | (numbers < 0) | (numbers > _LARGEST_BUS_NUMBER)
        if (row := first_true(invalid)) is not None:
            raise self._error("bus", row, f"{numbers[row]:.15g} is not a bus number")

        _, first_rows = np.unique(numbers, return_index=True)
        repeated = np.ones(len(bus), bool)
        repeated[first_rows] = False
        if (row := first_true(repeated)) is not None:
            raise self._error("bus", row, f"bus {numbers[row]:.0f} is repeated")

        types = bus[:, c.BUS_TYPE]
        if (row := first_true(~np.isin(types, (c.PQ, c.PV, c.REF, c.ISOLATED)))) is not None:
            problem = f"bus {numbers[row]:.0f} has type {types[row]:g}, not 1, 2, 3 or 4"
            raise self._error("bus", row, problem)

    def check_connections(self, key: str, numbers: Array, bus: Array) -> None:
        """Check that the bus numbers in a column of the table `key` all exist."""
        if (row := first_true(~np.isin(numbers, bus[:, c.BUS_I]))) is not None:
            raise self._error(key, row, f"unknown bus {numbers[row]:.15g}")

    def check_branches(self, branch: Array) -> None:
        """Check each branch's status, and that those in service have an impedance."""

        def name(row: int) -> str:
            from_bus, to_bus = branch[row, [c.F_BUS, c.T_BUS]]
            return f"the branch from bus {from_bus:.0f} to bus {to_bus:.0f}"

        status = branch[:, c.BR_STATUS]
        if (row := first_true(~np.isin(status, (0, 1)))) is not None:
            raise self._error("branch", row, f"{name(row)} has a status not 0 or 1")

        shorted = (status != 0) & (branch[:, c.BR_R] == 0) & (branch[:, c.BR_X] == 0)
        if (row := first_true(shorted)) is not None:
            raise self._error("branch", row, f"{name(row)} has zero impedance; merge its buses")

    def check_generators(self, gen: Array, bus: Array) -> None:
        """Check the voltage set-points and the reactive limits of the generators in service."""
        in_service = gen[:, c.GEN_STATUS] > 0
        regulated_buses = bus[np.isin(bus[:, c.BUS_TYPE], (c.PV, c.REF)), c.BUS_I]
        regulates = in_service & np.isin(gen[:, c.GEN_BUS], regulated_buses)
        if (row := first_true(regulates & (gen[:, c.VG] <= 0))) is not None:
            problem = f"the voltage set-point at bus {gen[row, c.GEN_BUS]:.0f} is not positive"
            raise self._error("gen", row, problem)

        lacks_limit = np.isnan(gen[:, [c.QMAX, c.QMIN]]).any(axis=1)
        if (row := first_true(in_service & lacks_limit)) is not None:
            raise self._error("gen", row, "QMAX or QMIN is NaN; write Inf or -Inf for no limit")

    def _error(self, key: str, row: int, problem: str) -> InputError:
        line = self.line(key, row) if self.line else None
        place = f"{self.origin}, line {line}" if line else self.origin
        return InputError(f"{place}: row {row + 1} of {key}: {problem}")


def first_true(mask: Array) -> int | None:
    """Return the index of the first true entry, or None if there is none."""
    return int(np.argmax(mask)) if mask.any() else None
