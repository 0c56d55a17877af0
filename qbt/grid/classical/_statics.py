"""The steady state that a classical grid reaches after a lasting change."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array

#: A spring and a leak, in 1/s² and 1/s, that make the static equations regular. They are far weaker
#: than any real stiffness or any governor's slowest pole.
WEAK_SPRING, WEAK_LEAK = 1e-7, 1e-9

_ITERATIONS = 60  # With Anderson's mixing, a steady state that exists is found in far fewer.
_HISTORY = 10  # The iterates that are mixed.
_CONVERGED = 1e-8  # The last step, in rad and rad/s: far below the digits that are reported.


@dataclass(frozen=True, eq=False, kw_only=True)
class Statics:
    """What the search for a steady state needs, in a model's own coordinates of the angles."""

    state: Callable[[Array], Array]
    """The integrator's state for these angles and no speed."""
    speeds: slice
    """Where that state has the speeds."""
    drag: Array
    """The accelerations while the island runs fast by 1 rad/s, and its governors have settled."""
    rigid: Array
    """The island's rotation by 1 rad."""
    centre: Array
    """The angle of the island's centre of inertia, as a row."""
    solve: Callable[[Array], Array]
    """Roughly, the angles at which the network absorbs these accelerations."""


def settled_speed(statics: Statics, rhs: Callable[[Array], Array], falling: bool) -> float:
    """The common speed at which all powers balance, by a chord method with Anderson's mixing.

    It is infinite if nothing brakes the island, and NaN if the search fails.
    """
    drag = statics.drag
    if not drag.any():
        return -math.inf if falling else math.inf
    angles_by_drag = statics.solve(drag)
    unknowns = np.zeros(len(drag) + 1)  # the angles, and then the speed
    points: list[Array] = []
    steps: list[Array] = []
    for _ in range(_ITERATIONS):
        angles, speed = unknowns[:-1], unknowns[-1]
        accelerations = rhs(statics.state(angles))[statics.speeds] + speed * drag

        # The speed takes up what would turn the whole island, and the angles take the rest.
        turn = statics.centre @ statics.solve(accelerations)
        speed_step = -turn / (statics.centre @ angles_by_drag)
        angle_step = statics.solve(accelerations + speed_step * drag)
        angle_step = angle_step - statics.rigid * (statics.centre @ angle_step)
        step = np.append(angle_step, speed_step)
        if not np.isfinite(step).all():
            break
        if abs(step).max() < _CONVERGED:
            return float(speed + speed_step)

        points = [*points, unknowns + step][-_HISTORY:]
        steps = [*steps, step][-_HISTORY:]
        mixing = np.linalg.lstsq(np.diff(steps, axis=0).T, step)[0]
        unknowns = points[-1] - mixing @ np.diff(points, axis=0)
    return math.nan
