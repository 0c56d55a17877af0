"""Adaptive Dormand-Prince 5(4) for runs of a large model that lie side by side in vector lanes.

The runs take their steps in lock step, so they share each pass through the model's data. Each has
its own time, step size and tolerance. The method is that of `dormand_prince`, whose batches have a
row for each run; here the right-hand side gets a row for each state, and a lane for each run.

The loop returns as soon as a run ends, so that the caller can give the lane to another.
"""

from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.linalg._lane_kernels import LANES, Row, if_above, larger, load, magnitude, repeated, store
from qbt.simulation._runge_kutta_kernels import (
    _A,
    _C,
    _ERROR,
    _GROWTH_EXPONENT,
    _LARGE_ERROR,
    _LAST_ERROR_EXPONENT,
    _LAST_STAGE,
    _LEAST_LAST_ERROR,
    _MOST_GROWTH,
    _MOST_SHRINKAGE,
    _SAFETY,
    _SHRINK_EXPONENT,
    _STAGE_COUNT,
    BLOWN_UP,
    FINISHED,
    LEAST_ERROR,
    SHORTEST_STEP,
    STRETCH,
    TOO_MANY_STEPS,
    ObserverEntries,
    _dense_weights,
    derivative,
)

#: What a lane can do, beside having ended in one of the ways of `dormand_prince`.
RUNNING = -1
IDLE = -2
STRAYED = -3


class Groups(NamedTuple):
    """Weighted means over groups of states, with other weights in each lane."""

    group: Array  # (states,): the group of each
    weights: Array  # (states, LANES): they sum to one in each group; zero leaves a state out
    means: Array  # (groups, LANES): work space


class Clocks(NamedTuple):
    """How far the run in each lane has got. Each array has one entry for each lane."""

    status: Array
    reached: Array
    proposed: Array  # the next step
    last_error: Array
    rtol: Array
    atol: Array
    steps_left: Array
    segment: Array  # of the signal
    next_sample: Array
    last_sample: Array  # the run ends with it
    next_snapshot: Array
    farthest: Array  # the largest distance so far of a watched state from the mean of its group


class LaneSignals(NamedTuple):
    """The input of each lane."""

    knots: Array  # (LANES, segments + 1), filled up with infinity
    powers: Array  # (LANES, segments, degree + 1, inputs), as in `Signal.powers`


class LaneRecording(NamedTuple):
    """What is done at the times `t`, and at those of the snapshots."""

    t: Array
    needed: Array  # the states that are observed or watched
    observer: ObserverEntries  # its values are in lanes
    samples: Array  # (LANES, len(t), observed)
    snapshot_times: Array
    snapshots: Array  # (LANES, len(snapshot_times), states)
    watched: Groups  # of the first states
    limit: float  # a run has strayed once a watched state is farther than this from its mean


class WorkSpace(NamedTuple):
    """The states and the work space of a step, all in lanes."""

    X: Array  # (states, LANES)
    Y: Array  # the state at a stage; after the last stage, the new state
    K: Array  # (stages, states, LANES): x′ at each stage
    U: Array  # (inputs, LANES)
    sampled: Array  # (states, LANES): the needed states at the time of a sample
    observed: Array  # (observed, LANES)


@kernel
def group_means(groups: Groups, X: Array, first: Row) -> None:
    """Fill in `groups.means` for the states that begin at the row `first` of X."""
    group, weights, means = groups
    for k in range(len(means)):
        store(means, k, 0.0)
    for i in range(len(group)):
        store(means, group[i], load(means, group[i]) + load(weights, i) * load(X, first + i))


@kernel
def _evaluate_inputs(signals: LaneSignals, clocks: Clocks, h: Array, node: float, U: Array) -> None:
    """Write each lane's input at the fraction `node` of its step, by Horner's rule."""
    knots, powers = signals
    for lane in range(LANES):
        s = clocks.segment[lane]
        elapsed = clocks.reached[lane] - knots[lane, s] + node * h[lane]
        for j in range(len(U)):
            level = 0.0
            for p in range(powers.shape[2] - 1, -1, -1):
                level = powers[lane, s, p, j] + level * elapsed
            U[j, lane] = level


