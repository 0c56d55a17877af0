"""The network behind the oscillators, and faults as low-rank changes of their coupling."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import pick
from qbt.grid.network._power_flow import Topology, admittances, islands, voltages
from qbt.io import _columns as c
from qbt.io._case import Case

Shunts = tuple[Array, Array]  # some buses, and what is added to Y_b among them


class Change(NamedTuple):
    """ΔM = Σ pₖ qₖᵀ, diagonal included, in the order of `stages`, and the machine that trips."""

    p: Array
    q: Array
    tripped: int | None


@dataclass(frozen=True, eq=False)
class Network:
    """A solved case. `oscillator` is that of each unit in service, or −1 if it is netted."""

    case: Case
    topology: Topology
    form: NetworkForm
    impedance: Array  # of each oscillator
    own: Array  # the diagonal that the coupling leaves out
    oscillator: Array
    ids: tuple[str, ...]  # of each unit in service

    def change(self, z0: Array, fault: Fault) -> Change:
        """What the fault does to the coupling in the frame z₀."""
        form, short, lasting, tripped = self.form.rotated(z0), [], [], None
        if fault.bus is not None:
            short.append((np.array([self.bus(fault.bus)]), np.array([[1 / fault.impedance]])))
        if fault.trip is not None:
            lasting.append(self._outage(fault.trip))
        if fault.load is not None:
            lasting.append(self._load(self.bus(fault.load[0]), fault.load[1]))
        if fault.generator is not None:
            unit = self.unit(*fault.generator)
            if (tripped := int(self.oscillator[unit])) < 0:
                power = complex(*self.case.gen[self.topology.gens[unit], [c.PG, c.QG]])
                lasting.append(self._load(self.topology.gen_at[unit], power))
                tripped = None
        before, after = (self._woodbury(form, shunts, fault) for shunts in (short, lasting))
        terms = [before, after] + ([] if tripped is None else [self._without(form, tripped, after)])
        p, q = (np.ascontiguousarray(np.vstack(side)) for side in zip(*terms, strict=True))
        return Change(p, q, tripped)

    def _woodbury(self, form: NetworkForm, shunts: list[Shunts], fault: Fault) -> tuple[Array, ...]:
        """Z changes by −Z U (I + added Uᵀ Z U)⁻¹ added Uᵀ Z."""
        if not shunts:
            return (np.zeros((0, len(form.at)), complex),) * 2
        buses = np.concatenate([buses for buses, _ in shunts])
        added = scipy.linalg.block_diag(*(added for _, added in shunts))
        U = np.zeros((len(self.topology.buses), len(buses)))
        U[buses, np.arange(len(buses))] = 1
        ZU, ZtU = form.lu.solve(U), form.lu.solve(U, transpose=True)
        core = np.eye(len(buses)) + added @ ZU[buses]
        if np.linalg.svd(core, compute_uv=False)[-1] < 1e-12:
            raise InputError(f"the {fault} makes the network singular")
        return form.a * (ZU[form.at] @ np.linalg.solve(core, added)).T, form.b * ZtU[form.at].T

    def _without(self, form: NetworkForm, k: int, earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        """Kron's elimination of machine k. Its own row stays, so that it idles along unseen."""
        (p, q), unit = earlier, np.eye(len(form.at), 1, -k)
        column = form.apply(unit)[:, 0] + q[:, k] @ p + self.own[k] * unit[:, 0]
        row = form.apply(unit, transpose=True)[:, 0] + p[:, k] @ q + self.own[k] * unit[:, 0]
        if np.sum(self.topology.island[form.at] == self.topology.island[form.at[k]]) == 1:
            raise InputError("that unit is the only machine of its island, which would go dark")
        column[k] = 0
        return -column[None] / row[k], row[None]

    def _load(self, bus: int, power: complex) -> Shunts:
        size = abs(voltages(self.case, self.topology)[bus]) ** 2 * self.case.base_mva
        return np.array([bus]), np.array([[np.conj(power) / size]])

    def bus(self, number: int) -> int:
        """The place of a bus among those in service."""
        numbers = self.case.bus[self.topology.buses, c.BUS_I]
        if not len(found := np.flatnonzero(numbers == self.case.bus_number(number))):
            raise InputError(f"{self.case.name} has no bus {number} in service")
        return int(found[0])

    def unit(self, bus: int, name: str | None = None) -> int:
        """The place of a unit among those in service."""
        there = np.flatnonzero(self.topology.gen_at == self.bus(bus))
        ids = [self.ids[k] for k in there]
        if len(found := there if name is None else there[pick(ids, name)]) != 1:
            wanted = "no single unit" if name is None or len(found) else f"no unit {name}"
            raise InputError(
                f"{self.case.name} has {wanted} in service at bus {bus}"
                + f"; the ids there are {', '.join(ids)}" * bool(ids)
            )
        return int(found[0])

    def megawatts(self, fault: Fault) -> float:
        """The generation that the fault takes away, and the load that it adds."""
        lost = self.topology.gens[[self.unit(*fault.generator)] if fault.generator else []]
        return float(self.case.gen[lost, c.PG].sum() + (fault.load[1] if fault.load else 0))

    def _branch(self, trip: int | tuple[Any, ...]) -> int:
        """The branch's place among those in service."""
        case, rows, ids = self.case, np.array([trip]), list[str]()
        if isinstance(trip, tuple):
            ends = np.sort(case.branch[:, [c.F_BUS, c.T_BUS]], axis=1)
            rows = np.flatnonzero((ends == sorted(map(case.bus_number, trip[:2]))).all(axis=1))
            circuits = case.circuits()
            ids = [circuits[row] if circuits else str(k) for k, row in enumerate(rows, 1)]
            rows = rows[pick(ids, trip[2])] if len(trip) == 3 else rows
        found = np.flatnonzero(np.isin(self.topology.branches, rows))
        known = f"; the circuits there are {', '.join(ids)}" * bool(ids)
        if not len(found):
            raise InputError(f"{case.name} has no branch {trip} in service{known}")
        if len(found) > 1:
            raise InputError(
                f"{len(found)} parallel branches match {trip}: add the circuit, as in "
                f"(from, to, 1){known}"
            )
        return int(found[0])

    def _outage(self, trip: int | tuple[Any, ...]) -> Shunts:
        grid, branch = self.topology, self._branch(trip)
        ends = grid.ends[branch]
        after = islands(len(grid.buses), np.delete(grid.ends, branch, axis=0))
        if after[ends[0]] != after[ends[1]]:
            first, second = self.case.bus[grid.buses[ends], c.BUS_I]
            raise InputError(
                f"opening the branch from bus {first:.0f} to bus {second:.0f} splits the grid"
            )
        alone = replace(grid, branches=grid.branches[[branch]], ends=ends[None])
        currents = [Y.tocsr()[:, ends].toarray() for Y in admittances(self.case, alone)[1:]]
        return ends, -np.vstack(currents) / (2 if ends[0] == ends[1] else 1)
