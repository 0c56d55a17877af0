"""A state matrix that is stored, and Arnoldi's method for a look at a spectrum."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._mass import Mass, real_solve, sparse_lu
from qbt.linalg._state_matrix import Solve, StateMatrix


def ritz_pairs(apply: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """Ritz values and vectors after a fixed number of Arnoldi steps, converged or not."""
    steps = min(steps, len(start))
    Q, H = np.zeros((steps + 1, len(start)), start.dtype), np.zeros((steps, steps), start.dtype)
    Q[0] = start / np.linalg.norm(start)
    for j in range(steps):
        w = apply(Q[j])
        size = np.linalg.norm(w)
        for _ in range(2):
            h = (Q[: j + 1] @ w.conj()).conj()
            w, H[: j + 1, j] = w - h @ Q[: j + 1], H[: j + 1, j] + h
        if j + 1 == steps or (rest := np.linalg.norm(w)) <= 1e-13 * size:
            break
        Q[j + 1], H[j + 1, j] = w / rest, rest
    values, vectors = scipy.linalg.eig(H[: j + 1, : j + 1])
    return values, Q[: j + 1].T @ vectors


class SparseStateMatrix(StateMatrix):
    """A, or E⁻¹A if there is a `mass`. Then a shifted solve is with A − σE, which is sparse."""

    def __init__(self, matrix: sp.csr_array, mass: Mass | None = None) -> None:
        super().__init__(matrix.shape[0])
        self._sparse, self._mass = matrix, mass

    def real_product(self, X: Array, transpose: bool) -> Array:
        if self._mass is None:
            return (self._sparse.T if transpose else self._sparse) @ X
        if transpose:
            return self._sparse.T @ self._mass.solve(X, True)
        return self._mass.solve(self._sparse @ X)

    def factorize(self, sigma: complex) -> Solve:
        E = sp.eye_array(self.shape[0]) if self._mass is None else self._mass.matrix
        real = not np.imag(sigma)
        try:
            lu = sparse_lu(self._sparse - (float(np.real(sigma)) if real else complex(sigma)) * E)
        except RuntimeError:
            raise ConvergenceError(f"A − σI is singular at σ = {sigma:.4g}; change alpha") from None

        def solve(B: Array, transpose: bool) -> Array:
            if real:
                return real_solve(lu, B, transpose)
            return lu.solve(B.astype(complex), "T" if transpose else "N")

        if self._mass is None:
            return solve
        return lambda B, transpose: E.T @ solve(B, True) if transpose else solve(E @ B, False)

    def factor_doubles(self) -> float:
        return 30.0 * (self._sparse.nnz + self.shape[0])  # a guess: the fill is not known yet

    def sketch(self) -> Array:
        """After Penzl: Ritz values of A and of its inverse, and the real axis between them."""
        start = np.random.default_rng(0).standard_normal(self.shape[0])
        outer = ritz_pairs(self.product, start, 40)[0]
        nudge = 1e-14 * (abs(outer).max() or 1.0)  # lets a singular A be factorized
        solve = self.factorize(nudge)
        inverse = ritz_pairs(lambda x: solve(x, False).real, start, 40)[0]
        inner = 1 / inverse[inverse != 0]
        ends = inner[np.argmax(abs(inner))], outer[np.argmin(abs(outer))]
        between = -np.geomspace(abs(ends[0]) + nudge, abs(ends[1]) + nudge, 30)
        return np.concatenate([outer, inner + nudge, between])
