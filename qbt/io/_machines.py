"""Machine data from anything that `machines=` takes, checked for sense."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._case import Case, checked_frequency
from qbt.io._machine_csv import VALUES, MachineRow, column_names, identifier, read_csv
from qbt.io._machine_data import CaseGenerators, GovernorRecord, Machines, Tally, tally
from qbt.io._sources import local_or_bundled
from qbt.io.psse._machines import dyr_machines

__all__ = [
    "GovernorRecord",
    "Machines",
    "Tally",
    "checked_frequency",
    "machine_data",
    "read_machines",
]

_GOVERNOR_LAG = 0.5  # seconds, where a table has R but no T
_MEANINGS = ("reactance x_d", "inertia H", "damping D", "droop R", "time constant T")


@dataclass(frozen=True)
class _Table:
    """x′d, H, D, R and T of each generator as given, and where each was given."""

    values: Array
    places: list[str]
    droop_base: Array
    base: Array  # of x′d, H and D, in MVA; NaN where the system base is meant


def read_machines(case: Case, machines: Any, *, governors: Collection[str] = ()) -> Machines:
    """The machines of a case. `governors` names the DYR models to hand over as governors."""
    fleet = CaseGenerators(case)
    if isinstance(machines, str | os.PathLike):
        path = local_or_bundled(machines)
        if path.suffix.lower() == ".dyr":
            return dyr_machines(path, fleet, governors)
        table = _from_rows(str(path), read_csv(path), fleet)
    elif (isinstance(machines, Mapping) or hasattr(machines, "columns")) and "bus" in column_names(
        [str(key) for key in machines]
    ):
        table = _from_rows("machines", _keyed_rows(machines), fleet)
    else:
        table = _from_arrays(machines, fleet)
    _refuse_impossible(table, fleet)
    _warn_of_slips(table, fleet)

    ratio = np.where(np.isnan(table.base), 1, table.base / case.base_mva)
    x, H, D, R, T = table.values.T
    devices = [unit.device for unit in case.units()]
    netted = fleet.on & np.array([bool(name) for name in devices]) & np.isnan(H)
    lag = np.where(np.isnan(T), _GOVERNOR_LAG, T)
    droops = {
        k: GovernorRecord(
            "DROOP", (float(R[k]), float(lag[k])), float(table.droop_base[k]), table.places[k]
        )
        for k in np.flatnonzero(fleet.on & ~netted & (R > 0)).tolist()
    }
    return Machines(
        x / ratio, H * ratio, D * ratio, np.zeros(len(x)), fleet.rating, netted,
        np.zeros(len(x), bool), droops,
        netted_models=tally((devices[k], fleet.output[k]) for k in np.flatnonzero(netted)),
    )  # fmt: skip


def machine_data(case: Case, machines: Any) -> Array:
    """(generators, 3) on the system base, with NaN where a value is to be estimated."""
    found = read_machines(case, machines)
    return np.column_stack([found.reactance, found.inertia, found.damping])


def _from_arrays(machines: Any, fleet: CaseGenerators) -> _Table:
    case, count = fleet.case, len(fleet.on)
    values, name = np.full((count, len(VALUES)), np.nan), "machines"
    if machines is None:
        name = "gen_dyn"
        if case.gen_dyn is not None:
            values[:, :3] = _by_generator(name, case.gen_dyn, case)
    elif isinstance(machines, Mapping) or hasattr(machines, "columns"):
        if unknown := [str(key) for key in machines if key not in VALUES]:
            raise InputError(
                f"machines may have the keys x_d, H, D, R and T, not {', '.join(unknown)}; "
                "id and base_mva go with the key bus"
            )
        parts = [real_array(key, machines.get(key, np.nan), finite=False) for key in VALUES]
        if len({part.shape for part in parts} - {()}) > 1:
            raise InputError("the arrays in machines differ in length")
        rows = max(part.shape for part in parts) or (count,)
        table = np.stack([np.broadcast_to(part, rows) for part in parts], axis=-1)
        values = _by_generator(name, table, case, len(VALUES))
    else:
        values[:, :3] = _by_generator(name, machines, case)
    places = [f"{name}, generator {k + 1}" for k in range(count)]
    return _Table(values, places, np.maximum(fleet.rating, fleet.pmax), np.full(count, np.nan))


def _by_generator(name: str, value: Any, case: Case, width: int = 3) -> Array:
    table, on = real_array(name, value, (None, width), finite=False), case.gen[:, c.GEN_STATUS] > 0
    if len(table) == len(on):
        return table
    if len(table) != on.sum():
        raise InputError(
            f"{name} has {len(table)} rows, but the case has {len(on)} generators, "
            f"{on.sum()} of them in service"
        )
    data = np.full((len(on), width), np.nan)
    data[on] = table
    return data


def _keyed_rows(machines: Any) -> list[MachineRow]:
    """A dict or data frame with a column of buses, which is read as a CSV file's table is."""
    keys = list(machines)
    columns: dict[str, Any] = {}
    for key, name in zip(keys, column_names([str(key) for key in keys]), strict=True):
        if name in columns or (name is None and "name" not in str(key).lower()):
            raise InputError(f'machines has the column "{key}", which is unknown or given twice')
        if name == "id":
            columns[name] = np.asarray(machines[key], object)
        elif name in ("bus", "base_mva", *VALUES):
            columns[str(name)] = real_array(str(key), machines[key], finite=False)
    try:
        arrays = np.broadcast_arrays(*map(np.ravel, columns.values()))
    except ValueError:
        raise InputError("the arrays in machines differ in length") from None
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*arrays, strict=True)]
    return [
        MachineRow("machines", f"row {k}", identifier(row.pop("id", "")), row)
        for k, row in enumerate(rows, 1)
    ]


