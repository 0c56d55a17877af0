"""What is known of a case's machines, whichever file told it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._case import Case


@dataclass(frozen=True)
class GovernorRecord:
    """A governor's values in the file's order, per unit on `base_mva`."""

    model: str
    values: tuple[float, ...]
    base_mva: float
    place: str


@dataclass(frozen=True)
class Tally:
    """How many records or units have a model, and the rating of those in service."""

    model: str
    count: int
    mva: float


@dataclass(frozen=True, eq=False)
class Machines:
    """One entry for each row of `case.gen`, on the system base. NaN is to be estimated."""

    reactance: Array
    inertia: Array
    damping: Array
    resistance: Array
    rating: Array  # MBASE in MVA
    netted: Array  # in service, but no synchronous machine
    infinite: Array
    governors: dict[int, GovernorRecord] = field(default_factory=dict)
    unused: tuple[Tally, ...] = ()
    netted_models: tuple[Tally, ...] = ()
    detailed: int = 0  # machines that were simplified to classical ones


def tally(items: Iterable[tuple[str, float]]) -> tuple[Tally, ...]:
    """Sum up (model, MVA), the largest first."""
    found: dict[str, list[float]] = {}
    for model, mva in items:
        found.setdefault(model, []).append(mva)
    sums = (Tally(model, len(sizes), float(sum(sizes))) for model, sizes in found.items())
    return tuple(sorted(sums, key=lambda t: (-t.mva, -t.count, t.model)))


class CaseGenerators:
    """The generators of a case, as machine data refer to them."""

    def __init__(self, case: Case) -> None:
        gen = case.gen
        self.case, self.bus = case, gen[:, c.GEN_BUS]
        live = case.bus[case.rows(self.bus), c.BUS_TYPE] != c.ISOLATED
        self.on = (gen[:, c.GEN_STATUS] > 0) & live
        stated, most = gen[:, c.MBASE], gen[:, c.PMAX]
        self.rating = np.where(np.isfinite(stated) & (stated > 0), stated, case.base_mva)
        self.has_pmax = (most > 0) & (most < 1e6) & ~np.isin(most, (9999, 99999, 999999))
        self.pmax = np.where(self.has_pmax, most, 0)
        self.output = abs(gen[:, c.PG])

    @cached_property
    def _by_bus(self) -> dict[float, dict[str, int]]:
        found: dict[float, dict[str, int]] = {}
        for row, (bus, name) in enumerate(zip(self.bus, self.case.machine_ids(), strict=True)):
            found.setdefault(bus, {})[name] = row
        return found

    def at(self, bus: float) -> dict[str, int]:
        """The rows of the generators at the user's bus, by identifier."""
        return (
            self._by_bus.get(self.case.extras.fused.get(int(bus), bus), {}) if bus % 1 == 0 else {}
        )

    def find(self, bus: float, name: str) -> int | None:
        """The row of a generator; letter case and leading zeros count only to tell two apart."""
        here = self.at(bus)
        if name in here:
            return here[name]
        alike = [
            row for key, row in here.items() if key.upper().lstrip("0") == name.upper().lstrip("0")
        ]
        return alike[0] if len(alike) == 1 else None
