"""The choice of a few rows that tell most about a subspace."""

import numpy as np
import scipy.linalg

from qbt._checks import Array

#: The candidates for each row that is chosen. Rows of small norm are never among the pivots, and
#: leaving them out makes the cost independent of the number of rows.
_CANDIDATES = 20


def qdeim_rows(V: Array, count: int) -> Array:
    """Rows that together see most of span V, by Q-DEIM: the pivots of a QR factorization of Vᵀ."""
    candidates = longest_rows(V, _CANDIDATES * count)
    pivots = scipy.linalg.qr(V[candidates].T, mode="r", pivoting=True)[1]
    return candidates[pivots[:count]]


def longest_rows(V: Array, count: int) -> Array:
    """The rows of the largest norm, the longest first."""
    return np.argsort(-np.einsum("ij,ij->i", V, V), kind="stable")[:count]
