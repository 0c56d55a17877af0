"""The paper's column compression T_τ, at once or as columns arrive."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import ConvergenceError

#: The default τ is the unit roundoff 2⁻⁵³, below which a Gram matrix holds only rounding error.
TAU = 1.1102e-16

#: Consecutive groups of rows that together cover a factor, such as its angles and its speeds.
Blocks = Sequence[slice]
WHOLE = (slice(None),)

# Most of a large Gram matrix is rounding error, which a pivoted Cholesky factorization cuts off
# cheaply. That extra step pays only if the matrix is large and the cut removes a good part of it.
_LARGE_GRAM = 150  # rows
_WORTHWHILE_RANK = 0.7  # as a share of the rows

_EMPTY_BLOCK = 1e-290  # a squared norm whose reciprocal is close to overflow
_SMALLEST_DIAGONAL = 1e-12  # of the largest entry; scaling up a smaller one would magnify noise

_BUFFER_DOUBLES = 2**25  # 256 MiB, which a buffer may fill in order to compress less often


def compress(Z: Array, tau: float, rank: int | None = None, blocks: Blocks = WHOLE) -> Array:
    """Return a factor Y with few columns and Y Yᵀ ≈ Z Zᵀ.

    Y keeps the singular directions of Z with σ² > τ σ₁². They come from the smaller of the Gram
    matrices Zᵀ Z and Z Zᵀ. That loses no accuracy against an SVD, because τ bounds σ² and not σ.

    Parameters
    ----------
    Z : (n, k) ndarray
        The factor to compress.
    tau : float
        The threshold τ.
    rank : int, optional
        The most columns to keep.
    blocks : sequence of slice, optional
        Groups of rows. Each is scaled to unit norm while the directions are chosen, so that a
        group of small entries keeps its digits.

    Returns
    -------
    (n, r) ndarray
        The factor Y in Fortran order, with its most important column first.

    Raises
    ------
    ConvergenceError
        If the Gram matrix overflows.
    """
    n, k = Z.shape
    if k == 0:
        return Z
    if k <= n:
        return _compress_tall(Z, tau, rank, blocks)
    return _compress_wide(Z, tau, rank, blocks)


def _compress_tall(Z: Array, tau: float, rank: int | None, blocks: Blocks) -> Array:
    """Multiply Z by the leading eigenvectors of the scaled Zᵀ Z."""
    with np.errstate(over="ignore", invalid="ignore"):
        grams = np.array([Z[rows].T @ Z[rows] for rows in blocks])
        squared_norms = np.trace(grams, axis1=1, axis2=2)
    gram = np.tensordot(1 / _as_divisors(squared_norms), grams, 1)
    _, vectors = _leading_eigenpairs(gram, tau, rank)
    return (vectors.T @ Z.T).T  # Z @ vectors, in Fortran order


def _compress_wide(Z: Array, tau: float, rank: int | None, blocks: Blocks) -> Array:
    """Build a new factor from the leading eigenpairs of the scaled Z Zᵀ."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = Z @ Z.T
        squared_norms = np.array([gram.diagonal()[rows].sum() for rows in blocks])
    heights = [len(Z[rows]) for rows in blocks]
    scale = np.repeat(np.sqrt(_as_divisors(squared_norms)), heights)[:, None]
    values, vectors = _leading_eigenpairs(gram / scale / scale.T, tau, rank)
    return np.asfortranarray(scale * vectors * np.sqrt(values))


def _as_divisors(squared_norms: Array) -> Array:
    """Refuse blocks that overflow, and leave empty ones unscaled."""
    if not np.isfinite(squared_norms).all():
        raise ConvergenceError(
            "a Gramian term overflows", advice="use fewer terms or a larger alpha"
        )
    return np.where(squared_norms < _EMPTY_BLOCK, 1.0, squared_norms)


def _leading_eigenpairs(gram: Array, tau: float, rank: int | None) -> tuple[Array, Array]:
    """Return what `_eigenpairs` does, but project a large matrix onto its numerical range first."""
    if len(gram) > _LARGE_GRAM:
        cutoff = tau * gram.diagonal().max()
        factor, pivots, found_rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=cutoff, lower=True)
        if 0 < found_rank < _WORTHWHILE_RANK * len(gram):
            unpivoted = np.tril(factor[:, :found_rank])[np.argsort(pivots)]
            basis, _ = np.linalg.qr(unpivoted)
            values, vectors = _eigenpairs(basis.T @ gram @ basis, tau, rank)
            return values, basis @ vectors
    return _eigenpairs(gram, tau, rank)


def _eigenpairs(gram: Array, tau: float, rank: int | None) -> tuple[Array, Array]:
    """Return up to `rank` eigenvalues above τ times the largest, descending, and their vectors."""
    values, vectors = np.linalg.eigh(gram)
    ascending = np.flatnonzero(values > tau * values[-1])
    kept = ascending[::-1][:rank]
    return values[kept], vectors[:, kept]


def square_root(P: Array) -> Array:
    """Return Z with Z Zᵀ ≈ P, for a P that is symmetric and semidefinite up to rounding.

    P is first scaled to a unit diagonal, so that small rows keep their digits.
    """
    diagonal = np.maximum(abs(P.diagonal()), _SMALLEST_DIAGONAL * abs(P).max())
    scale = np.sqrt(diagonal)[:, None]
    symmetric = (P + P.T) / 2
    values, vectors = _eigenpairs(symmetric / scale / scale.T, TAU, None)
    return scale * vectors * np.sqrt(values)


class ColumnSum:
    """A factor of Σ Zᵢ Zᵢᵀ in bounded memory: its buffer is compressed whenever it is full.

    Each Zᵢ has `size` rows. The other arguments are those of `compress`.
    """

    def __init__(self, size: int, tau: float, rank: int | None, blocks: Blocks) -> None:
        self._tau = tau
        self._rank = rank
        self._blocks = blocks
        self._buffer = np.empty((size, self.width(size, rank)), order="F")
        self._used = 0

    @staticmethod
    def width(size: int, rank: int | None) -> int:
        """Return the number of columns in the buffer. Those never written to cost no memory.

        A compression leaves up to min(rank, size) columns. The buffer holds a multiple of that
        and a few dozen more, so that each compression makes room for many new columns.
        """
        if rank is not None:
            return 3 * min(rank, size) + 32  # no wider, as Zᵀ Z costs the square of the width
        # Z Zᵀ costs the same for each column, so a wider buffer only saves eigendecompositions.
        narrowest = 2 * size + 64
        widest = 16 * size
        return max(narrowest, min(_BUFFER_DOUBLES // size, widest))

    def add(self, Z: Array) -> None:
        """Add Z Zᵀ to the sum."""
        capacity = self._buffer.shape[1]
        while Z.shape[1]:
            if self._used == capacity:
                self._make_room()
            count = min(Z.shape[1], capacity - self._used)
            self._buffer[:, self._used : self._used + count] = Z[:, :count]
            self._used += count
            Z = Z[:, count:]

    def factor(self, rank: int | None = None) -> Array:
        """Return the compressed factor of the sum so far. A `rank` replaces the sum's own."""
        return compress(self._buffer[:, : self._used], self._tau, rank or self._rank, self._blocks)

    def _make_room(self) -> None:
        kept = self.factor()
        self._used = kept.shape[1]
        self._buffer[:, : self._used] = kept
