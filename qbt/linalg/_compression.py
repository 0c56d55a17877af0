"""The paper's column compression T_τ, at once or as columns arrive."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import ConvergenceError

TAU = 1.1102e-16
Blocks = Sequence[slice]
WHOLE = (slice(None),)


def _leading(gram: Array, tau: float, rank: int | None) -> tuple[Array, Array]:
    """The eigenvalues above τ times the largest, descending, and their vectors."""
    if len(gram) > 150:  # most of a large Gram matrix is rounding error: cut that off cheaply
        cut = tau * gram.diagonal().max()
        factor, pivots, found, _ = scipy.linalg.lapack.dpstrf(gram, tol=cut, lower=True)
        if 0 < found < 0.7 * len(gram):
            basis = np.linalg.qr(np.tril(factor[:, :found])[np.argsort(pivots)])[0]
            values, vectors = _eigenpairs(basis.T @ gram @ basis, tau, rank)
            return values, basis @ vectors
    return _eigenpairs(gram, tau, rank)


def _eigenpairs(gram: Array, tau: float, rank: int | None) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    keep = np.flatnonzero(values > tau * values[-1])[::-1][:rank]
    return values[keep], vectors[:, keep]


def compress(Z: Array, tau: float, rank: int | None = None, blocks: Blocks = WHOLE) -> Array:
    """A factor with nearly the same Z Zᵀ: the directions with σ² > τ σ₁², at most `rank`.

    Each of the `blocks` of rows is first scaled to unit norm, so that small
    groups keep their digits. Works on the smaller Gram matrix; τ bounds σ², so that costs nothing.
    """
    n, k = Z.shape
    if k == 0:
        return Z
    with np.errstate(over="ignore", invalid="ignore"):
        if k <= n:
            grams = np.array([Z[rows].T @ Z[rows] for rows in blocks])
            sizes = np.trace(grams, axis1=1, axis2=2)
        else:
            gram = Z @ Z.T
            sizes = np.array([gram.diagonal()[rows].sum() for rows in blocks])
    if not np.isfinite(sizes).all():
        raise ConvergenceError("a Gramian term overflows; use fewer terms or a larger alpha")
    sizes[sizes < 1e-290] = 1.0
    if k <= n:
        return (_leading(np.tensordot(1 / sizes, grams, 1), tau, rank)[1].T @ Z.T).T
    scale = np.repeat(np.sqrt(sizes), [len(Z[rows]) for rows in blocks])[:, None]
    values, vectors = _leading(gram / scale / scale.T, tau, rank)
    return np.asfortranarray(scale * vectors * np.sqrt(values))


def square_root(P: Array) -> Array:
    """A factor of a nearly semidefinite P, scaled first so that small rows keep their digits."""
    scale = np.sqrt(np.maximum(abs(P.diagonal()), 1e-12 * abs(P).max()))[:, None]
    values, vectors = _eigenpairs((P + P.T) / 2 / scale / scale.T, TAU, None)
    return scale * vectors * np.sqrt(values)


class ColumnSum:
    """Collects blocks of columns in bounded memory, compressing whenever its buffer is full."""

    def __init__(self, size: int, tau: float, rank: int | None, blocks: Blocks) -> None:
        self._settings = tau, rank, blocks
        self._buffer = np.empty((size, self.width(size, rank)), order="F")
        self._used = 0

    @staticmethod
    def width(size: int, rank: int | None) -> int:
        """Columns held at most. Untouched ones cost no memory."""
        if rank is not None:  # a Gram matrix costs the square of its width
            return 3 * min(rank, size) + 32
        return max(2 * size + 64, min(2**25 // size, 16 * size))

    def add(self, Z: Array) -> None:
        while Z.shape[1]:
            if self._used == self._buffer.shape[1]:
                kept = self.factor()
                self._buffer[:, : kept.shape[1]], self._used = kept, kept.shape[1]
            count = min(Z.shape[1], self._buffer.shape[1] - self._used)
            self._buffer[:, self._used : self._used + count] = Z[:, :count]
            self._used, Z = self._used + count, Z[:, count:]

    def factor(self, rank: int | None = None) -> Array:
        tau, most, blocks = self._settings
        return compress(self._buffer[:, : self._used], tau, rank or most, blocks)
