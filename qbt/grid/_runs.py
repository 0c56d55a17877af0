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
