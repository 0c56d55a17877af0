"""Compiled right-hand sides of the full trigonometric model and of the reduced one.

A fault adds terms p qᵀ to M. Each is switched by one more input, after the model's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.grid._sparse_kernels import Sandwich, apply_vector
from qbt.simulation._runge_kutta_kernels import derivative_of
from qbt.systems._tensor_kernels import doubled, multiply

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@kernel
def _phasors(theta: Array, out: Array) -> None:
    """exp(iθ) − 1 as pairs of doubles. Series of the half angle vectorise; libm's calls do not."""
    for i in range(len(out) // 2):
        half = theta[i] / 2
        half -= np.pi * np.rint(half / np.pi)
        sine = cosine = 0.0
        for k in range(len(_SINE)):
            sine, cosine = sine * (half * half) + _SINE[k], cosine * (half * half) + _COSINE[k]
        sine *= half
        out[2 * i], out[2 * i + 1] = -2 * sine * sine, 2 * sine * cosine


class Oscillators(NamedTuple):
    """All of the full model but its coupling. z − 1 stands in for z, so that rest is exact."""

    m: Array
    d: Array
    net: Array  # the net power at the reference point
    M1: Array
    inputs: tuple[Array, Array, Array]  # oscillators, inputs and values
    p: Array
    q: Array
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
        total = Mz[i] + grid.M1[i]
        rate[i] = grid.net[i] - Mz[i].real - z[i].real * total.real - z[i].imag * total.imag
    rows, columns, values = grid.inputs
    for e in range(len(values)):
        rate[rows[e]] += values[e] * u[columns[e]]
    for i in range(n):
        out[i], rate[i] = omega[i], grid.m[i] * rate[i] - grid.d[i] * omega[i]


class SwingByRows(NamedTuple):
    grid: Oscillators
    M: Array  # (oscillators, 2 · oscillators): real and imaginary parts, interleaved
    vectors: Array
    products: Array


@derivative_of(SwingByRows)
def _rows_derivative(model: SwingByRows, X: Array, U: Array, out: Array) -> None:
    grid, vectors = model.grid, model.vectors
    for lane in range(len(X)):
        _phasors(X[lane], grid.z.view(np.float64))
        for i, z in enumerate(grid.z):
            vectors[0, 2 * i], vectors[0, 2 * i + 1] = z.real, -z.imag
            vectors[1, 2 * i], vectors[1, 2 * i + 1] = z.imag, z.real
        multiply(vectors, model.M, model.products)
        for i in range(len(grid.z)):
            grid.Mz[i] = complex(model.products[0, i], model.products[1, i])
        _accelerate(grid, X[lane], U[lane], out[lane])


class SwingByNetwork(NamedTuple):
    grid: Oscillators
    M: Sandwich
    voltages: Array


@derivative_of(SwingByNetwork)
def _network_derivative(model: SwingByNetwork, X: Array, U: Array, out: Array) -> None:
    grid = model.grid
    for lane in range(len(X)):
        _phasors(X[lane], grid.z.view(np.float64))
        apply_vector(model.M, np.bool_(False), grid.z, model.voltages, grid.Mz)
        _accelerate(grid, X[lane], U[lane], out[lane])


class ReducedSwing(NamedTuple):
    """The reduced grid in about 2r³ multiply-adds.

    ω′ = force · (r² real features of ẑ ẑᴴ, ω, s, c, u, 1), and `turning` maps the packed pairs of
    (c, ω) and (s, ω) to s′ − ω and −c′. A fault's term adds −Re(qᵀz̃ · p conj(z̃)), z̃ = (1, ẑ).
    """

    force: Array
    turning: Array
    steady: Array
    p: Array
    q: Array
    features: Array
    pairs: Array
    forces: Array
    turns: Array
    work: Array


@kernel
def _reduced_features(x: Array, u: Array, work: Array, features: Array, pairs: Array) -> None:
    r = len(x) // 4
    omega, s, c = work[0], work[1], work[2]
    doubled(x[r : 2 * r], omega)
    doubled(x[2 * r : 3 * r], s)
    doubled(x[3 * r :], c)
    n: Any = np.uint64(r)
    for a in range(n):
        plus, minus = c[a] - s[a], c[a] + s[a]
        for b in range(n):
            features[a * n + b] = plus * c[b] + minus * s[b]
    for k in range(np.uint64(r // 2 + 1)):
        for a in range(n):
            pairs[0, k * n + a] = c[a] * omega[a + k] + c[a + k] * omega[a]
        for a in range(n):
            pairs[1, k * n + a] = s[a] * omega[a + k] + s[a + k] * omega[a]
    rest, state = features[r * r :], x[r:]
    for j in range(3 * r):
        rest[j] = state[j]
    for j in range(len(u)):
        rest[3 * r + j] = u[j]


@kernel
def _subtract_fault(p: Array, q: Array, s: Array, c: Array, rate: Array) -> None:
    current = q[0]
    for a in range(len(s)):
        current += q[a + 1] * complex(c[a], s[a])
    for k in range(len(s)):
        total = p[k, 0]
        for a in range(len(s)):
            total += p[k, a + 1] * complex(c[a], -s[a])
        rate[k] -= (current * total).real


@derivative_of(ReducedSwing)
def _reduced_derivative(model: ReducedSwing, X: Array, U: Array, out: Array) -> None:
    lanes, r, m = len(X), len(model.force), U.shape[1] - len(model.p)
    for lane in range(lanes):
        pairs = model.pairs[2 * lane : 2 * lane + 2]
        _reduced_features(X[lane], U[lane, :m], model.work, model.features[lane], pairs)
    multiply(model.features[:lanes], model.force, model.forces[:lanes])
    multiply(model.pairs[: 2 * lanes], model.turning, model.turns[: 2 * lanes])
    for lane in range(lanes):
        x, rate = X[lane].reshape(4, r), out[lane].reshape(4, r)
        for a in range(r):
            rate[0, a], rate[1, a] = x[1, a] - model.steady[a], model.forces[lane, a]
            rate[2, a] = x[1, a] + model.turns[2 * lane, a]
            rate[3, a] = -model.turns[2 * lane + 1, a]
        for k in range(len(model.p)):
            if U[lane, m + k] != 0:
                _subtract_fault(model.p[k], model.q[k], x[2], x[3], rate[1])
