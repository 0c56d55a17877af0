"""Lines, switching devices and transformers as MATPOWER's branches."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io import _columns as c
from qbt.io._extras import Circuit, first_free_number
from qbt.io.psse._fields import Buses, Table, to_number
from qbt.io.psse._sections import Sections


@dataclass
class Branches:
    """Rows of the branch table, each with its line and its record."""

    table: Array
    lines: list[int]
    circuits: list[Circuit]

    def __add__(self, other: "Branches") -> "Branches":
        table = np.vstack([self.table, other.table])
        return Branches(table, self.lines + other.lines, self.circuits + other.circuits)


def branches(
    records: Table,
    ids: list[str],
    ends: tuple[Array, Array],
    Z: Array,
    on: Array,
    shunts: tuple[Array, Array] | None = None,
    columns: dict[int, Array] | None = None,
) -> Branches:
    """One branch a record. The shunts are in MVA, and `columns` fills other columns."""
    records.warn((ends[0] == ends[1]) & (on != 0), f"a {records.kind} has one bus at both ends")
    table = np.zeros((len(records), c.ANGMAX + 1))
    table[:, [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_STATUS]] = np.c_[*ends, Z.real, Z.imag, on]
    table[:, [c.ANGMIN, c.ANGMAX]] = -360, 360
    for column, values in (columns or {}).items():
        table[:, column] = values
    at_ends = [shunt.tolist() for shunt in shunts or ()]
    return Branches(table, records.lines, list(map(Circuit, ids, *at_ends)))


def read_lines(file: Sections, buses: Buses) -> Branches:
    """The non-transformer branches, and after them the switching devices."""
    t, s = file["branch"], file["switching device"]
    rate, shunt = (7, 19) if file.version >= 34 else (6, 9)
    shunts = t.pairs(shunt, "GI", "BI"), t.pairs(shunt + 2, "GJ", "BJ")
    return branches(
        t,
        t.texts(2, "1"),
        _ends(t, buses),
        t.numbers(3, "R") + 1j * t.numbers(4, "X", None),
        t.codes(shunt + 4, "ST"),
        (shunts[0] * file.base_mva, shunts[1] * file.base_mva),
        {c.BR_B: t.numbers(5, "B"), c.RATE_A: t.numbers(rate, "the rating")},
    ) + branches(
        s,
        s.texts(2, "1"),
        _ends(s, buses),
        1j * s.numbers(3, "X"),
        s.codes(16, "STAT", (0, 1, 2)) != 0,  # 2 is stuck closed
    )


def _ends(table: Table, buses: Buses) -> tuple[Array, Array]:
    ends = buses.numbers[buses.rows(table, 0)], buses.numbers[buses.rows(table, 1)]
    if table.kind != "transformer":
        table.warn_of_repeats(np.minimum(*ends), np.maximum(*ends), table.texts(2, "1"))
    return ends


def read_transformers(file: Sections, buses: Buses) -> tuple[Branches, Array]:
    """The branches, and the number, VM and VA of each three-winding transformer's star bus."""
    kinds = ("transformer", "transformer impedance", "winding 1", "winding 2")
    head, tables = file["transformer"], _correction_tables(file)
    third = abs(head.numbers(2, "K"))
    places = np.sort(np.c_[*_ends(head, buses), third], axis=1).tolist()
    head.warn_of_repeats(map(tuple, places), head.texts(3, "1"))
    two, three = (
        [file[k].select(np.flatnonzero(m)) for k in kinds] for m in (third == 0, third != 0)
    )
    pairs = _two_windings(_Transformers(file, buses, tables, two[0], two[1], two[2:]))
    windings = [*three[2:], file["winding 3"]]
    legs, stars = _three_windings(_Transformers(file, buses, tables, three[0], three[1], windings))
    return pairs + legs, stars


