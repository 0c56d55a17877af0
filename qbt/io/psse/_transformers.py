"""Transformers as rows of MATPOWER's branch table.

A two-winding transformer is one branch. A three-winding one is three branches, called its legs,
that meet at an added star bus. Three codes of a record tell the units of its other fields:

====  =======================  ==========================  ==============================
code  1                        2                           3
====  =======================  ==========================  ==============================
CW    WINDV per unit of BASKV  WINDV in kV                 WINDV per unit of NOMV
CZ    R, X on the system base  R, X on the winding's base  load loss in W, and abs(Z)
CM    G, B on the system base  no-load loss in W, current
====  =======================  ==========================  ==============================
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io import _columns as c
from qbt.io._extras import first_free_number
from qbt.io.psse._fields import Buses, Table, to_number
from qbt.io.psse._lines import Branches, branches
from qbt.io.psse._sections import Sections

_WATTS_PER_MW = 1e6
#: A smaller turns ratio counts as zero. Real ones are near 1.
_SMALLEST_RATIO = 1e-6
#: No turns ratio is above this, so a correction table that goes further is one of angles.
_LARGEST_RATIO = 2
#: A leg's impedance is a difference, and is only rounding if it is this small beside the terms.
_CANCELLED = 1e-12
#: For each winding, the value of STAT that takes only that winding out of service.
_STATUS_WITHOUT_WINDING = (4, 2, 3)


class _CorrectionTable(NamedTuple):
    """Factors on a transformer's impedance, at ascending turns ratios or phase shifts."""

    points: Array
    factors: Array


