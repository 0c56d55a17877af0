"""What drives a lifted grid and what is watched in it: for its Gramians and for its probes."""

import numpy as np

from qbt._checks import Array
from qbt.grid.classical._lifting import Lifting
from qbt.grid.network._faults import Fault, stages
from qbt.simulation._signals import Steps
from qbt.systems._system import Probe

#: For each fault, at most this many oscillators join the outputs, and only those that move by at
#: least this share of the most moved one. Synchronism is decided by the few that are nearest.
_WATCHED, _WATCHED_SHARE = 4, 0.1

#: A typical clearing time in seconds. It only ranks the oscillators by how far a fault moves them.
_FAULT_TIME = 0.2

#: The weight of a fault's reactive change beside its active one. It acts through the sines of the
#: angles, which are about this large while the fault is on.
QUADRATURE_WEIGHT = 0.3

#: The probes, as docs/method.md states them: their times, the groups that the inputs are split
#: into, the step and the pulse as shares of capacity, and the lengths of pulses and short circuits.
_PROBE_TIMES = np.linspace(0, 5, 251)
_PROBE_GROUPS = 3
_STEP, _PULSE = 0.1, -0.5
_PULSE_SECONDS, _FAULT_SECONDS = 0.15, 0.05

#: An oscillator with no power of its own counts as loaded by what turns it through this angle.
_LOADED_ANGLE = 0.1


def fault_power(lifting: Lifting, fault: Fault) -> list[Array]:
    """The change of conj(z) · Mz at the reference point, before and after clearing."""
    p, q, _ = lifting.event(fault).change
    after = stages(fault)
    return [q[terms].sum(axis=1) @ p[terms] for terms in (~after, after) if terms.any()]


def most_moved(lifting: Lifting, power: Array) -> Array:
    """The few oscillators that this change of power moves most."""
    moved = lifting.linear.m * abs(power) / (2 + abs(lifting.linear.d) * _FAULT_TIME)
    leading = np.argsort(-moved, kind="stable")[:_WATCHED]
    return leading[moved[leading] >= _WATCHED_SHARE * moved.max()]


def driving_power(lifting: Lifting, apart: bool) -> Array:
    """The net power, the inputs and the faults, as columns. The paper keeps F `apart`."""
    if apart:
        columns = [lifting.grid.power, -lifting.linear.M1.real]
        if not np.array_equal(lifting.input_power.T, [lifting.grid.power]):
            columns.append(lifting.input_power)
    else:
        columns = [lifting.net_power, lifting.input_scale * lifting.input_power]
    for fault in lifting.faults:
        changes = fault_power(lifting, fault)
        for change in changes:
            columns += [change.real, QUADRATURE_WEIGHT * change.imag]
        tripped = lifting.event(fault).tripped
        if tripped is not None:  # it idles along in the basis, so it must be reachable
            own = np.zeros(lifting.blocks.oscillators)
            own[tripped] = QUADRATURE_WEIGHT * abs(changes[-1].real).sum()
            columns.append(own)
    return np.column_stack(columns)


def observed(lifting: Lifting) -> Array:
    """The outputs, the angles that decide synchronism, and the frequency if a unit may be lost."""
    blocks, fleet = lifting.blocks, lifting.fleet
    watched: set[int] = set()
    for fault in lifting.faults:
        for change in fault_power(lifting, fault):
            watched.update(most_moved(lifting, change.real).tolist())
        if (tripped := lifting.event(fault).tripped) is not None:
            watched.add(tripped)

    centres = fleet.centres()
    angles = np.zeros((blocks.size, len(watched)))
    for column, oscillator in enumerate(sorted(watched)):
        angles[blocks.angle, column] = -centres[fleet.island[oscillator]]
        angles[oscillator, column] += 1
    columns = [lifting.equations.C.T, angles]
    if any(fault.generator or fault.load for fault in lifting.faults):
        speeds = np.zeros((blocks.size, len(centres)))
        speeds[blocks.speed] = centres.T
        columns.append(speeds)
    return np.hstack(columns)


def input_sizes(lifting: Lifting) -> tuple[Array, Array]:
    """For each input the level that loads some oscillator to its capacity, and the capacities."""
    grid = lifting.grid
    stiffness = abs(lifting.linear.M1.imag)
    powers = [abs(grid.mechanical_power), abs(grid.power), _LOADED_ANGLE * stiffness]
    capacity = np.max(powers, axis=0)
    capacity[capacity == 0] = 1
    loading = (abs(lifting.input_power) / capacity[:, None]).max(axis=0)
    return np.divide(1, loading, out=np.zeros(len(loading)), where=loading > 0), capacity


def probes(lifting: Lifting) -> list[Probe]:
    """Steps and pulses on a few groups of inputs, and each fault."""
    t = _PROBE_TIMES.copy()
    sizes, capacity = input_sizes(lifting)
    group_of_input = np.arange(len(sizes)) % _PROBE_GROUPS
    found: list[Probe] = []
    for group in np.unique(group_of_input):
        u = np.where(group_of_input == group, sizes, 0.0)
        u /= max(1.0, (abs(lifting.input_power @ u) / capacity).max())
        found.append({"t": t, "u": Steps([0], [_STEP * u])})
        found.append({"t": t, "u": Steps([0, _PULSE_SECONDS], [_PULSE * u, 0 * u])})
    found += [{"t": t, "fault": fault, "clear": _FAULT_SECONDS} for fault in lifting.faults]
    return found
