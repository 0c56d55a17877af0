"""The compiled right-hand side of a detailed grid.

It runs the tape up to the machines' internal voltages, solves the network for their currents, and
runs the rest of the tape. Indices are unsigned, which spares Numba's test for negative ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.grid.devices._graph import Op
from qbt.linalg._lane_kernels import load, store
from qbt.linalg._sparse_kernels import Sandwich, apply_vector
from qbt.simulation._runge_kutta_kernels import derivative_of

#: The kernel's cases. They are numbered here, so that a change of `Op` leaves no stale cache.
CODES = {
    op: code
    for code, op in enumerate(
        [
            Op.MULTIPLY_ADD,
            Op.SCALED_DIFFERENCE,
            Op.MULTIPLY_SUBTRACT,
            Op.MULTIPLY,
            Op.ADD,
            Op.SUBTRACT,
            Op.CEILING,
            Op.FLOOR,
            Op.STOP_RISING,
            Op.STOP_FALLING,
            Op.VARIABLE,
            Op.DIVIDE,
            Op.SELECT,
            Op.SQRT,
            Op.SIN,
            Op.COS,
            Op.EXP,
            Op.LOG,
            Op.ATAN2,
        ]
    )
}
CODES[Op.MAXIMUM] = CODES[Op.FLOOR]
#: A tape in lanes has two more cases. They copy scalars into all lanes, and gather whole rows.
WIDEN, GATHER_LANES = 19, 20

#: The sine's series, from the highest power. It is exact to rounding up to π/2.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


class Shunts(NamedTuple):
    """The admittances that the inputs add among k buses: loads, and the switches of a fault.

    With them, the buses draw the currents (I + D Z)⁻¹ D V₀, where D is their sum, Z the network's
    impedance among those buses, and V₀ the voltages without them.
    """

    entries: Array  # (3, entries): the input, the row and the column of each entry of D
    admittances: Array  # (entries,), for an input of one
    impedances: Array  # Z
    effects: Array  # (k, rows): the change of the network's results for a unit current at each bus
    levels: Array  # the inputs for which `system` is solved
    system: Array  # (k, 2k): work space whose right half ends as (I + D Z)⁻¹ D
    drawn: Array  # (k,): work space


class DetailedRhs(NamedTuple):
    """A detailed grid. Its state is that of the tape, less its rest, and then each island's frame.

    The angles are measured against the frame, which turns with the island's centre of inertia.
    """

    instructions: Array
    gathered: Array
    network_at: int
    space: Array
    rest: Array
    state_slots: Array
    derivative_slots: Array
    steps: Array  # (2, entries): the input, and the slot that it adds to
    step_weights: Array
    voltage_slots: Array  # (2, machines): the real and imaginary parts of the internal voltages
    current_slot: int  # the first of the currents' real parts, which the imaginary parts follow
    network: Sandwich  # to the currents, the voltages at the shunts, and any other voltages
    sources: Array
    results: Array
    work: Array
    shunts: Shunts
    island: Array
    centre_weights: Array
    tripped: int  # the machine that the last input takes away, or −1
    frozen: Array  # its states


@part
def _sine(x: float) -> float:
    """A series vectorises, which libm's call does not."""
    turns = np.rint(x / np.pi)
    x -= np.pi * turns
    total = 0.0
    for k in range(len(_SINE)):
        total = total * (x * x) + _SINE[k]
    return total * x * (1 - 4 * (turns / 2 - np.floor(turns / 2)))


@part
def _run_tape(instructions: Array, gathered: Array, w: Array) -> None:
    for k in range(len(instructions)):
        code = instructions[k, 0]
        y, a, b = instructions[k, 1], instructions[k, 2], instructions[k, 3]
        c, count = instructions[k, 4], instructions[k, 5]
        if code == 0:
            for i in range(count):
                w[y + i] = w[a + i] * w[b + i] + w[c + i]
        elif code == 1:
            for i in range(count):
                w[y + i] = (w[a + i] - w[b + i]) * w[c + i]
        elif code == 2:
            for i in range(count):
                w[y + i] = w[c + i] - w[a + i] * w[b + i]
        elif code == 3:
            for i in range(count):
                w[y + i] = w[a + i] * w[b + i]
        elif code == 4:
            for i in range(count):
                w[y + i] = w[a + i] + w[b + i]
        elif code == 5:
            for i in range(count):
                w[y + i] = w[a + i] - w[b + i]
        elif code == 6:
            for i in range(count):
                value, bound = w[a + i], w[b + i]
                w[y + i] = bound if value > bound else value
        elif code == 7:
            for i in range(count):
                value, bound = w[a + i], w[b + i]
                w[y + i] = bound if value < bound else value
        elif code == 8:
            for i in range(count):
                rate = w[a + i]
                w[y + i] = 0.0 if (w[b + i] >= w[c + i]) & (rate > 0) else rate
        elif code == 9:
            for i in range(count):
                rate = w[a + i]
                w[y + i] = 0.0 if (w[b + i] <= w[c + i]) & (rate < 0) else rate
        elif code == 10:
            for i in range(count):
                w[y + i] = w[gathered[a + i]]
        elif code == 11:
            for i in range(count):
                w[y + i] = w[a + i] / w[b + i]
        elif code == 12:
            for i in range(count):
                positive, other = w[b + i], w[c + i]
                w[y + i] = positive if w[a + i] > 0 else other
        elif code == 13:
            for i in range(count):
                w[y + i] = np.sqrt(w[a + i])
        elif code < 16:
            phase = 0.0 if code == 14 else np.pi / 2
            for i in range(count):
                w[y + i] = _sine(w[a + i] + phase)
        elif code == 16:
            for i in range(count):
                w[y + i] = math.exp(w[a + i])
        elif code == 17:
            for i in range(count):
                w[y + i] = math.log(w[a + i])
        elif code == 18:
            for i in range(count):
                w[y + i] = math.atan2(w[a + i], w[b + i])
        elif code == WIDEN:
            for i in range(count):
                store(w, y + i, w[a + i])
        else:
            for i in range(count):
                store(w, y + i, load(w, gathered[a + i]))


