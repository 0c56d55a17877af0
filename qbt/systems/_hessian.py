"""What reduction asks of a quadratic term."""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, columns, integer
from qbt._errors import InputError

#: A projection is given room for this many arrays of its size, as it has partial sums and copies.
_PROJECTION_COPIES = 6
#: Half the digits of a double: far above rounding, and far below what a wrong formula gives.
_CHECK_RTOL = 1e-8


@runtime_checkable
class Hessian(Protocol):
    """A symmetric quadratic term H, of shape (n, n²), that is known by three products.

    Any object with the methods `apply`, `apply_mode2` and `project` can be the H of a
    `QuadraticSystem`. It need not inherit from this class, and it need never form H.

    See Also
    --------
    check_hessian : Test an object against this contract.

    Notes
    -----
    H must be symmetric: H(x⊗y) = H(y⊗x). Columns come in the order of `np.kron`, so that
    H[i, j·n + k] multiplies x_j x_k in equation i. The mode-2 matricization is
    H⁽²⁾[j, k·n + i] = H[i, j·n + k].

    Examples
    --------
    The term that adds −x_i² to each x_i′ is its own mode-2 matricization:

    >>> import numpy as np
    >>> import qbt
    >>> class NegativeSquare:
    ...     def apply(self, X, Y):
    ...         return -(X[:, :, None] * Y[:, None, :]).reshape(len(X), -1)
    ...
    ...     def apply_mode2(self, X, Y):
    ...         return self.apply(X, Y)
    ...
    ...     def project(self, W, V):
    ...         return W.T @ self.apply(V, V)
    >>> system = qbt.QuadraticSystem(-np.eye(2), NegativeSquare(), np.ones((2, 1)), np.eye(2))
    >>> system.rhs(0.0, [1.0, 2.0]).tolist()
    [-2.0, -6.0]
    """

    def apply(self, X: Array, Y: Array) -> Array:
        """Compute H (X ⊗ Y).

        Parameters
        ----------
        X : ndarray, shape (n, a)
            The left factor of the Kronecker product.
        Y : ndarray, shape (n, b)
            The right factor.

        Returns
        -------
        ndarray, shape (n, a·b)
            Column p·b + q is H (X[:, p] ⊗ Y[:, q]).
        """

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        """Compute H⁽²⁾ (X ⊗ Y), which the observability Gramian needs.

        For any vectors, zᵀ H⁽²⁾ (x ⊗ y) = yᵀ H (z ⊗ x).

        Parameters
        ----------
        X : ndarray, shape (n, a)
            The left factor of the Kronecker product, whose rows go with the states.
        Y : ndarray, shape (n, b)
            The right factor, whose rows go with the equations.

        Returns
        -------
        ndarray, shape (n, a·b)
            Column p·b + q is H⁽²⁾ (X[:, p] ⊗ Y[:, q]).
        """

    def project(self, W: Array, V: Array) -> Array:
        """Compute Wᵀ H (V ⊗ V), the quadratic term of a reduced model.

        Parameters
        ----------
        W : ndarray, shape (n, q)
            The test basis, onto which the equations are projected.
        V : ndarray, shape (n, r)
            The trial basis, in which the state is expanded.

        Returns
        -------
        ndarray, shape (q, r²)
            The projected term, with its columns in the order of `np.kron`.
        """


