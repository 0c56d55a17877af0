"""The kernel of a quadratic term that is a sum of products of linear forms."""

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel


@kernel
def symmetric_pairs(left_X: Array, right_Y: Array, right_X: Array, left_Y: Array) -> Array:
    """((L x) ∘ (R y) + (R x) ∘ (L y)) / 2 for each pair of columns, in `np.kron`'s order."""
    terms, columns = left_X.shape
    width = left_Y.shape[1]
    out = np.empty((terms, columns * width))
    for k in range(terms):
        for a in range(columns):
            left, right = left_X[k, a] / 2, right_X[k, a] / 2
            for b in range(width):
                out[k, a * width + b] = left * right_Y[k, b] + right * left_Y[k, b]
    return out
