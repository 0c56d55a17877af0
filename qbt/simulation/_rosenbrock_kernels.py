"""An adaptive Rosenbrock method of order 5(4) for small stiff models, compiled whole.

The coefficients are Steinebach's Rodas5P (BIT Numerical Mathematics 63, 2023). Stage s solves

    (I/γh − J) Kₛ = f(t + NODES[s] h, x + Σ STAGES[s, j] Kⱼ) + Σ COUPLING[s, j] Kⱼ/h + DRIFT[s] h fₜ

The last row of STAGES gives the new state, and the last K is the estimate of its error.
"""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.simulation._runge_kutta_kernels import (
    BLOWN_UP,
    FINISHED,
    TOO_MANY_STEPS,
    _copy,
    _inside,
    _observe,
    evaluate,
)


def _padded(*rows: list[float]) -> Array:
    return np.array([row + [0.0] * (8 - len(row)) for row in rows])


# fmt: off
GAMMA = 0.21193756319429014
NODES = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
DRIFT = np.array(
    [GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
     0, 0, 0]
)
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946]
STAGES = _padded(
    [], [3.0], [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH, [*_SIXTH, 1], [*_SIXTH, 1, 1], [*_SIXTH, 1, 1, 1],
)
COUPLING = _padded(
    [], [-14.155112264123755], [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_DENSE = _padded(
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
)
# fmt: on

#: The weights of the stages at the fraction θ of a step are Σ θᵖ⁺¹ INTERPOLANT[p].
INTERPOLANT = np.diff(_DENSE, axis=0, prepend=0, append=0) + np.outer([1, 0, 0, 0], STAGES[8])
#: Stiff states are right at a step's end however long it is, but not within it. So the
#: interpolant's defect is checked too, at this fraction, by these weights of its value and slope.
CHECK = 0.4
CHECK_VALUE = CHECK ** np.arange(1, 5) @ INTERPOLANT
CHECK_SLOPE = np.arange(1, 5) * CHECK ** np.arange(4) @ INTERPOLANT
WINDOW = 10_000  # steps; a diverging stiff model can crawl on for ever, far below overflow


@kernel
def _add(weights: Array, factor: float, rows: Array, count: int, out: Array) -> None:
    """out += factor · Σ weights[j] rows[j]"""
    for j in range(count):
        weight = factor * weights[j]
        for i in range(len(out)):
            out[i] += weight * rows[j, i]


@kernel
def _invert(M: Array, pivots: Array) -> None:
    """Gauss-Jordan in place. For nine solves with a small matrix, products beat substitution."""
    n = len(M)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(M[i, k]) > abs(M[best, k]):
                best = i
        pivots[k], row, other = best, M[k], M[best]
        for j in range(n if best != k else 0):
            row[j], other[j] = other[j], row[j]
        inverse, row[k] = 1 / row[k], 1.0
        for j in range(n):
            row[j] *= inverse
        for i in range(n):
            if i != k:
                other = M[i]
                factor, other[k] = other[k], 0.0
                for j in range(n):
                    other[j] -= factor * row[j]
    for k in range(n - 1, -1, -1):
        for i in range(n if pivots[k] != k else 0):
            M[i, k], M[i, pivots[k]] = M[i, pivots[k]], M[i, k]


@kernel
def _times(M: Array, x: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(x)):
            total += M[i, j] * x[j]
        out[i] = total


@kernel
def _input(powers: Array, elapsed: float, ahead: float, u: Array) -> None:
    """u + ahead · u′, by Horner's rule."""
    for j in range(len(u)):
        value = slope = 0.0
        for p in range(len(powers) - 1, -1, -1):
            slope = slope * elapsed + value
            value = value * elapsed + powers[p, j]
        u[j] = value + ahead * slope


@kernel
def _size(error: Array, x: Array, y: Array, rtol: float, atol: float) -> float:
    total = 0.0
    for i in range(len(x)):
        total += (error[i] / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2
    return np.sqrt(total / len(x))


@kernel
def _interpolate(x: Array, K: Array, theta: float, weights: Array, out: Array) -> None:
    c = INTERPOLANT
    for j in range(8):
        weights[j] = theta * (c[0, j] + theta * (c[1, j] + theta * (c[2, j] + theta * c[3, j])))
    _copy(x, out)
    _add(weights, 1.0, K, 8, out)


@kernel
def rodas(
    model: Any,
    slopes: Array,
    x: Array,
    times: tuple[Array, Array],
    signal: tuple[Array, Array],
    observer: Any,
    bounds: Array,
    control: tuple[float, float, int],
    results: tuple[Array, Array],
) -> tuple[int, float]:
    """One run, as `dormand_prince` makes it; gives the status and the time reached.

    The Jacobian, flattened, is (1, x, u) · `slopes`; without rows for u it does not depend on u.
    """
    (t, snapshots), (samples, states), (knots, powers) = times, results, signal
    rtol, atol, max_steps = control
    n = len(x)
    Y, U, F = np.empty((1, n)), np.empty((1, powers.shape[2])), np.empty((1, n))
    K, flat, pivots = np.empty((8, n)), np.empty(n * n), np.empty(n, np.int64)
    new, drift, weights = np.empty(n), np.empty(n), np.empty(8)
    y, u, f, M = Y[0], U[0], F[0], flat.reshape(n, n)
    now = mark = t[0]
    proposed, shortest = 1e-5 * (t[-1] - t[0]), 8e-16 * max(abs(t[0]), abs(t[-1]))
    segment = look = steps = np.int64(0)
    sample, most = np.int64(1), 6.0
    _observe(observer, x, samples[0])

    while sample < len(t):
        steps += 1
        if steps % WINDOW == 0:
            if steps >= max_steps or now - mark < 2e-3 * (now - knots[segment]):
                return TOO_MANY_STEPS, now
            mark = now
        end = knots[segment + 1] if segment + 1 < len(knots) else t[-1]
        stop = end if now + 1.01 * proposed >= end else now + proposed
        h, elapsed, piece = stop - now, now - knots[segment], powers[segment]

        _copy(x, y)
        _input(piece, elapsed, h, u)
        evaluate(model, Y, U, F)
        _copy(f, drift)  # x′ is affine in u, so this less x′ is h fₜ
        _input(piece, elapsed, 0.0, u)
        for i in range(n * n):
            flat[i] = -slopes[0, i]
        _add(x, -1.0, slopes[1:], len(x), flat)
        _add(u, -1.0, slopes[1 + n :], len(slopes) - 1 - n, flat)
        for i in range(n):
            M[i, i] += 1 / (GAMMA * h)
        _invert(M, pivots)
        for stage in range(8):
            _input(piece, elapsed + NODES[stage] * h, 0.0, u)
            evaluate(model, Y, U, F)
            for i in range(n if stage == 0 else 0):
                drift[i] -= f[i]
            for i in range(n):
                f[i] += DRIFT[stage] * drift[i]
            _add(COUPLING[stage], 1 / h, K, stage, f)
            _times(M, f, K[stage])
            _copy(x, y)
            _add(STAGES[stage + 1], 1.0, K, stage + 1, y)
        _copy(y, new)
        error = _size(K[7], x, new, rtol, atol)
        if error <= 1 and (t[sample] < stop or (look < len(snapshots) and snapshots[look] < stop)):
            _interpolate(x, K, CHECK, weights, y)
            _input(piece, elapsed + CHECK * h, 0.0, u)
            evaluate(model, Y, U, F)
            _add(CHECK_SLOPE, -1 / h, K, len(K), f)
            _times(M, f, drift)
            error = max(error, 0.3 * _size(drift, x, new, rtol, atol))

        if not error <= 1:  # NaN too
            proposed, most = h * (0.9 * error**-0.25 if error < 400 else 0.2), 1.0
            if proposed < shortest:
                return BLOWN_UP, now
            continue
        if not _inside(new, bounds):
            return BLOWN_UP, now
        while sample < len(t) and t[sample] <= stop:
            _interpolate(x, K, (t[sample] - now) / h, weights, y)
            _observe(observer, y, samples[sample])
            sample += 1
        while look < len(snapshots) and snapshots[look] <= stop:
            _interpolate(x, K, (snapshots[look] - now) / h, weights, states[look])
            look += 1
        _copy(new, x)
        grown = h * min(most, 0.9 * max(error, 1e-12) ** -0.2)
        now, most, proposed = stop, 6.0, max(proposed, grown) if stop == end else grown
        if stop == end:
            segment += 1
        elif proposed < shortest:
            return BLOWN_UP, now
    return FINISHED, now
