"""Finding the rightmost eigenvalue."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.linalg._shifts import shifts
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import ritz_pairs

_ARNOLDI = 10, 30  # steps; among many modes that hardly decay, a growing one shows late
_RESTARTS = 4
_AFFORDABLE = 2500  # states whose eigenvalues take a few seconds


def noise_floor(eigenvalues: Array) -> float:
    """Real parts below this may be a double zero, split by rounding."""
    return float(min(1e-6 * abs(eigenvalues).max(), 1e-4))


def is_undamped(A: StateMatrix) -> bool:
    """Whether most oscillations lose less than 1 % of their size in a radian."""
    waves = A.spectrum()[A.spectrum().imag > 0]
    return len(waves) > 0 and bool(np.median(-waves.real / abs(waves)) < 0.01)


def _search(A: StateMatrix, alpha: float) -> tuple[complex, Array] | None:
    start = np.random.default_rng(0).standard_normal(len(A.core))
    if A.is_small:
        if A.spectrum().real.max() <= noise_floor(A.spectrum()):
            return None
        value = complex(A.spectrum()[A.spectrum().real.argmax()])
        inverse, vector = _inverse_on_core(A, value * (1 + 1e-8)), start + 0j
        for _ in range(2):  # inverse iteration, at a small share of the cost of all eigenvectors
            vector = inverse(vector / np.linalg.norm(vector))
        return value, vector / np.linalg.norm(vector)

    cycle = shifts(A, alpha)

    def cayley(X: Array) -> Array:
        """Π (A + σ̄)(A − σ)⁻¹ over the ADI shifts, whose modulus passes 1 just where Re λ > 0."""
        for sigma, solve in zip(alpha - cycle.values, cycle.solves, strict=True):
            V = solve(X, False)
            X = X + 4 * sigma.real * (V.real + sigma.real / sigma.imag * V.imag)
        return X

    undamped = is_undamped(A)
    for _ in range(_RESTARTS if undamped else 1):
        growth, vectors = ritz_pairs(lambda x: A.on_core(cayley, x), start, _ARNOLDI[int(undamped)])
        if not (suspects := vectors[:, abs(growth) > 1.002]).size:
            return None
        if undamped and len(A.core) <= _AFFORDABLE:  # many modes may grow: find the fastest
            values = np.linalg.eigvals(A.dense_core())
            return _refine(A, values[values.real.argmax()], start + 0j)
        start = (vectors @ (abs(growth) / abs(growth).max()) ** 8).real
    # Modes of different frequencies can turn alike under the transform; A tells them apart.
    basis = scipy.linalg.orth(np.hstack([suspects.real, suspects.imag]))
    values, mixtures = scipy.linalg.eig(basis.T @ A.on_core(A.product, basis))
    rough = [k for k in np.argsort(-values.real) if values[k].imag >= 0][:3]
    found = (_refine(A, values[k], basis @ mixtures[:, k] + 0j) for k in rough)
    return max(filter(None, found), key=lambda mode: mode[0].real, default=None)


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
