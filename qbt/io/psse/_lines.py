"""Lines and switching devices as rows of MATPOWER's branch table."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._extras import Circuit
from qbt.io.psse._fields import Buses, Table
from qbt.io.psse._sections import Sections


@dataclass
class Branches:
    """Rows of the branch table, each with its line in the file and its circuit."""

    table: Array
    lines: list[int]
    circuits: list[Circuit]

    def __add__(self, other: "Branches") -> "Branches":
        """Append the other's rows to these."""
        table = np.vstack([self.table, other.table])
        return Branches(table, self.lines + other.lines, self.circuits + other.circuits)


def branches(
    records: Table,
    *,
    ids: list[str],
    ends: tuple[Array, Array],
    impedance: Array,
    status: Array,
    shunts: tuple[Array, Array] | None = None,
    columns: dict[int, Array] | None = None,
) -> Branches:
    """Make one branch of each record.

    `ends` are bus numbers, and the `shunts` there are in MVA at 1 per unit. `columns` has values
    for other columns of the branch table.
    """
    from_bus, to_bus = ends
    records.warn((from_bus == to_bus) & (status != 0), f"a {records.kind} has one bus at both ends")
    table = np.zeros((len(records), c.ANGMAX + 1))
    table[:, c.F_BUS] = from_bus
    table[:, c.T_BUS] = to_bus
    table[:, c.BR_R] = impedance.real
    table[:, c.BR_X] = impedance.imag
    table[:, c.BR_STATUS] = status
    table[:, [c.ANGMIN, c.ANGMAX]] = -360, 360  # This is how MATPOWER writes "no limit".
    for column, values in (columns or {}).items():
        table[:, column] = values
    if shunts is None:
        circuits = [Circuit(name) for name in ids]
    else:
        circuits = list(map(Circuit, ids, shunts[0].tolist(), shunts[1].tolist()))
    return Branches(table, records.lines, circuits)


def read_lines(file: Sections, buses: Buses) -> Branches:
    """Return the non-transformer branches, and after them the switching devices."""
    return _lines(file, buses) + _switching_devices(file["switching device"], buses)


def _lines(file: Sections, buses: Buses) -> Branches:
    lines = file["branch"]
    # Version 34 put a name before the ratings, and made them twelve instead of three.
    rating_column = 7 if file.version >= 34 else 6
    gi_column = 19 if file.version >= 34 else 9
    from_shunt = lines.pairs(gi_column, "GI", "BI") * file.base_mva
    to_shunt = lines.pairs(gi_column + 2, "GJ", "BJ") * file.base_mva
    return branches(
        lines,
        ids=lines.identifiers(2),
        ends=_ends(lines, buses),
        impedance=lines.numbers(3, "R") + 1j * lines.numbers(4, "X", default=None),
        status=lines.codes(gi_column + 4, "ST"),
        shunts=(from_shunt, to_shunt),
        columns={
            c.BR_B: lines.numbers(5, "B"),
            c.RATE_A: lines.numbers(rating_column, "the rating"),
        },
    )


def _switching_devices(switches: Table, buses: Buses) -> Branches:
    return branches(
        switches,
        ids=switches.identifiers(2),
        ends=_ends(switches, buses),
        impedance=1j * switches.numbers(3, "X"),
        status=switches.codes(16, "STAT", allowed=(0, 1, 2)) != 0,  # 2 means stuck closed.
    )


def _ends(records: Table, buses: Buses) -> tuple[Array, Array]:
    """Return the bus numbers at both ends, and warn if a circuit between them is repeated."""
    ends = buses.numbers_in(records, 0), buses.numbers_in(records, 1)
    records.warn_of_repeats(np.minimum(*ends), np.maximum(*ends), records.identifiers(2))
    return ends