@part
def _solve_shunts(entries: Array, admittances: Array, Z: Array, u: Array, system: Array) -> None:
    """Find (I + D Z)⁻¹ D for new inputs, by Gauss-Jordan elimination with pivoting."""
    k = len(system)
    for i in range(k):
        for j in range(2 * k):
            system[i, j] = 1.0 if i == j else 0.0
    for e in range(len(admittances)):
        row, column = entries[1, e], entries[2, e]
        admittance = admittances[e] * u[entries[0, e]]
        system[row, k + column] += admittance
        for j in range(k):
            system[row, j] += admittance * Z[column, j]

    for p in range(k):
        best = p
        for i in range(p + 1, k):
            if abs(system[i, p]) > abs(system[best, p]):
                best = i
        pivot = system[best, p]
        inverse = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        for j in range(2 * k):
            scaled = system[best, j] * inverse
            system[best, j] = system[p, j]
            system[p, j] = scaled
        for i in range(k):
            factor = system[i, p] if i != p else 0j
            for j in range(2 * k):
                system[i, j] -= factor * system[p, j]


@part
def _add_shunts(shunts: Shunts, u: Array, first: int, results: Array) -> None:
    """Correct the network's results, in which the shunts' buses begin at the row `first`."""
    k, changed = len(shunts.drawn), False
    for j in range(len(u)):
        changed |= u[j] != shunts.levels[j]
        shunts.levels[j] = u[j]
    if changed:
        _solve_shunts(shunts.entries, shunts.admittances, shunts.impedances, u, shunts.system)
    for i in range(k):
        shunts.drawn[i] = 0
        for j in range(k):
            shunts.drawn[i] += shunts.system[i, k + j] * results[first + j]
    for i in range(k):
        current = shunts.drawn[i]
        if current != 0:
            for row in range(len(results)):
                results[row] -= shunts.effects[i, row] * current


@part
def _evaluate(model: DetailedRhs, x: Array, u: Array) -> None:
    """Fill the work space for one state and input."""
    w, machines = model.space, len(model.island)
    for i in range(len(model.rest)):
        w[model.state_slots[i]] = model.rest[i] + x[i]
    for e in range(len(model.step_weights)):
        w[model.steps[1, e]] = 0.0
    for e in range(len(model.step_weights)):
        w[model.steps[1, e]] += model.step_weights[e] * u[model.steps[0, e]]
    _run_tape(model.instructions[: model.network_at], model.gathered, w)

    has_tripped = model.tripped >= 0 and u[-1] != 0
    for i in range(machines):
        model.sources[i] = complex(w[model.voltage_slots[0, i]], w[model.voltage_slots[1, i]])
    if has_tripped:
        model.sources[model.tripped] = 0
    apply_vector(model.network, np.bool_(False), model.sources, model.work, model.results)
    _add_shunts(model.shunts, u, machines, model.results)
    if has_tripped:
        model.results[model.tripped] = 0
    first: Any = np.uint64(model.current_slot)
    count: Any = np.uint64(machines)
    for i in range(count):
        w[first + i] = model.results[i].real
        w[first + count + i] = model.results[i].imag
    _run_tape(model.instructions[model.network_at :], model.gathered, w)


@derivative_of(DetailedRhs)
def _detailed_derivative(model: DetailedRhs, X: Array, U: Array, out: Array) -> None:
    machines, states = len(model.island), len(model.rest)
    for member in range(len(X)):
        x, rhs = X[member], out[member]
        _evaluate(model, x, U[member])
        for i in range(states):
            rhs[i] = model.space[model.derivative_slots[i]]
        for i in range(states, len(x)):
            rhs[i] = 0.0
        for i in range(machines):
            rhs[states + model.island[i]] += model.centre_weights[i] * x[machines + i]
        for i in range(machines):
            rhs[i] -= rhs[states + model.island[i]]
        if model.tripped >= 0 and U[member, -1] != 0:
            for i in model.frozen:
                rhs[i] = 0.0


@kernel
def observe(model: DetailedRhs, X: Array, U: Array, slots: Array, out: Array) -> None:
    """For each row of X and U: the values of some slots, and then the magnitudes of the voltages.

    Those are the last of the network's results, and fill the rest of each row of `out`.
    """
    first = len(model.results) - out.shape[1]
    for sample in range(len(X)):
        _evaluate(model, X[sample], U[sample])
        for j in range(len(slots)):
            out[sample, j] = model.space[slots[j]]
        for j in range(len(slots), out.shape[1]):
            voltage = model.results[first + j]
            out[sample, j] = np.sqrt(voltage.real**2 + voltage.imag**2)
