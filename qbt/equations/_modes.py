"""Finding the rightmost eigenvalue."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.equations._shifts import shifts
from qbt.systems._contracts import StateMatrix
from qbt.systems._matrix import ritz_pairs

_ARNOLDI = (10, 40)  # steps of a first look, and of a second


def noise_floor(eigenvalues: Array) -> float:
    """Real parts below this may be a double zero, split by rounding."""
    return float(min(1e-6 * abs(eigenvalues).max(), 1e-4))


def _search(A: StateMatrix, alpha: float) -> tuple[complex, Array] | None:
    if A.is_small:
        if A.spectrum().real.max() <= noise_floor(A.spectrum()):
            return None
        values, vectors = scipy.linalg.eig(A.dense_core())
        return complex(values[np.argmax(values.real)]), vectors[:, np.argmax(values.real)]

    cycle = shifts(A, alpha)

    def cayley(X: Array) -> Array:
        """Π (A + σ̄)(A − σ)⁻¹ over the ADI shifts, whose modulus passes 1 just where Re λ > 0."""
        for sigma, solve in zip(alpha - cycle.values, cycle.solves, strict=True):
            V = solve(X, False)
            X = X + 4 * sigma.real * (V.real + sigma.real / sigma.imag * V.imag)
        return X

    start = np.random.default_rng(0).standard_normal(len(A.core))
    for steps in _ARNOLDI:  # among many modes that hardly decay, a growing one shows late
        growth, vectors = ritz_pairs(lambda x: A.on_core(cayley, x), start, steps)
        if not 0.8 < abs(growth).max() < 1.5:
            break
        start = vectors[:, abs(growth).argmax()].real + 0.1 * start / np.linalg.norm(start)
    suspects = vectors[:, abs(growth) > 1.002]
    if not suspects.size:
        return None
    quotients = np.einsum("ij,ij->j", suspects.conj(), A.on_core(A.product, suspects))
    best = int(np.argmax(quotients.real))
    return _refine(A, quotients[best], suspects[:, best].astype(complex))


def _inverse_on_core(A: StateMatrix, pole: complex) -> Callable[[Array], Array]:
    solve = A.factorize(pole)
    return lambda x: A.on_core(lambda X: solve(X, False), x)


def _refine(A: StateMatrix, value: complex, vector: Array) -> tuple[complex, Array] | None:
    """Shift-and-invert near a rough pair. Only a pair with a small residual is reported."""
    for _ in range(3):
        pole = abs(value.real) * 1.01 + 1e-3 * abs(value) + 1j * value.imag
        inverse, vectors = ritz_pairs(_inverse_on_core(A, pole), vector, 20)
        values = pole + 1 / inverse
        residuals = np.linalg.norm(A.on_core(A.product, vectors) - vectors * values, axis=0)
        sure = np.flatnonzero(residuals < 1e-6 * abs(values))
        best = sure[np.argmax(values[sure].real)] if len(sure) else np.argmax(abs(inverse))
        value, vector = complex(values[best]), vectors[:, best]
        if len(sure):
            return (value, vector) if value.real > noise_floor(A.spectrum()) else None
    return None


def unstable_mode(A: StateMatrix, alpha: float) -> tuple[complex, Array] | None:
    """An eigenpair in the right half-plane, as far right as the search finds; None if none.

    The search borrows the factorizations for α.
    """
    return A.memo.get("unstable", None, lambda: _search(A, alpha))
