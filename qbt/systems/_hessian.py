"""What reduction asks of a quadratic term."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, columns, integer
from qbt._errors import InputError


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
