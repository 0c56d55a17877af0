"""The search for a growing mode: an eigenvalue of A in the right half-plane.

A small matrix has all its eigenvalues computed. For a large one, Arnoldi's method runs on a Cayley
transform of A, which maps the right half-plane outside the unit circle, where Arnoldi finds it
first. Shift-and-invert steps then confirm or reject what it suspects.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.linalg._shifts import Shifts, shifts
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import ritz_pairs

#: An eigenvalue, and its eigenvector on the core states.
Mode = tuple[complex, Array]

# Rounding splits a double zero by about √ε ≈ 1e-8 of the spectral radius. The floor leaves a margin
# over that, and is capped so that the fast modes of a stiff system cannot hide a growing one.
_RELATIVE_NOISE = 1e-6
_LARGEST_NOISE = 1e-4

_LIGHT_DAMPING = 0.01  # the damping ratio below which a mode loses under 1 % in a radian

# Among many modes that hardly decay, a growing one shows late. So an undamped system gets more
# Arnoldi steps, and restarts.
_DAMPED_STEPS = 10
_UNDAMPED_STEPS = 30
_UNDAMPED_ROUNDS = 4
_RESTART_POWER = 8  # a restart weighs Ritz vectors by this power of their growth, to favour growers
_SUSPECT_GROWTH = 1.002  # a margin over 1, as undamped modes lie on the unit circle itself
_AFFORDABLE_STATES = 2500  # all their eigenvalues take a few seconds

# Each round of refinement costs a factorization, so there are few candidates and few rounds.
_CANDIDATES = 3
_REFINEMENT_ROUNDS = 3
_REFINEMENT_STEPS = 20
_CONFIRMED_RESIDUAL = 1e-6  # ‖A v − λ v‖ / |λ|, far above rounding and far below a spurious pair's

# A pole lies beside its eigenvalue, since A − σI is singular on it.
_EXACT_POLE_OFFSET = 1e-8  # relative; so near that two inverse iterations are enough
_ROUGH_POLE_STRETCH = 1.01  # of the real part, which moves the pole away from the stable modes
_ROUGH_POLE_OFFSET = 1e-3  # of the modulus, for an estimate that lies on the imaginary axis


def unstable_mode(A: StateMatrix, alpha: float) -> Mode | None:
    """Search for an eigenpair in the right half-plane, and keep the outcome with A.

    Parameters
    ----------
    A : StateMatrix
        The matrix.
    alpha : float
        The shift of the Lyapunov equations, whose ADI factorizations the search borrows.

    Returns
    -------
    tuple of complex and ndarray, or None
        The rightmost eigenvalue found and its eigenvector on `A.core`, or None if none grows.
    """
    if A.is_small:
        return A.memo.get("unstable", None, lambda: _search_small(A))
    return A.memo.get("unstable", None, lambda: _search_large(A, alpha))


def noise_floor(eigenvalues: Array) -> float:
    """Return the real part below which an eigenvalue may be a double zero, split by rounding."""
    return float(min(_RELATIVE_NOISE * abs(eigenvalues).max(), _LARGEST_NOISE))


def is_undamped(A: StateMatrix) -> bool:
    """Say whether most oscillating modes have a damping ratio below 1 %."""
    spectrum = A.spectrum()
    oscillating = spectrum[spectrum.imag > 0]
    if len(oscillating) == 0:
        return False
    damping_ratios = -oscillating.real / abs(oscillating)
    return bool(np.median(damping_ratios) < _LIGHT_DAMPING)


def _search_small(A: StateMatrix) -> Mode | None:
    """Take the rightmost of all eigenvalues.

    Its vector comes from inverse iteration, at a small share of the cost of all eigenvectors.
    """
    spectrum = A.spectrum()
    if spectrum.real.max() <= noise_floor(spectrum):
        return None
    value = complex(spectrum[spectrum.real.argmax()])
    inverse = _inverse_on_core(A, value * (1 + _EXACT_POLE_OFFSET))
    vector = _start_vector(A) + 0j
    for _ in range(2):
        vector = inverse(vector / np.linalg.norm(vector))
    return value, vector / np.linalg.norm(vector)


def _search_large(A: StateMatrix, alpha: float) -> Mode | None:
    """Look for Ritz values of the Cayley transform outside the unit circle."""
    transform = _cayley_on_core(A, alpha, shifts(A, alpha))
    undamped = is_undamped(A)
    rounds = _UNDAMPED_ROUNDS if undamped else 1
    steps = _UNDAMPED_STEPS if undamped else _DAMPED_STEPS
    start = _start_vector(A)
    for _ in range(rounds):
        values, vectors = ritz_pairs(transform, start, steps)
        growth = abs(values)
        suspects = vectors[:, growth > _SUSPECT_GROWTH]
        if not suspects.size:
            return None
        if undamped and len(A.core) <= _AFFORDABLE_STATES:  # many modes may grow: find the fastest
            spectrum = np.linalg.eigvals(A.dense_core())
            return _refine(A, spectrum[spectrum.real.argmax()], start + 0j)
        weights = (growth / growth.max()) ** _RESTART_POWER
        start = (vectors @ weights).real
    return _rightmost_in_span(A, suspects)


def _rightmost_in_span(A: StateMatrix, suspects: Array) -> Mode | None:
    """Refine the rightmost Ritz pairs of A on the span of the suspects, and return the best.

    The transform can map modes of different frequencies to one point, but A tells them apart.
    """
    basis = scipy.linalg.orth(np.hstack([suspects.real, suspects.imag]))
    values, coordinates = scipy.linalg.eig(basis.T @ A.on_core(A.product, basis))
    candidates = [k for k in np.argsort(-values.real) if values[k].imag >= 0]
    modes = []
    for k in candidates[:_CANDIDATES]:
        mode = _refine(A, values[k], basis @ coordinates[:, k] + 0j)
        if mode is not None:
            modes.append(mode)
    return max(modes, key=lambda mode: mode[0].real, default=None)


def _refine(A: StateMatrix, value: complex, vector: Array) -> Mode | None:
    """Improve a rough eigenpair by shift-and-invert. Return it only if it converges and grows."""
    for _ in range(_REFINEMENT_ROUNDS):
        real_part = abs(value.real) * _ROUGH_POLE_STRETCH + _ROUGH_POLE_OFFSET * abs(value)
        pole = real_part + 1j * value.imag
        inverted, vectors = ritz_pairs(_inverse_on_core(A, pole), vector, _REFINEMENT_STEPS)
        values = pole + 1 / inverted
        residuals = np.linalg.norm(A.on_core(A.product, vectors) - vectors * values, axis=0)
        confirmed = np.flatnonzero(residuals < _CONFIRMED_RESIDUAL * abs(values))
        if len(confirmed):
            rightmost = confirmed[np.argmax(values[confirmed].real)]
            if values[rightmost].real > noise_floor(A.spectrum()):
                return complex(values[rightmost]), vectors[:, rightmost]
            return None
        nearest = np.argmax(abs(inverted))
        value = complex(values[nearest])
        vector = vectors[:, nearest]
    return None


def _start_vector(A: StateMatrix) -> Array:
    """Return a vector that has a part in every mode, and is the same at each call."""
    return np.random.default_rng(0).standard_normal(len(A.core))


def _cayley_on_core(A: StateMatrix, alpha: float, cycle: Shifts) -> Callable[[Array], Array]:
    """Return the map Π (A + σ̄)(A − σ)⁻¹, over the poles σ = α − p of ADI and their conjugates.

    The modulus of its eigenvalues passes 1 just where Re λ > 0.
    """

    def transform(X: Array) -> Array:
        for sigma, solve in zip(alpha - cycle.values, cycle.solves, strict=True):
            # For real X, one complex solve gives the factors of both σ and σ̄.
            V = solve(X, False)
            X = X + 4 * sigma.real * (V.real + sigma.real / sigma.imag * V.imag)
        return X

    return lambda x: A.on_core(transform, x)


def _inverse_on_core(A: StateMatrix, pole: complex) -> Callable[[Array], Array]:
    """Return the map (A − pole · I)⁻¹."""
    solve = A.factorize(pole)
    return lambda x: A.on_core(lambda X: solve(X, False), x)
