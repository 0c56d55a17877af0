"""The right-hand sides K and L of the higher Gramian terms."""

from collections.abc import Callable, Iterator

import numpy as np

from qbt._checks import Array
from qbt.linalg._compression import Blocks

Product = Callable[[Array, Array], Array]

_BAND = 8


def column_weights(Z: Array, blocks: Blocks) -> Array:
    """Each column's largest share of any block of rows, made non-increasing."""
    squares = np.array([np.einsum("ij,ij->j", Z[rows], Z[rows]) for rows in blocks])
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-290)
    return np.maximum.accumulate(shares.sum(axis=0)[::-1])[::-1]


def products(
    product: Product, X: Array, Y: Array, blocks: Blocks, tol: float, budget: int | None
) -> Iterator[Array]:
    """Blocks of columns whose Gram matrix is nearly that of product(X, Y)."""
    if not (X.size and Y.size):
        return
    weights = np.outer(column_weights(X, blocks), column_weights(Y, blocks))
    cut = tol * weights[0, 0]
    if budget is not None and np.count_nonzero(weights > cut) > budget:
        cut = np.partition(weights.ravel(), -budget)[-budget]
    partners = (weights >= cut).sum(axis=1)
    first = 0
    while first < len(partners) and partners[first]:
        last = min(first + _BAND, int((partners > 0.7 * partners[first]).sum()))
        yield product(X[:, first:last], Y[:, : partners[first]])
        first = last