@dataclass
class _Transformers:
    """The records that have the same number of windings.

    `head` has their first lines. A winding `w` counts from 0, and `pair` 0, 1 and 2 are the
    windings 1–2, 2–3 and 3–1. Where a method takes `needed`, it checks only those records.
    """

    file: Sections
    buses: Buses
    corrections: dict[float, _CorrectionTable]
    head: Table
    impedances: Table
    windings: list[Table]

    def bus(self, w: int) -> Array:
        """Return the number of a winding's bus."""
        return self.buses.numbers_in(self.head, w)

    def ratio(self, w: int) -> Array:
        """Return the turns ratio, per unit of the bus's base voltage."""
        cw = self._winding_code()
        self._require_base_kv(w, cw == 2)
        unit = np.where(cw == 2, self._base_kv(w), 1)
        ratio = self.windings[w].numbers(0, "WINDV", default=unit) / unit
        ratio *= np.where(cw == 3, self._nominal_voltage(w, needed=cw == 3), 1)
        self.windings[w].refuse(ratio < _SMALLEST_RATIO, "has a WINDV that is not positive")
        return ratio

    def impedance(self, pair: int) -> Array:
        """Return the impedance between two windings, per unit on the system base."""
        cz = self.head.codes(5, "CZ", allowed=(1, 2, 3))
        R = self.impedances.numbers(3 * pair, "R")
        X = self.impedances.numbers(3 * pair + 1, "X", default=None)
        mva = self._base_mva(pair, needed=cz != 1)
        as_loss = cz == 3
        R = np.where(as_loss, R / _WATTS_PER_MW / mva, R)
        self.impedances.refuse(
            as_loss & (abs(X) < abs(R)), "is less than its load loss implies (CZ = 3)"
        )
        X = np.where(as_loss, np.sign(X) * np.sqrt(abs(X**2 - R**2)), X)
        return (R + 1j * X) * self.file.base_mva / mva

    def magnetizing(self) -> Array:
        """Return the magnetizing admittance at the first bus, in MVA at 1 per unit."""
        given = self.head.pairs(7, "MAG1", "MAG2")
        as_loss = (self.head.codes(6, "CM", allowed=(1, 2)) == 2) & (given != 0)
        loss = given.real / _WATTS_PER_MW
        apparent = abs(given.imag) * self._base_mva(0, needed=as_loss)
        self.head.warn(
            as_loss & (apparent < loss) & (apparent != 0),
            "the exciting current is less than the no-load loss implies; only the loss is used",
        )
        at_nominal = loss - 1j * np.sqrt(np.maximum(apparent**2 - loss**2, 0))
        measured = at_nominal / self._nominal_voltage(0, needed=as_loss) ** 2
        return np.where(as_loss, measured, given * self.file.base_mva)

    def correction(self, w: int) -> Array:
        """Return the factor on the impedance at this winding's ratio or angle."""
        winding = self.windings[w]
        cod_column, tab_column = _control_columns(self.file.version)
        table_number = winding.numbers(tab_column, "TAB")
        factor = np.ones(len(winding), complex)
        if not table_number.any():
            return factor
        has_table = np.isin(table_number, list(self.corrections))
        winding.warn(
            (table_number != 0) & ~has_table,
            "TAB names an impedance correction table that the file lacks; no correction is made",
        )
        shifts_phase = np.isin(abs(winding.numbers(cod_column, "COD")), (3, 5))
        angle = winding.numbers(2, "ANG")
        on_nominal = self._winding_code() != 1
        ratio = self.ratio(w) / np.where(on_nominal, self._nominal_voltage(w, on_nominal), 1)
        for k in np.flatnonzero(has_table):
            points, factors = self.corrections[table_number[k]]
            by_angle = shifts_phase[k] or points[0] <= 0 or points[-1] > _LARGEST_RATIO
            factor[k] = np.interp(angle[k] if by_angle else ratio[k], points, factors)
        return factor

    def columns(self, w: int, tap: Array) -> dict[int, Array]:
        """Return the columns of the branch table that a winding fills."""
        return {
            c.TAP: tap,
            c.SHIFT: self.windings[w].numbers(2, "ANG"),
            c.RATE_A: self.windings[w].numbers(3, "the rating"),
        }

    def _winding_code(self) -> Array:
        return self.head.codes(4, "CW", allowed=(1, 2, 3))

    def _base_kv(self, w: int) -> Array:
        return self.buses.kv[self.buses.rows(self.head, w)]

    def _require_base_kv(self, w: int, needed: Array) -> None:
        self.head.refuse(
            needed & (self._base_kv(w) <= 0),
            lambda k: f"has data in kV, but bus {self.bus(w)[k]:.0f} has no base voltage",
        )

    def _nominal_voltage(self, w: int, needed: Array) -> Array:
        """Return NOMV per unit of the bus's base voltage. NOMV = 0 stands for that voltage."""
        base_kv = self._base_kv(w)
        nominal_kv = self.windings[w].numbers(1, "NOMV")
        self._require_base_kv(w, needed & (nominal_kv != 0))
        both_known = (nominal_kv > 0) & (base_kv > 0)
        return np.divide(nominal_kv, base_kv, out=np.ones(len(base_kv)), where=both_known)

    def _base_mva(self, pair: int, needed: Array) -> Array:
        """Return the pair's own base where it is needed, and elsewhere the system's."""
        mva = self.impedances.numbers(3 * pair + 2, "SBASE", default=self.file.base_mva)
        self.impedances.refuse(needed & (mva <= 0), "has an SBASE that is not positive")
        return np.where(needed, mva, self.file.base_mva)


def read_transformers(file: Sections, buses: Buses) -> tuple[Branches, Array]:
    """Return the branches, and a row with the number, VM and VA of each star bus."""
    head = file["transformer"]
    corrections = _correction_tables(file)
    third_bus = abs(head.numbers(2, "K"))
    ends = np.column_stack([buses.numbers_in(head, 0), buses.numbers_in(head, 1), third_bus])
    head.warn_of_repeats(map(tuple, np.sort(ends, axis=1).tolist()), head.identifiers(3))

    def select(rows: Array) -> _Transformers:
        return _Transformers(
            file=file,
            buses=buses,
            corrections=corrections,
            head=head.select(rows),
            impedances=file["transformer impedance"].select(rows),
            windings=[file["winding 1"].select(rows), file["winding 2"].select(rows)],
        )

    two_winding = _two_windings(select(np.flatnonzero(third_bus == 0)))
    three_winding = select(np.flatnonzero(third_bus != 0))
    three_winding.windings.append(file["winding 3"])  # Only these records have such a line.
    legs, stars = _three_windings(three_winding)
    return two_winding + legs, stars


