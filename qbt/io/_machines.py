"""Machine data from anything that `machines=` takes, checked for sense."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.io import _columns as c
from qbt.io._case import Case, checked_frequency
from qbt.io._machine_checks import MachineTable, refuse_impossible_values, warn_of_unlikely_values
from qbt.io._machine_csv import (
    VALUES,
    MachineRow,
    check_units,
    column_names,
    identifier,
    is_row_of_units,
    read_csv,
)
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

_GOVERNOR_LAG = 0.5  # seconds, typical of a steam valve; it is used where a table has R but no T
_NUMERIC_COLUMNS = ("bus", "base_mva", *VALUES)
_ARRAY_WIDTH = 3  # A plain array has x′d, H and D, and no governor.


def read_machines(case: Case, machines: Any, *, governors: Collection[str] = ()) -> Machines:
    """Read the machine data of a case, and convert them to the system base.

    Parameters
    ----------
    case
        The grid whose generators the data describe.
    machines
        The path of a DYR or CSV file; a dict or data frame of columns, with or without a column
        of buses; an array of x′d, H and D for each generator; or None for the case's `gen_dyn`.
    governors
        The models of a DYR file that are handed over as governors.
    """
    generators = CaseGenerators(case)
    if isinstance(machines, str | os.PathLike):
        path = local_or_bundled(machines)
        if path.suffix.lower() == ".dyr":
            return dyr_machines(path, generators, governors)
        table = _table_by_bus(str(path), read_csv(path), generators)
    elif _has_columns(machines) and "bus" in column_names([str(key) for key in machines]):
        table = _table_by_bus("machines", _rows_of_columns(_without_units(machines)), generators)
    else:
        table = _table_by_position(machines, case)
    refuse_impossible_values(table, generators)
    warn_of_unlikely_values(table, generators)
    return _on_system_base(table, generators)


def machine_data(case: Case, machines: Any) -> Array:
    """Return x′d, H and D on the system base, with shape (generators, 3) and NaN if not given."""
    found = read_machines(case, machines)
    return np.column_stack([found.reactance, found.inertia, found.damping])


def _has_columns(machines: Any) -> bool:
    """Tell whether the argument is a dict or a data frame."""
    return isinstance(machines, Mapping) or hasattr(machines, "columns")


def _on_system_base(table: MachineTable, generators: CaseGenerators) -> Machines:
    """Convert a checked table to the system base, and net the devices that have no inertia."""
    case = generators.case
    count = len(case.gen)
    x, H, D, _, _ = table.values.T
    base_ratio = np.where(np.isnan(table.base), 1, table.base / case.base_mva)
    devices = [record.device for record in case.units()]
    is_other_device = np.array([bool(device) for device in devices])
    netted = generators.on & is_other_device & np.isnan(H)
    netted_outputs = ((devices[row], generators.output[row]) for row in np.flatnonzero(netted))
    return Machines(
        reactance=x / base_ratio,
        inertia=H * base_ratio,
        damping=D * base_ratio,
        resistance=np.zeros(count),
        rating=generators.rating,
        netted=netted,
        infinite=np.zeros(count, bool),
        step_up=np.zeros(count, complex),
        ratio=np.ones(count),
        governors=_droop_governors(table, generators, netted),
        netted_models=tally(netted_outputs),
    )


def _droop_governors(
    table: MachineTable, generators: CaseGenerators, netted: Array
) -> dict[int, GovernorRecord]:
    """Make a governor for each machine in service that has a droop.

    A droop is on the row's base, or else on the machine's size, and never on the system base.
    """
    _, _, _, R, T = table.values.T
    lag = np.where(np.isnan(T), _GOVERNOR_LAG, T)
    size = np.maximum(generators.rating, generators.pmax)
    base = np.where(np.isnan(table.base), size, table.base)
    governed = generators.on & ~netted & (R > 0)
    return {
        row: GovernorRecord(
            model="DROOP",
            values=(float(R[row]), float(lag[row])),
            base_mva=float(base[row]),
            place=table.places[row],
        )
        for row in np.flatnonzero(governed).tolist()
    }


def _table_by_position(machines: Any, case: Case) -> MachineTable:
    """Make the table of data that follow the order of `case.gen`, on the system base."""
    count = len(case.gen)
    name = "gen_dyn" if machines is None else "machines"
    given = case.gen_dyn if machines is None else machines
    values = np.full((count, len(VALUES)), np.nan)
    if _has_columns(machines):
        values = _for_all_generators(name, _stacked_columns(machines, count), case, len(VALUES))
    elif given is not None:
        values[:, :_ARRAY_WIDTH] = _for_all_generators(name, given, case, _ARRAY_WIDTH)
    places = [f"{name}, generator {row + 1}" for row in range(count)]
    return MachineTable(values=values, places=places, base=np.full(count, np.nan))


def _stacked_columns(machines: Any, count: int) -> Array:
    """Stack the columns `VALUES` of a dict or data frame. One number serves for all rows."""
    if unknown := [str(key) for key in machines if key not in VALUES]:
        raise InputError(
            f"machines may have the keys x_d, H, D, R and T, not {', '.join(unknown)}; "
            "id and base_mva go with the key bus"
        )
    columns = [real_array(key, machines.get(key, np.nan), finite=False) for key in VALUES]
    shapes = {column.shape for column in columns if column.ndim}
    if len(shapes) > 1:
        raise InputError("the arrays in machines differ in length")
    shape = shapes.pop() if shapes else (count,)
    return np.stack([np.broadcast_to(column, shape) for column in columns], axis=-1)


def _for_all_generators(name: str, value: Any, case: Case, width: int) -> Array:
    """Return a row for each generator, from rows for all of them or only for those in service."""
    table = real_array(name, value, (None, width), finite=False)
    count = len(case.gen)
    if len(table) == count:
        return table
    in_service = case.gen[:, c.GEN_STATUS] > 0
    if len(table) != in_service.sum():
        raise InputError(
            f"{name} has {len(table)} rows, but the case has {count} generators, "
            f"{in_service.sum()} of them in service"
        )
    padded = np.full((count, width), np.nan)
    padded[in_service] = table
    return padded


def _without_units(machines: Any) -> Any:
    """Check and drop a first row of units, which makes text of a data frame's numbers too."""
    keys = list(machines)
    names = column_names([str(key) for key in keys])
    columns = {key: np.ravel(np.asarray(machines[key], object)) for key in keys}
    read = {name: key for key, name in zip(keys, names, strict=True) if name in _NUMERIC_COLUMNS}
    first = {str(name): str(columns[key][0]) for name, key in read.items() if len(columns[key])}
    if not is_row_of_units(first):
        return machines
    check_units("machines, row 1", first)
    rest: dict[Any, Array] = {key: column[1:] for key, column in columns.items()}
    for key in read.values():
        try:
            rest[key] = rest[key].astype(float)
        except (TypeError, ValueError):
            raise InputError(f'machines has text below its units in the column "{key}"') from None
    return rest


