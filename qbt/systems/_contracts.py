"""What reduction asks of a system's two operators."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qbt import _memory
from qbt._checks import Array, columns, integer
from qbt._errors import InputError
from qbt.systems._memo import Memo

_DENSE_EIGENVALUES = 500

#: solve(B, transpose) gives (A − σI)⁻¹ B, or the same with Aᵀ, for real or complex B.
Solve = Callable[[Array, bool], Array]


@runtime_checkable
class Hessian(Protocol):
    """A symmetric quadratic term H, of shape (n, n²), known by three products.

    Columns come in `np.kron`'s order, and H⁽²⁾[j, k·n + i] = H[i, j·n + k].
    """

    def apply(self, X: Array, Y: Array) -> Array:
        """H (X ⊗ Y), of shape (n, a·b) for X (n, a) and Y (n, b)."""

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        """H⁽²⁾ (X ⊗ Y), of shape (n, a·b)."""

    def project(self, W: Array, V: Array) -> Array:
        """Wᵀ H (V ⊗ V), of shape (q, r²) for W (n, q) and V (n, r)."""


class BuiltInHessian(ABC):
    """The argument checks that qbt's own Hessians share. Two vectors give a vector."""

    size: int

    def apply(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """H (X ⊗ Y), columns in `np.kron`'s order."""
        return self._checked(X, Y, mode2=False)

    def apply_mode2(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """H⁽²⁾ (X ⊗ Y), columns in `np.kron`'s order."""
        return self._checked(X, Y, mode2=True)

    def project(self, W: ArrayLike, V: ArrayLike) -> Array:
        """Wᵀ H (V ⊗ V)."""
        left, right = (columns(*pair, self.size, copy=False) for pair in (("W", W), ("V", V)))
        _memory.require(6 * left.shape[1] * right.shape[1] ** 2, "WᵀH(V⊗V)", "lower the order")
        if 0 in (left.size, right.size):
            return np.zeros((left.shape[1], right.shape[1] ** 2))
        return self.contract(left, right).reshape(left.shape[1], -1)

    def _checked(self, X: ArrayLike, Y: ArrayLike, mode2: bool) -> Array:
        left, right = (columns(*pair, self.size, copy=False) for pair in (("X", X), ("Y", Y)))
        _memory.require(left.size * right.shape[1], "this product", "pass fewer columns")
        out = np.empty((self.size, left.shape[1], right.shape[1]))
        if out.size:
            self.fill(left, right, mode2, out)
        return out.ravel() if np.ndim(X) == np.ndim(Y) == 1 else out.reshape(self.size, -1)

    @abstractmethod
    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None: ...

    @abstractmethod
    def contract(self, W: Array, V: Array) -> Array: ...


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


def check_hessian(hessian: Hessian, size: int) -> None:
    """Test a Hessian of `size` states on random columns; raise `InputError` if it is wrong.

    Checks shapes, linearity, symmetry, the order of columns, the mode-2 identity and `project`.
    """
    if not isinstance(hessian, Hessian):
        raise InputError("a Hessian needs the methods apply, apply_mode2 and project")
    n, rng = integer("size", size), np.random.default_rng(0)
    X, Y, W = (rng.standard_normal((n, k)) for k in (2, 3, 4))

    def call(method: str, P: Array, Q: Array) -> Array:
        wanted = (4, Q.shape[1] ** 2) if method == "project" else (n, P.shape[1] * Q.shape[1])
        try:
            result = np.asarray(getattr(hessian, method)(P.copy(), Q.copy()))
        except (ValueError, IndexError, TypeError) as error:
            raise InputError(f"the Hessian's {method} failed on {n} rows: {error}") from error
        if result.shape != wanted:
            raise InputError(f"the Hessian's {method} gave shape {result.shape}, not {wanted}")
        if result.dtype.kind not in "fiu" or not np.isfinite(result).all():
            raise InputError(f"the Hessian's {method} gave NaN, infinite or complex values")
        return result

    def expect(found: Any, wanted: Array, problem: str) -> None:
        if np.linalg.norm(found - wanted) > 1e-8 * np.linalg.norm(wanted):
            raise InputError(f"the Hessian {problem}")

    XY = call("apply", X, Y).reshape(n, 2, 3)
    pair = call("apply", X[:, :1], Y[:, 1:2])[:, 0]
    expect(XY[:, 0, 1], pair, "does not order its columns as np.kron does")
    summed = call("apply", X[:, :1] + 2 * X[:, 1:], Y)
    expect(summed, XY[:, 0] + 2 * XY[:, 1], "is not linear in each argument")
    YX = call("apply", Y, X).reshape(n, 3, 2)
    expect(YX.swapaxes(1, 2), XY, "is not symmetric: H(x⊗y) differs from H(y⊗x)")
    mode2 = call("apply_mode2", Y, W).reshape(n, 3, 4)
    expect(
        np.einsum("ja,jbc->abc", X, mode2),
        np.einsum("ic,iab->abc", W, XY),
        "breaks the mode-2 identity xᵀH⁽²⁾(y⊗w) = wᵀH(x⊗y)",
    )
    expect(call("project", W, Y), W.T @ call("apply", Y, Y), "has a project that is not WᵀH(V⊗V)")
