"""Compiled right-hand sides of the full trigonometric model.

A fault adds terms p qᵀ to M. Each is switched by one more input, after the model's own.
"""

import math
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.linalg._dense_kernels import multiply
from qbt.linalg._sparse_kernels import Sandwich, apply_vector
from qbt.simulation._runge_kutta_kernels import derivative_of

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@kernel
def _phasor(theta: float) -> tuple[float, float]:
    """exp(iθ) − 1 in two parts. Series of the half angle vectorise; libm's calls do not."""
    half = theta / 2
    half -= np.pi * np.rint(half / np.pi)
    sine = cosine = 0.0
    for k in range(len(_SINE)):
        sine, cosine = sine * (half * half) + _SINE[k], cosine * (half * half) + _COSINE[k]
    sine *= half
    return -2 * sine * sine, 2 * sine * cosine


@kernel
def _phasors(theta: Array, out: Array) -> None:
    for i in range(len(out) // 2):
        out[2 * i], out[2 * i + 1] = _phasor(theta[i])


@kernel
def rest_of_phasors(theta: Array, real: Array, imag: Array) -> None:
    """exp(iθ) − 1 − iθ"""
    for i in range(len(theta)):
        cosine, sine = _phasor(theta[i])
        real[i], imag[i] = cosine, sine - theta[i]


@kernel
def phasors_and_rest(theta: Array, weight: Array, zeta: Array, rest: Array) -> None:
    """For each row: ζ = exp(iθ) − 1, and the two parts of ζ − iθ times its weight."""
    for k in range(len(theta)):
        angles, pairs, real, imag = theta[k], zeta[k].view(np.float64), rest[0, k], rest[1, k]
        _phasors(angles, pairs)
        for i in range(len(angles)):
            real[i], imag[i] = weight[k] * pairs[2 * i], weight[k] * (pairs[2 * i + 1] - angles[i])


@kernel
def _sent(zeta: complex, coupled: complex, M1: complex) -> float:
    """What Re(conj(z) · Mz) gains as z goes from 1 to 1 + ζ, where `coupled` is Mζ."""
    total = coupled + M1
    return coupled.real + zeta.real * total.real + zeta.imag * total.imag


@kernel
def remainders(zeta: Array, coupled: Array, M1: Array, linear: Array) -> None:
    """Replace each row of the network's linearized force by what it leaves out."""
    for k in range(len(zeta)):
        for i in range(len(M1)):
            linear[k, i] = -_sent(zeta[k, i], coupled[k, i], M1[i]) - linear[k, i]


class OneWay(NamedTuple):
    """Each row of `centres` gives a speed, which drives one of two rows of `rates` by its sign.

    That is how governors at a limit respond. The last `gated` act only once a fault has cleared.
    """

    centres: Array
    rates: Array
    gated: int = 0


@kernel
def respond_one_way(one_way: OneWay, x: Array, u: Array, out: Array) -> None:
    centres, rates, gated = one_way
    for k in range(len(centres) - (gated if gated and u[-1] == 0 else 0)):
        speed = 0.0
        for i in range(len(x)):
            speed += centres[k, i] * x[i]
        row = rates[2 * k + (speed < 0)]
        for i in range(len(x)):
            out[i] += speed * row[i]


class Oscillators(NamedTuple):
    """All of the full model but its coupling. z − 1 stands in for z, so that rest is exact."""

    m: Array
    d: Array
    net: Array  # the net power at the reference point
    M1: Array
    inputs: tuple[Array, Array, Array]  # oscillators, inputs and values
    p: Array
    q: Array
    tripped: int  # the machine that stands still once the last term is on, or −1
    governing: tuple[Array, Array, Array, Array]  # rows of x′, their starts, columns and values
    one_way: OneWay
    z: Array
    Mz: Array


@kernel
def _accelerate(grid: Oscillators, x: Array, u: Array, out: Array) -> None:
    n, z, Mz = len(grid.m), grid.z, grid.Mz
    for k in range(len(grid.p)):
        if u[len(u) - len(grid.p) + k] != 0:
            current = 0j
            for i in range(n):
                current += grid.q[k, i] * (1 + z[i])
            for i in range(n):
                Mz[i] += grid.p[k, i] * current
    omega, rate = x[n:], out[n:]
    for i in range(n):
        rate[i] = grid.net[i] - _sent(z[i], Mz[i], grid.M1[i])
    rows, columns, values = grid.inputs
    for e in range(len(values)):
        rate[rows[e]] += values[e] * u[columns[e]]
    for i in range(n):
        out[i], rate[i] = omega[i], grid.m[i] * rate[i] - grid.d[i] * omega[i]
    out[2 * n :] = 0.0
    targets, starts, sources, weights = grid.governing
    for k in range(len(targets)):
        total = 0.0
        for e in range(starts[k], starts[k + 1]):
            total += weights[e] * x[sources[e]]
        out[targets[k]] += total
    respond_one_way(grid.one_way, x, u, out)
    if grid.tripped >= 0 and u[-1] != 0:
        out[grid.tripped] = rate[grid.tripped] = 0.0


class SwingByRows(NamedTuple):
    grid: Oscillators
    M: Array  # (oscillators, 2 · oscillators): real and imaginary parts, interleaved
    vectors: Array
    products: Array


@derivative_of(SwingByRows)
def _rows_derivative(model: SwingByRows, X: Array, U: Array, out: Array) -> None:
    grid, vectors = model.grid, model.vectors
    for member in range(len(X)):
        _phasors(X[member], grid.z.view(np.float64))
        for i, z in enumerate(grid.z):
            vectors[0, 2 * i], vectors[0, 2 * i + 1] = z.real, -z.imag
            vectors[1, 2 * i], vectors[1, 2 * i + 1] = z.imag, z.real
        multiply(vectors, model.M, model.products)
        for i in range(len(grid.z)):
            grid.Mz[i] = complex(model.products[0, i], model.products[1, i])
        _accelerate(grid, X[member], U[member], out[member])


class SwingByNetwork(NamedTuple):
    grid: Oscillators
    M: Sandwich
    voltages: Array


@derivative_of(SwingByNetwork)
def _network_derivative(model: SwingByNetwork, X: Array, U: Array, out: Array) -> None:
    grid = model.grid
    for member in range(len(X)):
        _phasors(X[member], grid.z.view(np.float64))
        apply_vector(model.M, np.bool_(False), grid.z, model.voltages, grid.Mz)
        _accelerate(grid, X[member], U[member], out[member])
