"""Finding the rightmost eigenvalue before any Lyapunov equation is tried."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import StabilityError, warn
from qbt.reduction._shifts import shifts
from qbt.systems._contracts import StateMatrix
from qbt.systems._matrix import ritz_pairs
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

ALPHA = 0.5


def noise_floor(eigenvalues: Array) -> float:
    """Real parts below this may be a double zero, split by rounding."""
    return float(min(1e-6 * abs(eigenvalues).max(), 1e-4))


def is_unstable(model: ReducedModel, rate: float = 0.0) -> bool:
    """Whether a mode grows faster than `rate`, and than rounding can explain."""
    values = model._eigenvalues()
    return bool(values.real.max() > max(rate, noise_floor(values)))


def _search(A: StateMatrix, alpha: float) -> tuple[complex, Array] | None:
    if A._is_small:
        if A._spectrum().real.max() <= noise_floor(A._spectrum()):
            return None
        values, vectors = scipy.linalg.eig(A._dense_core())
        return complex(values[np.argmax(values.real)]), vectors[:, np.argmax(values.real)]

    cycle = shifts(A, alpha)

    def cayley(X: Array) -> Array:
        """Π (A + σ̄)(A − σ)⁻¹ over the ADI shifts, whose modulus passes 1 just where Re λ > 0."""
        for sigma, solve in zip(alpha - cycle.values, cycle.solves, strict=True):
            V = solve(X, False)
            X = X + 4 * sigma.real * (V.real + sigma.real / sigma.imag * V.imag)
        return X

    start = np.random.default_rng(0).standard_normal(A._core.stop - A._core.start)
    growth, vectors = ritz_pairs(lambda x: A._on_core(cayley, x), start, 10)
    suspects = vectors[:, abs(growth) > 1.002]
    if not suspects.size:
        return None
    quotients = np.einsum("ij,ij->j", suspects.conj(), A._on_core(A._matmat, suspects))
    best = int(np.argmax(quotients.real))
    return _refine(A, quotients[best], suspects[:, best].astype(complex))


def _inverse_on_core(A: StateMatrix, pole: complex) -> Callable[[Array], Array]:
    solve = A._factorize(pole)
    return lambda x: A._on_core(lambda X: solve(X, False), x)


def _refine(A: StateMatrix, value: complex, vector: Array) -> tuple[complex, Array] | None:
    """Shift-and-invert near a rough pair. Only a pair with a small residual is reported."""
    for _ in range(3):
        pole = abs(value.real) * 1.01 + 1e-3 * abs(value) + 1j * value.imag
        inverse, vectors = ritz_pairs(_inverse_on_core(A, pole), vector, 20)
        values = pole + 1 / inverse
        residuals = np.linalg.norm(A._on_core(A._matmat, vectors) - vectors * values, axis=0)
        sure = np.flatnonzero(residuals < 1e-6 * abs(values))
        best = sure[np.argmax(values[sure].real)] if len(sure) else np.argmax(abs(inverse))
        value, vector = complex(values[best]), vectors[:, best]
        if len(sure):
            return (value, vector) if value.real > noise_floor(A._spectrum()) else None
    return None


def unstable_mode(A: StateMatrix, alpha: float) -> tuple[complex, Array] | None:
    """An eigenpair in the right half-plane, as far right as the search finds; None if none."""
    return A._memo.get("unstable", alpha, lambda: _search(A, alpha))


def default_alpha(system: System, method: str) -> float:
    """A grid's shift goes by the recipe; another system needs none if A is stable."""
    if system._is_grid:
        return 5e-3 if method == "ritschel" else ALPHA
    spectrum = system._linear._spectrum()
    floor = 1e-13 * abs(spectrum).max()
    marginal = abs(spectrum.real) <= floor + 1e-7 * abs(spectrum)
    if not marginal.any() and unstable_mode(system._linear, 0.0) is None:
        return 0.0
    if unstable_mode(system._linear, ALPHA) is None:
        warn(f"A has eigenvalues on the imaginary axis, so the Gramians use alpha = {ALPHA}")
    return ALPHA


def check_stability(system: System, alpha: float) -> None:
    """Raise if an eigenvalue lies beyond α, and warn of a milder instability."""
    if (mode := unstable_mode(system._linear, alpha)) is None:
        spectrum = system._linear._spectrum()
        if alpha == 0 and abs(spectrum.real).min() <= 1e-13 * abs(spectrum).max():
            raise StabilityError("A has eigenvalues on the imaginary axis: alpha must be positive")
        return
    value, vector = mode
    text = f"{value.real:+.4g}" + f" ± {abs(value.imag):.4g}i" * (
        abs(value.imag) > 1e-5 * abs(value)
    )
    problem = f"the operating point is unstable, with the eigenvalue {text}"
    if value.real >= alpha:
        raise StabilityError(
            f"{problem}, beyond alpha = {alpha:g}. {system._unstable_part(vector)}; "
            f"to reduce it as it is, pass an alpha above {value.real:.4g}"
        )
    warn(f"{problem}; the reduced model holds for short runs only. {system._unstable_part(vector)}")
