"""What reduction asks of a state matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qbt import _memory
from qbt._checks import Array
from qbt._memo import Memo

_DENSE_EIGENVALUES = 500

#: solve(B, transpose) gives (A − σI)⁻¹ B, or the same with Aᵀ, for real or complex B.
Solve = Callable[[Array, bool], Array]


class StateMatrix(LinearOperator, ABC):
    """A, as a SciPy operator that also offers shifted solves."""

    factors_are_arrays = False  # SuperLU's own are freed only on the thread that made them

    def __init__(self, size: int) -> None:
        super().__init__(np.float64, (size, size))
        self.core = np.arange(size)  # the states whose eigenvalues decide stability
        self.memo = Memo()

    @abstractmethod
    def real_product(self, X: Array, transpose: bool) -> Array:
        """A X or Aᵀ X, for real X."""

    @abstractmethod
    def factorize(self, sigma: complex) -> Solve:
        """One factorization of A − σI."""

    @abstractmethod
    def sketch(self) -> Array:
        """Points that roughly cover the eigenvalues."""

    @abstractmethod
    def factor_doubles(self) -> float:
        """The size of one factorization."""

    @property
    def is_small(self) -> bool:
        """Whether all eigenvalues are computed."""
        return len(self.core) <= _DENSE_EIGENVALUES

    def spectrum(self) -> Array:
        """The eigenvalues of a small matrix, or else a sketch of them."""
        exact = self.is_small
        return self.memo.get(
            "spectrum",
            None,
            lambda: np.linalg.eigvals(self.dense_core()) + 0j if exact else self.sketch(),
        )

    def on_core(self, function: Callable[[Array], Array], X: Array) -> Array:
        """Apply a function of A to core states. The others do not act on them, or stay zero."""
        padded = np.zeros((self.shape[0], X.size // len(X)), X.dtype)
        padded[self.core] = X.reshape(len(X), -1)
        return function(padded)[self.core].reshape(X.shape)

    def dense_core(self) -> Array:
        return self.on_core(self.product, np.eye(len(self.core)))

    def product(self, X: Array, transpose: bool = False) -> Array:
        """A X or Aᵀ X."""
        if np.iscomplexobj(X):
            return self.product(X.real, transpose) + 1j * self.product(X.imag, transpose)
        return self.real_product(np.asarray(X, dtype=float), transpose)

    def _matmat(self, X: Array) -> Array:
        return self.product(X)

    def _rmatmat(self, X: Array) -> Array:
        return self.product(X, transpose=True)

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))

    def dense(self) -> Array:
        _memory.require(8 * self.shape[0] ** 2, "a dense state matrix", "this system is too large")
        return self.real_product(np.eye(self.shape[0]), False)
