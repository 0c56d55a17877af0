"""Adaptive Dormand-Prince 5(4) with dense output, compiled whole.

The loop advances a batch of runs together, each with its own time and step size, so that a
right-hand side sees a matrix of states. A single run is a batch of one. The coefficients are those
of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.5 and II.6.

This file also holds what the Rosenbrock integrator shares with this one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from qbt._checks import Array
from qbt._jit import UNCOUNTED, kernel, part

#: The ways in which a run can end.
FINISHED = 0
BLOWN_UP = 1
TOO_MANY_STEPS = 2

#: The first step, as a share of the run. It errs on the short side, which costs only a few steps,
#: since each can be several times as long as the last.
FIRST_STEP = 1e-5
#: The shortest step, relative to the time. At about four rounding errors, time hardly advances.
SHORTEST_STEP = 8e-16
#: A step is stretched by up to this factor to reach a knot, so that no sliver is left before it.
STRETCH = 1.01
#: An error estimate counts as at least this, since zero has no negative power.
LEAST_ERROR = 1e-12

#: The step size is controlled with the customary values, those of Hairer and Wanner's DOPRI5.
_SAFETY = 0.9
_MOST_GROWTH = 10.0
_MOST_SHRINKAGE = 0.2
_SHRINK_EXPONENT = -0.2  # The error estimate goes as h⁵.
_GROWTH_EXPONENT = -0.17
_LAST_ERROR_EXPONENT = 0.04
_LEAST_LAST_ERROR = 1e-4
#: At about this error, the formula for a rejected step comes down to _MOST_SHRINKAGE.
_LARGE_ERROR = 1e3

#: The Butcher tableau. The last row of _A gives the new state, so the last stage of a step is the
#: first of the next.
_STAGE_COUNT = 7
_LAST_STAGE = _STAGE_COUNT - 1
_C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
#: The weights of the stages in the error estimate, and in the interpolant's highest term.
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


class BatchSignals(NamedTuple):
    """The signals of a batch, end to end. Member k has the segments `first[k] : first[k + 1]`."""

    first: Array  # (members + 1,)
    knots: Array  # (segments,)
    powers: Array  # (segments, degree + 1, inputs), as in `Signal.powers`


class ObserverEntries(NamedTuple):
    """The non-zeros of the matrix that maps a state to a sample."""

    rows: Array
    columns: Array
    values: Array


class StepControl(NamedTuple):
    """The tolerances of a step, and the number of steps after which a run is given up."""

    rtol: float
    atol: float
    max_steps: int


class Recording(NamedTuple):
    """When a run is sampled, and the arrays to fill. For a batch, these have members first."""

    t: Array
    samples: Array  # (len(t), observed)
    snapshot_times: Array
    snapshots: Array  # (len(snapshot_times), states)


def derivative(model: Any, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each row of X and U. Compiled code picks the body by the type of `model`."""
    evaluate(model, X, U, out)


