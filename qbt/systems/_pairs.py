"""Projection of quadratic terms onto r columns, at half the cost of all r² pairs.

A symmetric term needs only one of the products x_a x_b and x_b x_a. `_tensor_kernels.py` describes
the order in which these pairs are packed.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.simulation._exponential import lined_up
from qbt.systems._tensor_kernels import CACHE_LINE, weighted_pairs

#: The pairs are made in blocks of this many doubles, which fit in a second-level cache.
_BLOCK_DOUBLES = 80_000
#: A block has at least this many rows, or adding its product to the sum would be most of the work.
_FEWEST_BLOCK_ROWS = 32
#: A task has at least this many operations, so that handing it to a thread costs next to nothing.
_OPERATIONS_PER_TASK = 1e8
#: Each task holds a partial sum as large as the result, so their number is limited.
_MOST_TASKS = 16
#: So few rows of features stay in the first-level cache, and gain nothing from being aligned.
_FEW_ROWS = 2


def _packed_indices(r: int) -> tuple[Array, Array]:
    """Return the indices a and b of each packed pair of r columns."""
    distance, a = np.divmod(np.arange((r // 2 + 1) * r), r)
    return a, (a + distance) % r


def pack(T: Array) -> Array:
    """Return the coefficients of the packed pairs that give T(x⊗x), for a symmetric T (q, r, r)."""
    r = T.shape[1]
    a, b = _packed_indices(r)
    # A column stands for both (a, b) and (b, a), except for a square and for a distance of r/2,
    # where each order has a column of its own.
    stands_for_both = 2 * (b - a) % r != 0
    return T[:, a, b] * np.where(stands_for_both, 2, 1)


def coefficients(*parts: Array, precision: type = np.float64) -> Array:
    """Put matrices side by side, padded with zeros so that each row starts on a cache line."""
    matrix = np.hstack(parts)
    rows, width = matrix.shape
    lines_per_row = (width + CACHE_LINE - 1) // CACHE_LINE
    padded = lined_up((rows, lines_per_row * CACHE_LINE), precision)
    padded[:, :width] = matrix
    return padded


def features(batch: int, matrix: Array) -> Array:
    """Allocate the rows that a right-hand side fills in and then multiplies by `matrix`.

    They start as ones, so the column that a kernel does not overwrite gives the constant term.
    """
    if batch <= _FEW_ROWS:
        return np.ones((batch, matrix.shape[1]), matrix.dtype)
    space = lined_up((batch, matrix.shape[1]), matrix.dtype.type)
    space[:] = 1
    return space


def product(matrix: Array, rows: int) -> tuple[Array, Array, Array]:
    """Return a matrix with work space for `rows` of features, and for their products with it."""
    return matrix, features(rows, matrix), np.empty((rows, len(matrix)), matrix.dtype)


def project_rows(W: Array, r: int, fill: Callable[[int, Array], None]) -> Array:
    """Return Σᵢ W[i] ⊗ Pᵢ as (q, r, r), for W (n, q) and symmetric Pᵢ (r, r).

    `fill(i, out)` writes the packed Pᵢ, Pᵢ₊₁, … into the rows of `out`.
    """
    q = W.shape[1]
    a, b = _packed_indices(r)
    block_rows = max(_FEWEST_BLOCK_ROWS, _BLOCK_DOUBLES // len(a))

    def partial_sum(first: int, last: int) -> Array:
        total = np.zeros((q, len(a)))
        block = np.empty((block_rows, len(a)))
        for start in range(first, last, block_rows):
            weights = W[start : min(start + block_rows, last)]
            pairs = block[: len(weights)]
            fill(start, pairs)
            total += weights.T @ pairs
        return total

    packed = _sum_over_rows(partial_sum, W, r)
    T = np.empty((q, r, r))
    T[:, a, b] = packed
    T[:, b, a] = packed
    return T


def project_products(W: Array, X: list[Array], Y: list[Array], sign: float = 1.0) -> Array:
    """Return T[k, a, b] = Σₜ Σᵢ W[i, k] X[t][i, a] Y[t][i, b], symmetrised in a and b.

    If `sign` is −1, it is the antisymmetric part instead. W has the shape (n, q), each term of
    X and Y has (n, r), and the result has (q, r, r).
    """
    q, r = W.shape[1], X[0].shape[1]
    left = tuple(_plain(term) for term in X)
    right = tuple(_plain(term) for term in Y)
    partial_sum = functools.partial(weighted_pairs, _plain(W), left, right, sign)
    upper = _sum_over_rows(partial_sum, W, r) / 2
    a, b = np.triu_indices(r)
    T = np.empty((r, r, q))
    T[b, a] = sign * upper
    T[a, b] = upper
    return np.ascontiguousarray(T.transpose(2, 0, 1))


def _plain(array: Array) -> Array:
    """Return the array C-ordered and writable, so that Numba sees one type for all of them."""
    return np.require(array, requirements=["C", "W"])


def _sum_over_rows(partial_sum: Callable[[int, int], Array], W: Array, r: int) -> Array:
    """Add up `partial_sum(first, last)` over ranges of W's rows, on all threads.

    The number of ranges is a power of two that goes by the work. It ignores the number of threads,
    so that the rounding of the sum does too.
    """
    worthwhile_tasks = np.clip(W.size * r**2 / _OPERATIONS_PER_TASK, 1, _MOST_TASKS)
    tasks = min(len(W), 2 ** int(np.log2(worthwhile_tasks)))
    edges = [len(W) * task // tasks for task in range(tasks + 1)]
    total, *others = parallel_map(lambda rows: partial_sum(*rows), itertools.pairwise(edges))
    for part in others:
        total += part
    return total