class BuiltInHessian(ABC):
    """The `Hessian` methods of qbt's own quadratic terms, with their argument checks.

    A subclass sets `size`, the number n of states, and does the arithmetic in `fill` and
    `contract`.
    """

    size: int

    def apply(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """Compute H (X ⊗ Y).

        Parameters
        ----------
        X : array_like, shape (n, a) or (n,)
            The left factor of the Kronecker product. A vector counts as one column.
        Y : array_like, shape (n, b) or (n,)
            The right factor.

        Returns
        -------
        ndarray, shape (n, a·b) or (n,)
            Column p·b + q is H (X[:, p] ⊗ Y[:, q]). Two vectors give a vector.

        Raises
        ------
        InputError
            If a factor does not have n rows of real, finite numbers.
        QbtError
            If the product would not fit in memory.
        """
        return self._product(X, Y, mode2=False)

    def apply_mode2(self, X: ArrayLike, Y: ArrayLike) -> Array:
        """Compute H⁽²⁾ (X ⊗ Y), where H⁽²⁾[j, k·n + i] = H[i, j·n + k].

        Parameters
        ----------
        X : array_like, shape (n, a) or (n,)
            The left factor, whose rows go with the states. A vector counts as one column.
        Y : array_like, shape (n, b) or (n,)
            The right factor, whose rows go with the equations.

        Returns
        -------
        ndarray, shape (n, a·b) or (n,)
            Column p·b + q is H⁽²⁾ (X[:, p] ⊗ Y[:, q]). Two vectors give a vector.

        Raises
        ------
        InputError
            If a factor does not have n rows of real, finite numbers.
        QbtError
            If the product would not fit in memory.
        """
        return self._product(X, Y, mode2=True)

    def project(self, W: ArrayLike, V: ArrayLike) -> Array:
        """Compute Wᵀ H (V ⊗ V), without forming V ⊗ V.

        Parameters
        ----------
        W : array_like, shape (n, q) or (n,)
            The test basis. A vector counts as one column.
        V : array_like, shape (n, r) or (n,)
            The trial basis.

        Returns
        -------
        ndarray, shape (q, r²)
            The projected term, with its columns in the order of `np.kron`.

        Raises
        ------
        InputError
            If a basis does not have n rows of real, finite numbers.
        QbtError
            If the result would not fit in memory.
        """
        test = columns("W", W, self.size, copy=False)
        trial = columns("V", V, self.size, copy=False)
        q, r = test.shape[1], trial.shape[1]
        _memory.require(_PROJECTION_COPIES * q * r**2, "WᵀH(V⊗V)", "lower the order")
        if test.size == 0 or trial.size == 0:
            return np.zeros((q, r**2))
        return self.contract(test, trial).reshape(q, -1)

    def _product(self, X: ArrayLike, Y: ArrayLike, mode2: bool) -> Array:
        """Check the factors, and compute H (X ⊗ Y) or H⁽²⁾ (X ⊗ Y)."""
        left = columns("X", X, self.size, copy=False)
        right = columns("Y", Y, self.size, copy=False)
        _memory.require(left.size * right.shape[1], "this product", "pass fewer columns")
        out = np.empty((self.size, left.shape[1], right.shape[1]))
        if out.size:
            self.fill(left, right, mode2, out)
        if np.ndim(X) == np.ndim(Y) == 1:
            return out.ravel()
        return out.reshape(self.size, -1)

    @abstractmethod
    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        """Write H (X ⊗ Y), or H⁽²⁾ (X ⊗ Y) if `mode2`, into `out` of shape (n, a, b)."""

    @abstractmethod
    def contract(self, W: Array, V: Array) -> Array:
        """Return Wᵀ H (V ⊗ V) as (q, r, r), for bases that are checked and not empty."""


def check_hessian(hessian: Hessian, size: int) -> None:
    """Test an object against the `Hessian` contract, and raise an error if it breaks it.

    The three products are called on a few random columns, the same at each call. The test covers
    their shapes, the order of their columns, linearity, symmetry, and whether `apply_mode2` and
    `project` agree with `apply`, each to a relative error of 1e-8. It cannot tell whether H is
    the term that you meant. `QuadraticSystem` makes this test on any such object that it is given.

    Parameters
    ----------
    hessian : Hessian
        The object, with the methods `apply`, `apply_mode2` and `project`.
    size : int
        The number n of states, which is the number of rows that the products take.

    Raises
    ------
    InputError
        If a method is missing, fails or breaks the contract, or if `size` is not a positive whole
        number. The message names the first fault that was found.

    Examples
    --------
    >>> import numpy as np
    >>> import qbt
    >>> system = qbt.QuadraticSystem(-np.eye(2), [(0, 0, 1, 0.5)], np.ones((2, 1)), np.eye(2))
    >>> qbt.check_hessian(system.hessian, 2)
    >>> try:
    ...     qbt.check_hessian(np.zeros((2, 4)), 2)
    ... except qbt.InputError as error:
    ...     print(error)
    a Hessian needs the methods apply, apply_mode2 and project
    """
    if not isinstance(hessian, Hessian):
        raise InputError("a Hessian needs the methods apply, apply_mode2 and project")
    n = integer("size", size)
    # The widths differ, so that a mix-up of the arguments shows in the shapes.
    a, b, c = 2, 3, 4
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, a))
    Y = rng.standard_normal((n, b))
    W = rng.standard_normal((n, c))

    XY = _call(hessian, "apply", X, Y).reshape(n, a, b)
    one_pair = _call(hessian, "apply", X[:, :1], Y[:, 1:2])[:, 0]
    _expect(XY[:, 0, 1], one_pair, "does not order its columns as np.kron does")

    combination = _call(hessian, "apply", X[:, :1] + 2 * X[:, 1:], Y)
    _expect(combination, XY[:, 0] + 2 * XY[:, 1], "is not linear in each argument")

    YX = _call(hessian, "apply", Y, X).reshape(n, b, a)
    _expect(YX.swapaxes(1, 2), XY, "is not symmetric: H(x⊗y) differs from H(y⊗x)")

    mode2 = _call(hessian, "apply_mode2", Y, W).reshape(n, b, c)
    _expect(
        np.einsum("ja,jbc->abc", X, mode2),
        np.einsum("ic,iab->abc", W, XY),
        "breaks the mode-2 identity xᵀH⁽²⁾(y⊗w) = wᵀH(x⊗y)",
    )

    projected = _call(hessian, "project", W, Y)
    _expect(projected, W.T @ _call(hessian, "apply", Y, Y), "has a project that is not WᵀH(V⊗V)")


def _call(hessian: Hessian, method: str, left: Array, right: Array) -> Array:
    """Call one of a user's products on copies, and check the shape and the kind of its result."""
    n = len(left)
    if method == "project":
        shape = (left.shape[1], right.shape[1] ** 2)
    else:
        shape = (n, left.shape[1] * right.shape[1])
    try:
        result = np.asarray(getattr(hessian, method)(left.copy(), right.copy()))
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"the Hessian's {method} failed on {n} rows: {error}") from error
    if result.shape != shape:
        raise InputError(f"the Hessian's {method} gave shape {result.shape}, not {shape}")
    if result.dtype.kind not in "fiu" or not np.isfinite(result).all():
        raise InputError(f"the Hessian's {method} gave NaN, infinite or complex values")
    return result


def _expect(found: Array, expected: Array, problem: str) -> None:
    """Report `problem` unless the two arrays agree."""
    if np.linalg.norm(found - expected) > _CHECK_RTOL * np.linalg.norm(expected):
        raise InputError(f"the Hessian {problem}")