@kernel
def _measure(stages: WorkSpace, clocks: Clocks, squares: Array, peaks: Array) -> None:
    """Write the sum of the squared errors over h and the tolerance, and the largest new state."""
    X, Y, K = stages.X, stages.Y, stages.K
    n = len(X)
    rtol, atol = load(clocks.rtol, 0), load(clocks.atol, 0)
    total = repeated(0.0)
    peak = repeated(0.0)
    for i in range(n):
        estimate = _ERROR[0] * load(K, i)
        for j in range(2, _STAGE_COUNT):  # The second stage has no weight.
            estimate += _ERROR[j] * load(K, j * n + i)
        size = magnitude(load(Y, i))
        scaled = estimate / (atol + rtol * larger(magnitude(load(X, i)), size))
        total += scaled * scaled
        peak = larger(size, peak)
    store(squares, 0, total)
    store(peaks, 0, peak)


@kernel
def _sample(stages: WorkSpace, recording: LaneRecording, weights: Array, distance: Array) -> None:
    """Interpolate with these weights of the stages, observe, and write the watched `distance`."""
    X, K, sampled, observed = stages.X, stages.K, stages.sampled, stages.observed
    n = len(X)
    for i in recording.needed:
        x = load(X, i) + load(weights, 0) * load(K, i)
        for j in range(2, _STAGE_COUNT):
            x += load(weights, j) * load(K, j * n + i)
        store(sampled, i, x)

    rows, columns, values = recording.observer
    for row in range(len(observed)):
        store(observed, row, 0.0)
    for e in range(len(rows)):
        term = load(values, e) * load(sampled, columns[e])
        store(observed, rows[e], load(observed, rows[e]) + term)

    watched = recording.watched
    group_means(watched, sampled, np.int64(0))
    farthest = repeated(0.0)
    for i in range(len(watched.group)):
        away = magnitude(load(sampled, i) - load(watched.means, watched.group[i]))
        farthest = larger(if_above(load(watched.weights, i), 0.0, away, 0.0), farthest)
    store(distance, 0, farthest)


@kernel
def _record(
    stages: WorkSpace, clocks: Clocks, recording: LaneRecording, h: Array, stop: Array, taken: Array
) -> None:
    """Record the snapshots and samples within the steps that are `taken`, which end at `stop`."""
    X, K, t = stages.X, stages.K, recording.t
    own = np.empty(_STAGE_COUNT)
    for lane in range(LANES):
        while taken[lane] and clocks.next_snapshot[lane] < len(recording.snapshot_times):
            index = clocks.next_snapshot[lane]
            if recording.snapshot_times[index] > stop[lane]:
                break
            _dense_weights((recording.snapshot_times[index] - clocks.reached[lane]) / h[lane], own)
            for i in range(len(X)):
                slope = 0.0
                for j in range(_STAGE_COUNT):
                    slope += own[j] * K[j, i, lane]
                recording.snapshots[lane, index, i] = X[i, lane] + h[lane] * slope
            clocks.next_snapshot[lane] += 1

    # Each round takes the next sample of all lanes that have one left within their step.
    weights = np.empty(_STAGE_COUNT * LANES)
    distance = np.empty(LANES)
    is_due = np.empty(LANES)
    while True:
        count = 0
        for lane in range(LANES):
            index = clocks.next_sample[lane]
            goes_on = taken[lane] != 0 and clocks.status[lane] == RUNNING
            is_due[lane] = goes_on and t[index] <= stop[lane]
            theta = 0.0
            if is_due[lane]:
                theta = (t[index] - clocks.reached[lane]) / h[lane]
                count += 1
            _dense_weights(theta, own)
            for j in range(_STAGE_COUNT):
                weights[j * LANES + lane] = h[lane] * own[j]
        if not count:
            return
        _sample(stages, recording, weights, distance)
        for lane in range(LANES):
            if is_due[lane]:
                index = clocks.next_sample[lane]
                for row in range(len(stages.observed)):
                    recording.samples[lane, index, row] = stages.observed[row, lane]
                clocks.farthest[lane] = max(clocks.farthest[lane], distance[lane])
                if distance[lane] > recording.limit:
                    clocks.status[lane] = STRAYED
                elif index == clocks.last_sample[lane]:
                    clocks.status[lane] = FINISHED
                else:
                    clocks.next_sample[lane] += 1


