"""A state matrix that is stored, and Arnoldi's method for a look at a spectrum."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.systems._contracts import Solve, StateMatrix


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
    def __init__(self, matrix: sp.csr_array) -> None:
        super().__init__(matrix.shape[0])
        self._sparse = matrix

    def real_product(self, X: Array, transpose: bool) -> Array:
        return (self._sparse.T if transpose else self._sparse) @ X

    def factorize(self, sigma: complex) -> Solve:
        shifted = self._sparse - complex(sigma) * sp.eye_array(self.shape[0])
        try:
            lu = splu(sp.csc_array(shifted))
        except RuntimeError:
            raise ConvergenceError(f"A − σI is singular at σ = {sigma:.4g}; change alpha") from None
        return lambda B, transpose: lu.solve(B.astype(complex), "T" if transpose else "N")

    def factor_doubles(self) -> float:
        return 30.0 * (self._sparse.nnz + self.shape[0])  # a guess: the fill is not known yet

    def sketch(self) -> Array:
        """After Penzl: Ritz values of A and of its inverse, and the real axis between them."""
        start = np.random.default_rng(0).standard_normal(self.shape[0])
        outer = ritz_pairs(lambda x: self._sparse @ x, start, 40)[0]
        nudge = 1e-14 * (abs(outer).max() or 1.0)  # lets a singular A be factorized
        solve = self.factorize(nudge)
        inverse = ritz_pairs(lambda x: solve(x, False).real, start, 40)[0]
        inner = 1 / inverse[inverse != 0]
        ends = inner[np.argmax(abs(inner))], outer[np.argmin(abs(outer))]
        between = -np.geomspace(abs(ends[0]) + nudge, abs(ends[1]) + nudge, 30)
        return np.concatenate([outer, inner + nudge, between])
