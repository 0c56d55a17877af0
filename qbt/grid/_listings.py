"""The machines, buses and branches in service, with the identifiers that faults and outputs use.

Each listing is a list of rows. A row's keys are those of JSON, which end in their units.
"""

from collections import Counter
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._network import Network
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._extras import first_free_number
from qbt.io._machine_data import CaseGenerators

Listing = list[dict[str, Any]]


def machines(grid: SwingModel) -> Listing:
    """List the generating units, with those that are netted as negative loads."""
    network = grid.network
    if network is None:
        return [{"unit": f"{bus}/1"} for bus in grid.bus.tolist()]
    case, names = network.case, grid.bus_names
    rating = CaseGenerators(case).rating
    listed = []
    for unit, row in enumerate(network.topology.gens.tolist()):
        bus = int(case.gen[row, c.GEN_BUS])
        oscillator = network.oscillator[unit]
        inertia = None
        if oscillator < 0:
            kind = "negative load"
        elif np.isinf(grid.inertia[oscillator]):
            kind = "infinite bus"
        else:
            kind = "machine"
            inertia = float(grid.inertia[oscillator] * case.base_mva / rating[row])
        listed.append(
            {
                "unit": f"{bus}/{network.ids[unit]}",
                "name": names.get(bus, ""),
                "power_mw": float(case.gen[row, c.PG]),
                "reactive_power_mvar": float(case.gen[row, c.QG]),
                "rating_mva": float(rating[row]),
                "inertia_s": inertia,
                "modelled_as": kind,
            }
        )
    return listed


def buses(grid: SwingModel) -> Listing:
    """List the buses, without the star buses of three-winding transformers."""
    network = _network_of(grid)
    names = grid.bus_names
    table = network.case.bus[network.topology.buses]
    units = np.bincount(network.topology.gen_at, minlength=len(table))
    is_real = is_real_bus(network)
    return [
        {
            "bus": int(row[c.BUS_I]),
            "name": names.get(int(row[c.BUS_I]), ""),
            "base_kv": row[c.BASE_KV] if row[c.BASE_KV] > 0 else None,
            "voltage_pu": row[c.VM],
            "angle_degrees": row[c.VA],
            "load_mw": row[c.PD],
            "units": count,
        }
        for row, count in zip(table[is_real].tolist(), units[is_real].tolist(), strict=True)
    ]


def branches(grid: SwingModel) -> Listing:
    """List the lines and transformers as their trips are written, three windings as one."""
    network = _network_of(grid)
    case, names = network.case, grid.bus_names
    ends = case.branch[:, [c.F_BUS, c.T_BUS]].astype(int)
    circuits = case.circuits() or _positions(ends)
    stars = star_buses(case)
    is_leg = np.isin(ends, stars).any(axis=1)
    in_service = np.isin(np.arange(len(ends)), network.topology.branches)

    def entry(joined: list[int], row: int, kind: str, megawatts: float) -> dict[str, Any]:
        named = any(bus in names for bus in joined)
        return {
            "trip": f":{'-'.join(map(str, joined))}/{circuits[row]}",
            "kind": kind,
            "between": " - ".join(names.get(bus, str(bus)) for bus in joined) if named else "",
            "flow_mw": float(megawatts),
        }

    listed = []
    for row in np.flatnonzero(in_service & ~is_leg).tolist():
        kind = "transformer" if case.branch[row, [c.TAP, c.SHIFT]].any() else "line"
        listed.append(entry(ends[row].tolist(), row, kind, case.branch[row, c.PF]))
    all_legs = np.flatnonzero(is_leg)
    for star in stars.tolist():
        legs = all_legs[(ends[all_legs] == star).any(axis=1)]
        if in_service[legs].any():
            outer = [bus for bus in ends[legs].ravel().tolist() if bus != star]
            flow = case.branch[legs[0], c.PF if ends[legs[0], 1] == star else c.PT]
            listed.append(entry(outer, legs[0], "three-winding transformer", flow))
    return listed


def is_real_bus(network: Network) -> Array:
    """Say for each bus in service whether it is a real one, and not a star bus."""
    numbers = network.case.bus[network.topology.buses, c.BUS_I]
    return ~np.isin(numbers, star_buses(network.case))


def star_buses(case: Case) -> Array:
    """Return the numbers of the buses that a reader added for three-winding transformers.

    They count up from a number with more digits than any of the file's, and have three branches.
    """
    numbers = np.sort(case.bus[:, c.BUS_I]).astype(int)
    is_added = numbers >= 10 ** (len(str(numbers[-1])) - 1)
    added = numbers[is_added]
    if not case.extras.circuits or added[0] != first_free_number(numbers[~is_added]):
        return np.zeros(0, int)
    degree = Counter(case.branch[:, [c.F_BUS, c.T_BUS]].astype(int).ravel().tolist())
    return np.array([bus for bus in added.tolist() if degree[bus] == 3], int)


def _positions(ends: Array) -> list[str]:
    """Number the parallel branches of each pair of buses from 1, for a case without circuits."""
    seen: Counter[frozenset[int]] = Counter()
    positions = []
    for pair in map(frozenset, ends.tolist()):
        seen[pair] += 1
        positions.append(str(seen[pair]))
    return positions


def _network_of(grid: SwingModel) -> Network:
    if grid.network is None:
        raise InputError("these are swing parameters, which have no buses or branches to list")
    return grid.network
