"""Projection of quadratic terms onto r columns, at half the cost of all r² pairs."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.linalg._dense_kernels import aligned
from qbt.systems._tensor_kernels import weighted_pairs

_BLOCK = 80_000  # doubles of pairs held at a time: within a second-level cache
_PART = 1e8  # operations worth a task. The split ignores the thread count, so sums do too.


def _indices(r: int) -> tuple[Array, Array]:
    k, a = np.divmod(np.arange((r // 2 + 1) * r), r)
    return a, (a + k) % r


def pack(T: Array) -> Array:
    """Coefficients of the packed products x_a x_b that give T(x⊗x), for symmetric T (q, r, r)."""
    a, b = _indices(T.shape[1])
    twice = 2 * (b - a) % T.shape[1] != 0  # else both orders of the pair have a column
    return T[:, a, b] * (1 + twice)


def coefficients(*parts: Array) -> Array:
    """The parts side by side, padded with zeros so that each row starts on a cache line."""
    matrix = np.hstack(parts)
    padded = aligned(len(matrix), -(-matrix.shape[1] // 8) * 8)
    padded[:, : matrix.shape[1]] = matrix
    return padded


def features(batch: int, matrix: Array) -> Array:
    """Work space to multiply by `matrix`. What a kernel does not overwrite stays one."""
    space = aligned(batch, matrix.shape[1])
    space[:] = 1
    return space


def _summed(partial_sum: Callable[[int, int], Array], W: Array, r: int) -> Array:
    """The sum of `partial_sum(first, last)` over ranges of W's rows, on all threads."""
    tasks = min(len(W), 2 ** int(np.clip(np.log2(W.size * r**2 / _PART), 0, 4)))
    edges = [len(W) * task // tasks for task in range(tasks + 1)]
    first, *rest = parallel_map(lambda span: partial_sum(*span), itertools.pairwise(edges))
    for part in rest:
        first += part
    return first


def project_rows(W: Array, r: int, fill: Callable[[int, Array], None]) -> Array:
    """Σᵢ W[i] ⊗ Pᵢ as (q, r, r), where `fill(i, out)` writes the packed P from row i on."""
    a, b = _indices(r)
    height = max(32, _BLOCK // len(a))

    def partial_sum(first: int, last: int) -> Array:
        total, pairs = np.zeros((W.shape[1], len(a))), np.empty((height, len(a)))
        for start in range(first, last, height):
            weights = W[start : min(start + height, last)]
            fill(start, pairs[: len(weights)])
            total += weights.T @ pairs[: len(weights)]
        return total

    T = np.empty((W.shape[1], r, r))
    T[:, a, b] = T[:, b, a] = _summed(partial_sum, W, r)
    return T


def project_products(W: Array, X: list[Array], Y: list[Array], sign: float = 1.0) -> Array:
    """The symmetric part in (a, b), or antisymmetric if `sign` is −1, of Σ W_ik X_ia Y_ib.

    X and Y list the terms of the sum.
    """
    (weights,), left, right = (
        tuple(np.require(term, None, ["C", "W"]) for term in side) for side in ([W], X, Y)
    )
    r, (a, b) = X[0].shape[1], np.triu_indices(X[0].shape[1])
    half = _summed(functools.partial(weighted_pairs, weights, left, right, sign), W, r) / 2
    T = np.empty((r, r, W.shape[1]))
    T[b, a], T[a, b] = sign * half, half
    return np.ascontiguousarray(T.transpose(2, 0, 1))
