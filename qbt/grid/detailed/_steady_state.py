"""The speed at which a detailed grid settles after a lasting change, with all its limits."""

import math
from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import as_signal
from qbt.systems._steppers import Stepper

#: The shift, in 1/s, that keeps the chord method's matrix regular where an integrator is free. It
#: is below the slowest poles that matter, those of hydro governors.
LEAK = 1e-2

_ITERATIONS = 150  # Each costs a few right-hand sides, so all of them about a second of a run.
_HISTORY = 20  # The iterates that are mixed.
_CONVERGED = 1e-6  # The last step of every state: far below the digits that are reported.

#: If the search fails, the run goes on for these seconds, and the search starts again from there.
_WAITS = 20.0, 60.0, 200.0
_TOLERANCE = 1e-4, 1e-6


def steady_state(
    chord_step: Callable[[Array], Array],
    stepper: Stepper,
    lost: Callable[[Array], object],
    x: Array,
    u: Array,
) -> Array | None:
    """Search from the state x, in which a run with the input u ended.

    `chord_step` is Newton's step with the Jacobian of the operating point, and `lost` tells whether
    states are out of step. The result is None if the grid does not settle.
    """
    for wait in (*_WAITS, math.inf):
        if lost(x[:, None]):
            return None
        found = _search(chord_step, x)
        if found is not None and not lost(found[:, None]):
            return found
        if wait < math.inf:
            t = np.array([0, wait])
            result = stepper.advance(x, Sampling(t), as_signal(u, t, len(u)), _TOLERANCE)
            if result.status[0]:
                return None
            x = result.samples[0, -1]
    return None


def _search(chord_step: Callable[[Array], Array], start: Array) -> Array | None:
    """A chord method with Anderson's mixing."""
    x = start
    points: list[Array] = []
    steps: list[Array] = []
    for _ in range(_ITERATIONS):
        step = chord_step(x)
        if not np.isfinite(step).all():
            return None
        if abs(step).max() < _CONVERGED:
            return x
        points = [*points, x + step][-_HISTORY:]
        steps = [*steps, step][-_HISTORY:]
        mixing = np.linalg.lstsq(np.diff(steps, axis=0).T, step)[0]
        x = points[-1] - mixing @ np.diff(points, axis=0)
    return None
