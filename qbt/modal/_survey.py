"""What Arnoldi's method at one pole σ tells: some eigenvalues, and where there are no others.

It runs on T = (A − σI)⁻¹, which has the eigenvalue μ = 1 / (λ − σ) for each λ of A. After m steps
from the unit vector q, its next unit vector is p(T) q, with the polynomial

    p(μ) = Π (μ − θᵢ) / Π hᵢ

of the Ritz values θᵢ and the norms hᵢ of the steps. For an eigenvalue μ with the unit left vector
w, this gives |p(μ)| |wᴴq| ≤ 1. A random q of length n has |wᴴq|² > ε / n but for a chance of ε. So
there is no eigenvalue where |p|² exceeds n / ε, however far A is from normal, and whether or not
any Ritz value has converged.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.linalg._state_matrix import StateMatrix
from qbt.modal._selection import RESOLUTION

#: The chance ε that a given eigenvalue is overlooked.
_CHANCE_TO_MISS = 1e-6
#: The steps at each pole. More steps reach further, but their orthogonalization grows with the
#: square of this number, and here costs about as much as the solves.
STEPS = 60
#: A Ritz value has converged if its relative residual is this small. That leaves a factor of 1e4
#: for the eigenvalue's condition, before two findings of it could pass for two eigenvalues.
_CONVERGED = 1e-4 * RESOLUTION
_BREAKDOWN = 1e-14  # A new direction below this share of its vector is only rounding error.


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The outcome of Arnoldi's method at one pole.

    Attributes
    ----------
    pole
        The shift σ.
    ritz_values
        The values θᵢ.
    converged
        Which of them stand for eigenvalues.
    needed
        The value of log Π |μ − θᵢ| above which μ is no eigenvalue.
    """

    pole: complex
    ritz_values: Array
    converged: Array
    needed: float

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of A that were found."""
        return self.pole + 1 / self.ritz_values[self.converged]

    def evidence(self, centres: Array, radii: Array) -> Array:
        """Return a number for each disc, which is positive if it holds no unknown eigenvalue.

        It is a lower bound on log |p| in the disc, less the value that excludes an eigenvalue.
        """
        # The map from λ to μ takes a circle to a circle. If the pole is in the disc, the disc goes
        # to the outside of that circle, and the power below is negative.
        offsets = (centres - self.pole)[:, None]
        power = abs(offsets) ** 2 - radii[:, None] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            beyond = (abs(offsets.conj() - power * self.ritz_values) - radii[:, None]) / power
            distances = np.fmax(beyond, self._resolutions())
            found = np.log(distances).sum(axis=1) - self.needed
        return np.where((centres == self.pole) & (radii == 0), np.inf, found)

    def _resolutions(self) -> Array:
        """Return the distance from each θᵢ within which an eigenvalue is the known one."""
        theta = self.ritz_values
        return np.where(self.converged, RESOLUTION * abs(theta * (1 + self.pole * theta)), 0.0)


def survey(A: StateMatrix, pole: complex) -> Survey:
    """Run Arnoldi's method on the core of A, shifted by `pole` and inverted."""
    hessenberg = _arnoldi(A, pole)
    norms = hessenberg.diagonal(-1).real
    theta, coordinates = scipy.linalg.eig(hessenberg[:-1])
    residuals = norms[-1] * abs(coordinates[-1]) + _BREAKDOWN * abs(theta).max()
    # A change of θ by its residual moves λ = σ + 1/θ by the residual over |θ|².
    converged = residuals < _CONVERGED * abs(theta * (1 + pole * theta))
    needed = np.log(norms).sum() + math.log(len(A.core) / _CHANCE_TO_MISS) / 2
    return Survey(pole=pole, ritz_values=theta, converged=converged, needed=needed)


def random_columns(rows: int, columns: int) -> Array:
    """Return complex normal numbers, which are the same at each call."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, rows, columns))
    return real + 1j * imaginary


def _arnoldi(A: StateMatrix, pole: complex) -> Array:
    """Return the Hessenberg matrix, with one more row than it has columns."""
    solve = A.factorize(pole)
    size = len(A.core)
    steps = min(STEPS, size)
    Q = np.empty((steps + 1, size), complex)  # the orthonormal basis, by rows
    H = np.zeros((steps + 1, steps), complex)
    start = random_columns(size, 1)[:, 0]
    Q[0] = start / np.linalg.norm(start)
    for j in range(steps):
        basis = Q[: j + 1]
        w = A.on_core(lambda X: solve(X, False), Q[j])
        rounding = _BREAKDOWN * np.linalg.norm(w)
        for _ in range(2):  # Classical Gram-Schmidt needs a second pass to stay orthogonal.
            h = (basis @ w.conj()).conj()
            w = w - h @ basis
            H[: j + 1, j] += h
        norm = np.linalg.norm(w)
        H[j + 1, j] = max(norm, rounding)
        if norm <= rounding:
            return H[: j + 2, : j + 1]
        Q[j + 1] = w / norm
    return H
