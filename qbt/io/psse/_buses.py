"""A RAW file's buses, and the shunts, loads and generators at them, in MATPOWER's columns."""

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._extras import GeneratorRecord, tagged
from qbt.io.psse._fields import Buses, is_number, quoted
from qbt.io.psse._sections import Sections

# These are the format's defaults for the limits of a voltage, and of a generator's output.
_HIGH_VOLTAGE = 1.1
_LOW_VOLTAGE = 0.9
_NO_LIMIT = 9999
#: No voltage in per unit is above this. A larger VM is another field, read in the wrong version.
_LARGEST_VOLTAGE = 3


def bus_table(file: Sections, buses: Buses) -> Array:
    """Return the bus table with its shunts, but without loads."""
    records = file["bus"]
    shunt = _shunts(file, buses)
    # Up to version 30, GL and BL come before the area, and there are no voltage limits.
    is_old = file.version <= 30
    area_column = 6 if is_old else 4
    vm_column = 8 if is_old else 7
    magnitude = records.numbers(vm_column, "VM", default=1)
    bus_type = records.codes(3, "type IDE", allowed=(1, 2, 3, 4))
    records.refuse(
        (bus_type != c.ISOLATED) & ((magnitude < 0) | (magnitude > _LARGEST_VOLTAGE)),
        lambda k: (
            f"has VM = {magnitude[k]:g}, which is not per unit; is this version {file.version}?"
        ),
    )
    return _bus_rows(
        number=buses.numbers,
        bus_type=bus_type,
        shunt=shunt,
        high=_HIGH_VOLTAGE if is_old else records.numbers(9, "NVHI", default=_HIGH_VOLTAGE),
        low=_LOW_VOLTAGE if is_old else records.numbers(10, "NVLO", default=_LOW_VOLTAGE),
        area=records.numbers(area_column, "AREA", default=1),
        magnitude=magnitude,
        angle=records.numbers(vm_column + 1, "VA"),
        base_kv=buses.kv,
        zone=records.numbers(area_column + 1, "ZONE", default=1),
    )


def star_bus_table(stars: Array) -> Array:
    """Return the rows of the bus table for star buses, given their numbers, VM and VA."""
    number, magnitude, angle = stars.T
    return _bus_rows(number=number, magnitude=magnitude, angle=angle)


def _bus_rows(
    *,
    number: Array,
    magnitude: Array,
    angle: Array,
    bus_type: Array | int = c.PQ,
    shunt: Array | complex = 0j,
    area: Array | int = 1,
    base_kv: Array | float = 0.0,
    zone: Array | int = 1,
    high: Array | float = _HIGH_VOLTAGE,
    low: Array | float = _LOW_VOLTAGE,
) -> Array:
    """Put values in the order of MATPOWER's bus table, with no load."""
    identity = number, bus_type
    power = 0.0, 0.0, shunt.real, shunt.imag
    voltage = magnitude, angle, base_kv
    return np.column_stack(np.broadcast_arrays(*identity, *power, area, *voltage, zone, high, low))


def _shunts(file: Sections, buses: Buses) -> Array:
    """Return the sum of each bus's fixed and switched shunts, in MVA at 1 per unit."""
    total = np.zeros(len(buses.numbers), complex)
    if file.version <= 30:
        total += file["bus"].pairs(4, "GL", "BL")
    fixed = file["fixed shunt"]
    rows = buses.rows(fixed, 0)
    fixed.warn_of_repeats(rows, fixed.identifiers(1))
    np.add.at(total, rows, fixed.pairs(3, "GL", "BL") * fixed.codes(2, "STATUS"))
    np.add.at(total, buses.rows(file["switched shunt"], 0), 1j * _switched_shunts(file))
    return total


