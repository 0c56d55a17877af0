"""What the runs of all grid models share: their inputs under a fault, and their snapshots."""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.network._faults import Fault, switches
from qbt.grid.network._fleet import OUT_OF_STEP, Fleet
from qbt.simulation._integrators import Sampling, Trajectories
from qbt.simulation._signals import Signal, as_signal

#: The snapshots of the whole state in a run, which show lost synchronism and limits that are met.
#: A machine that is out of step stays so, and a run of five seconds gets one every 0.1 s.
SNAPSHOTS = 50

#: The longest run in seconds. Swings of about 1 Hz hold explicit steps to a fraction of a second,
#: so a longer run would only work its way to the integrator's limit on steps.
_LONGEST_RUN = 1e5


def check_duration(t: Array) -> None:
    """Refuse a run that is too long for explicit steps."""
    if t[-1] - t[0] > _LONGEST_RUN:
        raise InputError(
            f"a run of {t[-1] - t[0]:g} s is beyond a grid's limit of {_LONGEST_RUN:,.0f} s",
            advice="shorten it: times are in seconds, and swings settle within minutes",
        )


def grid_signal(u: Any, t: Array, inputs: int, fault: Fault | None, clear: float | None) -> Signal:
    """The model's own inputs, and beside them the switches of the fault's terms."""
    signal = as_signal(u, t, inputs)
    if fault is not None:
        return signal.beside(switches(fault, clear, t))
    if clear is not None:
        raise InputError("clear is the duration of a fault, but there is no fault")
    return signal


def snapshots_of(result: Trajectories, sampling: Sampling) -> tuple[Array, Array]:
    """The snapshots that a single run got to, as columns, and their times."""
    t = sampling.snapshot_times
    reached = t <= result.reached[0]
    return result.snapshots[0, reached].T, t[reached]


def first_out_of_step(fleet: Fleet, angles: Array, tripped: int | None) -> tuple[int, int] | None:
    """The first column of angles in which synchronism is lost, and the machine that loses it.

    The angles are measured from the reference point.
    """
    if (angles.max(axis=0) - angles.min(axis=0)).max() <= OUT_OF_STEP:
        return None
    away = abs(fleet.relative(angles, tripped))
    lost = np.flatnonzero(away.max(axis=0) > OUT_OF_STEP)
    if not len(lost):
        return None
    return int(lost[0]), int(away[:, lost[0]].argmax())
