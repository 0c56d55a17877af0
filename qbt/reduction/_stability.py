"""Whether a full or reduced model grows by enough to matter."""

import math

from qbt._checks import number
from qbt._errors import StabilityError, warn
from qbt.linalg._eigenvalues import noise_floor, unstable_mode
from qbt.reduction._bases import Progress
from qbt.systems._reduced import GROWTH, ReducedModel, grows
from qbt.systems._system import Reducible

ALPHA = 0.5


def growth(model: ReducedModel) -> float:
    """The rate of the fastest growing mode; zero if rounding can explain it."""
    values = model.eigenvalues()
    return float(values.real.max()) if values.real.max() > noise_floor(values) else 0.0


def matters(rate: float, duration: float) -> bool:
    """Whether a mode with this rate of growth changes a run of this duration."""
    return rate * duration > math.log1p(GROWTH)


def studied_time(system: Reducible) -> float:
    """The duration of the default probes."""
    return max(float(probe["t"][-1] - probe["t"][0]) for probe in system.probes())


def spectral_alpha(system: Reducible) -> float:
    """The shift for a system that states none: zero if A is stable."""
    spectrum = system.linear.spectrum()
    floor = 1e-13 * abs(spectrum).max()
    marginal = abs(spectrum.real) <= floor + 1e-7 * abs(spectrum)
    if not marginal.any() and unstable_mode(system.linear, 0.0) is None:
        return 0.0
    if unstable_mode(system.linear, ALPHA) is None:
        warn(f"A has eigenvalues on the imaginary axis, so the Gramians use alpha = {ALPHA}")
    return ALPHA


def checked_alpha(system: Reducible, alpha: float | None, report: Progress) -> float:
    """The given shift or else the spectrum's, once A − αI is known to be stable."""
    report("stability", 0, 1)
    alpha = spectral_alpha(system) if alpha is None else alpha
    alpha = number("alpha", alpha, zero=system.defaults.alpha is None)
    check_stability(system, alpha)
    report("stability", 1, 1)
    return alpha


def check_stability(system: Reducible, alpha: float, duration: float | None = None) -> None:
    """Raise if an eigenvalue lies beyond α, and warn of a milder one that matters in `duration`."""
    if (mode := unstable_mode(system.linear, alpha)) is None:
        spectrum = system.linear.spectrum()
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
            f"{problem}, beyond alpha = {alpha:g}. {system.describe_mode(vector)}; "
            f"to reduce it as it is, pass an alpha above {value.real:.4g}"
        )
    if matters(value.real, duration := duration or studied_time(system)):
        warn(
            f"{problem}: that mode {grows(value.real * duration)} in {duration:.3g} s, so results "
            f"hold for short runs only. {system.describe_mode(vector)}"
        )
