"""Short circuits and branch outages, as low-rank changes of the coupling."""

import cmath
import numbers
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, integer, number
from qbt._errors import InputError
from qbt.grid._power_flow import admittances, islands
from qbt.grid._swing import Network, SwingModel
from qbt.io import _columns as c
from qbt.simulation._signals import Signal, Steps, as_signal

#: An oscillator has lost synchronism once it has moved this far against its centre of inertia.
SLIP = np.pi


@dataclass(frozen=True)
class Fault:
    """A short circuit at `bus` through `impedance` (per unit), cleared by opening `trip` if given.

    `trip` is a branch: (from bus, to bus), with a third number to pick among parallel ones
    (from 1), or its row in `case.branch` (from 0). Without `bus`, the fault is the outage alone.
    """

    bus: int | None = None
    _: KW_ONLY
    impedance: complex = 1e-4j
    trip: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.bus is None and self.trip is None:
            raise InputError("a Fault needs a bus, a trip, or both")
        z = self.impedance
        if not (isinstance(z, numbers.Complex) and cmath.isfinite(z) and z.real >= 0):
            raise InputError(f"impedance must be a finite number with real part ≥ 0, not {z!r}")
        if abs(z) < 1e-100:
            raise InputError("impedance must not be zero; 1e-6j is as good as a bolted fault")
        object.__setattr__(self, "impedance", complex(z))
        if self.bus is not None:
            object.__setattr__(self, "bus", _bus_number("bus", self.bus))
        if isinstance(self.trip, tuple | list | np.ndarray) and len(self.trip) in (2, 3):
            ends = sorted(_bus_number("a bus of trip", end) for end in self.trip[:2])
            circuit = [integer("the circuit of trip", k) for k in self.trip[2:]]
            object.__setattr__(self, "trip", (*ends, *circuit))
        elif self.trip is not None:
            row = integer("trip, unless it is (from bus, to bus),", self.trip, 0)
            object.__setattr__(self, "trip", row)

    def __str__(self) -> str:
        parts = [] if self.bus is None else [f"short circuit at bus {self.bus}"]
        if self.bus is not None and self.impedance != Fault.impedance:
            parts[0] += f" through {self.impedance:g}"
        if self.trip is not None:
            parts.append(f"trip of branch {self.trip}")
        return " and ".join(parts)


def _bus_number(name: str, value: Any) -> int:
    """A case's tables hold bus numbers as floats."""
    return integer(
        name, int(value) if isinstance(value, float) and value.is_integer() else value, 0
    )


def to_json(fault: Fault) -> dict[str, Any]:
    impedance = [fault.impedance.real, fault.impedance.imag]
    return {"bus": fault.bus, "impedance": impedance, "trip": fault.trip}


def from_json(fields: dict[str, Any]) -> Fault:
    return Fault(fields["bus"], impedance=complex(*fields["impedance"]), trip=fields["trip"])


def checked(fault: Any) -> Fault:
    if not isinstance(fault, Fault):
        raise InputError(f"expected a Fault, such as Fault(bus=89), not {fault!r}")
    return fault


def from_centre(angles: Array, inertia: Array, island: Array) -> Array:
    """Each column of angles, less the centre of inertia of each oscillator's island."""
    labels = np.unique(island, return_inverse=True)[1]
    weights = sp.csr_array(
        (inertia / np.bincount(labels, inertia)[labels], (labels, np.arange(len(labels))))
    )
    centres = weights @ angles
    return angles - (centres if len(centres) == 1 else centres[labels])


def stages(fault: Fault) -> Array:
    """For each rank-one term, whether it acts after clearing (else before)."""
    return np.array([False] * (fault.bus is not None) + [True, True] * (fault.trip is not None))


def switches(fault: Any, clear: float | None, t: Array) -> Signal:
    """The inputs that turn the fault's terms on and off."""
    if clear is None and checked(fault).bus is not None:
        raise InputError("a short circuit needs clear, its duration in seconds")
    after = stages(checked(fault))
    cleared = t[0] + (0.0 if clear is None else number("clear", clear, zero=True))
    steps = Steps([t[0], cleared], [~after, after]) if cleared > t[0] else Steps(t[:1], [after])
    return as_signal(steps, t, len(after))


def low_rank_change(grid: SwingModel, z0: Array, fault: Fault) -> tuple[Array, Array]:
    """Rows p and q with ΔM = Σ pₖ qₖᵀ in the frame z₀, diagonal included, in `stages`' order."""
    network = grid.network
    if network is None:
        raise InputError("faults need a network, which a model made from parameters lacks")
    changes = []
    if fault.bus is not None:
        changes.append((np.array([_bus(network, fault.bus)]), np.array([[1 / fault.impedance]])))
    if fault.trip is not None:
        changes.append(_outage(network, fault.trip))
    form, p, q = network.form.rotated(z0), [], []
    for buses, added in changes:  # Woodbury: Z changes by −Z U (I + added Uᵀ Z U)⁻¹ added Uᵀ Z
        U = np.zeros((len(network.topology.buses), len(buses)))
        U[buses, np.arange(len(buses))] = 1
        ZU, ZtU = form.lu.solve(U), form.lu.solve(U, transpose=True)
        core = np.eye(len(buses)) + added @ ZU[buses]
        if np.linalg.svd(core, compute_uv=False)[-1] < 1e-12:
            raise InputError(f"the {fault} makes the network singular")
        p.append(form.a * (ZU[form.at] @ np.linalg.solve(core, added)).T)
        q.append(form.b * ZtU[form.at].T)
    return np.ascontiguousarray(np.vstack(p)), np.ascontiguousarray(np.vstack(q))


def _bus(network: Network, bus: int) -> int:
    found = np.flatnonzero(network.case.bus[network.topology.buses, c.BUS_I] == bus)
    if not len(found):
        raise InputError(f"{network.case.name} has no bus {bus} in service")
    return int(found[0])


def _branch(network: Network, trip: int | tuple[int, ...]) -> int:
    """The branch's place among those in service."""
    case, live = network.case, network.topology.branches
    rows = np.array([trip])
    if isinstance(trip, tuple):
        ends = np.sort(case.branch[:, [c.F_BUS, c.T_BUS]], axis=1)
        rows = np.flatnonzero((ends == trip[:2]).all(axis=1))
        rows = rows[trip[2] - 1 : trip[2]] if len(trip) == 3 else rows
    found = np.flatnonzero(np.isin(live, rows))
    if not len(found):
        raise InputError(f"{case.name} has no branch {trip} in service")
    if len(found) > 1:
        raise InputError(
            f"{len(found)} parallel branches match {trip}: add the circuit, as in (from, to, 1)"
        )
    return int(found[0])


def _outage(network: Network, trip: int | tuple[int, ...]) -> tuple[Array, Array]:
    """The branch's two buses, and the change of Y_b there."""
    grid, branch = network.topology, _branch(network, trip)
    ends = grid.ends[branch]
    after = islands(len(grid.buses), np.delete(grid.ends, branch, axis=0))
    if after[ends[0]] != after[ends[1]]:
        numbers = network.case.bus[grid.buses[ends], c.BUS_I]
        raise InputError(
            f"opening the branch from bus {numbers[0]:.0f} to bus {numbers[1]:.0f} splits the grid"
        )
    alone = replace(grid, branches=grid.branches[[branch]], ends=ends[None])
    currents = [Y.tocsr()[:, ends].toarray() for Y in admittances(network.case, alone)[1:]]
    return ends, -np.vstack(currents) / (2 if ends[0] == ends[1] else 1)