def _from_rows(origin: str, rows: list[MachineRow], fleet: CaseGenerators) -> _Table:
    if not rows:
        raise InputError(f"{origin} has no machines below its header")
    count = len(fleet.on)
    values, base = np.full((count, len(VALUES)), np.nan), np.full(count, np.nan)
    seen: dict[int, MachineRow] = {}
    for row in rows:
        k = _generator(row, fleet)
        if seen.setdefault(k, row) is not row:
            raise InputError(f"{row.place}: this generator is given on {seen[k].where} too")
        values[k] = [row.numbers.get(name, np.nan) for name in VALUES]
        if "base_mva" in row.numbers and not np.isnan(values[k]).all():
            base[k] = row.numbers["base_mva"]
            if not 0 < base[k] < np.inf:
                raise InputError(
                    f"{row.place}: base_mva must be positive, as this row's values are on it"
                )
        if np.any(values[k, :2] <= 0) or values[k, 2] < 0:
            raise InputError(
                f"{row.place}: at bus {row.numbers['bus']:.0f}, the reactance x_d and the inertia "
                "H must be positive, and the damping D not negative"
            )
    places = [seen[k].place if k in seen else origin for k in range(count)]
    droop_base = np.where(np.isnan(base), np.maximum(fleet.rating, fleet.pmax), base)
    return _Table(values, places, droop_base, base)


def _generator(row: MachineRow, fleet: CaseGenerators) -> int:
    bus = float(row.numbers["bus"])
    if np.isnan(bus):
        raise InputError(f"{row.place}: the bus is missing")
    if not (here := fleet.at(bus)):
        raise InputError(f"{row.place}: there is no generator at bus {bus:.15g}")
    if not row.id and len(here) == 1:
        return next(iter(here.values()))
    if (found := fleet.find(bus, row.id) if row.id else None) is None:
        counted = list(here) == [str(k + 1) for k in range(len(here))]
        choices = f"from 1 to {len(here)}" if counted else " or ".join(here)
        raise InputError(
            f"{row.place}: bus {bus:.0f} has {len(here)} generator(s), so id must be {choices}, "
            f"not {row.id or 'empty'}"
        )
    return found


def _refuse_impossible(table: _Table, fleet: CaseGenerators) -> None:
    on = fleet.case.gen[:, c.GEN_STATUS] > 0
    for name, given in zip(_MEANINGS, table.values.T, strict=True):
        zero = name[-1] in "DR"  # R = 0 is no governor
        for k in np.flatnonzero(on & (np.isinf(given) | (given < 0 if zero else given <= 0)))[:1]:
            raise InputError(
                f"{table.places[k]}, at bus {fleet.bus[k]:.0f}: the {name} must be finite and "
                f"{'not negative' if zero else 'positive'}, not {given[k]:g}"
            )


def _warn_of_slips(table: _Table, fleet: CaseGenerators) -> None:
    """Machines are alike on their own ratings, so that is where a wrong unit or base shows."""
    stated = ~np.isnan(table.base)
    base = np.where(stated, table.base, fleet.case.base_mva)
    size = np.maximum(np.where(fleet.has_pmax, fleet.pmax, np.where(stated, base, 0)), fleet.output)
    large = np.maximum(size, np.where(stated, base, fleet.rating))
    # A PMAX far above both the output and the rating may only mean "no limit".
    size = np.minimum(size, np.fmax(np.maximum(3 * fleet.output, fleet.rating), table.base))
    x, H, _, R, T = np.where(fleet.on[:, None], table.values, np.nan).T
    x, H = np.where(size > 0, x * size / base, np.nan), H * base / large
    H[x < 0.01] = np.nan  # an infinite bus, by intent
    other = "" if stated.any() else ", or not on the system base"
    own = "on the machine's own rating"
    percent, energy = _beyond(x, 5, 3), _beyond(H, 80, 20)
    slips = (
        (percent, x, f"x_d is {{:.3g}} per unit {own}; is it in percent or ohms{other}?"),
        (
            _beyond(x, 1.1, 0.8) & ~percent.any(),
            x,
            f"x_d is {{:.3g}} per unit {own}; is it the synchronous reactance Xd in place of the "
            f"transient X′d{other}?",
        ),
        (energy, H, f"H is {{:.3g}} s {own}; is it in MW·s, or a moment of inertia{other}?"),
        (R >= 0.5, R, "the droop R is {:.3g} per unit; is it in percent, or the gain 1/R?"),
        ((R > 0) & (R < 0.01), R, "the droop R is {:.3g} per unit; is it the armature resistance?"),
        (T > 100, T, "the time constant T is {:.3g} s; is it in milliseconds?"),
        (
            ~np.isnan(T) & np.isnan(R).all(),
            T,
            "T is {:.3g} s, but there is no governor without a droop R",
        ),
    )
    for doubtful, values, message in slips:
        for k in np.flatnonzero(doubtful)[:1]:
            more = f" and {doubtful.sum() - 1} more" * bool(doubtful.sum() > 1)
            warn(f"{table.places[k]} (bus {fleet.bus[k]:.0f}){more}: {message.format(values[k])}")


def _beyond(values: Array, one: float, most: float) -> Array:
    """One machine may be an odd one, or stand for a whole area; most of a table cannot."""
    many = 2 * np.sum(values > most) > np.sum(~np.isnan(values))
    return values > (most if many else one)
