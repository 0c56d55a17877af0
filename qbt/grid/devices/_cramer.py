"""Transfer functions of small sparse systems, by Cramer's rule on polynomials in s.

The determinants are expanded term by term, as in Mason's rule for block diagrams. So a coefficient
that the structure makes zero is exactly zero, and time constants of any size keep their digits.
"""

import functools
from collections.abc import Sequence

import numpy as np

from qbt._checks import Array


def solved_by_cramer(system: Array, unknowns: Sequence[int]) -> Array:
    """Solve M(s) z = b(s) for some entries of z, in many systems of one structure.

    Parameters
    ----------
    system : ndarray of shape (n, n + 1, 2, systems)
        The matrix [M b], as its coefficients of 1 and of s.
    unknowns
        The indices of the entries that are wanted.

    Returns
    -------
    ndarray of shape (systems, 1 + unknowns, n + 1)
        The common denominator, and the numerator of each entry, in ascending powers of s.
    """
    n = len(system)
    is_entry = np.count_nonzero(system, axis=(2, 3)) > 0

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Array | None:
        """The determinant of these columns in the last rows, or None if it has no term."""
        if not columns:
            return np.ones((1, system.shape[3]))
        row = n - len(columns)
        if not is_entry[row:, columns].any(axis=0).all():
            return None
        total = None
        for k, column in enumerate(columns):
            rest = minor(columns[:k] + columns[k + 1 :]) if is_entry[row, column] else None
            if rest is None:
                continue
            if total is None:
                total = np.zeros((len(columns) + 1, system.shape[3]))
            constant, slope = (-1) ** k * system[row, column]
            total[:-1] += constant * rest
            total[1:] += slope * rest
        return total

    polynomials = np.zeros((system.shape[3], 1 + len(unknowns), n + 1))
    for k, replaced in enumerate([None, *unknowns]):
        determinant = minor(tuple(n if column == replaced else column for column in range(n)))
        if determinant is not None:
            polynomials[:, k] = determinant.T
    minor.cache_clear()  # It refers to itself, and would hold its arrays until a collection.
    return polynomials
