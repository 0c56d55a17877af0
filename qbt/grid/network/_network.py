"""The network behind the oscillators, and faults as low-rank changes of their coupling."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import Fault, has_three_windings
from qbt.grid.network._fleet import match_identifier
from qbt.grid.network._power_flow import Topology, admittances, voltages
from qbt.grid.network._three_windings import star_outage, stars_at
from qbt.io import _columns as c
from qbt.io._branches import islands
from qbt.io._case import Case

#: The identity plus a matrix is singular up to rounding if it has a singular value below this.
_SINGULAR = 1e-12


class Change(NamedTuple):
    """What a fault adds to the coupling: ΔM = Σ pₖ qₖᵀ, with its diagonal.

    The rows of `p` and `q` are in the order of `stages`. `tripped` is the oscillator that is lost.
    """

    p: Array
    q: Array
    tripped: int | None


class AddedAdmittance(NamedTuple):
    """A square block that is added to the bus admittance matrix, at the indices `buses`."""

    buses: Array
    block: Array


class _RankOneTerms(NamedTuple):
    """The matrix Σ pₖ qₖᵀ, with a row of `p` and of `q` for each term."""

    p: Array
    q: Array


@dataclass(frozen=True, eq=False)
class Network:
    """A solved case, and how the oscillators are connected to it.

    Attributes
    ----------
    case, topology
        The solved power flow, and the part of it that is in service.
    form
        The coupling of the oscillators through this network.
    impedance
        The impedance between each oscillator's internal voltage and its bus, per unit.
    own
        For each oscillator, the diagonal entry that the coupling leaves out.
    oscillator
        The oscillator of each unit in service, or −1 if the unit is netted with the load.
    ids
        The identifier of each unit in service.
    """

    case: Case
    topology: Topology
    form: NetworkForm
    impedance: Array
    own: Array
    oscillator: Array
    ids: tuple[str, ...]

    def change(self, z0: Array, fault: Fault) -> Change:
        """Return what the fault does to the coupling of angles measured from the phasors z₀."""
        short_circuit, lasting, tripped = self.added_admittances(fault)
        form = self.form.rotated(z0)
        before_clearing = self._woodbury(form, short_circuit, fault)
        after_clearing = self._woodbury(form, lasting, fault)
        terms = [before_clearing, after_clearing]
        if tripped is not None:
            terms.append(self._eliminate(form, tripped, after_clearing))
        p = np.ascontiguousarray(np.vstack([term.p for term in terms]))
        q = np.ascontiguousarray(np.vstack([term.q for term in terms]))
        return Change(p, q, tripped)

    def added_admittances(
        self, fault: Fault
    ) -> tuple[list[AddedAdmittance], list[AddedAdmittance], int | None]:
        """Return what a fault adds to the bus admittance matrix, and the oscillator that trips.

        The first list holds until the fault clears, and the second from then on. Blocks may share
        buses, and then add up. The admittance of the tripped oscillator is in neither list.
        """
        short_circuit = []
        if fault.bus is not None:
            short_circuit.append(_shunt(self.bus(fault.bus), 1 / fault.impedance))
        lasting, tripped = self._lasting_changes(fault)
        if tripped is not None:
            island = self.topology.island[self.form.at]
            if np.sum(island == island[tripped]) == 1:
                raise InputError("that unit is the only machine of its island, which would go dark")
        return short_circuit, lasting, tripped

    def load_admittance(self, bus: int, mva: complex) -> AddedAdmittance:
        """Return the shunt that draws this power at the solved voltage of the bus of this index."""
        magnitude = abs(voltages(self.case, self.topology)[bus])
        return _shunt(bus, np.conj(mva) / (magnitude**2 * self.case.base_mva))

    def bus(self, number: int) -> int:
        """Return the index of a bus among those in service."""
        numbers = self.case.bus[self.topology.buses, c.BUS_I]
        matches = np.flatnonzero(numbers == self.case.bus_number(number))
        if not len(matches):
            raise InputError(
                f"{self.case.name} has no bus {number} in service",
                advice="qbt info --list buses shows them",
            )
        return int(matches[0])

    def unit(self, bus: int, name: str | None = None) -> int:
        """Return the index of a unit among those in service."""
        at_bus = np.flatnonzero(self.topology.gen_at == self.bus(bus))
        ids = [self.ids[k] for k in at_bus]
        matches = at_bus if name is None else at_bus[match_identifier(ids, name)]
        if len(matches) != 1:
            wanted = f"unit {name}" if name else "unit"
            problem = "no single unit" if len(matches) else f"no {wanted}"
            hint = f"; the ids there are {', '.join(ids)}" if ids else ""
            raise InputError(f"{self.case.name} has {problem} in service at bus {bus}{hint}")
        return int(matches[0])

    def megawatts(self, fault: Fault) -> float:
        """Return the generation that the fault takes away plus the load that it adds, in MW."""
        deficit = 0.0
        if fault.generator is not None:
            row = self.topology.gens[self.unit(*fault.generator)]
            deficit += self.case.gen[row, c.PG]
        if fault.load is not None:
            deficit += fault.load[1]
        return float(deficit)

    def _lasting_changes(self, fault: Fault) -> tuple[list[AddedAdmittance], int | None]:
        """Return the admittances that are added at clearing, and the oscillator that trips."""
        added = []
        if isinstance(fault.trip, tuple) and has_three_windings(fault.trip):
            loaded = [] if fault.load is None else [self.bus(fault.load[0])]
            outage = star_outage(self.case, self.topology, fault.trip, loaded)
            added.append(AddedAdmittance(*outage))
        elif fault.trip is not None:
            added.append(self._outage(fault.trip))
        if fault.load is not None:
            bus, megawatts = fault.load
            added.append(self.load_admittance(self.bus(bus), megawatts))
        if fault.generator is None:
            return added, None
        unit = self.unit(*fault.generator)
        if self.oscillator[unit] >= 0:
            return added, int(self.oscillator[unit])
        # A netted unit is a negative load, so its loss is a step of load.
        power = complex(*self.case.gen[self.topology.gens[unit], [c.PG, c.QG]])
        added.append(self.load_admittance(self.topology.gen_at[unit], power))
        return added, None

    def _woodbury(
        self, form: NetworkForm, added: list[AddedAdmittance], fault: Fault
    ) -> _RankOneTerms:
        """Return the change of the coupling when admittances are added, by Woodbury's identity.

        If Y gains U ΔY Uᵀ, its inverse Z changes by −Z U (I + ΔY Uᵀ Z U)⁻¹ ΔY Uᵀ Z.
        """
        if not added:
            empty = np.zeros((0, len(form.at)), complex)
            return _RankOneTerms(empty, empty)
        buses = np.concatenate([part.buses for part in added])
        delta_Y = scipy.linalg.block_diag(*(part.block for part in added))
        U = np.zeros((len(self.topology.buses), len(buses)))
        U[buses, np.arange(len(buses))] = 1
        ZU = form.lu.solve(U)
        ZtU = form.lu.solve(U, transpose=True)
        core = np.eye(len(buses)) + delta_Y @ ZU[buses]
        if np.linalg.svd(core, compute_uv=False)[-1] < _SINGULAR:
            raise InputError(f"the {fault} makes the network singular")
        p = form.a * (ZU[form.at] @ np.linalg.solve(core, delta_Y)).T
        q = form.b * ZtU[form.at].T
        return _RankOneTerms(p, q)

    def _eliminate(self, form: NetworkForm, k: int, earlier: _RankOneTerms) -> _RankOneTerms:
        """Return the term that removes oscillator k by Kron reduction, after the earlier terms.

        The oscillator keeps its own row, so it goes on swinging, but no other one feels it.
        """
        p, q = earlier
        e_k = np.eye(len(form.at), 1, -k)
        diagonal = self.own[k] * e_k[:, 0]
        column = form.apply(e_k)[:, 0] + q[:, k] @ p + diagonal
        row = form.apply(e_k, transpose=True)[:, 0] + p[:, k] @ q + diagonal
        column[k] = 0
        return _RankOneTerms(-column[None] / row[k], row[None])

    def _branch(self, trip: int | tuple[Any, ...]) -> int:
        """Return the index of a branch among those in service."""
        if isinstance(trip, tuple):
            rows, ids = self._branches_between(*trip[:2])
            if len(trip) == 3:
                rows = rows[match_identifier(ids, trip[2])]
        else:
            rows = np.array([trip])
            ids = []
        matches = np.flatnonzero(np.isin(self.topology.branches, rows))
        hint = f"; the circuits there are {', '.join(ids)}" if ids else ""
        if not len(matches):
            raise InputError(
                f"{self.case.name} has no branch {trip} in service{hint}",
                advice=self._three_winding_advice(trip),
            )
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} parallel branches match {trip}: add the circuit, as in "
                f"(from, to, 1), or FROM-TO/1 in a command{hint}"
            )
        return int(matches[0])

    def _three_winding_advice(self, trip: int | tuple[Any, ...]) -> str:
        """Spell the trip of a three-winding transformer that joins the two buses, if one does."""
        if not isinstance(trip, tuple) or not (stars := stars_at(self.case, trip[:2])):
            return ""
        meant = next((star for star in stars if set(trip) == set(star.buses)), stars[0])
        return f"to open the three-winding transformer there, write {meant.spelling()}"

    def _branches_between(self, first: int, second: int) -> tuple[Array, list[str]]:
        """Return the rows of `case.branch` that join two buses, and their circuit identifiers."""
        case = self.case
        ends = np.sort(case.branch[:, [c.F_BUS, c.T_BUS]], axis=1)
        wanted = sorted([case.bus_number(first), case.bus_number(second)])
        rows = np.flatnonzero((ends == wanted).all(axis=1))
        circuits = case.circuits()
        if circuits:
            return rows, [circuits[row] for row in rows]
        return rows, [str(k + 1) for k in range(len(rows))]

    def _outage(self, trip: int | tuple[Any, ...]) -> AddedAdmittance:
        """Return the admittances that cancel a branch. An outage may not split the grid."""
        grid = self.topology
        branch = self._branch(trip)
        ends = grid.ends[branch]
        island = islands(len(grid.buses), np.delete(grid.ends, branch, axis=0))
        if island[ends[0]] != island[ends[1]]:
            first, second = self.case.bus[grid.buses[ends], c.BUS_I]
            raise InputError(
                f"opening the branch from bus {first:.0f} to bus {second:.0f} splits the grid"
            )
        alone = replace(grid, branches=grid.branches[[branch]], ends=ends[None])
        _, Yf, Yt = admittances(self.case, alone)
        two_port = np.vstack([Yf[:, ends].toarray(), Yt[:, ends].toarray()])
        if ends[0] == ends[1]:  # The bus's one column was taken twice.
            two_port /= 2
        return AddedAdmittance(ends, -two_port)


def _shunt(bus: int, admittance: complex) -> AddedAdmittance:
    return AddedAdmittance(np.array([bus]), np.array([[admittance]]))
