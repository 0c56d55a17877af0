"""What drives a lifted grid and what is watched in it: for its Gramians and for its probes."""

from typing import TYPE_CHECKING

import numpy as np

from qbt._checks import Array
from qbt.grid.network import _faults
from qbt.grid.network._faults import Fault
from qbt.simulation._signals import Steps
from qbt.systems._system import Probe

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem

_WATCHED = 4  # oscillators that join the outputs for each fault
_FAULT_TIME = 0.2  # seconds; only ranks the oscillators by how far a fault moves them
_QUADRATURE_WEIGHT = 0.3  # of a fault's reactive change, beside its active one


def fault_power(system: "LiftedSystem", fault: Fault) -> list[Array]:
    """The change of conj(z) · Mz at the reference point, before and after clearing."""
    (p, q, _), after = system.event(fault).change, _faults.stages(fault)
    return [q[part].sum(axis=1) @ p[part] for part in (~after, after) if part.any()]


def most_moved(system: "LiftedSystem", power: Array) -> Array:
    """The few oscillators that this change of power moves most."""
    moved = system.linear.m * abs(power) / (2 + abs(system.linear.d) * _FAULT_TIME)
    order = np.argsort(-moved, kind="stable")[:_WATCHED]
    return order[moved[order] >= 0.1 * moved.max()]


def power(system: "LiftedSystem", apart: bool) -> Array:
    """The net force, the inputs and the faults, as columns of power. The paper has F apart."""
    if apart:
        columns = [system.grid.power, -system.linear.M1.real]
        columns += [system.inputs] * (not np.array_equal(system.inputs.T, columns[:1]))
    else:
        columns = [system.net, system.input_scale * system.inputs]
    for fault in system.faults:
        for change in fault_power(system, fault):
            columns += [change.real, _QUADRATURE_WEIGHT * change.imag]
        if (tripped := system.event(fault).tripped) is not None:
            columns.append(
                np.eye(1, len(system.z0), tripped)[0] * _QUADRATURE_WEIGHT * abs(change.real).sum()
            )
    return np.column_stack(columns)


def observed(system: "LiftedSystem") -> Array:
    """The outputs, the angles that decide synchronism, and the frequency if a unit may be lost."""
    n, watched, fleet = len(system.z0), set(), system.fleet
    for fault in system.faults:
        for change in fault_power(system, fault):
            watched |= set(most_moved(system, change.real).tolist())
        watched |= {system.event(fault).tripped} - {None}
    angles, centres = np.zeros((len(system.origin), len(watched))), fleet.centres()
    for column, i in enumerate(sorted(watched)):
        angles[:n, column] = -centres[fleet.island[i]]
        angles[i, column] += 1
    imbalance = any(fault.generator or fault.load for fault in system.faults)
    speeds = np.pad(centres.T, ((n, len(angles) - 2 * n), (0, 0)))[:, : len(centres) * imbalance]
    return np.hstack([system.C.T, angles, speeds])


def input_sizes(system: "LiftedSystem") -> tuple[Array, Array]:
    """For each input the level that loads some oscillator to its capacity, and the capacities."""
    grid, stiffness = system.grid, abs(system.linear.M1.imag)
    capacity = np.max([abs(grid.mechanical_power), abs(grid.power), 0.1 * stiffness], axis=0)
    capacity[capacity == 0] = 1
    loading = (abs(system.inputs) / capacity[:, None]).max(axis=0)
    return np.divide(1, loading, out=np.zeros(len(loading)), where=loading > 0), capacity


def probes(system: "LiftedSystem") -> list[Probe]:
    """Steps and pulses on up to three groups of inputs, and each fault; see docs/method.md."""
    t, (sizes, capacity) = np.linspace(0, 5, 251), input_sizes(system)
    found: list[Probe] = []
    for group in range(min(len(sizes), 3)):
        u = sizes * (np.arange(len(sizes)) % 3 == group)
        u /= max(1.0, (abs(system.inputs @ u) / capacity).max())
        found.append({"t": t, "u": Steps([0], [0.1 * u])})
        found.append({"t": t, "u": Steps([0, 0.15], [-0.5 * u, 0 * u])})
    return found + [{"t": t, "fault": fault, "clear": 0.05} for fault in system.faults]
