"""Kernels of sparse and dense quadratic terms.

Symmetric pairs are packed cyclically: column k·r + a stands for the pair (a, (a + k) mod r), for
k up to r // 2. Unlike a triangle, this gives loops of one length, which vectorise well.
Indices are unsigned where that spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.linalg._dense_kernels import UNPACKED, aligned, multiply
from qbt.simulation._runge_kutta_kernels import derivative_of

CACHE_LINE = 8  # doubles

#: The rows of a tile: a multiple of a cache line, but no power of two, whose strides would collide.
_TILE_ROWS = 136
#: A tile has as many pairs as BLAS multiplies without packing, within these limits. The lower one
#: gives each call of BLAS some work. The upper one keeps a tile to about 90 kB, to stay in cache.
_FEWEST_TILE_PAIRS = 6
_MOST_TILE_PAIRS = 84


@part
def doubled(x: Array, out: Array) -> None:
    """Write x twice in a row, so that the index (a + k) mod r becomes plain a + k."""
    r = np.uint64(len(x))
    for a in range(r):
        out[a] = x[a]
    for a in range(r):
        out[a + r] = x[a]


@part
def add_pairs(x: Array, y: Array, weight: float, out: Array) -> None:
    """Add weight · (x_a y_b + x_b y_a) for the packed pairs, from doubled x and y."""
    r = np.uint64(len(x) // 2)
    for k in range(np.uint64(len(x) // 4 + 1)):
        for a in range(r):
            out[k * r + a] += weight * (x[a] * y[a + k] + x[a + k] * y[a])


@part
def _pair_rows(x: Array, y: Array, a: int, b: int, sign: float, out: Array) -> None:
    """Write Σₜ x[t, a] y[t, b] + sign · x[t, b] y[t, a] for each row of a tile (the last axis)."""
    for i in range(len(out)):
        out[i] = x[0, a, i] * y[0, b, i] + sign * x[0, b, i] * y[0, a, i]
    for t in range(1, len(x)):
        for i in range(len(out)):
            out[i] += x[t, a, i] * y[t, b, i] + sign * x[t, b, i] * y[t, a, i]


@kernel
def weighted_pairs(
    W: Array, X: tuple[Array, ...], Y: tuple[Array, ...], sign: float, first: int, last: int
) -> Array:
    """Return Σᵢ Σₜ W[i] (X[t][i, a] Y[t][i, b] + sign · X[t][i, b] Y[t][i, a]) for each a ≤ b.

    The sum is over the rows i from `first` to `last`. The result has a row for each pair, in the
    order of `np.triu_indices` and not packed cyclically, and a column for each of W's.
    The pairs are made a tile at a time, which stays in cache until BLAS has read it.
    """
    r = X[0].shape[1]
    q = W.shape[1]
    pair_count = r * (r + 1) // 2
    padded_rows = (last - first + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    tile_rows = min(_TILE_ROWS, padded_rows)
    tile_pairs = max(_FEWEST_TILE_PAIRS, min(_MOST_TILE_PAIRS, UNPACKED // (tile_rows * q)))
    total = np.zeros((pair_count + tile_pairs) * q)  # The last tile may run past the last pair.
    product = aligned(tile_pairs, q)
    tile = aligned(tile_pairs, tile_rows)
    w = aligned(tile_rows, q)
    x = aligned(len(X) * r, tile_rows).reshape(len(X), r, tile_rows)
    y = aligned(len(X) * r, tile_rows).reshape(len(X), r, tile_rows)
    for start in range(first, last, tile_rows):
        # Copy the tile's rows, with those of X and Y transposed. Spare rows get the weight zero.
        rows = min(tile_rows, last - start)
        w[rows:] = 0.0
        for i in range(rows):
            for k in range(q):
                w[i, k] = W[start + i, k]
        for t in range(len(X)):
            left, right = X[t], Y[t]
            for i in range(rows):
                for a in range(r):
                    x[t, a, i], y[t, a, i] = left[start + i, a], right[start + i, a]
        # Walk through the upper triangle, and add each tile's weighted sums to the total.
        a = b = 0
        for done in range(0, pair_count, tile_pairs):
            for j in range(min(tile_pairs, pair_count - done)):
                _pair_rows(x, y, a, b, sign, tile[j])
                b += 1
                if b == r:
                    a += 1
                    b = a
            sums = total[done * q :]
            terms = np.dot(tile, w, product).ravel()
            for j in range(len(terms)):
                sums[j] += terms[j]
    return total[: pair_count * q].reshape(pair_count, q)


class Entries(NamedTuple):
    """A sparse tensor by rows: row i holds the entries from `starts[i]` to `starts[i + 1]`.

    Entry e of row i adds values[e] · x[left[e]] · y[right[e]] to row i of H(x⊗y).
    """

    starts: Array
    left: Array
    right: Array
    values: Array


@kernel
def sparse_pairs(tensor: Entries, V: Array, first: int, out: Array) -> None:
    """Write the packed pairs of H(V⊗V) from row `first` on, for a symmetric H."""
    x = np.empty(2 * V.shape[1])
    y = np.empty(2 * V.shape[1])
    for i in range(len(out)):
        out[i] = 0.0
        for e in range(tensor.starts[first + i], tensor.starts[first + i + 1]):
            j, k = tensor.left[e], tensor.right[e]
            # `add_pairs` covers the mirror entry (k, j) too, and so would count a square twice.
            if j <= k:
                doubled(V[j], x)
                doubled(V[k], y)
                add_pairs(x, y, tensor.values[e] * (0.5 if j == k else 1.0), out[i])


@kernel
def sparse_product(tensor: Entries, X: Array, Y: Array, first: int, last: int, out: Array) -> None:
    """Write the rows from `first` to `last` of H(X⊗Y) into `out`, of shape (n, a, b)."""
    for i in range(first, last):
        out[i] = 0.0
        for e in range(tensor.starts[i], tensor.starts[i + 1]):
            y = Y[tensor.right[e]]
            for a in range(X.shape[1]):
                weight = tensor.values[e] * X[tensor.left[e], a]
                for b in range(len(y)):
                    out[i, a, b] += weight * y[b]


class SparseQuadratic(NamedTuple):
    """A full model as x′ = T(y⊗y) for y = (x, u, 1), which covers every one of its terms."""

    tensor: Entries
    y: Array  # work space, whose last element stays one


@derivative_of(SparseQuadratic)
def _sparse_derivative(model: SparseQuadratic, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each member of a batch."""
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
    """A reduced model as x′ = coefficients · features.

    The features are the packed pairs of x, and then x, u, u₁x, u₂x, … and 1.
    """

    coefficients: Array
    distances: int  # the number of distances k among the pairs: r // 2 + 1, or zero without an H
    bilinear: int  # the number of inputs that have a bilinear term: none or all
    features: Array  # work space, with a row for each member of a batch
    x: Array  # work space for one state, doubled
    products: Array  # work space for x′, in the precision of the coefficients


@derivative_of(DenseQuadratic)
def _dense_derivative(model: DenseQuadratic, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each member of a batch, by one product of its features with a matrix."""
    r = X.shape[1]
    m = U.shape[1]
    x = model.x
    for member in range(len(X)):
        doubled(X[member], x)
        features = model.features[member]
        for k in range(model.distances):
            pairs = features[k * r :]
            shifted = x[k:]
            for a in range(r):
                pairs[a] = x[a] * shifted[a]
        # The pairs are followed by x, u and the bilinear products.
        rest = features[model.distances * r :]
        for a in range(r):
            rest[a] = x[a]
        for j in range(m):
            rest[r + j] = U[member, j]
        for j in range(model.bilinear):
            for a in range(r):
                rest[r + m + j * r + a] = U[member, j] * x[a]
    multiply(model.features[: len(X)], model.coefficients, model.products[: len(X)])
    for member in range(len(X)):
        for a in range(r):
            out[member, a] = model.products[member, a]
