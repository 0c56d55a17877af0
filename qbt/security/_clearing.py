"""The critical clearing time, by bisection."""

import math
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array, number
from qbt._errors import InputError, warn
from qbt._threads import serial_blas
from qbt.grid._contract import GridModel, Trust, grid_model_of
from qbt.grid._lift import LiftedSystem
from qbt.grid._runs import grid_signal
from qbt.grid.network._faults import Fault, checked
from qbt.simulation._integrators import Sampling
from qbt.systems._reduced import ReducedModel

#: The defaults, in seconds: the longest fault that is searched, and the time that is watched after.
LONGEST, HORIZON = 1.0, 3.0

#: The drift up to which a clearing time is trusted. Runs this near the boundary of stability drift
#: more than ordinary ones; benchmarks/accuracy.py relates the drift to the error.
CLEARING_DRIFT = 1.0

#: If the last third of a run still has this share of its largest swing, a later swing may decide,
#: and small errors of phase add up. benchmarks/accuracy.py measures the errors on both sides.
RINGING = 0.2

_SAMPLE = 0.01  # The seconds between samples of the angles: a swing gets dozens of them.
_TOLERANCE = 1e-6, 1e-8  # Tighter ones change no clearing time by a millisecond.

#: The samples that are run at a time, so that a lost run ends early. A reduced model takes more,
#: since its steps cost less than the call.
_PIECE, _REDUCED_PIECE = 25, 125

#: The samples after clearing whose states are kept for a check: through the first swing.
_CHECKED_SAMPLES = 10, 25, 50, 100

#: The milliseconds under a clearing time at which a shorter fault that is lost is sought.
_BELOW = 80, 40, 20, 10, 5


@dataclass(frozen=True)
class Search:
    """A clearing time. The other fields describe a reduced model's run at that duration."""

    seconds: float
    drift: float = 0.0
    ringing: float = 0.0
    """The swing in the last third of the run, as a share of the largest."""
    before: Array | None = None
    """A few states up to clearing, as columns."""
    after: Array | None = None
    """A few states in the second that follows."""


class Trials:
    """Runs of one fault, for any duration in milliseconds."""

    def __init__(self, model: GridModel, fault: Fault, horizon: float) -> None:
        self.model = model
        self.fault = fault
        self.horizon = horizon
        self.scenario = model.scenario(fault, until_lost=True)

    def run(self, milliseconds: int) -> list[Array] | None:
        """None if synchronism is lost. Else a list, with a reduced model's states in pieces."""
        clear = milliseconds / 1e3
        t = np.arange(math.ceil((clear + self.horizon) / _SAMPLE - 1e-9) + 1) * _SAMPLE
        signal = grid_signal(None, t, self.model.input_count, self.fault, clear)
        reduced = self.model.trust is not None
        size = _REDUCED_PIECE if reduced else _PIECE
        x = self.model.rest()
        pieces = []
        for first in range(0, len(t) - 1, size):
            part = t[first : first + size + 1]
            inputs = signal.within(part[0], part[-1])
            result = self.scenario.stepper.advance(x, Sampling(part), inputs, _TOLERANCE)
            if result.status[0] and reduced:
                return None  # reduced models blow up as the angles run away
            X = result.single()
            if self.scenario.out_of_step(X):
                return None
            x = X[:, -1]
            if reduced:
                pieces.append(X)
        return pieces


