"""A state matrix that is stored, and Arnoldi's method for a look at a spectrum."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._mass import Mass, real_solve, sparse_lu
from qbt.linalg._state_matrix import Solve, StateMatrix

_BREAKDOWN = 1e-13  # a new direction below this share of its vector is only rounding error

# A sketch only guides the choice of shifts, for which a few dozen points of each kind will do.
_SKETCH_STEPS = 40
_POINTS_BETWEEN = 30
_TINY_SHIFT = 1e-14  # of the spectral radius: just enough to let a singular A be factorized

_GUESSED_FILL = 30.0  # doubles in the factors for each entry of A; the true fill is not known yet


def ritz_pairs(apply: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """Run a fixed number of Arnoldi steps, and return the Ritz pairs, converged or not.

    Parameters
    ----------
    apply : callable
        The linear map, from a vector to a vector.
    start : (n,) ndarray
        The first vector. It must be complex if the map is.
    steps : int
        The number of steps. Fewer are made if the Krylov space stops growing.

    Returns
    -------
    values : (k,) ndarray
        The Ritz values.
    vectors : (n, k) ndarray
        The Ritz vectors, of unit length.
    """
    steps = min(steps, len(start))
    Q = np.zeros((steps + 1, len(start)), start.dtype)  # the orthonormal basis, by rows
    H = np.zeros((steps, steps), start.dtype)  # the map in that basis, a Hessenberg matrix
    Q[0] = start / np.linalg.norm(start)
    for j in range(steps):
        basis = Q[: j + 1]
        w = apply(Q[j])
        norm_before = np.linalg.norm(w)
        for _ in range(2):  # classical Gram-Schmidt needs a second pass to stay orthogonal
            h = (basis @ w.conj()).conj()
            w = w - h @ basis
            H[: j + 1, j] += h
        norm_after = np.linalg.norm(w)
        if j + 1 == steps or norm_after <= _BREAKDOWN * norm_before:
            break
        Q[j + 1] = w / norm_after
        H[j + 1, j] = norm_after
    values, coordinates = scipy.linalg.eig(H[: len(basis), : len(basis)])
    return values, basis.T @ coordinates


class SparseStateMatrix(StateMatrix):
    """A sparse matrix A, or E⁻¹A if there is a `mass` matrix E.

    E⁻¹A is never formed: its shifted solves are (A − σE)⁻¹ E, which needs only sparse factors.
    """

    def __init__(self, matrix: sp.csr_array, mass: Mass | None = None) -> None:
        super().__init__(matrix.shape[0])
        self._sparse = matrix
        self._mass = mass

    def real_product(self, X: Array, transpose: bool) -> Array:
        if self._mass is None:
            return (self._sparse.T if transpose else self._sparse) @ X
        if transpose:
            return self._sparse.T @ self._mass.solve(X, transpose=True)
        return self._mass.solve(self._sparse @ X)

    def factorize(self, sigma: complex) -> Solve:
        if self._mass is None:
            return self._factorize_pencil(sigma, sp.eye_array(self.shape[0]))
        E = self._mass.matrix
        solve_pencil = self._factorize_pencil(sigma, E)

        def solve(B: Array, transpose: bool) -> Array:
            if transpose:
                return E.T @ solve_pencil(B, True)
            return solve_pencil(E @ B, False)

        return solve

    def _factorize_pencil(self, sigma: complex, E: sp.sparray) -> Solve:
        """Factorize A − σE, in real arithmetic if σ is real."""
        is_real = np.imag(sigma) == 0
        shift = float(np.real(sigma)) if is_real else complex(sigma)
        try:
            lu = sparse_lu(self._sparse - shift * E)
        except RuntimeError:
            raise ConvergenceError(
                f"A − σI is singular at σ = {sigma:.4g}", advice="change alpha"
            ) from None

        def solve(B: Array, transpose: bool) -> Array:
            if is_real:
                return real_solve(lu, B, transpose)
            return lu.solve(B.astype(complex), "T" if transpose else "N")

        return solve

    def factor_doubles(self) -> float:
        return _GUESSED_FILL * (self._sparse.nnz + self.shape[0])

    def sketch(self) -> Array:
        return sketch_spectrum(self)


def sketch_spectrum(A: StateMatrix) -> Array:
    """Return Ritz values from A and from A⁻¹, after Penzl, and real points between the two."""
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    outer, _ = ritz_pairs(A.product, start, _SKETCH_STEPS)

    radius = abs(outer).max() or 1.0
    shift = _TINY_SHIFT * radius
    solve = A.factorize(shift)
    inverted, _ = ritz_pairs(lambda x: solve(x, False).real, start, _SKETCH_STEPS)
    inner = 1 / inverted[inverted != 0]

    largest_inner = inner[np.argmax(abs(inner))]
    smallest_outer = outer[np.argmin(abs(outer))]
    gap = abs(largest_inner) + shift, abs(smallest_outer) + shift
    between = -np.geomspace(*gap, _POINTS_BETWEEN)
    return np.concatenate([outer, inner + shift, between])