def _rows_of_columns(machines: Any) -> list[MachineRow]:
    """Turn a dict or data frame with a column of buses into rows like those of a CSV file."""
    keys = list(machines)
    columns: dict[str, Any] = {}
    for key, name in zip(keys, column_names([str(key) for key in keys]), strict=True):
        is_unknown = name is None and "name" not in str(key).lower()
        if is_unknown or name in columns:
            raise InputError(f'machines has the column "{key}", which is unknown or given twice')
        if name == "id":
            columns[name] = np.asarray(machines[key], object)
        elif name in _NUMERIC_COLUMNS:
            columns[str(name)] = real_array(str(key), machines[key], finite=False)
    try:
        arrays = np.broadcast_arrays(*map(np.ravel, columns.values()))
    except ValueError:
        raise InputError("the arrays in machines differ in length") from None
    rows = []
    for position, cells in enumerate(zip(*arrays, strict=True), 1):
        numbers = dict(zip(columns, cells, strict=True))
        machine_id = identifier(numbers.pop("id", ""))
        rows.append(
            MachineRow(origin="machines", where=f"row {position}", id=machine_id, numbers=numbers)
        )
    return rows


def _table_by_bus(origin: str, rows: list[MachineRow], generators: CaseGenerators) -> MachineTable:
    """Make the table of rows that name their generators by bus and identifier."""
    if not rows:
        raise InputError(f"{origin} has no machines below its header")
    count = len(generators.on)
    values = np.full((count, len(VALUES)), np.nan)
    base = np.full(count, np.nan)
    places = [origin] * count
    seen: dict[int, MachineRow] = {}
    for row in rows:
        index = _generator_of(row, generators)
        if index in seen:
            raise InputError(f"{row.place}: this generator is given on {seen[index].where} too")
        seen[index] = row
        places[index] = row.place
        values[index] = [row.numbers.get(name, np.nan) for name in VALUES]
        if "base_mva" in row.numbers and not np.isnan(values[index]).all():
            base[index] = row.numbers["base_mva"]
            if not 0 < base[index] < np.inf:
                raise InputError(
                    f"{row.place}: base_mva must be positive, as this row's values are on it"
                )
        x, H, D, _, _ = values[index]
        if x <= 0 or H <= 0 or D < 0:
            raise InputError(
                f"{row.place}: at bus {row.numbers['bus']:.0f}, the reactance x_d and the inertia "
                "H must be positive, and the damping D not negative"
            )
    return MachineTable(values=values, places=places, base=base)


def _generator_of(row: MachineRow, generators: CaseGenerators) -> int:
    """Return the index in `case.gen` that a row means. A bus's only generator needs no id."""
    bus = float(row.numbers["bus"])
    if np.isnan(bus):
        raise InputError(f"{row.place}: the bus is missing")
    at_bus = generators.at(bus)
    if not at_bus:
        raise InputError(f"{row.place}: there is no generator at bus {bus:.15g}")
    if row.id:
        index = generators.find(bus, row.id)
        if index is not None:
            return index
    elif len(at_bus) == 1:
        return next(iter(at_bus.values()))

    are_numbered = list(at_bus) == [str(k + 1) for k in range(len(at_bus))]
    choices = f"from 1 to {len(at_bus)}" if are_numbered else " or ".join(at_bus)
    raise InputError(
        f"{row.place}: bus {bus:.0f} has {len(at_bus)} generator(s), so id must be {choices}, "
        f"not {row.id or 'empty'}"
    )