def _two_windings(records: _Transformers) -> Branches:
    """Make one branch of each record.

    PSS/E's impedance lies between two ideal transformers. MATPOWER has only one, so the impedance
    is referred to the far side of the second.
    """
    first = records.ratio(0)
    second = records.ratio(1)
    return branches(
        records.head,
        ids=records.head.identifiers(3),
        ends=(records.bus(0), records.bus(1)),
        impedance=records.impedance(0) * records.correction(0) * second**2,
        status=records.head.codes(11, "STAT"),
        shunts=(records.magnetizing(), np.zeros(len(first), complex)),
        columns=records.columns(0, tap=first / second),
    )


def _three_windings(records: _Transformers) -> tuple[Branches, Array]:
    """Make three legs of each record. Return them, and the number, VM and VA of each star bus."""
    count = len(records.head)
    star = first_free_number(records.buses.numbers) + np.arange(count)
    status = records.head.codes(11, "STAT", allowed=range(5))
    impedances = _leg_impedances(records)
    no_shunt = np.zeros(count, complex)

    def leg(w: int) -> Branches:
        return branches(
            records.head,
            ids=records.head.identifiers(3),
            ends=(records.bus(w), star),
            impedance=impedances[w],
            status=(status != 0) & (status != _STATUS_WITHOUT_WINDING[w]),
            shunts=(records.magnetizing() if w == 0 else no_shunt, no_shunt),
            columns=records.columns(w, tap=records.ratio(w)),
        )

    legs = leg(0) + leg(1) + leg(2)
    magnitude = records.impedances.numbers(9, "VMSTAR", default=1)
    angle = records.impedances.numbers(10, "ANSTAR")
    return legs, np.column_stack([star, magnitude, angle])


def _leg_impedances(records: _Transformers) -> Array:
    """Turn the impedances between the windings into those of a star, of shape (3, records)."""
    factor = np.array([records.correction(w) for w in range(3)])
    # From version 34, ZCOD = 1 applies the corrections between the windings instead of to the legs.
    corrects_pairs = (records.head.numbers(21, "ZCOD") == 1) & (records.file.version >= 34)
    Z = np.array([records.impedance(pair) for pair in range(3)])
    Z = Z * np.where(corrects_pairs, factor, 1)
    Z12, Z23, Z31 = Z
    legs = np.array([Z12 + Z31 - Z23, Z23 + Z12 - Z31, Z31 + Z23 - Z12]) / 2
    legs[abs(legs) < _CANCELLED * abs(Z).max(axis=0)] = 0
    return legs * np.where(corrects_pairs, 1, factor)


def _control_columns(version: int) -> tuple[int, int]:
    """Return the columns of COD and TAB in a winding's line."""
    if version < 34:
        return 6, 13
    if version == 34:
        return 15, 22
    return 15, 23


def _correction_tables(file: Sections) -> dict[float, _CorrectionTable]:
    """Return the impedance correction tables by number. From version 34, factors are complex."""
    records = file["impedance correction"]
    is_complex = file.version >= 34
    width = 3 if is_complex else 2
    tables = {}
    for k, number in enumerate(records.numbers(0, "number", default=None)):
        place = records.place(k)
        values = [to_number(place, "a correction", cell or "0") for cell in records.rows[k][1:]]
        padding = -len(values) % width
        entries = np.pad(values, (0, padding)).reshape(-1, width)
        has_factor = entries[:, 1:].any(axis=1)
        entries = entries[np.logical_and.accumulate(has_factor)]  # A zero factor ends the table.
        points = entries[:, 0]
        if np.any(np.diff(points) < 0):
            raise InputError(f"{place}: the points of this correction table do not ascend")
        if len(points):
            imaginary = entries[:, 2] if is_complex else 0
            tables[number] = _CorrectionTable(points, entries[:, 1] + 1j * imaginary)
    return tables
