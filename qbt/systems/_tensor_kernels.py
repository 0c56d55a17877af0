"""Kernels of sparse and dense quadratic terms.

Symmetric pairs are packed cyclically: column k·r + a stands for the pair (a, (a + k) mod r), for
k up to r // 2. Unlike a triangle, this gives loops of one length, which vectorise well.
Indices are unsigned where that spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.simulation._runge_kutta_kernels import derivative_of


@kernel
def doubled(x: Array, out: Array) -> None:
    """out = [x, x]"""
    r = np.uint64(len(x))
    for a in range(r):
        out[a] = x[a]
    for a in range(r):
        out[a + r] = x[a]


@kernel
def add_pairs(x: Array, y: Array, weight: float, sign: float, out: Array) -> None:
    """Add weight · (x_a y_b + sign · x_b y_a) for the packed pairs, from doubled x and y."""
    r = np.uint64(len(x) // 2)
    for k in range(np.uint64(len(x) // 4 + 1)):
        for a in range(r):
            out[k * r + a] += weight * (x[a] * y[a + k] + sign * x[a + k] * y[a])


@kernel
def row_pairs(X: Array, Y: Array, sign: float, out: Array) -> None:
    """out[i] = the packed pairs of X[i, t] and Y[i, t], summed over t."""
    x, y = np.empty(2 * X.shape[2]), np.empty(2 * X.shape[2])
    for i in range(len(out)):
        out[i] = 0.0
        for t in range(X.shape[1]):
            doubled(X[i, t], x)
            doubled(Y[i, t], y)
            add_pairs(x, y, 0.5, sign, out[i])


class Entries(NamedTuple):
    """A sparse tensor by rows: row i holds the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Array
    left: Array
    right: Array
    values: Array


@kernel
def sparse_pairs(tensor: Entries, V: Array, first: int, out: Array) -> None:
    """The packed pairs of H(V⊗V) from row `first` on, for a symmetric H."""
    x, y = np.empty(2 * V.shape[1]), np.empty(2 * V.shape[1])
    for i in range(len(out)):
        out[i] = 0.0
        for e in range(tensor.starts[first + i], tensor.starts[first + i + 1]):
            j, k = tensor.left[e], tensor.right[e]
            if j <= k:
                doubled(V[j], x)
                doubled(V[k], y)
                add_pairs(x, y, tensor.values[e] * (0.5 if j == k else 1.0), 1.0, out[i])


@kernel
def sparse_product(tensor: Entries, X: Array, Y: Array, first: int, last: int, out: Array) -> None:
    """Rows `first` to `last` of H(X⊗Y)."""
    for i in range(first, last):
        out[i] = 0.0
        for e in range(tensor.starts[i], tensor.starts[i + 1]):
            y = Y[tensor.right[e]]
            for a in range(X.shape[1]):
                weight = tensor.values[e] * X[tensor.left[e], a]
                for b in range(len(y)):
                    out[i, a, b] += weight * y[b]


@kernel
def multiply(features: Array, coefficients: Array, out: Array) -> None:
    """out = features · coefficientsᵀ, by BLAS for a batch, and four rows at a time for one run."""
    if len(features) > 2:
        np.dot(features, coefficients.T, out)
        return
    last = len(coefficients) - 1
    for k0 in range(0, last + 1, 4):
        k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
        c0, c1, c2, c3 = coefficients[k0], coefficients[k1], coefficients[k2], coefficients[k3]
        for lane in range(len(features)):
            s0 = s1 = s2 = s3 = 0.0
            for j in range(features.shape[1]):
                f = features[lane, j]
                s0 += c0[j] * f
                s1 += c1[j] * f
                s2 += c2[j] * f
                s3 += c3[j] * f
            out[lane, k0], out[lane, k1], out[lane, k2], out[lane, k3] = s0, s1, s2, s3


class SparseQuadratic(NamedTuple):
    """x′ = T(y⊗y) for y = (x, u, 1), which covers every term of a quadratic system."""

    tensor: Entries
    y: Array


@derivative_of(SparseQuadratic)
def _sparse_derivative(model: SparseQuadratic, X: Array, U: Array, out: Array) -> None:
    tensor, y = model
    n = X.shape[1]
    for lane in range(len(X)):
        for i in range(n):
            y[i] = X[lane, i]
        for j in range(U.shape[1]):
            y[n + j] = U[lane, j]
        for i in range(n):
            total = 0.0
            for e in range(tensor.starts[i], tensor.starts[i + 1]):
                total += tensor.values[e] * y[tensor.left[e]] * y[tensor.right[e]]
            out[lane, i] = total


class DenseQuadratic(NamedTuple):
    """x′ = coefficients · (packed pairs of x, x, u, u₁x, u₂x, ..., 1)"""

    coefficients: Array
    bilinear: int  # inputs that have a bilinear term: none or all
    features: Array
    x: Array


@derivative_of(DenseQuadratic)
def _dense_derivative(model: DenseQuadratic, X: Array, U: Array, out: Array) -> None:
    r, m, x = X.shape[1], U.shape[1], model.x
    for lane in range(len(X)):
        doubled(X[lane], x)
        features = model.features[lane]
        for k in range(r // 2 + 1):
            pairs, ahead = features[k * r :], x[k:]
            for a in range(r):
                pairs[a] = x[a] * ahead[a]
        rest = features[(r // 2 + 1) * r :]
        for a in range(r):
            rest[a] = x[a]
        for j in range(m):
            rest[r + j] = U[lane, j]
        for j in range(model.bilinear):
            for a in range(r):
                rest[r + m + j * r + a] = U[lane, j] * x[a]
    multiply(model.features[: len(X)], model.coefficients, out)
