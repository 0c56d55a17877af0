"""The critical clearing time, by bisection."""

import math
from dataclasses import dataclass

import numpy as np

from qbt._checks import number
from qbt._errors import InputError, warn
from qbt._threads import serial_blas
from qbt.grid._faults import Fault, checked
from qbt.simulation._signals import as_signal
from qbt.systems._model import Model
from qbt.systems._reduced import ReducedModel

LONGEST, HORIZON = 1.0, 3.0
_SAMPLE = 0.01  # seconds between looks at the angles
_SLICE = 25  # samples run at a time, so that a lost run ends early
_TOLERANCE = 1e-6, 1e-8
DRIFT_LIMIT = 1.0  # runs this near the boundary drift more than ordinary ones, and may


@dataclass(frozen=True)
class Search:
    """`drift` is that of the longest fault found stable; None for a full model."""

    seconds: float
    drift: float | None


def _survives(model: Model, fault: Fault, clear: float, horizon: float) -> tuple[bool, float]:
    """Whether all oscillators keep synchronism, and the drift on the way."""
    t = np.arange(math.ceil((clear + horizon) / _SAMPLE - 1e-9) + 1) * _SAMPLE
    signal = as_signal(None, t, model.B.shape[1]).beside(model.switches(fault, clear, t))
    x, drift = model.restrict(None), 0.0
    for first in range(0, len(t) - 1, _SLICE):
        part = t[first : first + _SLICE + 1]
        result = model.advance(x, part, signal.within(part[0], part[-1]), fault, _TOLERANCE)
        if result.status[0] and isinstance(model, ReducedModel):
            return False, math.inf  # reduced models blow up as angles run away
        X = result.single()
        if model.slipped(X):
            return False, math.inf
        if isinstance(model, ReducedModel):
            drift = max(drift, float(model._drift(X).max()))
        x = X[:, -1]
    return True, drift


def limits(longest: float, horizon: float) -> tuple[int, float]:
    """The longest duration in milliseconds, and the horizon."""
    if not 1e-3 <= number("longest", longest) <= 1e3 or number("horizon", horizon) > 1e3:
        raise InputError("longest must be from 0.001 to 1000 seconds, and horizon at most 1000")
    return round(1e3 * longest), float(horizon)


def search(model: Model, fault: Fault, longest: float, horizon: float) -> Search:
    if not isinstance(model, Model):
        raise InputError(f"expected a lifted grid or a reduced model, not {type(model).__name__}")
    last, horizon = limits(longest, horizon)
    if checked(fault).bus is None:
        last = 1  # an outage alone has no duration: it is survived or not
    if model.description().get("about", "equilibrium") != "equilibrium":
        raise InputError('clearing times need a system lifted about="equilibrium"')
    stable, lost, drift = 0, last + 1, 0.0
    with serial_blas():
        while lost - stable > 1:
            # Many faults are harmless: once half the range is stable, try all of it.
            trial = last if lost > last and stable else (stable + lost) // 2
            survived, seen = _survives(model, fault, trial / 1e3, horizon)
            stable, lost, drift = (trial, lost, seen) if survived else (stable, trial, drift)
    seconds = math.inf if stable == last else stable / 1e3
    return Search(seconds, drift if isinstance(model, ReducedModel) else None)


def critical_clearing_time(
    model: Model, fault: Fault, *, longest: float = LONGEST, horizon: float = HORIZON
) -> float:
    """The longest duration of `fault`, in seconds and to 1 ms, that keeps synchronism.

    Synchronism is lost when any oscillator moves more than π against its island's centre of
    inertia, up to `horizon` seconds after clearing. With a warning, the result is `math.inf` if
    a fault of `longest` seconds is survived, and 0.0 if none is.
    """
    found = search(model, fault, longest, horizon)
    if found.seconds == math.inf:
        warn(f"the {fault} is stable for any duration searched, up to {longest:g} s")
    elif found.seconds == 0:
        warn(f"the {fault} is stable for no duration, not even 1 ms")
    if (found.drift or 0) > DRIFT_LIMIT:
        warn(
            f"near its clearing time, the {fault} leaves the range in which the reduced model can "
            f"be trusted (drift {found.drift:.2g}); raise the order, or ask the full model"
        )
    return found.seconds