@kernel
def advance_lanes(
    model: Any,
    stages: WorkSpace,
    clocks: Clocks,
    signals: LaneSignals,
    recording: LaneRecording,
    bound: float,
    most_steps: int,
) -> int:
    """Step all running lanes until one ends, or for `most_steps`. Return the steps taken.

    A run has blown up once the size of a state passes `bound`. No step crosses a knot of a lane's
    signal. A lane that is not running takes steps of length zero.
    """
    X, Y, K, U = stages.X, stages.Y, stages.K, stages.U
    status, reached, proposed = clocks.status, clocks.reached, clocks.proposed
    n = len(X)
    h = np.empty(LANES)
    stop = np.empty(LANES)
    errors = np.empty(LANES)
    peaks = np.empty(LANES)
    taken = np.empty(LANES)
    needs_first_stage = True  # Otherwise, it is the last stage of the step before.

    for steps in range(1, most_steps + 1):
        # Choose each lane's step.
        for lane in range(LANES):
            knot = signals.knots[lane, clocks.segment[lane] + 1]
            end = min(knot, recording.t[clocks.last_sample[lane]])
            if status[lane] != RUNNING:
                stop[lane] = reached[lane]
            elif reached[lane] + STRETCH * proposed[lane] >= end:
                stop[lane] = end
            else:
                stop[lane] = reached[lane] + proposed[lane]
            h[lane] = stop[lane] - reached[lane]

        # Evaluate the stages.
        lengths = load(h, 0)
        for stage in range(0 if needs_first_stage else 1, _STAGE_COUNT):
            if stage:
                for i in range(n):
                    slope = _A[stage, 0] * load(K, i)
                    for j in range(1, stage):
                        slope += _A[stage, j] * load(K, j * n + i)
                    store(Y, i, load(X, i) + lengths * slope)
            _evaluate_inputs(signals, clocks, h, _C[stage], U)
            derivative(model, Y if stage else X, U, K[stage])

        # Reject or take each step.
        _measure(stages, clocks, errors, peaks)
        ended = 0  # counts the running lanes, less those that go on
        for lane in range(LANES):
            taken[lane] = 0.0
            if status[lane] != RUNNING:
                continue
            ended += 1
            error = errors[lane] = h[lane] * np.sqrt(errors[lane] / n)
            if not error <= 1:  # This takes NaN too.
                if error < _LARGE_ERROR:
                    proposed[lane] = h[lane] * _SAFETY * error**_SHRINK_EXPONENT
                else:
                    proposed[lane] = h[lane] * _MOST_SHRINKAGE
                latest = max(abs(recording.t[0]), abs(recording.t[clocks.last_sample[lane]]))
                if proposed[lane] < SHORTEST_STEP * latest:
                    status[lane] = BLOWN_UP
            elif peaks[lane] > bound:
                status[lane] = BLOWN_UP
            else:
                taken[lane] = 1.0

        _record(stages, clocks, recording, h, stop, taken)
        moves = load(taken, 0)
        for i in range(n):
            store(X, i, if_above(moves, 0.0, load(Y, i), load(X, i)))
            store(K, i, if_above(moves, 0.0, load(K, _LAST_STAGE * n + i), load(K, i)))

        # Propose the next steps, as `dormand_prince` does.
        needs_first_stage = False
        for lane in range(LANES):
            if taken[lane]:
                reached[lane] = stop[lane]
                growth = _SAFETY * max(errors[lane], LEAST_ERROR) ** _GROWTH_EXPONENT
                growth = min(_MOST_GROWTH, growth * clocks.last_error[lane] ** _LAST_ERROR_EXPONENT)
                clocks.last_error[lane] = max(errors[lane], _LEAST_LAST_ERROR)
                if stop[lane] == signals.knots[lane, clocks.segment[lane] + 1]:
                    clocks.segment[lane] += 1
                    needs_first_stage = True
                    proposed[lane] = max(proposed[lane], h[lane] * growth)
                else:
                    proposed[lane] = h[lane] * growth
            if status[lane] == RUNNING:
                clocks.steps_left[lane] -= 1
                if clocks.steps_left[lane] > 0:
                    ended -= 1
                else:
                    status[lane] = TOO_MANY_STEPS
        if ended:
            return steps
    return most_steps
