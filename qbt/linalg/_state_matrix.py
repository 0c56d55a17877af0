"""What reduction asks of a state matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qbt import _memory
from qbt._checks import Array
from qbt._memo import Memo

_SMALL_CORE = 500  # states up to which all eigenvalues take only a fraction of a second
_DENSE_COPIES = 8  # room for a dense matrix and for the work arrays of a solver that uses it

#: solve(B, transpose) gives (A − σI)⁻¹ B, or the same with Aᵀ, for real or complex B.
Solve = Callable[[Array, bool], Array]


class StateMatrix(LinearOperator, ABC):
    """The matrix A of ẋ = A x + …, as a SciPy operator that also offers shifted solves.

    A subclass writes the four abstract methods, and need not store A.

    Attributes
    ----------
    core : ndarray of int
        The states whose eigenvalues decide stability. The other states either do not act on
        these or stay zero. By default all states are in the core.
    memo : Memo
        What has been computed from A, such as its spectrum and its ADI shifts.
    factors_are_arrays : bool
        Whether factorizations are plain arrays, which any thread may make. SuperLU's own
        objects are freed only on the thread that made them.
    most_factorizations : int or None
        How many factorizations ADI may hold at once, if they are too large for its usual number.
    """

    factors_are_arrays = False
    most_factorizations: int | None = None

    def __init__(self, size: int) -> None:
        super().__init__(np.float64, (size, size))
        self.core = np.arange(size)
        self.memo = Memo()

    @abstractmethod
    def real_product(self, X: Array, transpose: bool) -> Array:
        """Return A X or Aᵀ X, for a real X."""

    @abstractmethod
    def factorize(self, sigma: complex) -> Solve:
        """Factorize A − σI, and return the function that solves with it."""

    @abstractmethod
    def sketch(self) -> Array:
        """Return complex points that roughly cover the eigenvalues."""

    @abstractmethod
    def factor_doubles(self) -> float:
        """Return the memory of one factorization, as a number of float64 values."""

    @property
    def is_small(self) -> bool:
        """Whether the core is small enough to compute all its eigenvalues."""
        return len(self.core) <= _SMALL_CORE

    def spectrum(self) -> Array:
        """Return the eigenvalues of a small core, or a sketch of those of a large one."""

        def compute() -> Array:
            if self.is_small:
                return np.linalg.eigvals(self.dense_core()) + 0j
            return self.sketch()

        return self.memo.get("spectrum", None, compute)

    def product(self, X: Array, transpose: bool = False) -> Array:
        """Return A X or Aᵀ X, for a real or complex X."""
        if np.iscomplexobj(X):
            return self.product(X.real, transpose) + 1j * self.product(X.imag, transpose)
        return self.real_product(np.asarray(X, dtype=float), transpose)

    def on_core(self, function: Callable[[Array], Array], X: Array) -> Array:
        """Apply a function of A to a vector or matrix X that has only the core's rows."""
        columns = X.reshape(len(X), -1)
        padded = np.zeros((self.shape[0], columns.shape[1]), X.dtype)
        padded[self.core] = columns
        return function(padded)[self.core].reshape(X.shape)

    def dense_core(self) -> Array:
        """Return the core's rows and columns of A as an array."""
        return self.on_core(self.product, np.eye(len(self.core)))

    def dense(self) -> Array:
        """Return A as an array, or raise `QbtError` if that would not fit in memory."""
        n = self.shape[0]
        _memory.require(_DENSE_COPIES * n**2, "a dense state matrix", "this system is too large")
        return self.real_product(np.eye(n), False)

    # SciPy's `LinearOperator` builds `@` and `.T` on these three.

    def _matmat(self, X: Array) -> Array:
        return self.product(X)

    def _rmatmat(self, X: Array) -> Array:
        return self.product(X, transpose=True)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))