def _switched_shunts(file: Sections) -> Array:
    """Return the Mvar of each switched shunt, which stays at its initial value BINIT."""
    records = file["switched shunt"]
    if file.version >= 35:
        status = records.codes(4, "STAT")
        return records.numbers(11, "BINIT") * status
    if file.version == 29:
        columns = np.array([_binit_column_in_29(fields) for fields in records.rows])
        mvar = np.zeros(len(records))
        for column in set(columns.tolist()):
            rows = np.flatnonzero(columns == column)
            mvar[rows] = records.select(rows).numbers(column, "BINIT")
        return mvar
    # BINIT follows the quoted RMIDNT, and writers disagree on the version that added each field.
    binit_column = 9 if file.version >= 32 else 7
    for rmidnt_column in (5, 6, 8):
        if any(map(quoted, records.cells(rmidnt_column))):
            binit_column = rmidnt_column + 1
    if binit_column < 9:  # These shorter records have no status.
        return records.numbers(binit_column, "BINIT")
    status = records.codes(3, "STAT")
    return records.numbers(binit_column, "BINIT") * status


def _binit_column_in_29(fields: list[str]) -> int:
    """Find BINIT in a switched shunt of version 29, which may or may not have the name RMIDNT.

    BINIT follows SWREM, or RMIDNT if there is one. Some writers put version 30's RMPCT before
    that. Only pairs of numbers come after BINIT, which tells a name that is left out or numeric.
    """
    for column in (6, 5):
        if column < len(fields) and fields[column] and not is_number(fields[column]):
            return column + 1
    if len(fields) % 2:
        return 6
    return 7 if len(fields) > 7 and not fields[6] else 5


def read_loads(file: Sections, buses: Buses) -> Array:
    """Return the loads of constant power, current and admittance: (3, buses), MVA at 1 per unit."""
    records = file["load"]
    rows = buses.rows(records, 0)
    power = records.pairs(5, "PL", "QL")
    records.warn_of_repeats(rows, records.identifiers(1))
    if file.version >= 34:  # A load may have distributed generation.
        power -= records.pairs(14, "DGENP", "DGENQ") * records.codes(16, "DGENM", default=0)
    current = records.pairs(7, "IP", "IQ")
    admittance = records.pairs(9, "YP", "YQ").conj()  # YQ is negative for an inductive load.
    parts = np.column_stack([power, current, admittance])
    total = np.zeros((len(buses.numbers), 3), complex)
    np.add.at(total, rows, parts * records.codes(2, "STATUS")[:, None])
    return total.T


def read_generators(file: Sections, buses: Buses) -> tuple[Array, tuple[GeneratorRecord, ...]]:
    """Return the generator table, and for each row what that table has no column for."""
    records = file["generator"]
    mbase_column = 9 if file.version >= 35 else 8  # Version 35 put NREG before it.
    rows = buses.rows(records, 0)
    ids = records.identifiers(1)
    status = records.codes(mbase_column + 6, "STAT")
    records.warn_of_repeats(rows, ids)
    gen = np.column_stack(
        [
            buses.numbers[rows],
            records.numbers(2, "PG"),
            records.numbers(3, "QG"),
            records.numbers(4, "QT", default=_NO_LIMIT),
            records.numbers(5, "QB", default=-_NO_LIMIT),
            records.numbers(6, "VS", default=1),
            records.numbers(mbase_column, "MBASE", default=file.base_mva),
            status,
            records.numbers(mbase_column + 8, "PT", default=_NO_LIMIT),
            records.numbers(mbase_column + 9, "PB", default=-_NO_LIMIT),
        ]
    )
    resistance = records.numbers(mbase_column + 1, "ZR")
    reactance = records.numbers(mbase_column + 2, "ZX", default=1)
    source = (resistance + 1j * reactance).tolist()
    step_up = records.pairs(mbase_column + 3, "RT", "XT").tolist()
    ratio = records.numbers(mbase_column + 5, "GTAP", default=1).tolist()
    base_load = [0] * len(records)
    if file.version >= 35:
        base_load = records.codes(19, "BASLOD", allowed=(0, 1, 2, 3), default=0).tolist()
    units = tuple(
        GeneratorRecord(
            id=name, source=source[k], step_up=step_up[k], ratio=ratio[k], base_load=base_load[k]
        )
        for k, name in enumerate(ids)
    )
    return tagged(gen, c.GEN_TAG), units
