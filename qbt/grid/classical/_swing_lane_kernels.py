"""The right-hand side of `_swing_kernels.py` for several runs at once, each with its own fault."""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.grid.classical._swing_kernels import _COSINE, _SINE, Oscillators
from qbt.linalg._lane_kernels import LANES, apply_lanes, larger, load, repeated, rounded, store
from qbt.linalg._sparse_kernels import Sandwich
from qbt.simulation._lockstep_kernels import Groups, group_means
from qbt.simulation._runge_kutta_kernels import derivative_of


class SwingInLanes(NamedTuple):
    """The full model in lanes.

    Attributes
    ----------
    grid : Oscillators
        What all lanes share. Its own fault and work space are not used.
    network : Sandwich
        M through the sparse LU of the network, unless there are `rows`.
    rows : (oscillators, oscillators) complex array
        M itself, or an empty array.
    p, q : (terms, oscillators, 2, LANES) arrays
        The terms of each lane's fault, filled up with zeros. Their switches are the last inputs.
    centres, trips
        As in `LaneFleet`.
    zeta, M_zeta, voltages : panels
        Work space.
    """

    grid: Oscillators
    network: Sandwich
    rows: Array
    p: Array
    q: Array
    centres: Groups
    trips: Array
    zeta: Array
    M_zeta: Array
    voltages: Array


@kernel
def _lane_phasors(X: Array, zeta: Array) -> None:
    """Fill the panel with ζ = exp(iθ) − 1 of the first states, in the way of `_phasor`."""
    for i in range(len(zeta)):
        half = 0.5 * load(X, i)
        half -= np.pi * rounded(half * (1 / np.pi))
        square = half * half
        sine = repeated(_SINE[0])
        cosine = repeated(_COSINE[0])
        for k in range(1, len(_SINE)):
            sine = sine * square + _SINE[k]
            cosine = cosine * square + _COSINE[k]
        sine *= half
        store(zeta, 2 * i, -2.0 * sine * sine)
        store(zeta, 2 * i + 1, 2.0 * sine * cosine)


@kernel
def _multiply_rows(M: Array, z: Array, out: Array) -> None:
    """Set out = M z for panels. The four products have a sum each, so that none waits."""
    for i in range(len(M)):
        real_real = real_imag = imag_real = imag_imag = repeated(0.0)
        for j in range(len(M)):
            a, b = M[i, j].real, M[i, j].imag
            real, imag = load(z, 2 * j), load(z, 2 * j + 1)
            real_real += a * real
            real_imag += a * imag
            imag_real += b * real
            imag_imag += b * imag
        store(out, 2 * i, real_real - imag_imag)
        store(out, 2 * i + 1, real_imag + imag_real)


@kernel
def _add_term(p: Array, q: Array, switch: Array, zeta: Array, M_zeta: Array) -> None:
    """Add p qᵀ (1 + ζ) to Mζ, in the lanes whose switch is on."""
    is_on = False
    for lane in range(LANES):
        is_on |= switch[lane] != 0
    if not is_on:
        return
    current_real = current_imag = repeated(0.0)
    for i in range(len(zeta)):
        a, b = load(q, 2 * i), load(q, 2 * i + 1)
        real, imag = 1.0 + load(zeta, 2 * i), load(zeta, 2 * i + 1)
        current_real += a * real - b * imag
        current_imag += a * imag + b * real
    current_real *= load(switch, 0)
    current_imag *= load(switch, 0)
    for i in range(len(zeta)):
        a, b = load(p, 2 * i), load(p, 2 * i + 1)
        store(M_zeta, 2 * i, load(M_zeta, 2 * i) + a * current_real - b * current_imag)
        store(M_zeta, 2 * i + 1, load(M_zeta, 2 * i + 1) + a * current_imag + b * current_real)


@kernel
def _govern(grid: Oscillators, centres: Groups, X: Array, out: Array) -> None:
    """Write the governors' own rows of x′, and add their part to ω′."""
    n = len(grid.m)
    for i in range(2 * n, len(X)):
        store(out, i, 0.0)
    targets, starts, sources, weights = grid.governing
    for k in range(len(targets)):
        total = load(out, targets[k])
        for entry in range(starts[k], starts[k + 1]):
            total += weights[entry] * load(X, sources[entry])
        store(out, targets[k], total)

    responses = grid.one_way.rates
    if len(responses):
        group_means(centres, X, n)
    for island in range(len(responses) // 2):
        speed = load(centres.means, island)
        rise = larger(speed, 0.0)
        fall = speed - rise
        for i in range(n, len(X)):
            response = responses[2 * island, i] * rise + responses[2 * island + 1, i] * fall
            store(out, i, load(out, i) + response)


@derivative_of(SwingInLanes)
def _lanes_rhs(model: SwingInLanes, X: Array, U: Array, out: Array) -> None:
    """Write x′ for states and inputs in lanes, with one pass through M for all of them."""
    grid, zeta, M_zeta = model.grid, model.zeta, model.M_zeta
    n = len(grid.m)
    _lane_phasors(X, zeta)
    if len(model.rows):
        _multiply_rows(model.rows, zeta, M_zeta)
    else:
        apply_lanes(model.network, zeta, model.voltages, M_zeta)
    first_switch = len(U) - len(model.p)
    for k in range(len(model.p)):
        _add_term(model.p[k], model.q[k], U[first_switch + k], zeta, M_zeta)

    for i in range(n):
        real, imag = load(M_zeta, 2 * i), load(M_zeta, 2 * i + 1)
        sent = real + load(zeta, 2 * i) * (real + grid.M1[i].real)
        sent += load(zeta, 2 * i + 1) * (imag + grid.M1[i].imag)
        omega = load(X, n + i)
        store(out, i, omega)
        store(out, n + i, grid.m[i] * (grid.net[i] - sent) - grid.d[i] * omega)
    rows, columns, values = grid.inputs
    for entry in range(len(values)):
        i = rows[entry]
        store(out, n + i, load(out, n + i) + grid.m[i] * values[entry] * load(U, columns[entry]))
    _govern(grid, model.centres, X, out)

    for lane in range(LANES):
        tripped, switch = model.trips[0, lane], model.trips[1, lane]
        if tripped >= 0 and U[switch, lane] != 0:
            out[tripped, lane] = 0.0
            out[n + tripped, lane] = 0.0
