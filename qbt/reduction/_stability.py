"""The shift α that makes A − αI stable, and whether a growing mode matters to a run."""

import math

import numpy as np

from qbt._checks import Array, number
from qbt._errors import StabilityError, warn
from qbt.linalg._eigenvalues import noise_floor, unstable_mode
from qbt.reduction._bases import Progress
from qbt.simulation._signals import Steps
from qbt.systems._diagnostics import GROWTH, grows
from qbt.systems._linearity import is_linear
from qbt.systems._system import Probe, Reducible

#: The shift for a system whose time scales suggest none. It is the default of grids, for which
#: `python -m benchmarks.paper` compares shifts.
ALPHA = 0.5
#: A shift α weighs a response by exp(−αt). Over the runs that a model is made for, it may take away
#: this exponent: more would neglect their ends, and less would spend the order on what comes later.
_FADING = 2.0
#: A system is barely unstable if its growing mode gains less than this exponent over the time that
#: its other modes need to settle.
_BARE_GROWTH = 1.0

#: Rounding can move an eigenvalue off the imaginary axis by this share of the largest modulus.
_ROUNDING = 1e-13
#: A mode with a damping ratio below this counts as undamped. Rounding moves a double eigenvalue by
#: about the root of machine precision, which is a little less.
_UNDAMPED_RATIO = 1e-7
#: A message gives four digits, so an imaginary part below this share of the modulus is left out.
_NEGLIGIBLE_IMAGINARY = 1e-5


def growth_rate(eigenvalues: Array) -> float:
    """Return the growth rate of the fastest growing mode, or zero if rounding can explain it."""
    fastest = float(eigenvalues.real.max())
    return fastest if fastest > noise_floor(eigenvalues) else 0.0


def growth_matters(rate: float, duration: float) -> bool:
    """Tell whether a mode with this growth rate changes a run of this duration."""
    return rate * duration > math.log1p(GROWTH)


def probe_duration(system: Reducible) -> float:
    """Return the duration of the longest default probe."""
    return max(float(probe["t"][-1] - probe["t"][0]) for probe in system.probes())


def default_probes(system: Reducible) -> list[Probe]:
    """Return the system's probes. A barely unstable one's end before its growth matters."""
    probes = system.probes()
    rate = _bare_growth_rate(system)
    if not growth_matters(rate, probe_duration(system)):
        return probes
    share = _harmless_duration(rate) / probe_duration(system)
    return [
        probe | {"t": share * probe["t"], "u": Steps(share * probe["u"].times, probe["u"].values)}
        for probe in probes
    ]


def spectral_alpha(system: Reducible) -> float:
    """Choose the shift for a system that states none. It is zero if A is stable."""
    spectrum = system.linear.spectrum()
    margin = _ROUNDING * abs(spectrum).max() + _UNDAMPED_RATIO * abs(spectrum)
    on_axis = abs(spectrum.real) <= margin
    if not on_axis.any() and unstable_mode(system.linear, 0.0) is None:
        return 0.0
    settling = probe_duration(system)
    mode = unstable_mode(system.linear, ALPHA)
    if mode is None:
        # Lifting a nonlinear system gives it such eigenvalues, whatever its time scales are.
        alpha = _FADING / settling if is_linear(system) else ALPHA
        warn(f"A has eigenvalues on the imaginary axis, so the Gramians use alpha = {alpha:.3g}")
        return alpha

    # `check_stability` reports the growing mode.
    rate = mode[0].real
    shortest = _harmless_duration(_BARE_GROWTH / settling)
    alpha = rate + _FADING / float(np.clip(_harmless_duration(rate), shortest, settling))
    return alpha if _bare_growth_rate(system) else min(alpha, ALPHA)


def _bare_growth_rate(system: Reducible) -> float:
    """Return the rate at which a barely unstable system grows, and zero for any other.

    A system that states its shift has chosen its probes too, so it counts as any other.
    """
    if system.defaults.alpha is not None:
        return 0.0
    mode = unstable_mode(system.linear, ALPHA)
    if mode is None or mode[0].real * probe_duration(system) > _BARE_GROWTH:
        return 0.0
    return mode[0].real


def _harmless_duration(rate: float) -> float:
    """Return the longest run to which a mode with this growth rate does not matter."""
    return math.log1p(GROWTH) / rate


def checked_alpha(system: Reducible, alpha: float | None, report: Progress) -> float:
    """Return the given shift or else the spectrum's, once A − αI is known to be stable."""
    report("stability", 0, 1)
    if alpha is None:
        alpha = spectral_alpha(system)
    # A system states a default shift if its A is singular by its structure. Zero will not do then.
    alpha = number("alpha", alpha, zero=system.defaults.alpha is None)
    check_stability(system, alpha)
    report("stability", 1, 1)
    return alpha


def check_stability(system: Reducible, alpha: float, duration: float | None = None) -> None:
    """Raise unless A − αI is stable, and warn of a milder growth that matters in `duration`.

    The duration is by default that of the system's probes.
    """
    mode = unstable_mode(system.linear, alpha)
    if mode is None:
        if alpha == 0 and _touches_imaginary_axis(system):
            raise StabilityError("A has eigenvalues on the imaginary axis: alpha must be positive")
        return

    eigenvalue, vector = mode
    problem = f"the operating point is unstable, with the eigenvalue {_format_pair(eigenvalue)}"
    if eigenvalue.real >= alpha:
        raise StabilityError(
            f"{problem}, beyond alpha = {alpha:g}. {system.describe_mode(vector)}",
            advice=f"to reduce it as it is, pass an alpha above {eigenvalue.real:.4g}",
        )
    duration = duration or probe_duration(system)
    if growth_matters(eigenvalue.real, duration):
        limit = ""
        if rate := _bare_growth_rate(system):
            limit = f", and the default probes end at {_harmless_duration(rate):.3g} s"
        warn(
            f"{problem}: that mode {grows(eigenvalue.real * duration)} in {duration:.3g} s, "
            f"so results hold for short runs only{limit}. {system.describe_mode(vector)}"
        )


def _touches_imaginary_axis(system: Reducible) -> bool:
    """Tell whether the real part of some eigenvalue of A is zero but for rounding."""
    spectrum = system.linear.spectrum()
    return abs(spectrum.real).min() <= _ROUNDING * abs(spectrum).max()


def _format_pair(eigenvalue: complex) -> str:
    """Write a real eigenvalue as +a, and a complex one with its conjugate as +a ± bi."""
    if abs(eigenvalue.imag) > _NEGLIGIBLE_IMAGINARY * abs(eigenvalue):
        return f"{eigenvalue.real:+.4g} ± {abs(eigenvalue.imag):.4g}i"
    return f"{eigenvalue.real:+.4g}"
