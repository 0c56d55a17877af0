"""Compiled right-hand sides of the two reduced forms of a grid."""

from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.grid.classical._swing_kernels import OneWay, respond_one_way, rest_of_phasors
from qbt.linalg._dense_kernels import multiply
from qbt.simulation._runge_kutta_kernels import derivative_of
from qbt.systems._tensor_kernels import doubled

#: Coefficients, a row of features for each member, and room for their products.
Product = tuple[Array, Array, Array]


@kernel
def _put(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _subtract_fault(p: Array, q: Array, s: Array, c: Array, work: Array, rate: Array) -> None:
    """rate −= Re(qᵀz · p conj(z)) for z = (1, c + i s), with p as pairs of doubles."""
    real, imag = q[0].real, q[0].imag
    for a in range(len(s)):
        real += q[a + 1].real * c[a] - q[a + 1].imag * s[a]
        imag += q[a + 1].real * s[a] + q[a + 1].imag * c[a]
    work[0], work[1] = real, -imag
    for a in range(len(s)):
        work[2 * a + 2], work[2 * a + 3] = real * c[a] + imag * s[a], real * s[a] - imag * c[a]
    for k in range(len(p)):
        total = 0.0
        for a in range(p.shape[1]):
            total += p[k, a] * work[a]
        rate[k] -= total


@kernel
def _govern(governing: Product, r: int, X: Array, out: Array) -> None:
    """The rates of the last states, from the speeds and from themselves."""
    coefficients, features, rates = governing
    first = X.shape[1] - len(coefficients)
    for member in range(len(X)):
        _put(X[member, r : 2 * r], features[member])
        _put(X[member, first:], features[member, r:])
    multiply(features[: len(X)], coefficients, rates[: len(X)])
    for member in range(len(X)):
        _put(rates[member], out[member, first:])


class QuadraticSwing(NamedTuple):
    """The quadratic form in about 2r³ multiply-adds.

    ω′ = force · (r² real features of ẑ ẑᴴ, ω, s, c, governors, u, 1), and `turning` maps the
    packed pairs of (c, ω) and (s, ω) to s′ − ω and −c′.
    """

    force: Array
    turning: Array
    steady: Array
    p: Array
    q: Array
    governing: Product
    one_way: OneWay
    features: Array
    pairs: Array
    forces: Array
    turns: Array
    work: Array


@kernel
def _quadratic_features(x: Array, u: Array, work: Array, features: Array, pairs: Array) -> None:
    r = work.shape[1] // 2 - 1
    omega, s, c = work[0], work[1], work[2]
    doubled(x[r : 2 * r], omega)
    doubled(x[2 * r : 3 * r], s)
    doubled(x[3 * r : 4 * r], c)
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
    _put(x[r:], features[r * r :])
    _put(u, features[r * r + len(x) - r :])


@derivative_of(QuadraticSwing)
def _quadratic_derivative(model: QuadraticSwing, X: Array, U: Array, out: Array) -> None:
    batch, r, m = len(X), len(model.force), U.shape[1] - len(model.p)
    for member in range(batch):
        pairs = model.pairs[2 * member : 2 * member + 2]
        _quadratic_features(X[member], U[member, :m], model.work, model.features[member], pairs)
    multiply(model.features[:batch], model.force, model.forces[:batch])
    multiply(model.pairs[: 2 * batch], model.turning, model.turns[: 2 * batch])
    if X.shape[1] > 4 * r:
        _govern(model.governing, r, X, out)
    for member in range(batch):
        x, rate = X[member, : 4 * r].reshape(4, r), out[member, : 4 * r].reshape(4, r)
        for a in range(r):
            rate[0, a], rate[1, a] = x[1, a] - model.steady[a], model.forces[member, a]
            rate[2, a] = x[1, a] + model.turns[2 * member, a]
            rate[3, a] = -model.turns[2 * member + 1, a]
        for k in range(len(model.p)):
            if U[member, m + k] != 0:
                _subtract_fault(model.p[k], model.q[k], x[2], x[3], model.work[0], rate[1])
        respond_one_way(model.one_way, X[member], U[member], out[member])


class SampledSwing(NamedTuple):
    """The sampled form in three products: x to (a, MVx), ρ to Mρ, and everything to the force."""

    first: Product
    second: Product
    force: Product
    governing: Product
    steady: Array
    p: Array
    q: Array
    one_way: OneWay
    limit: tuple[float, float]  # a sampled angle, and the rate of every state once that is passed
    work: Array


@kernel
def _bilinear(linear: Array, real: Array, imag: Array, by: Array, features: Array) -> None:
    """(Re ρ, Im ρ, h), where `by` has the real and imaginary parts of M times Re ρ and Im ρ."""
    n: Any = np.uint64(len(linear) // 3)
    for i in range(n):
        features[i] = real[i]
    for i in range(n):
        features[n + i] = imag[i]
    for i in range(n):
        coupled_real = by[0, i] - by[1, n + i] - linear[n + n + i]
        coupled_imag = by[1, i] + by[0, n + i] + linear[n + i]
        features[n + n + i] = real[i] * coupled_real + (imag[i] + linear[i]) * coupled_imag


@derivative_of(SampledSwing)
def _sampled_derivative(model: SampledSwing, X: Array, U: Array, out: Array) -> None:
    (first, angles, linear), (second, rho, coupled) = model.first, model.second
    force, features, forces = model.force
    batch, r, n, m = len(X), len(force), len(first) // 3, U.shape[1] - len(model.p)
    for member in range(batch):
        _put(X[member, :r], angles[member])
    multiply(angles[:batch], first, linear[:batch])
    for member in range(batch):
        rest_of_phasors(linear[member, :n], rho[2 * member], rho[2 * member + 1])
    multiply(rho[: 2 * batch], second, coupled[: 2 * batch])
    for member in range(batch):
        by = coupled[2 * member : 2 * member + 2]
        _bilinear(linear[member], rho[2 * member], rho[2 * member + 1], by, features[member])
        _put(X[member], features[member, 3 * n :])
        _put(U[member, :m], features[member, 3 * n + X.shape[1] :])
    multiply(features[:batch], force, forces[:batch])
    if X.shape[1] > 2 * r:
        _govern(model.governing, r, X, out)
    for member in range(batch):
        x, rate = X[member], out[member]
        for a in range(r):
            rate[a] = x[r + a] - model.steady[a]
        _put(forces[member], rate[r:])
        for k in range(len(model.p)):
            if U[member, m + k] != 0:
                s, c = model.work[0, : r + n], model.work[1, : r + n]
                _put(x[:r], s)
                _put(rho[2 * member + 1, :n], s[r:])
                _put(rho[2 * member, :n], c[r:])
                _subtract_fault(model.p[k], model.q[k], s, c, model.work[2], rate[r:])
        respond_one_way(model.one_way, x, U[member], rate)
        beyond = 0
        for i in range(n):
            beyond += abs(linear[member, i]) > model.limit[0]
        if beyond:
            rate[:] = model.limit[1]