def derivative_of(kind: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that registers the body of `derivative` for one named tuple of arrays.

    Dispatch on type can be cached on disk, which passing a function to the integrator cannot.
    The body must not allocate. It makes many views, so it runs without counting references.
    """

    def register(body: Callable[..., None]) -> Callable[..., None]:
        @overload(derivative, jit_options=UNCOUNTED, strict=False)
        def choose(model: Any, X: Any, U: Any, out: Any) -> Callable[..., None] | None:
            return body if getattr(model, "instance_class", None) is kind else None

        return body

    return register


@kernel
def evaluate(model: Any, X: Array, U: Array, out: Array) -> None:
    """Call the registered body of `derivative`. This is the way into it from Python."""
    derivative(model, X, U, out)


@part
def _combine(x: Array, K: Array, slot: int, weights: Array, count: int, h: float, y: Array) -> None:
    """Write y = x + h Σ weights[j] K[j, slot], summed over the first `count` stages."""
    for i in range(len(x)):
        y[i] = x[i] + h * weights[0] * K[0, slot, i]
    for j in range(1, count):
        weight = h * weights[j]
        if weight != 0:
            for i in range(len(x)):
                y[i] += weight * K[j, slot, i]


@part
def _error(x: Array, y: Array, K: Array, slot: int, h: float, rtol: float, atol: float) -> float:
    """Return the root mean square of the error of a step from x to y, over the tolerance."""
    total = 0.0
    for i in range(len(x)):
        estimate = 0.0
        for j in range(_STAGE_COUNT):
            estimate += _ERROR[j] * K[j, slot, i]
        total += (estimate / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2
    return h * np.sqrt(total / len(x))


@part
def _dense_weights(theta: float, weights: Array) -> None:
    """Write the stages' weights in the fourth-order interpolant at the fraction θ of a step."""
    for j in range(_STAGE_COUNT):
        # The first three terms match the new state, and x′ at the start and at the end.
        linear = _A[_LAST_STAGE, j] if j < _LAST_STAGE else 0.0
        quadratic = (1.0 if j == 0 else 0.0) - linear
        cubic = linear - (1.0 if j == _LAST_STAGE else 0.0) - quadratic
        inner = quadratic + theta * (cubic + (1 - theta) * _DENSE[j])
        weights[j] = theta * (linear + (1 - theta) * inner)


@part
def observe(observer: ObserverEntries, x: Array, out: Array) -> None:
    """Write the sample of the state x."""
    rows, columns, values = observer
    out[:] = 0.0
    for entry in range(len(values)):
        out[rows[entry]] += values[entry] * x[columns[entry]]


@part
def within_bounds(x: Array, bounds: Array) -> bool:
    """Say whether all |x| ≤ bounds, which NaN is not. Counting, unlike returning, vectorises."""
    outside = 0
    for i in range(len(x)):
        outside += not abs(x[i]) <= bounds[i]
    return outside == 0


@part
def copy_into(source: Array, target: Array) -> None:
    """Copy a vector, without the checks for shape and overlap that assigning to a slice makes."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def dormand_prince(
    model: Any,
    X: Array,
    signals: BatchSignals,
    observer: ObserverEntries,
    bounds: Array,
    control: StepControl,
    recording: Recording,
    status: Array,
    reached: Array,
) -> None:
    """Integrate from each row of X, and fill in `recording`, `status` and `reached`.

    The members that are still running occupy the first `active` rows, or slots, of X and of the
    work arrays. When one ends, the last takes its slot, so X is overwritten. No step crosses a
    knot of the member's signal.

    The parts of a step stay in one function, as each further kernel adds to the time to compile.
    """
    t, samples, snapshot_times, snapshots = recording
    first, knots, powers = signals
    rtol, atol, max_steps = control
    degree = powers.shape[1] - 1
    active, n = X.shape
    shortest = SHORTEST_STEP * max(abs(t[0]), abs(t[-1]))

    # These go by slot.
    K = np.empty((_STAGE_COUNT, active, n))  # x′ at each stage
    Y = np.empty((active, n))  # the state at a stage; after the last stage, the new state
    U = np.empty((active, powers.shape[2]))
    member = np.arange(active)

    # These go by member.
    segment = first[:-1].copy()
    next_sample = np.ones(active, np.int64)
    next_snapshot = np.zeros(active, np.int64)
    h = np.empty(active)
    stop = np.empty(active)  # the time at which the step ends
    proposed = np.full(active, FIRST_STEP * (t[-1] - t[0]))
    last_error = np.full(active, _LEAST_LAST_ERROR)

    interpolated = np.empty(n)
    weights = np.empty(_STAGE_COUNT)
    for k in range(active):
        reached[k] = t[0]
        observe(observer, X[k], samples[k, 0])
    needs_first_stage = True  # Otherwise, it is the last stage of the step before.
    steps = 0

    while active and len(t) > 1:
        steps += 1

        # Choose each member's step.
        for k in member[:active]:
            end = knots[segment[k] + 1] if segment[k] + 1 < first[k + 1] else t[-1]
            reaches_end = reached[k] + STRETCH * proposed[k] >= end
            stop[k] = end if reaches_end else reached[k] + proposed[k]
            h[k] = stop[k] - reached[k]

        # Evaluate the stages for the whole batch, with the inputs by Horner's rule.
        for stage in range(0 if needs_first_stage else 1, _STAGE_COUNT):
            for slot in range(active):
                k = member[slot]
                s = segment[k]
                if stage:
                    _combine(X[slot], K, slot, _A[stage], stage, h[k], Y[slot])
                elapsed = reached[k] - knots[s] + _C[stage] * h[k]
                for j in range(U.shape[1]):
                    U[slot, j] = powers[s, degree - 1, j] + powers[s, degree, j] * elapsed
                for p in range(degree - 2, -1, -1):
                    for j in range(U.shape[1]):
                        U[slot, j] = powers[s, p, j] + U[slot, j] * elapsed
            stage_states = Y if stage else X
            derivative(model, stage_states[:active], U[:active], K[stage, :active])

        # Reject or accept each step. Going backwards lets a slot be refilled on the way.
        needs_first_stage = False
        for slot in range(active - 1, -1, -1):
            k = member[slot]
            error = _error(X[slot], Y[slot], K, slot, h[k], rtol, atol)
            if not error <= 1:  # This takes NaN too.
                if error < _LARGE_ERROR:
                    shrinkage = _SAFETY * error**_SHRINK_EXPONENT
                else:
                    shrinkage = _MOST_SHRINKAGE
                proposed[k] = h[k] * shrinkage
                if proposed[k] < shortest:
                    status[k] = BLOWN_UP
            elif not within_bounds(Y[slot], bounds):
                status[k] = BLOWN_UP
            else:
                # Record the samples and the snapshots that lie within the step.
                while next_sample[k] < len(t) and t[next_sample[k]] <= stop[k]:
                    _dense_weights((t[next_sample[k]] - reached[k]) / h[k], weights)
                    _combine(X[slot], K, slot, weights, _STAGE_COUNT, h[k], interpolated)
                    observe(observer, interpolated, samples[k, next_sample[k]])
                    next_sample[k] += 1
                while (
                    next_snapshot[k] < len(snapshot_times)
                    and snapshot_times[next_snapshot[k]] <= stop[k]
                ):
                    _dense_weights((snapshot_times[next_snapshot[k]] - reached[k]) / h[k], weights)
                    snapshot = snapshots[k, next_snapshot[k]]
                    _combine(X[slot], K, slot, weights, _STAGE_COUNT, h[k], snapshot)
                    next_snapshot[k] += 1

                reached[k] = stop[k]
                copy_into(Y[slot], X[slot])
                copy_into(K[_LAST_STAGE, slot], K[0, slot])

                # Proportional-integral control avoids rejections at the stability limit.
                growth = _SAFETY * max(error, LEAST_ERROR) ** _GROWTH_EXPONENT
                growth = min(_MOST_GROWTH, growth * last_error[k] ** _LAST_ERROR_EXPONENT)
                last_error[k] = max(error, _LEAST_LAST_ERROR)
                if segment[k] + 1 < first[k + 1] and stop[k] == knots[segment[k] + 1]:
                    segment[k] += 1
                    needs_first_stage = True  # The input may jump at the knot.
                    # A step that a knot has cut short is no reason to shorten the next.
                    proposed[k] = max(proposed[k], h[k] * growth)
                else:
                    proposed[k] = h[k] * growth

            if steps >= max_steps and next_sample[k] < len(t) and status[k] == FINISHED:
                status[k] = TOO_MANY_STEPS
            if status[k] != FINISHED or next_sample[k] == len(t):
                # This member has ended, and the last one that is running takes its slot.
                active -= 1
                member[slot] = member[active]
                copy_into(X[active], X[slot])
                copy_into(K[0, active], K[0, slot])