@dataclass
class _Transformers:
    """Records with the same number of windings, which count from 0 here."""

    file: Sections
    buses: Buses
    corrections: dict[float, tuple[Array, Array]]
    head: Table
    impedances: Table
    windings: list[Table]

    def bus(self, w: int) -> Array:
        return self.buses.numbers[self.buses.rows(self.head, w)]

    def nominal(self, w: int, needed: Array) -> Array:
        """A winding's nominal voltage over its bus's base voltage; NOMV = 0 makes it 1."""
        kv, stated = self.kv(w), self.windings[w].numbers(1, "NOMV")
        self.need_kv(w, needed & (stated != 0))
        return np.where((stated > 0) & (kv > 0), stated / np.where(kv > 0, kv, 1), 1)

    def kv(self, w: int) -> Array:
        return self.buses.kv[self.buses.rows(self.head, w)]

    def need_kv(self, w: int, needed: Array) -> None:
        self.head.refuse(
            needed & (self.kv(w) <= 0),
            lambda k: f"has data in kV, but bus {self.bus(w)[k]:.0f} has no base voltage",
        )

    def ratio(self, w: int) -> Array:
        """The turns ratio, per unit of the bus's base voltage."""
        code, kv = self.head.codes(4, "CW", (1, 2, 3)), self.kv(w)
        self.need_kv(w, code == 2)
        unit = np.where(code == 2, kv, 1)
        ratio = self.windings[w].numbers(0, "WINDV", unit) / unit
        ratio *= np.where(code == 3, self.nominal(w, code == 3), 1)
        self.windings[w].refuse(ratio < 1e-6, lambda _: "has a WINDV that is not positive")
        return ratio

    def rating(self, pair: int, needed: Array) -> Array:
        mva = self.impedances.numbers(3 * pair + 2, "SBASE", self.file.base_mva)
        self.impedances.refuse(needed & (mva <= 0), lambda _: "has an SBASE that is not positive")
        return np.where(needed, mva, self.file.base_mva)

    def impedance(self, pair: int) -> Array:
        """Between two windings, on the system base."""
        code, t = self.head.codes(5, "CZ", (1, 2, 3)), self.impedances
        R, X = t.numbers(3 * pair, "R"), t.numbers(3 * pair + 1, "X", None)
        mva, watts = self.rating(pair, code != 1), code == 3
        R = np.where(watts, R / 1e6 / mva, R)
        t.refuse(watts & (abs(X) < abs(R)), lambda _: "is less than its load loss implies (CZ = 3)")
        X = np.where(watts, np.sign(X) * np.sqrt(abs(X**2 - R**2)), X)
        return (R + 1j * X) * self.file.base_mva / mva

    def magnetizing(self) -> Array:
        """The admittance at the first bus, in MVA."""
        given, watts = self.head.pairs(7, "MAG1", "MAG2"), self.head.codes(6, "CM", (1, 2)) == 2
        watts &= given != 0
        loss, size = given.real / 1e6, abs(given.imag) * self.rating(0, watts)
        self.head.warn(
            watts & (size < loss) & (size != 0),
            "the exciting current is less than the no-load loss implies; only the loss is used",
        )
        measured = loss - 1j * np.sqrt(np.maximum(size**2 - loss**2, 0))
        return np.where(watts, measured / self.nominal(0, watts) ** 2, given * self.file.base_mva)

    def correction(self, w: int) -> Array:
        """The factor on the impedance, at this winding's ratio or angle."""
        t, version = self.windings[w], self.file.version
        code, column = (6, 13) if version < 34 else (15, 22 if version == 34 else 23)
        named, factor = t.numbers(column, "TAB"), np.ones(len(t), complex)
        if not named.any():
            return factor
        t.warn(
            (named != 0) & ~np.isin(named, list(self.corrections)),
            "TAB names an impedance correction table that the file lacks; no correction is made",
        )
        shifts, angle = np.isin(abs(t.numbers(code, "COD")), (3, 5)), t.numbers(2, "ANG")
        on_nominal = self.head.codes(4, "CW", (1, 2, 3)) != 1
        ratio = self.ratio(w) / np.where(on_nominal, self.nominal(w, on_nominal), 1)
        for k in np.flatnonzero(np.isin(named, list(self.corrections))):
            T, F = self.corrections[named[k]]
            by_angle = shifts[k] or T[0] <= 0 or T[-1] > 2  # no table of ratios goes so far
            factor[k] = np.interp(angle[k] if by_angle else ratio[k], T, F)
        return factor

    def columns(self, w: int, tap: Array) -> dict[int, Array]:
        t = self.windings[w]
        return {c.TAP: tap, c.SHIFT: t.numbers(2, "ANG"), c.RATE_A: t.numbers(3, "the rating")}


def _two_windings(t: _Transformers) -> Branches:
    """The impedance lies between two ideal transformers; move it past the second."""
    first, second = t.ratio(0), t.ratio(1)
    return branches(
        t.head,
        t.head.texts(3, "1"),
        (t.bus(0), t.bus(1)),
        t.impedance(0) * t.correction(0) * second**2,
        t.head.codes(11, "STAT"),
        (t.magnetizing(), np.zeros(len(first), complex)),
        t.columns(0, first / second),
    )


def _three_windings(t: _Transformers) -> tuple[Branches, Array]:
    count = len(t.head)
    star = first_free_number(t.buses.numbers) + np.arange(count)
    status = t.head.codes(11, "STAT", range(5))
    factor = np.array([t.correction(w) for w in range(3)])
    between = t.head.numbers(21, "ZCOD") * (t.file.version >= 34) == 1
    Z = np.array([t.impedance(pair) for pair in range(3)]) * np.where(between, factor, 1)
    legs = (Z + Z[[2, 0, 1]] - Z[[1, 2, 0]]) / 2
    legs[abs(legs) < 1e-12 * abs(Z).max(axis=0)] = 0  # rounding
    legs *= np.where(between, 1, factor)
    none = np.zeros(count, complex)
    a, b, d = (
        branches(
            t.head,
            t.head.texts(3, "1"),
            (t.bus(w), star),
            legs[w],
            (status != 0) & (status != out),
            (none if w else t.magnetizing(), none),
            t.columns(w, t.ratio(w)),
        )
        for w, out in enumerate((4, 2, 3))
    )
    stored = t.impedances.numbers(9, "VMSTAR", 1), t.impedances.numbers(10, "ANSTAR")
    return a + b + d, np.c_[star, *stored]


def _correction_tables(file: Sections) -> dict[float, tuple[Array, Array]]:
    """Each table's ratios or angles, and its factors, which are complex from version 34."""
    t, width = file["impedance correction"], 3 if file.version >= 34 else 2
    found = {}
    for k, (number, row) in enumerate(zip(t.numbers(0, "number", None), t.rows, strict=True)):
        values = [to_number(t.place(k), "a correction", cell or "0") for cell in row[1:]]
        points = np.reshape(values + [0.0] * (-len(values) % width), (-1, width))
        points = points[np.logical_and.accumulate(points[:, 1:].any(axis=1))]
        if np.any(np.diff(points[:, 0]) < 0):
            raise InputError(f"{t.place(k)}: the points of this correction table do not ascend")
        if len(points):
            found[number] = points[:, 0], points[:, 1:] @ np.array([1, 1j])[: width - 1]
    return found
