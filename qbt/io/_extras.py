"""What a file says of a grid that MATPOWER's columns cannot hold.

Nothing here goes by the position of a row. Buses go by number, and each row of `gen` and `branch`
points to its record with a tag in its last column, so rows may be dropped, added and reordered.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qbt._checks import Array

#: The reactance that stands for none, per unit on 100 MVA: 1,000 MW turn the angle by 1e-5 rad.
TIE_REACTANCE = 1e-6


class GeneratorRecord(NamedTuple):
    """A generator. Impedances are per unit on its MBASE."""

    id: str = ""
    source: complex = complex(0, np.nan)
    step_up: complex = 0j  # a transformer that the network does not show
    ratio: float = 1.0
    device: str = ""  # what it is, if it is no machine


class Circuit(NamedTuple):
    """A branch. The shunts are admittances at its buses, in MVA at 1 per unit."""

    id: str = ""
    from_shunt: complex = 0j
    to_shunt: complex = 0j


class Load(NamedTuple):
    """A bus's load that depends on the voltage. The parts are in MVA at 1 per unit."""

    current: complex
    admittance: complex
    total: complex  # PD + i QD, with the part of constant power, at `voltage`
    voltage: float


@dataclass(frozen=True, eq=False)
class Extras:
    """With `keeps_dispatch`, the units of a bus keep PG and QG and share any difference equally."""

    names: dict[int, str] = field(default_factory=dict)
    fused: dict[int, int] = field(default_factory=dict)
    loads: dict[int, Load] = field(default_factory=dict)
    units: tuple[GeneratorRecord, ...] = ()
    circuits: tuple[Circuit, ...] = ()
    keeps_dispatch: bool = False


def tagged(table: Array, column: int) -> Array:
    """A wider copy of a table, whose rows point to records in the same order."""
    wide = np.zeros((len(table), column + 1))
    wide[:, : table.shape[1]] = table
    wide[:, column] = np.arange(1, len(table) + 1)
    return wide


def distinct(places: Iterable[Hashable], ids: Iterable[str]) -> tuple[str, ...]:
    """Identifiers that differ at each place: a missing one is the count, a repeat gets "_2"."""
    count: Counter[Hashable] = Counter()
    taken: set[tuple[Hashable, str]] = set()
    found = []
    for place, given in zip(places, ids, strict=True):
        count[place] += 1
        text = stem = given or str(count[place])
        while (place, text) in taken:
            count[place, stem] += 1
            text = f"{stem}_{count[place, stem] + 1}"
        taken.add((place, text))
        found.append(text)
    return tuple(found)


def printable(text: str) -> str:
    """A name without control characters and outer blanks."""
    if not text.isprintable():
        text = "".join(" " if k.isspace() else k for k in text if k.isprintable() or k.isspace())
    return text.strip()


def first_free_number(numbers: Array) -> int:
    """Where the numbers of buses that a reader adds begin: 1,000,001, unless that is too low."""
    return 10 ** max(6, len(str(int(numbers.max(initial=0))))) + 1
