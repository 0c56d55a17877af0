"""The critical clearing time, by bisection."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array, number
from qbt._errors import InputError, warn
from qbt._threads import serial_blas
from qbt.grid.classical._lifted import LiftedSystem
from qbt.grid.classical._model import GridModel
from qbt.grid.network._faults import Fault, checked, switches
from qbt.grid.reduced._reduced_grid import ReducedGrid
from qbt.security._local import is_ringing
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import as_signal

LONGEST, HORIZON = 1.0, 3.0
_SAMPLE = 0.01  # seconds between looks at the angles
_SLICE = 25  # samples run at a time, so that a lost run ends early
_LOOKS = 10, 25, 50, 100  # samples after clearing whose states are kept
_TOLERANCE = 1e-6, 1e-8
CLEARING_DRIFT = 1.0  # runs this near the boundary drift more than ordinary ones, and may
RINGING = 0.2  # above this, a later swing may decide, and small errors of phase add up
_BELOW = 80, 40, 20, 10, 5  # ms under a clearing time at which a gap is sought


@dataclass(frozen=True)
class Search:
    """All but `seconds` belongs to the longest fault found stable, on a reduced model."""

    seconds: float
    drift: float = 0.0
    ringing: float = 0.0  # the swing in the last third of the run, as a share of the largest
    before: Array | None = None  # a few states up to clearing, as columns
    after: Array | None = None  # and a few in the second that follows


class Trials:
    """Runs of one fault, for any duration in milliseconds."""

    def __init__(self, model: GridModel, fault: Fault, horizon: float) -> None:
        self.model, self.fault, self.horizon = model, fault, horizon
        event = model.event(fault)
        self._tripped, self._compiled = event.tripped, model.until_lost(event)

    def run(self, milliseconds: int) -> list[Array] | None:
        """A reduced model's states, in pieces; None if synchronism is lost."""
        model, clear = self.model, milliseconds / 1e3
        t = np.arange(math.ceil((clear + self.horizon) / _SAMPLE - 1e-9) + 1) * _SAMPLE
        signal = as_signal(None, t, model.B.shape[1]).beside(switches(self.fault, clear, t))
        reduced, pieces = isinstance(model, ReducedGrid), []
        x, size = model.restrict(None), _SLICE * (5 if reduced else 1)
        for first in range(0, len(t) - 1, size):
            part = t[first : first + size + 1]
            inputs = signal.within(part[0], part[-1])
            result = model.advance(x, Sampling(part), inputs, _TOLERANCE, None, self._compiled)
            if result.status[0] and reduced:
                return None  # reduced models blow up as angles run away
            X = result.single()
            if model.out_of_step(X, self._tripped):
                return None
            x = X[:, -1]
            pieces += [X] * reduced
        return pieces


def at_equilibrium(model: Any, study: str) -> GridModel:
    """The model, if it is one on which events can be studied."""
    if not isinstance(model, GridModel):
        raise InputError(f"{study} need a lifted or reduced grid, not {type(model).__name__}")
    if model.description().get("about", "equilibrium") != "equilibrium":
        raise InputError(f'{study} need a system lifted about="equilibrium"')
    return model


def limits(longest: float, horizon: float) -> tuple[int, float]:
    """The longest duration in milliseconds, and the horizon."""
    if not 1e-3 <= number("longest", longest) <= 1e3 or number("horizon", horizon) > 1e3:
        raise InputError("longest must be from 0.001 to 1000 seconds, and horizon at most 1000")
    return round(1e3 * longest), float(horizon)


def search(model: GridModel, fault: Fault, longest: float, horizon: float) -> Search:
    model, (last, horizon) = at_equilibrium(model, "clearing times"), limits(longest, horizon)
    if checked(fault).bus is None:
        last = 1  # a lasting change alone has no duration: it is survived or not
    stable, lost, pieces = 0, last + 1, list[Array]()
    with serial_blas():
        trials = Trials(model, fault, horizon)
        while lost - stable > 1:
            # Many faults are harmless: once half the range is stable, try all of it.
            trial = last if lost > last and stable else (stable + lost) // 2
            if (found := trials.run(trial)) is None:
                lost = trial
            else:
                stable, pieces = trial, found
        seconds = math.inf if stable == last else stable / 1e3
        if not (pieces and isinstance(model, ReducedGrid)):
            return Search(seconds)
        X = np.hstack([piece[:, 1:] for piece in pieces])
        swing = model.swing(X)
        ringing = swing[-len(swing) // 3 :].max() / (swing.max() or 1.0)
        cleared = round(stable / 1e3 / _SAMPLE)
        looks = ([cleared // 2, cleared], cleared + np.array(_LOOKS))
        before, after = (X.take(np.subtract(k, 1), axis=1, mode="clip") for k in looks)
        return Search(seconds, float(model.drift(X).max()), float(ringing), before, after)


def shorter_loss(model: GridModel, fault: Fault, found: Search, horizon: float) -> float | None:
    """A duration under the one `found` that is lost on a later swing, which bisection can miss."""
    rings = is_ringing(model) if isinstance(model, LiftedSystem) else found.ringing > RINGING
    if not rings or found.seconds == math.inf:
        return None
    durations = (round(1e3 * found.seconds) - below for below in _BELOW)
    with serial_blas():
        trials = Trials(model, fault, horizon)
        return next((ms / 1e3 for ms in durations if ms > 0 and trials.run(ms) is None), None)


def critical_clearing_time(
    model: GridModel, fault: Fault, *, longest: float = LONGEST, horizon: float = HORIZON
) -> float:
    """The longest duration of `fault`, in seconds and to 1 ms, that keeps synchronism.

    Synchronism is lost when any oscillator moves more than π against its island's centre of
    inertia, up to `horizon` seconds after clearing. With a warning, the result is `math.inf` if
    a fault of `longest` seconds is survived, and 0.0 if none is. Where swings ring, a few shorter
    faults are run too, and a warning names one that is lost.
    """
    found = search(model, fault, longest, horizon)
    if found.seconds == math.inf:
        warn(f"the {fault} is stable for any duration searched, up to {longest:g} s")
    elif found.seconds == 0:
        warn(f"the {fault} is stable for no duration, not even 1 ms")
    elif lost := shorter_loss(model, fault, found, horizon):
        warn(
            f"the {fault} is survived for {1e3 * found.seconds:.0f} ms, but lost for a shorter "
            f"{1e3 * lost:.0f} ms, as a later swing decides: simulate the duration of your relays"
        )
    if found.drift > CLEARING_DRIFT:
        warn(
            f"near its clearing time, the {fault} leaves the range in which the reduced model can "
            f"be trusted (drift {found.drift:.2g}); raise the order, or ask the full model"
        )
    return found.seconds
