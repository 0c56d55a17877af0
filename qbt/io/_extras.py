"""What a file says of a grid that MATPOWER's columns cannot hold.

Nothing here goes by the position of a row. Buses go by number, and each row of `gen` and `branch`
points to its record with a tag in its last column, so rows may be dropped, added and reordered.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from qbt._checks import Array

#: The reactance that stands for none, per unit on 100 MVA: 1,000 MW turn the angle by 1e-5 rad.
TIE_REACTANCE = 1e-6

# PSS/E's bus numbers have at most six digits, so added buses stand out with seven.
_LEAST_DIGITS = 6


class Dispatch(StrEnum):
    """Whose rules the power flow follows to share a bus's generation among its units."""

    MATPOWER = auto()
    PANDAPOWER = auto()
    STORED = auto()  # those for a RAW file that was saved solved
    SCHEDULED = auto()  # those for any other RAW file


class GeneratorRecord(NamedTuple):
    """What a file says of a generator beside its row of `gen`.

    Impedances are per unit on the generator's MBASE.
    """

    id: str = ""
    source: complex = complex(0, np.nan)  # the source impedance; NaN if it is not given
    step_up: complex = 0j  # the impedance of a transformer that the network does not show
    ratio: float = 1.0  # that transformer's turns ratio
    device: str = ""  # what the generator is, if it is not a synchronous machine
    base_load: int = 0  # its governor moves freely (0), only lowers the output (1) or is fixed (2)
    regulated_bus: int | None = None  # the bus whose voltage it holds, if not its own
    reactive_weight: float = 100.0  # its bus's part of the Mvar that hold that voltage, in per cent
    is_slack: bool = False  # whether the source names it as a slack
    slack_weight: float = 0.0  # its part of the active power that the slack makes up
    capability: tuple[float, float] | None = None  # QMIN and QMAX by its capability curve


class Circuit(NamedTuple):
    """What a file says of a branch beside its row of `branch`.

    The shunts are admittances at its two buses, in MVA at a voltage of 1 per unit.
    """

    id: str = ""
    from_shunt: complex = 0j
    to_shunt: complex = 0j


class Load(NamedTuple):
    """A bus's load that depends on the voltage. The parts are in MVA at 1 per unit."""

    current: complex  # the part of constant current
    admittance: complex  # the part of constant admittance
    total: complex  # PD + i QD, which includes the part of constant power, at `voltage`
    voltage: float  # per unit


@dataclass(frozen=True, eq=False)
class Extras:
    """The data of a case that its three tables have no column for.

    Attributes
    ----------
    names
        The names of the buses, by number.
    fused
        For each bus that closed switches merged into another, the number of that other.
    loads
        The loads that depend on the voltage, by bus number.
    units, circuits
        The records to which the tags of `gen` and of `branch` point.
    dispatch
        The rules by which the units of a bus share its generation.
    q_limits
        Whether the power flow enforces reactive limits, unless it is told otherwise.
    distributed_slack
        Whether all units with a slack weight make up the active power, wherever they are.
    clipped
        For each bus whose static generators are beyond their reactive limits, the Mvar by which
        those limits raise QD. The bus table includes them if `q_limits` is true.
    """

    names: dict[int, str] = field(default_factory=dict)
    fused: dict[int, int] = field(default_factory=dict)
    loads: dict[int, Load] = field(default_factory=dict)
    units: tuple[GeneratorRecord, ...] = ()
    circuits: tuple[Circuit, ...] = ()
    dispatch: Dispatch = Dispatch.MATPOWER
    q_limits: bool = False
    distributed_slack: bool = False
    clipped: dict[int, float] = field(default_factory=dict)


def tagged(table: Array, column: int) -> Array:
    """Return a wider copy of a table, whose rows are tagged 1, 2, 3 and so on in `column`."""
    wide = np.zeros((len(table), column + 1))
    wide[:, : table.shape[1]] = table
    wide[:, column] = np.arange(1, len(table) + 1)
    return wide


def distinct(places: Iterable[Hashable], ids: Iterable[str]) -> tuple[str, ...]:
    """Make the identifiers at each place (a bus, or a pair of buses) differ.

    A missing identifier becomes the device's position at its place, from "1". A repeated one gets
    the suffix "_2", then "_3" and so on.
    """
    devices: Counter[Hashable] = Counter()
    repeats: Counter[tuple[Hashable, str]] = Counter()
    taken: set[tuple[Hashable, str]] = set()
    identifiers = []
    for place, given in zip(places, ids, strict=True):
        devices[place] += 1
        stem = given or str(devices[place])
        identifier = stem
        while (place, identifier) in taken:
            repeats[place, stem] += 1
            identifier = f"{stem}_{repeats[place, stem] + 1}"
        taken.add((place, identifier))
        identifiers.append(identifier)
    return tuple(identifiers)


def printable(text: str) -> str:
    """Return a name without control characters and outer blanks."""
    if not text.isprintable():
        spaced = (" " if character.isspace() else character for character in text)
        text = "".join(filter(str.isprintable, spaced))
    return text.strip()


def first_free_number(numbers: Array) -> int:
    """Return the number of the first bus that a reader adds: 1,000,001, unless that is too low."""
    digits = len(str(int(numbers.max(initial=0))))
    return 10 ** max(_LEAST_DIGITS, digits) + 1
