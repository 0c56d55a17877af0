"""Kernels of sparse and dense quadratic terms.

Symmetric pairs are packed cyclically: column k·r + a stands for the pair (a, (a + k) mod r), for
k up to r // 2. Unlike a triangle, this gives loops of one length, which vectorise well.
Indices are unsigned where that spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.linalg._dense_kernels import UNPACKED, aligned, multiply
from qbt.simulation._runge_kutta_kernels import derivative_of

_TILE = 136  # rows; a multiple of a cache line, but no power of two, whose strides would collide


@kernel
def doubled(x: Array, out: Array) -> None:
    """out = [x, x]"""
    r = np.uint64(len(x))
    for a in range(r):
        out[a] = x[a]
    for a in range(r):
        out[a + r] = x[a]


@kernel
def add_pairs(x: Array, y: Array, weight: float, out: Array) -> None:
    """Add weight · (x_a y_b + x_b y_a) for the packed pairs, from doubled x and y."""
    r = np.uint64(len(x) // 2)
    for k in range(np.uint64(len(x) // 4 + 1)):
        for a in range(r):
            out[k * r + a] += weight * (x[a] * y[a + k] + x[a + k] * y[a])


@kernel
def _pair_rows(x: Array, y: Array, a: int, b: int, sign: float, out: Array) -> None:
    """Σₜ x[t, a] y[t, b] + sign · x[t, b] y[t, a], along the last axis."""
    for i in range(len(out)):
        out[i] = x[0, a, i] * y[0, b, i] + sign * x[0, b, i] * y[0, a, i]
    for t in range(1, len(x)):
        for i in range(len(out)):
            out[i] += x[t, a, i] * y[t, b, i] + sign * x[t, b, i] * y[t, a, i]


@kernel
def weighted_pairs(
    W: Array, X: tuple[Array, ...], Y: tuple[Array, ...], sign: float, first: int, last: int
) -> Array:
    """For each a ≤ b, the sum of W[i] (X[t][i, a] Y[t][i, b] + sign · X[t][i, b] Y[t][i, a]).

    The pairs are made a tile at a time, which stays in cache until BLAS has read it.
    """
    r, q, height = X[0].shape[1], W.shape[1], min(_TILE, (last - first + 7) // 8 * 8)
    count, width = r * (r + 1) // 2, max(6, min(84, UNPACKED // (height * q)))
    total, part = np.zeros((count + width) * q), aligned(width, q)
    pairs, w = aligned(width, height), aligned(height, q)
    x = aligned(len(X) * r, height).reshape(len(X), r, height)
    y = aligned(len(X) * r, height).reshape(len(X), r, height)
    for start in range(first, last, height):
        rows = min(height, last - start)
        w[rows:] = 0.0
        for i in range(rows):
            for k in range(q):
                w[i, k] = W[start + i, k]
        for t in range(len(X)):
            left, right = X[t], Y[t]
            for i in range(rows):
                for a in range(r):
                    x[t, a, i], y[t, a, i] = left[start + i, a], right[start + i, a]
        a = b = 0
        for done in range(0, count, width):
            for j in range(min(width, count - done)):
                _pair_rows(x, y, a, b, sign, pairs[j])
                a, b = (a, b + 1) if b + 1 < r else (a + 1, a + 1)
            sums, terms = total[done * q :], np.dot(pairs, w, part).ravel()
            for j in range(len(terms)):
                sums[j] += terms[j]
    return total[: count * q].reshape(count, q)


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
                add_pairs(x, y, tensor.values[e] * (0.5 if j == k else 1.0), out[i])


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


class SparseQuadratic(NamedTuple):
    """x′ = T(y⊗y) for y = (x, u, 1), which covers every term of a quadratic system."""

    tensor: Entries
    y: Array


@derivative_of(SparseQuadratic)
def _sparse_derivative(model: SparseQuadratic, X: Array, U: Array, out: Array) -> None:
    tensor, y = model
    n = X.shape[1]
    for member in range(len(X)):
        for i in range(n):
            y[i] = X[member, i]
        for j in range(U.shape[1]):
            y[n + j] = U[member, j]
        for i in range(n):
            total = 0.0
            for e in range(tensor.starts[i], tensor.starts[i + 1]):
                total += tensor.values[e] * y[tensor.left[e]] * y[tensor.right[e]]
            out[member, i] = total


class DenseQuadratic(NamedTuple):
    """x′ = coefficients · (packed pairs of x, x, u, u₁x, u₂x, ..., 1)"""

    coefficients: Array
    bilinear: int  # inputs that have a bilinear term: none or all
    features: Array
    x: Array


@derivative_of(DenseQuadratic)
def _dense_derivative(model: DenseQuadratic, X: Array, U: Array, out: Array) -> None:
    r, m, x = X.shape[1], U.shape[1], model.x
    for member in range(len(X)):
        doubled(X[member], x)
        features = model.features[member]
        for k in range(r // 2 + 1):
            pairs, ahead = features[k * r :], x[k:]
            for a in range(r):
                pairs[a] = x[a] * ahead[a]
        rest = features[(r // 2 + 1) * r :]
        for a in range(r):
            rest[a] = x[a]
        for j in range(m):
            rest[r + j] = U[member, j]
        for j in range(model.bilinear):
            for a in range(r):
                rest[r + m + j * r + a] = U[member, j] * x[a]
    multiply(model.features[: len(X)], model.coefficients, out)
