"""What the voltages stored in a RAW file tell: whether it was solved, and what its devices draw."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._branches import islands, two_ports
from qbt.io._case import Case
from qbt.io.psse._devices import Terminal
from qbt.io.psse._fields import MOST_LISTED, on_lines

#: Voltages are written with five decimals, so the difference of two is uncertain by about this.
_VOLTAGE_ROUNDING = 2e-5
#: A node balances if its surplus is within this fraction of its injection, besides rounding.
#: That allows for a loose solver's tolerance, and an unsolved file misses it by far.
_BALANCED = 0.01
#: A star bus that comes out this far from 1 per unit has windings that nearly cancel, or none.
_IMPLAUSIBLE_DEVIATION = 0.5
#: A solved device may be this far from its scheduled MW, since the schedule ignores its controls.
_OFF_SCHEDULE = 0.2
#: A device that is scheduled to draw no MW may still lose this fraction of its MVA.
_DEVICE_LOSSES = 0.02


@dataclass(frozen=True)
class StoredBalance:
    """The power balance of each node at the stored voltages.

    A node is a set of buses that are joined by ties, which are branches without impedance.
    """

    node: Array  # the node of each bus
    surplus: Array  # the MVA at each node that the stored voltages leave unexplained
    rounding: Array  # how much of that the file's few digits can cause
    solved: bool


def star_voltages(case: Case, stars: int) -> Array:
    """Return VM and VA of the star buses, which are the last ones, as an array (stars, 2).

    Writers often leave these stale, so they are computed from the voltages of the windings' buses:
    the currents into a star bus add up to zero.
    """
    bus = case.bus
    first_star = len(bus) - stars
    outer, inner = case.rows(case.branch[:, [c.F_BUS, c.T_BUS]]).T
    legs = np.flatnonzero((inner >= first_star) & (bus[outer, c.BUS_TYPE] != c.ISOLATED))
    star = inner[legs] - first_star
    mutual, own = two_ports(case, legs)[:, 1].T
    current = _sum_at(star, mutual * _phasors(bus[outer[legs]]), stars)
    V = -current / _sum_at(star, own, stars)
    plausible = abs(abs(V) - 1) < _IMPLAUSIBLE_DEVIATION
    computed = np.column_stack([abs(V), np.angle(V, deg=True)])
    return np.where(plausible[:, None], computed, bus[first_star:, [c.VM, c.VA]])


def stored_balance(case: Case, ties: Array) -> StoredBalance:
    """Balance the power at the stored voltages. `ties` marks the branches without impedance.

    The file counts as solved if at least half of the nodes with load or generation balance, as it
    may have been edited since it was solved.
    """
    bus = case.bus
    live = bus[:, c.BUS_TYPE] != c.ISOLATED
    ends = case.rows(case.branch[:, [c.F_BUS, c.T_BUS]])
    rows = np.flatnonzero((case.branch[:, c.BR_STATUS] != 0) & live[ends].all(axis=1))
    ends = ends[rows]
    is_tie = ties[rows]
    node = islands(len(bus), ends[is_tie])

    gen = case.gen[case.gen[:, c.GEN_STATUS] > 0]
    injected = -(bus[:, c.PD] + 1j * bus[:, c.QD])
    np.add.at(injected, case.rows(gen[:, c.GEN_BUS]), gen[:, c.PG] + 1j * gen[:, c.QG])

    V = _phasors(bus)
    ports = two_ports(case, rows) * case.base_mva
    # A tie's flow stays within its node, so only its shunts count.
    ports[is_tie] = ports[is_tie].sum(axis=2, keepdims=True) * np.eye(2)
    currents = np.einsum("kij,kj->ki", ports, V[ends])
    absorbed = (bus[:, c.GS] - 1j * bus[:, c.BS]) * abs(V) ** 2
    np.add.at(absorbed, ends, V[ends] * currents.conj())

    mutual = abs(ports[:, [0, 1], [1, 0]])
    rounding = _VOLTAGE_ROUNDING * np.bincount(node[ends].ravel(), mutual.ravel(), len(bus))
    surplus = _sum_at(node[live], (injected - absorbed)[live], len(bus))
    injection = abs(_sum_at(node[live], injected[live], len(bus)))
    balanced = (abs(surplus) <= _BALANCED * injection + rounding)[injection > 0]
    most_balance = len(balanced) > 0 and 2 * balanced.sum() >= len(balanced)
    flat_start = len(np.unique(bus[live & (injected != 0), c.VA])) <= 1
    return StoredBalance(node, surplus, rounding, solved=most_balance and not flat_start)


def device_loads(origin: str, terminals: list[Terminal], balance: StoredBalance) -> Array:
    """Return the MVA that the devices draw at each bus.

    That is what the stored solution shows if it fits their schedule, and otherwise the schedule.
    """
    by_node: dict[int, list[Terminal]] = {}
    for terminal in terminals:
        by_node.setdefault(balance.node[terminal.bus], []).append(terminal)
    loads = np.zeros(len(balance.node), complex)
    lines_by_schedule = set()
    for node, at_node in by_node.items():
        if balance.solved and _fits_schedule(balance, node, at_node):
            loads[at_node[0].bus] += balance.surplus[node]
            continue
        for terminal in at_node:
            if np.isnan(terminal.draws):
                raise InputError(
                    f"{origin}, line {terminal.line}: the flow through the {terminal.kind} "
                    f'"{terminal.name}" is known only from a solution; save the case solved'
                )
            loads[terminal.bus] += terminal.draws
            lines_by_schedule.add(terminal.line)
    _warn_of_fixed_injections(origin, terminals, lines_by_schedule)
    return loads


def _fits_schedule(balance: StoredBalance, node: int, terminals: list[Terminal]) -> bool:
    """Tell whether a node's surplus can be what its devices draw. Without a schedule, it can."""
    scheduled = np.array([terminal.draws for terminal in terminals]).real
    if np.isnan(scheduled).any():
        return True
    surplus = balance.surplus[node]
    allowed = _OFF_SCHEDULE * abs(scheduled).sum() + _DEVICE_LOSSES * abs(surplus)
    return not abs(surplus.real - scheduled.sum()) > allowed + balance.rounding[node]


def _warn_of_fixed_injections(
    origin: str, terminals: list[Terminal], lines_by_schedule: set[int]
) -> None:
    """Give one warning for each kind of device."""
    for kind in dict.fromkeys(terminal.kind for terminal in terminals):
        names = {terminal.line: terminal.name for terminal in terminals if terminal.kind == kind}
        listed = ", ".join(f'"{name}"' for name in list(names.values())[:MOST_LISTED])
        if len(names) > MOST_LISTED:
            listed += ", ..."
        how = "as the stored voltages show them"
        if count := len(lines_by_schedule & names.keys()):
            how = f"{count} by schedule, with a rough reactive power, as no stored solution fits"
        warn(
            f"{on_lines(origin, names)}: {len(names)} {kind}(s) ({listed})"
            f" become fixed injections, {how}; their controls are not modelled"
        )


def _phasors(bus: Array) -> Array:
    """Return the complex voltages in rows of a bus table."""
    return bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))


def _sum_at(indices: Array, values: Array, length: int) -> Array:
    """Add up the complex values that have the same index."""
    sums = np.zeros(length, complex)
    np.add.at(sums, indices, values)
    return sums
