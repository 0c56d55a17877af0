"""Three-winding transformers, each of which is three branches, its legs, and a star bus."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.network._fleet import match_identifier
from qbt.grid.network._power_flow import Topology
from qbt.io import _columns as c
from qbt.io._branches import islands, two_ports
from qbt.io._case import Case


class Star(NamedTuple):
    """A three-winding transformer of a case."""

    buses: tuple[int, ...]  # the numbers of its windings' buses, in ascending order
    circuit: str
    centre: int  # the number of its star bus
    legs: Array  # its rows of `case.branch`

    def spelling(self) -> str:
        """Say how its trip is written."""
        first, second, third = self.buses
        return (
            f"trip=({first}, {second}, {third}, {self.circuit!r}), "
            f"or :{first}-{second}-{third}/{self.circuit} in a command"
        )


def stars_at(case: Case, buses: Sequence[int]) -> list[Star]:
    """Return the three-winding transformers that have a winding at each of these buses.

    A star bus has no load, shunt or generator, and three branches to different buses, not all of
    them lines. So it is also found in a case that was converted from another format.
    """
    wanted = {case.bus_number(bus) for bus in buses}
    ends = case.branch[:, [c.F_BUS, c.T_BUS]].astype(int)
    neighbours = np.unique(ends[np.isin(ends, list(wanted)).any(axis=1)])
    circuits = case.circuits()
    stars: list[Star] = []
    for centre in neighbours.tolist():
        legs = np.flatnonzero((ends == centre).any(axis=1))
        outer = tuple(sorted(set(ends[legs].ravel().tolist()) - {centre}))
        is_star = len(legs) == len(outer) == 3 and case.branch[legs, c.TAP].any()
        if is_star and wanted <= set(outer) and _is_bare(case, centre):
            position = 1 + sum(star.buses == outer for star in stars)
            circuit = circuits[legs[0]] if circuits else str(position)
            stars.append(Star(buses=outer, circuit=circuit, centre=centre, legs=legs))
    return stars


def star_outage(
    case: Case, grid: Topology, trip: tuple[Any, ...], loaded: Sequence[int]
) -> tuple[Array, Array]:
    """Return four bus indices, and the admittances to add there to open all three windings.

    The star bus is left with nothing, and so is many a tertiary bus. Such buses are grounded,
    which keeps the admittance matrix regular and changes no other voltage. `loaded` has the
    indices of the buses that gain a load at the same time.
    """
    star = _find(case, grid, trip)
    numbers = case.bus[grid.buses, c.BUS_I]
    legs = np.flatnonzero(np.isin(grid.branches, star.legs))
    connected = np.unique(grid.ends[legs])
    block = np.zeros((4, 4), complex)
    for ends, two_port in zip(grid.ends[legs], two_ports(case, grid.branches[legs]), strict=True):
        at = np.searchsorted(connected, ends)
        block[np.ix_(at, at)] -= two_port

    island = islands(len(grid.buses), np.delete(grid.ends, legs, axis=0))
    has_load = case.bus[grid.buses][:, [c.PD, c.QD]].any(axis=1)
    in_use = np.concatenate([island[has_load], island[grid.gen_at], island[list(loaded)]])
    is_live = np.isin(island[connected], in_use)
    live = connected[is_live]
    if len(set(island[live].tolist())) > 1:
        smallest = live[np.argmin(np.bincount(island)[island[live]])]
        raise InputError(
            f"opening the transformer between the buses {_listed(star.buses)} splits the grid: "
            f"it cuts off bus {numbers[smallest]:.0f}, behind which there is load or generation"
        )
    # Any conductance will do as a ground. One of the size of the legs' loses the fewest digits.
    dead = np.flatnonzero(~is_live)
    block[dead, dead] += abs(block[dead]).sum(axis=1)
    # A winding that is out of service leaves a row of zeros, for which any bus can stand.
    return np.pad(connected, (0, 4 - len(connected)), mode="edge"), block


def _find(case: Case, grid: Topology, trip: tuple[Any, ...]) -> Star:
    """Return the transformer in service that three buses and a circuit name."""
    *buses, circuit = trip
    stars = stars_at(case, buses)
    ids = [star.circuit for star in stars]
    matches = [stars[k] for k in match_identifier(ids, circuit)]
    matches = [star for star in matches if np.isin(star.legs, grid.branches).any()]
    where = f"between the buses {_listed(buses)}"
    if len(matches) > 1:
        raise InputError(
            f'{len(matches)} transformers {where} of {case.name} have the circuit "{circuit}"',
            advice="give each a circuit of its own",
        )
    if not matches:
        raise InputError(
            f'{case.name} has no three-winding transformer "{circuit}" in service {where}',
            advice=f"the circuits there are {', '.join(ids)}" if ids else "",
        )
    return matches[0]


def _is_bare(case: Case, number: int) -> bool:
    """Tell whether a bus has no load, shunt or generator."""
    row = case.bus[case.bus[:, c.BUS_I] == number][0]
    return not row[[c.PD, c.QD, c.GS, c.BS]].any() and number not in case.gen[:, c.GEN_BUS]


def _listed(buses: Sequence[int]) -> str:
    first, second, third = buses
    return f"{first}, {second} and {third}"
