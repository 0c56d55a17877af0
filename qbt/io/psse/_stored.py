"""What the voltages stored in a RAW file tell: whether it was solved, and what its devices draw."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._branches import islands, two_ports
from qbt.io._case import Case
from qbt.io.psse._devices import Terminal
from qbt.io.psse._fields import on_lines

_ROUNDING = 2e-5  # of a voltage that is written with five decimals


@dataclass(frozen=True)
class Balance:
    """The power at each node, which is a set of buses joined by branches without impedance."""

    node: Array  # of each bus
    surplus: Array  # MVA that the stored voltages leave unexplained
    rounding: Array  # how much of it the file's few digits can cause
    solved: bool


def star_voltages(case: Case, stars: int) -> Array:
    """VM and VA of the last buses, from their windings' buses: writers often leave them stale."""
    bus, first = case.bus, len(case.bus) - stars
    ends = case.rows(case.branch[:, [c.F_BUS, c.T_BUS]])
    legs = np.flatnonzero((ends[:, 1] >= first) & (bus[ends[:, 0], c.BUS_TYPE] != c.ISOLATED))
    outer, star = bus[ends[legs, 0]], ends[legs, 1] - first
    terms = two_ports(case, legs)[:, 1]
    terms[:, 0] *= outer[:, c.VM] * np.exp(1j * np.deg2rad(outer[:, c.VA]))
    sums = np.zeros((stars, 2), complex)
    np.add.at(sums, star, terms)
    V = -sums[:, 0] / sums[:, 1]
    sensible = abs(abs(V) - 1) < 0.5
    return np.where(
        sensible[:, None], np.c_[abs(V), np.angle(V, deg=True)], bus[first:, [c.VM, c.VA]]
    )


def stored_balance(case: Case, ties: Array) -> Balance:
    """A file is solved if most buses with load or generation balance: it may be edited."""
    bus, gen = case.bus, case.gen[case.gen[:, c.GEN_STATUS] > 0]
    live, ends = bus[:, c.BUS_TYPE] != c.ISOLATED, case.rows(case.branch[:, [c.F_BUS, c.T_BUS]])
    on = (case.branch[:, c.BR_STATUS] != 0) & live[ends].all(axis=1)
    node = islands(len(bus), ends[on & ties])
    V = bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))
    given = -(bus[:, c.PD] + 1j * bus[:, c.QD])
    np.add.at(given, case.rows(gen[:, c.GEN_BUS]), gen[:, c.PG] + 1j * gen[:, c.QG])

    ports, ends = two_ports(case, np.flatnonzero(on)) * case.base_mva, ends[on]
    ports[ties[on]] = ports[ties[on]].sum(axis=2, keepdims=True) * np.eye(2)  # their shunts alone
    taken = (bus[:, c.GS] - 1j * bus[:, c.BS]) * abs(V) ** 2
    np.add.at(taken, ends, V[ends] * np.einsum("kij,kj->ki", ports, V[ends]).conj())
    rounding = _ROUNDING * np.bincount(
        node[ends].ravel(), abs(ports[:, [0, 1], [1, 0]]).ravel(), len(bus)
    )

    def by_node(values: Array) -> Array:
        total = np.zeros(len(bus), complex)
        np.add.at(total, node[live], values[live])
        return total

    surplus, size = by_node(given - taken), abs(by_node(given))
    balanced = (abs(surplus) <= 0.01 * size + rounding)[size > 0]

    flat = len(np.unique(bus[live & (given != 0), c.VA])) <= 1
    return Balance(node, surplus, rounding, not flat and 2 * balanced.sum() >= len(balanced) > 0)


def device_loads(origin: str, terminals: list[Terminal], balance: Balance) -> Array:
    """What the devices draw at each bus: as solved where that fits their schedule, else that."""
    loads = np.zeros(len(balance.node), complex)
    nodes: dict[int, list[Terminal]] = {}
    for terminal in terminals:
        nodes.setdefault(balance.node[terminal.bus], []).append(terminal)
    scheduled = set()
    for node, here in nodes.items():
        draws, stored = np.array([terminal.draws for terminal in here]), balance.surplus[node]
        room = 0.2 * abs(draws.real).sum() + 0.02 * abs(stored) + balance.rounding[node]
        if balance.solved and not abs(stored.real - draws.real.sum()) > room:
            loads[here[0].bus] += stored
            continue
        for terminal in here:
            if np.isnan(terminal.draws):
                raise InputError(
                    f"{origin}, line {terminal.line}: the flow through the {terminal.kind} "
                    f'"{terminal.name}" is known only from a solution; save the case solved'
                )
            loads[terminal.bus] += terminal.draws
            scheduled.add(terminal.line)
    for kind in dict.fromkeys(terminal.kind for terminal in terminals):
        names = {terminal.line: terminal.name for terminal in terminals if terminal.kind == kind}
        listed = ", ".join(f'"{name}"' for name in list(names.values())[:5])
        listed += ", ..." * (len(names) > 5)
        how = "as the stored voltages show them"
        if count := len(scheduled & names.keys()):
            how = f"{count} by schedule, with a rough reactive power, as no stored solution fits"
        warn(
            f"{on_lines(origin, names)}: {len(names)} {kind}(s) ({listed})"
            f" become fixed injections, {how}; their controls are not modelled"
        )
    return loads