def critical_clearing_time(
    model: LiftedSystem | ReducedModel,
    fault: Fault,
    *,
    longest: float = LONGEST,
    horizon: float = HORIZON,
) -> float:
    """Find the longest duration of a fault after which the grid keeps synchronism.

    Synchronism is lost when a machine moves more than π against its island's centre of inertia.
    Where swings ring on, a few shorter faults are run too, and a warning names one that is lost.

    Parameters
    ----------
    model : LiftedSystem or ReducedModel
        A grid that was lifted about its equilibrium. A reduced one must be built for the fault.
    fault : Fault
        The short circuit, with any lasting changes that follow it.
    longest : float
        The longest duration that is searched, in seconds.
    horizon : float
        The seconds after clearing for which synchronism is watched.

    Returns
    -------
    float
        The duration in seconds, to 1 ms. With a warning, it is ``math.inf`` if a fault of
        ``longest`` seconds is survived, and 0.0 if none is.

    Raises
    ------
    InputError
        If the model is no grid at its equilibrium, or cannot run the fault.

    Examples
    --------
    >>> import qbt
    >>> system = qbt.lift(qbt.swing_model("case39"))
    >>> 0.1 < qbt.critical_clearing_time(system, qbt.Fault(bus=29)) < 1
    True
    """
    dynamics = at_equilibrium(model, "clearing times")
    found = search(dynamics, fault, longest, horizon)
    if found.seconds == math.inf:
        warn(f"the {fault} is stable for any duration searched, up to {longest:g} s")
    elif found.seconds == 0:
        warn(f"the {fault} is stable for no duration, not even 1 ms")
    elif lost := shorter_loss(dynamics, fault, found, horizon):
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


def at_equilibrium(model: object, study: str) -> GridModel:
    """The dynamics of a public model, if it is one on which events can be studied."""
    dynamics = grid_model_of(model)
    if dynamics is None:
        raise InputError(f"{study} need a lifted or reduced grid, not {type(model).__name__}")
    if not dynamics.about_equilibrium:
        raise InputError(f'{study} need a system lifted about="equilibrium"')
    return dynamics


def check_limits(longest: float, horizon: float) -> None:
    """Refuse a search that is empty, or that would take hours."""
    if not 1e-3 <= number("longest", longest) <= 1e3 or number("horizon", horizon) > 1e3:
        raise InputError("longest must be from 0.001 to 1000 seconds, and horizon at most 1000")


def last_duration(fault: Fault, longest: float) -> int:
    """The longest duration to try, in milliseconds.

    A lasting change alone has no duration, so one trial tells whether it is survived.
    """
    return 1 if checked(fault).bus is None else round(1e3 * longest)


def search(model: GridModel, fault: Fault, longest: float, horizon: float) -> Search:
    """Bisect between a duration that is survived and one that is lost."""
    check_limits(longest, horizon)
    last = last_duration(fault, longest)
    stable, lost = 0, last + 1
    pieces: list[Array] = []
    with serial_blas():
        trials = Trials(model, fault, float(horizon))
        while lost - stable > 1:
            # Many faults are harmless: once half the range is stable, try all of it.
            trial = last if lost > last and stable else (stable + lost) // 2
            if (found := trials.run(trial)) is None:
                lost = trial
            else:
                stable, pieces = trial, found
        seconds = math.inf if stable == last else stable / 1e3
        if model.trust is None or not pieces:
            return Search(seconds)
        return _described(seconds, model.trust, pieces, cleared=round(stable / 1e3 / _SAMPLE))


def shorter_loss(model: GridModel, fault: Fault, found: Search, horizon: float) -> float | None:
    """A duration under the one `found` that is lost on a later swing, which bisection can miss."""
    rings = model.is_lightly_damped() or found.ringing > RINGING
    if not rings or found.seconds == math.inf:
        return None
    with serial_blas():
        trials = Trials(model, fault, horizon)
        for below in _BELOW:
            milliseconds = round(1e3 * found.seconds) - below
            if milliseconds > 0 and trials.run(milliseconds) is None:
                return milliseconds / 1e3
    return None


def _described(seconds: float, trust: Trust, pieces: list[Array], cleared: int) -> Search:
    """The result on a reduced model, with the signs from its longest stable run."""
    X = np.hstack([piece[:, 1:] for piece in pieces])  # column k is the sample k + 1
    swing = trust.swing(X)
    ringing = swing[-len(swing) // 3 :].max() / (swing.max() or 1.0)
    before = np.array([cleared // 2, cleared])
    after = cleared + np.array(_CHECKED_SAMPLES)
    return Search(
        seconds=seconds,
        drift=float(trust.drift(X).max()),
        ringing=float(ringing),
        before=X.take(before - 1, axis=1, mode="clip"),
        after=X.take(after - 1, axis=1, mode="clip"),
    )
