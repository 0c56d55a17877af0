"""A case's tables, and the checks that they describe a grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from qbt._checks import Array, frozen, real_array
from qbt._errors import InputError
from qbt.io import _columns as c

Locator = Callable[[str, int], int | None]

_USED = {
    "bus": [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS, c.VM, c.VA],
    "gen": [c.GEN_BUS, c.PG, c.QG, c.VG, c.GEN_STATUS],
    "branch": [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS],
}
# What pandapower's converter adds, and MATPOWER's tables cannot express.
_FOREIGN = ("svc", "tcsc", "ssc", "vsc", *(f"branch_{part}_asym" for part in "rxgb"))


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
    _dc_lines: int = field(default=0, repr=False)

    def _rows(self, numbers: Array) -> Array:
        """The rows of `bus` that hold these bus numbers."""
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]

    def _fields(self) -> dict[str, Any]:
        tables = {"bus": self.bus, "gen": self.gen, "branch": self.branch, "gen_dyn": self.gen_dyn}
        return tables | {"baseMVA": self.base_mva, "ref_freq": self.frequency}


def make_case(name: str, origin: str, fields: Mapping[str, Any], line: Locator | None) -> Case:
    """Check the fields of a MATPOWER struct, and copy them into a `Case`."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]:
        raise InputError(f"{origin} has no {' and no '.join(missing)}; is it a whole case?")
    for key in _FOREIGN:
        if np.any(_optional(origin, fields, key)):
            raise InputError(f'{origin} has "{key}" data, which qbt cannot model')

    def refuse(table: str, bad: Array, problem: Callable[[int], str]) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            _fail(origin, line(table, row) if line else None, table, row, problem(row))

    bus, gen, branch = (_table(origin, key, fields[key], refuse) for key in _USED)
    _check_buses(bus, gen, branch, refuse)
    _check_devices(bus, gen, branch, refuse)
    dyn, dc = _optional(origin, fields, "gen_dyn"), _optional(origin, fields, "dcline")
    stated = _optional(origin, fields, "ref_freq")
    case = Case(
        name,
        _positive(origin, "baseMVA", fields["baseMVA"]),
        bus,
        frozen(gen),
        frozen(branch),
        frozen(dyn) if dyn.size else None,
        _positive(origin, "ref_freq", stated) if stated.size else None,
        int(np.count_nonzero(dc[:, 2:3])),
    )
    if (conductance := _optional(origin, fields, "branch_g")).size:
        _add_branch_conductance(case, real_array("branch_g", conductance.ravel(), (len(branch),)))
    frozen(bus)
    return case


def _fail(origin: str, line: int | None, table: str, row: int, problem: str) -> NoReturn:
    place = f"{origin}, line {line}" if line else origin
    raise InputError(f"{place}: row {row + 1} of {table}: {problem}")


def _optional(origin: str, fields: Mapping[str, Any], key: str) -> Array:
    value = [] if fields.get(key) is None else fields[key]
    return np.atleast_2d(real_array(f"{origin}: {key}", value, finite=False))


def _positive(origin: str, key: str, value: Any) -> float:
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


def _add_branch_conductance(case: Case, conductance: Array) -> None:
    """pandapower keeps the iron losses of transformers beside the tables: make them shunts."""
    branch = case.branch
    half = conductance * branch[:, c.BR_STATUS] * case.base_mva / 2
    tap = np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])
    np.add.at(case.bus[:, c.GS], case._rows(branch[:, c.F_BUS]), half / tap**2)
    np.add.at(case.bus[:, c.GS], case._rows(branch[:, c.T_BUS]), half)
