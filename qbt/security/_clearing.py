"""The critical clearing time, by bisection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from qbt._checks import Array, number
from qbt._errors import InputError, warn
from qbt._threads import serial_blas
from qbt.grid._contract import FullModel, GridModel, Trust, grid_model_of
from qbt.grid._lift import LiftedSystem
from qbt.grid._runs import grid_signal
from qbt.grid.network._faults import Fault, checked
from qbt.security._trials import (
    SAMPLE,
    TOLERANCE,
    Bisection,
    Durations,
    answer,
    last_sample,
    next_trial,
)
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

_PIECE = 125  # The samples that a reduced model runs at a time, so that a lost run ends early.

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
    """Runs of one fault, one at a time, for any duration in milliseconds.

    They serve reduced models, whose states are needed. A full model is faster with `answer`.
    """

    def __init__(self, model: GridModel, fault: Fault, horizon: float) -> None:
        self.model = model
        self.fault = fault
        self.horizon = horizon
        self.scenario = model.scenario(fault, until_lost=True)

    def run(self, milliseconds: int) -> list[Array] | None:
        """The states in pieces, or None if synchronism is lost."""
        t = np.arange(last_sample(milliseconds, self.horizon) + 1) * SAMPLE
        signal = grid_signal(None, t, self.model.input_count, self.fault, milliseconds / 1e3)
        x = self.model.rest()
        pieces = []
        for first in range(0, len(t) - 1, _PIECE):
            part = t[first : first + _PIECE + 1]
            inputs = signal.within(part[0], part[-1])
            result = self.scenario.stepper.advance(x, Sampling(part), inputs, TOLERANCE)
            if result.status[0]:
                return None  # reduced models blow up as the angles run away
            X = result.single()
            if self.scenario.out_of_step(X):
                return None
            x = X[:, -1]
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
    if model.trust is None:
        (seconds,) = clearing_times(cast(FullModel, model), [fault], longest, horizon)
        return Search(seconds)
    last = last_duration(fault, longest)
    stable, lost = 0, last + 1
    pieces: list[Array] = []
    with serial_blas():
        trials = Trials(model, fault, float(horizon))
        while lost - stable > 1:
            trial = next_trial(stable, lost, last)
            if (found := trials.run(trial)) is None:
                lost = trial
            else:
                stable, pieces = trial, found
        seconds = math.inf if stable == last else stable / 1e3
        if not pieces:
            return Search(seconds)
        return _described(seconds, model.trust, pieces, cleared=round(stable / 1e3 / SAMPLE))


def clearing_times(
    model: FullModel, faults: Sequence[Fault], longest: float, horizon: float
) -> list[float]:
    """The clearing times of several faults on a full model, which share its runs."""
    searches = [Bisection(fault, last_duration(fault, longest)) for fault in faults]
    answer(model, searches, float(horizon))
    return [each.seconds for each in searches]


def shorter_loss(model: GridModel, fault: Fault, found: Search, horizon: float) -> float | None:
    """A duration under the one `found` that is lost on a later swing, which bisection can miss."""
    if model.trust is None:
        return shorter_losses(cast(FullModel, model), [fault], [found.seconds], horizon)[0]
    if not (model.is_lightly_damped() or found.ringing > RINGING):
        return None
    with serial_blas():
        trials = Trials(model, fault, horizon)
        lost = (each for each in _shorter(found.seconds) if trials.run(each) is None)
        return next((each / 1e3 for each in lost), None)


def shorter_losses(
    model: FullModel, faults: Sequence[Fault], seconds: Sequence[float], horizon: float
) -> list[float | None]:
    """`shorter_loss` for several faults with these clearing times on a full model."""
    if not model.is_lightly_damped():
        return [None] * len(faults)
    questions = list(map(Durations, faults, map(_shorter, seconds)))
    answer(model, questions, float(horizon))
    return [
        next((each / 1e3 for each in question.durations if not question.survived(each)), None)
        for question in questions
    ]


def _shorter(seconds: float) -> list[int]:
    """The durations in milliseconds that are tried under a clearing time."""
    if seconds == math.inf:
        return []
    return [round(1e3 * seconds) - below for below in _BELOW if round(1e3 * seconds) > below]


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
