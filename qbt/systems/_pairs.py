"""Projection of quadratic terms onto r columns, at half the cost of all r² pairs."""

from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.systems._tensor_kernels import row_pairs

_BLOCK = 50_000  # doubles of pairs held at a time: within a second-level cache
_PART = 2e8  # operations of one task. Fixed, so that sums do not depend on the thread count.


def _indices(r: int) -> tuple[Array, Array]:
    k, a = np.divmod(np.arange((r // 2 + 1) * r), r)
    return a, (a + k) % r


def pack(T: Array) -> Array:
    """Coefficients of the packed products x_a x_b that give T(x⊗x), for symmetric T (q, r, r)."""
    a, b = _indices(T.shape[1])
    twice = 2 * (b - a) % T.shape[1] != 0  # else both orders of the pair have a column
    return T[:, a, b] * (1 + twice)


def project_rows(W: Array, r: int, fill: Callable[[int, Array], None], sign: float = 1.0) -> Array:
    """Σᵢ W[i] ⊗ Pᵢ as (q, r, r), where `fill(i, out)` writes the packed P from row i on."""
    a, b = _indices(r)
    height = max(32, _BLOCK // len(a))
    part = height * int(max(4, _PART / (2 * height * len(a) * W.shape[1]), len(W) / height / 64))

    def partial_sum(first: int) -> Array:
        total, pairs = np.zeros((W.shape[1], len(a))), np.empty((height, len(a)))
        for start in range(first, min(first + part, len(W)), height):
            weights = W[start : start + height]
            fill(start, pairs[: len(weights)])
            total += weights.T @ pairs[: len(weights)]
        return total

    packed = np.sum(parallel_map(partial_sum, range(0, len(W), part)), axis=0)
    T = np.empty((W.shape[1], r, r))
    T[:, b, a], T[:, a, b] = sign * packed, packed
    return T


def project_products(W: Array, X: list[Array], Y: list[Array], sign: float = 1.0) -> Array:
    """The symmetric part in (a, b), or antisymmetric if `sign` is −1, of Σ W_ik X_ia Y_ib.

    X and Y list the terms of the sum.
    """

    def fill(start: int, out: Array) -> None:
        rows = slice(start, start + len(out))
        left, right = (np.stack([term[rows] for term in terms], axis=1) for terms in (X, Y))
        row_pairs(np.ascontiguousarray(left), np.ascontiguousarray(right), sign, out)

    return project_rows(W, X[0].shape[1], fill, sign)
