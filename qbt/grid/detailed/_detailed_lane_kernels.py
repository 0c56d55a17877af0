"""The right-hand side of `_detailed_kernels.py` for several runs, each with its own fault."""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.grid.detailed._detailed_kernels import _run_tape, _solve_shunts
from qbt.linalg._lane_kernels import LANES, apply_lanes, load, store
from qbt.linalg._sparse_kernels import Sandwich
from qbt.simulation._lockstep_kernels import Groups, group_means
from qbt.simulation._runge_kutta_kernels import derivative_of


class LaneShunts(NamedTuple):
    """The `Shunts` of each lane, which are filled up with zeros to one size."""

    entries: Array  # (LANES, 3, entries)
    admittances: Array  # (LANES, entries)
    impedances: Array  # (LANES, k, k)
    levels: Array  # (LANES, inputs)
    system: Array  # (LANES, k, 2k)
    rows: Array  # (LANES, k): where the network's results have the voltage of each bus
    effects: Array  # (k, machines, 2, LANES)
    drawn: Array  # (2, LANES): work space


class DetailedInLanes(NamedTuple):
    """A detailed grid in lanes. The fields are those of `DetailedRhs`, with rows for slots."""

    instructions: Array
    gathered: Array
    network_at: int
    space: Array
    rest: Array
    state_rows: Array
    derivative_rows: Array
    steps: Array
    step_weights: Array
    voltage_rows: Array
    current_row: int
    network: Sandwich
    sources: Array
    results: Array
    work: Array
    shunts: LaneShunts
    centres: Groups
    trips: Array  # as in `LaneFleet`
    owned_starts: Array  # machine i has the states owned[owned_starts[i] : owned_starts[i + 1]]
    owned: Array


@kernel
def _add_lane_shunts(shunts: LaneShunts, U: Array, results: Array) -> None:
    """Correct the machines' currents, which are the first rows of the panel `results`."""
    k = len(shunts.effects)
    for lane in range(LANES):
        levels, changed = shunts.levels[lane], False
        for j in range(len(U)):
            changed |= U[j, lane] != levels[j]
            levels[j] = U[j, lane]
        if changed:
            entries, admittances = shunts.entries[lane], shunts.admittances[lane]
            _solve_shunts(
                entries, admittances, shunts.impedances[lane], levels, shunts.system[lane]
            )

    for i in range(k):
        draws = False
        for lane in range(LANES):
            current = 0j
            for j in range(k):
                row = shunts.rows[lane, j]
                voltage = complex(results[row, 0, lane], results[row, 1, lane])
                current += shunts.system[lane, i, k + j] * voltage
            shunts.drawn[0, lane] = current.real
            shunts.drawn[1, lane] = current.imag
            draws |= current != 0
        if draws:
            effects = shunts.effects[i]
            real, imag = load(shunts.drawn, 0), load(shunts.drawn, 1)
            for row in range(0, 2 * len(effects), 2):
                a, b = load(effects, row), load(effects, row + 1)
                store(results, row, load(results, row) - a * real + b * imag)
                store(results, row + 1, load(results, row + 1) - a * imag - b * real)


@kernel
def _tripped(trips: Array, U: Array, lane: int) -> int:
    """Return the machine that has been taken away in a lane, or −1."""
    machine = trips[0, lane]
    return machine if machine >= 0 and U[trips[1, lane], lane] != 0 else -1


@kernel
def _clear_tripped(trips: Array, U: Array, panel: Array) -> None:
    for lane in range(LANES):
        machine = _tripped(trips, U, lane)
        if machine >= 0:
            panel[machine, 0, lane] = 0.0
            panel[machine, 1, lane] = 0.0


@derivative_of(DetailedInLanes)
def _detailed_lanes_rhs(model: DetailedInLanes, X: Array, U: Array, out: Array) -> None:
    w, centres = model.space, model.centres
    machines, states = len(centres.group), len(model.rest)
    for i in range(states):
        store(w, model.state_rows[i], model.rest[i] + load(X, i))
    for e in range(len(model.step_weights)):
        store(w, model.steps[1, e], 0.0)
    for e in range(len(model.step_weights)):
        row = model.steps[1, e]
        store(w, row, load(w, row) + model.step_weights[e] * load(U, model.steps[0, e]))
    _run_tape(model.instructions[: model.network_at], model.gathered, w)

    for i in range(machines):
        store(model.sources, 2 * i, load(w, model.voltage_rows[0, i]))
        store(model.sources, 2 * i + 1, load(w, model.voltage_rows[1, i]))
    _clear_tripped(model.trips, U, model.sources)
    apply_lanes(model.network, model.sources, model.work, model.results)
    _add_lane_shunts(model.shunts, U, model.results)
    _clear_tripped(model.trips, U, model.results)
    for i in range(machines):
        store(w, model.current_row + i, load(model.results, 2 * i))
        store(w, model.current_row + machines + i, load(model.results, 2 * i + 1))
    _run_tape(model.instructions[model.network_at :], model.gathered, w)

    for i in range(states):
        store(out, i, load(w, model.derivative_rows[i]))
    group_means(centres, X, np.int64(machines))
    for island in range(len(centres.means)):
        store(out, states + island, load(centres.means, island))
    for i in range(machines):
        store(out, i, load(out, i) - load(centres.means, centres.group[i]))
    for lane in range(LANES):
        machine = _tripped(model.trips, U, lane)
        if machine >= 0:
            for e in range(model.owned_starts[machine], model.owned_starts[machine + 1]):
                out[model.owned[e], lane] = 0.0
