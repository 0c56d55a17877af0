"""What is known of a case's machines, whichever file told it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._case import Case

# Case files write these for "no limit" on PMAX, as they do anything from a million MW on.
_PLACEHOLDER_LIMITS = (9999, 99999, 999999)
_UNLIMITED_MW = 1e6


@dataclass(frozen=True)
class GovernorRecord:
    """A governor's values in the file's order, per unit on `base_mva`."""

    model: str
    values: tuple[float, ...]
    base_mva: float
    place: str  # where the record was given, for messages
    base_load: int = 0  # the RAW file's flag BASLOD: 0 is free, 1 may only go down, 2 is fixed


@dataclass(frozen=True)
class DeviceRecord:
    """A DYR record of a generator: its machine, exciter, stabilizer, governor or other device."""

    model: str  # in upper case
    cells: tuple[str, ...]  # the values after the identifier, as they were written
    place: str  # the file and line, for messages


@dataclass(frozen=True)
class Tally:
    """How many records or units have a model, and the rating of those in service."""

    model: str
    count: int
    mva: float


@dataclass(frozen=True, eq=False)
class Machines:
    """The classical machine data of a case, with one entry for each row of `case.gen`.

    Values are on the system base, and NaN marks one that is to be estimated.

    Attributes
    ----------
    reactance, resistance
        The transient reactance x′d and the armature resistance, per unit.
    inertia
        The inertia constant H, in seconds.
    damping
        The damping D, per unit.
    rating
        The machine's base, in MVA.
    netted
        Whether the generator is in service but is no synchronous machine, and so counts as a
        negative load.
    infinite
        Whether the machine is an infinite bus.
    governors
        The governors, by row.
    unused
        The models of the records that are left out.
    netted_models
        The models of the netted generators.
    detailed
        How many detailed machines were simplified to classical ones.
    devices
        All DYR records of each generator in service that has any, by row, in the file's order.
    step_up
        The impedance of a step-up transformer that the network does not show, or zero. It lies on
        the machine's side of the turns ratio, so the bus sees `step_up * ratio**2`. That much is
        already part of `resistance` and `reactance`.
    ratio
        That transformer's turns ratio, the bus's voltage over the machine's at no load, or 1.
    """

    reactance: Array
    inertia: Array
    damping: Array
    resistance: Array
    rating: Array
    netted: Array
    infinite: Array
    step_up: Array
    ratio: Array
    governors: dict[int, GovernorRecord] = field(default_factory=dict)
    unused: tuple[Tally, ...] = ()
    netted_models: tuple[Tally, ...] = ()
    detailed: int = 0
    devices: dict[int, tuple[DeviceRecord, ...]] = field(default_factory=dict)


def tally(items: Iterable[tuple[str, float]]) -> tuple[Tally, ...]:
    """Count and sum pairs of a model and its MVA by model, with the largest total first."""
    ratings: dict[str, list[float]] = {}
    for model, mva in items:
        ratings.setdefault(model, []).append(mva)
    totals = (Tally(model, len(sizes), float(sum(sizes))) for model, sizes in ratings.items())
    return tuple(sorted(totals, key=lambda total: (-total.mva, -total.count, total.model)))


class CaseGenerators:
    """The generators of a case, which machine data refer to by bus and identifier.

    Each array has one entry for each row of `case.gen`.

    Attributes
    ----------
    bus
        The number of the generator's bus.
    on
        Whether the generator is in service, at a bus that is not isolated.
    rating
        MBASE in MVA, or the system base where the case states none.
    has_pmax, pmax
        Whether PMAX is a true limit, and that limit in MW, or else 0.
    output
        The magnitude of PG, in MW.
    """

    def __init__(self, case: Case) -> None:
        gen = case.gen
        self.case = case
        self.bus = gen[:, c.GEN_BUS]
        connected = case.bus[case.rows(self.bus), c.BUS_TYPE] != c.ISOLATED
        self.on = (gen[:, c.GEN_STATUS] > 0) & connected
        mbase = gen[:, c.MBASE]
        self.rating = np.where(np.isfinite(mbase) & (mbase > 0), mbase, case.base_mva)
        pmax = gen[:, c.PMAX]
        self.has_pmax = (pmax > 0) & (pmax < _UNLIMITED_MW) & ~np.isin(pmax, _PLACEHOLDER_LIMITS)
        self.pmax = np.where(self.has_pmax, pmax, 0)
        self.output = abs(gen[:, c.PG])

    @cached_property
    def _rows_by_bus(self) -> dict[float, dict[str, int]]:
        rows: dict[float, dict[str, int]] = {}
        for row, (bus, name) in enumerate(zip(self.bus, self.case.machine_ids(), strict=True)):
            rows.setdefault(bus, {})[name] = row
        return rows

    def at(self, bus: float) -> dict[str, int]:
        """Return the rows of the generators at the user's bus, by identifier."""
        if bus % 1 != 0:
            return {}
        return self._rows_by_bus.get(self.case.bus_number(int(bus)), {})

    def find(self, bus: float, name: str) -> int | None:
        """Return the row of the generator with this bus and identifier, or None.

        Letter case and leading zeros count only where they tell two generators apart.
        """
        rows = self.at(bus)
        if name in rows:
            return rows[name]
        alike = [row for key, row in rows.items() if _normalized(key) == _normalized(name)]
        return alike[0] if len(alike) == 1 else None


def _normalized(identifier: str) -> str:
    return identifier.upper().lstrip("0")
