"""Adaptive Dormand-Prince 5(4) with dense output, compiled whole.

The loop advances several runs ("slots") in step, each with its own time and step size, so that
a right-hand side sees a matrix of states. A single run is one slot. The coefficients are those
of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.5 and II.6.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from qbt._checks import Array
from qbt._jit import OPTIONS, kernel

FINISHED, BLOWN_UP, TOO_MANY_STEPS = 0, 1, 2

_NO_COUNTING = {"_nrt": False}  # of references: right-hand sides make many views, and no arrays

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


def derivative(model: Any, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each row of X and U. Compiled code picks the body by the type of `model`."""
    evaluate(model, X, U, out)


def derivative_of(kind: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a right-hand side for one named tuple of arrays.

    Dispatch on type can be cached on disk, which passing a function to the integrator cannot.
    """

    def register(body: Callable[..., None]) -> Callable[..., None]:
        @overload(derivative, jit_options=OPTIONS | _NO_COUNTING, strict=False)
        def choose(model: Any, X: Any, U: Any, out: Any) -> Callable[..., None] | None:
            return body if getattr(model, "instance_class", None) is kind else None

        return body

    return register


@kernel
def evaluate(model: Any, X: Array, U: Array, out: Array) -> None:
    derivative(model, X, U, out)


@kernel
def _combine(x: Array, K: Array, slot: int, weights: Array, count: int, h: float, y: Array) -> None:
    """y = x + h Σ weights[j] K[j, slot]"""
    for i in range(len(x)):
        y[i] = x[i] + h * weights[0] * K[0, slot, i]
    for j in range(1, count):
        w = h * weights[j]
        if w != 0:
            for i in range(len(x)):
                y[i] += w * K[j, slot, i]


@kernel
def _error(x: Array, y: Array, K: Array, slot: int, h: float, rtol: float, atol: float) -> float:
    total = 0.0
    for i in range(len(x)):
        e = 0.0
        for j in range(7):
            e += _ERROR[j] * K[j, slot, i]
        total += (e / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2
    return h * np.sqrt(total / len(x))


@kernel
def _dense_weights(theta: float, weights: Array) -> None:
    """The fourth-order interpolant at the fraction `theta` of a step, as weights of the stages."""
    for j in range(7):
        b = _A[6, j] if j < 6 else 0.0
        start = (j == 0) - b
        both = b - (j == 6) - start
        weights[j] = theta * (b + (1 - theta) * (start + theta * (both + (1 - theta) * _DENSE[j])))


@kernel
def _observe(observer: Any, x: Array, out: Array) -> None:
    rows, columns, values = observer
    out[:] = 0.0
    for e in range(len(values)):
        out[rows[e]] += values[e] * x[columns[e]]


@kernel
def _inside(x: Array, bounds: Array) -> bool:
    outside = 0
    for i in range(len(x)):
        outside += not abs(x[i]) <= bounds[i]
    return outside == 0


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def dormand_prince(
    model: Any,
    X: Array,
    times: tuple[Array, Array],
    signals: Any,
    observer: Any,
    bounds: Array,
    control: tuple[float, float, int],
    results: tuple[Array, Array],
    status: Array,
    reached: Array,
) -> None:
    """Integrate each row of X, in place, and write what `observer` sees at the first `times`,
    and the whole state at the second.

    Member k reads the signal segments from `first[k]` to `first[k + 1]`; no step crosses a knot.
    """
    (t, snapshots), (samples, states) = times, results
    first, knots, powers = signals
    degree = powers.shape[1] - 1
    rtol, atol, max_steps = control
    active, n = X.shape
    K, Y, U = np.empty((7, active, n)), np.empty((active, n)), np.empty((active, powers.shape[2]))
    point, weights = np.empty(n), np.empty(7)
    member = np.arange(active)  # of each slot; the arrays below go by member
    segment, sample = first[:-1].copy(), np.ones(active, np.int64)
    look = np.zeros(active, np.int64)
    h, stop = np.empty(active), np.empty(active)
    proposed, last_error = np.full(active, 1e-5 * (t[-1] - t[0])), np.full(active, 1e-4)
    shortest = 8e-16 * max(abs(t[0]), abs(t[-1]))
    for k in range(active):
        reached[k] = t[0]
        _observe(observer, X[k], samples[k, 0])
    restart, steps = True, 0

    while active and len(t) > 1:
        steps += 1
        for k in member[:active]:
            end = knots[segment[k] + 1] if segment[k] + 1 < first[k + 1] else t[-1]
            stop[k] = end if reached[k] + 1.01 * proposed[k] >= end else reached[k] + proposed[k]
            h[k] = stop[k] - reached[k]
        for stage in range(0 if restart else 1, 7):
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
            derivative(model, (Y if stage else X)[:active], U[:active], K[stage, :active])

        restart = False
        for slot in range(active - 1, -1, -1):
            k = member[slot]
            error = _error(X[slot], Y[slot], K, slot, h[k], rtol, atol)
            if not error <= 1:  # NaN too
                proposed[k] = h[k] * (0.9 * error**-0.2 if error < 1e3 else 0.2)
                if proposed[k] < shortest:
                    status[k] = BLOWN_UP
            elif not _inside(Y[slot], bounds):
                status[k] = BLOWN_UP
            else:
                while sample[k] < len(t) and t[sample[k]] <= stop[k]:
                    _dense_weights((t[sample[k]] - reached[k]) / h[k], weights)
                    _combine(X[slot], K, slot, weights, 7, h[k], point)
                    _observe(observer, point, samples[k, sample[k]])
                    sample[k] += 1
                while look[k] < len(snapshots) and snapshots[look[k]] <= stop[k]:
                    _dense_weights((snapshots[look[k]] - reached[k]) / h[k], weights)
                    _combine(X[slot], K, slot, weights, 7, h[k], states[k, look[k]])
                    look[k] += 1
                reached[k] = stop[k]
                _copy(Y[slot], X[slot])
                _copy(K[6, slot], K[0, slot])
                # Proportional-integral control avoids rejections at the stability limit.
                growth = min(10.0, 0.9 * max(error, 1e-12) ** -0.17 * last_error[k] ** 0.04)
                last_error[k] = max(error, 1e-4)
                if segment[k] + 1 < first[k + 1] and stop[k] == knots[segment[k] + 1]:
                    segment[k] += 1
                    restart = True
                    proposed[k] = max(proposed[k], h[k] * growth)
                else:
                    proposed[k] = h[k] * growth
            if steps >= max_steps and sample[k] < len(t) and status[k] == FINISHED:
                status[k] = TOO_MANY_STEPS
            if status[k] != FINISHED or sample[k] == len(t):
                active -= 1
                member[slot] = member[active]
                _copy(X[active], X[slot])
                _copy(K[0, active], K[0, slot])
