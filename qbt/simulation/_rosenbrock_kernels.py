"""An adaptive Rosenbrock method of order 5(4) for small stiff models, compiled whole.

The coefficients are Steinebach's Rodas5P (BIT Numerical Mathematics 63, 2023). With f the
right-hand side and J its Jacobian, stage s solves

    (I/γh − J) Kₛ = f(t + NODES[s] h, x + Σ STAGES[s, j] Kⱼ)
                    + Σ COUPLING[s, j] Kⱼ/h + TIME_WEIGHTS[s] h ∂f/∂t

The last row of STAGES gives the new state, and the last K is the estimate of its error.
"""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.simulation._runge_kutta_kernels import (
    BLOWN_UP,
    FINISHED,
    FIRST_STEP,
    LEAST_ERROR,
    SHORTEST_STEP,
    STRETCH,
    TOO_MANY_STEPS,
    ObserverEntries,
    Recording,
    StepControl,
    copy_into,
    evaluate,
    observe,
    within_bounds,
)

STAGE_COUNT = 8


def _padded(*rows: list[float]) -> Array:
    """Return the rows as a table with a column for each stage, filled up with zeros."""
    table = np.zeros((len(rows), STAGE_COUNT))
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return table


# fmt: off
GAMMA = 0.21193756319429014
NODES = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
TIME_WEIGHTS = np.array(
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

#: The weights of the stages in the new state.
SOLUTION = STAGES[STAGE_COUNT]
#: The weights of the stages at the fraction θ of a step are Σ θ^EXPONENTS[p] INTERPOLANT[p].
EXPONENTS = np.arange(1, 5)
INTERPOLANT = np.diff(_DENSE, axis=0, prepend=0, append=0) + np.outer([1, 0, 0, 0], SOLUTION)

#: Stiff states are right at a step's end however long it is, but not within it. So the
#: interpolant's defect is checked too, at this fraction of the step, well away from both ends.
CHECK = 0.4
#: The weights of the stages in the interpolant's value and in its derivative there.
CHECK_VALUE = CHECK**EXPONENTS @ INTERPOLANT
CHECK_DERIVATIVE = EXPONENTS * CHECK ** (EXPONENTS - 1) @ INTERPOLANT
#: The interpolant's error is not carried into later steps, so it counts less than the step's own.
DEFECT_WEIGHT = 0.3

#: The safety factor and the limits on a change of step are those of Hairer and Wanner's RODAS.
SAFETY = 0.9
MOST_GROWTH = 6.0
MOST_SHRINKAGE = 0.2
#: The error estimate goes as h⁵. A rejected step is cut as if it went as h⁴, which is more
#: cautious, since stiffness can lower the order.
GROWTH_EXPONENT = -0.2
SHRINK_EXPONENT = -0.25
#: At this error, the formula for a rejected step comes down to MOST_SHRINKAGE.
LARGE_ERROR = 400

#: A diverging stiff model can crawl on for ever, far below overflow. So progress is checked
#: after each window of this many steps, which is long enough to span a fast transient.
STALL_WINDOW = 10_000
#: A run has stalled if a window adds less than this share to the time that it has covered in the
#: segment. At that pace, it would take five million steps to get twice as far.
_LEAST_PROGRESS = 2e-3


@kernel
def _add_rows(weights: Array, factor: float, rows: Array, count: int, out: Array) -> None:
    """Add factor · Σ weights[j] rows[j] to `out`, summed over the first `count` rows."""
    for j in range(count):
        weight = factor * weights[j]
        for i in range(len(out)):
            out[i] += weight * rows[j, i]


@kernel
def _invert(M: Array, pivots: Array) -> None:
    """Invert M in place, by Gauss-Jordan elimination with row pivoting.

    A step makes nine solves with one small matrix, and for those, products beat substitution.
    """
    n = len(M)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(M[i, k]) > abs(M[best, k]):
                best = i
        pivots[k] = best
        row = M[k]
        other = M[best]
        if best != k:
            for j in range(n):
                row[j], other[j] = other[j], row[j]
        # Column k is eliminated, and its place is taken by column k of the inverse.
        reciprocal = 1 / row[k]
        row[k] = 1.0
        for j in range(n):
            row[j] *= reciprocal
        for i in range(n):
            if i != k:
                other = M[i]
                factor = other[k]
                other[k] = 0.0
                for j in range(n):
                    other[j] -= factor * row[j]
    # The swaps of rows are undone as swaps of the inverse's columns.
    for k in range(n - 1, -1, -1):
        if pivots[k] != k:
            for i in range(n):
                M[i, k], M[i, pivots[k]] = M[i, pivots[k]], M[i, k]


@kernel
def _matvec(M: Array, x: Array, out: Array) -> None:
    """Write M x."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(x)):
            total += M[i, j] * x[j]
        out[i] = total


@kernel
def _input(powers: Array, elapsed: float, ahead: float, u: Array) -> None:
    """Write u + ahead · u′ at the time `elapsed` after a segment's knot, by Horner's rule."""
    for j in range(len(u)):
        value = 0.0
        slope = 0.0
        for p in range(len(powers) - 1, -1, -1):
            slope = slope * elapsed + value
            value = value * elapsed + powers[p, j]
        u[j] = value + ahead * slope


@kernel
def _error_norm(error: Array, x: Array, y: Array, rtol: float, atol: float) -> float:
    """Return the root mean square of an error in a step from x to y, over the tolerance."""
    total = 0.0
    for i in range(len(x)):
        total += (error[i] / (atol + rtol * max(abs(x[i]), abs(y[i])))) ** 2
    return np.sqrt(total / len(x))


@kernel
def _interpolate(x: Array, K: Array, theta: float, weights: Array, out: Array) -> None:
    """Write the state at the fraction θ of the step from x. `weights` is work space."""
    c = INTERPOLANT
    for j in range(STAGE_COUNT):
        weights[j] = theta * (c[0, j] + theta * (c[1, j] + theta * (c[2, j] + theta * c[3, j])))
    copy_into(x, out)
    _add_rows(weights, 1.0, K, STAGE_COUNT, out)


@kernel
def rodas(
    model: Any,
    jacobian_terms: Array,
    x: Array,
    knots: Array,
    powers: Array,
    observer: ObserverEntries,
    bounds: Array,
    control: StepControl,
    recording: Recording,
) -> tuple[int, float]:
    """Integrate from x in place, fill in `recording`, and return the status and the time reached.

    `knots` and `powers` are those of the input's `Signal`, and no step crosses a knot.
    The Jacobian, flattened, is the row vector (1, x, u) times `jacobian_terms`. The rows for u are
    left out if it does not depend on u, and those for x too if it is constant.

    The parts of a step stay in one function, as each further kernel adds to the time to compile.
    """
    t, samples, snapshot_times, snapshots = recording
    rtol, atol, max_steps = control
    n = len(x)
    shortest = SHORTEST_STEP * max(abs(t[0]), abs(t[-1]))

    # `evaluate` takes a batch, here of one member. It writes f for the state y and the input u.
    Y = np.empty((1, n))
    U = np.empty((1, powers.shape[2]))
    F = np.empty((1, n))
    y, u, f = Y[0], U[0], F[0]

    K = np.empty((STAGE_COUNT, n))
    flat_M = np.empty(n * n)
    M = flat_M.reshape(n, n)
    pivots = np.empty(n, np.int64)
    new_x = np.empty(n)
    time_term = np.empty(n)
    defect = time_term  # The two are never needed together.
    weights = np.empty(STAGE_COUNT)

    now = t[0]
    window_start = t[0]
    proposed = FIRST_STEP * (t[-1] - t[0])
    most_growth = MOST_GROWTH
    steps = np.int64(0)
    segment = np.int64(0)
    next_snapshot = np.int64(0)
    next_sample = np.int64(1)
    observe(observer, x, samples[0])

    while next_sample < len(t):
        steps += 1
        if steps % STALL_WINDOW == 0:
            has_stalled = now - window_start < _LEAST_PROGRESS * (now - knots[segment])
            if steps >= max_steps or has_stalled:
                return TOO_MANY_STEPS, now
            window_start = now

        # Choose the step.
        end = knots[segment + 1] if segment + 1 < len(knots) else t[-1]
        stop = end if now + STRETCH * proposed >= end else now + proposed
        h = stop - now
        elapsed = now - knots[segment]
        polynomial = powers[segment]

        # f is affine in u, so h ∂f/∂t = f(x, u + h u′) − f(x, u). Stage 0 gives the second term.
        copy_into(x, y)
        _input(polynomial, elapsed, h, u)
        evaluate(model, Y, U, F)
        copy_into(f, time_term)

        # Form M = (I/γh − J)⁻¹.
        _input(polynomial, elapsed, 0.0, u)
        for i in range(n * n):
            flat_M[i] = -jacobian_terms[0, i]
        _add_rows(x, -1.0, jacobian_terms[1:], min(n, len(jacobian_terms) - 1), flat_M)
        _add_rows(u, -1.0, jacobian_terms[1 + n :], len(jacobian_terms) - 1 - n, flat_M)
        for i in range(n):
            M[i, i] += 1 / (GAMMA * h)
        _invert(M, pivots)

        # Solve for the stages. Each leaves the next one's state in y, and the last the new state.
        for stage in range(STAGE_COUNT):
            _input(polynomial, elapsed + NODES[stage] * h, 0.0, u)
            evaluate(model, Y, U, F)
            if stage == 0:
                for i in range(n):
                    time_term[i] -= f[i]
            for i in range(n):
                f[i] += TIME_WEIGHTS[stage] * time_term[i]
            _add_rows(COUPLING[stage], 1 / h, K, stage, f)
            _matvec(M, f, K[stage])
            copy_into(x, y)
            _add_rows(STAGES[stage + 1], 1.0, K, stage + 1, y)
        copy_into(y, new_x)

        # Estimate the step's error, and the interpolant's too if that is going to be used.
        error = _error_norm(K[STAGE_COUNT - 1], x, new_x, rtol, atol)
        has_sample = t[next_sample] < stop
        has_snapshot = next_snapshot < len(snapshot_times) and snapshot_times[next_snapshot] < stop
        if error <= 1 and (has_sample or has_snapshot):
            _interpolate(x, K, CHECK, weights, y)
            _input(polynomial, elapsed + CHECK * h, 0.0, u)
            evaluate(model, Y, U, F)
            _add_rows(CHECK_DERIVATIVE, -1 / h, K, len(K), f)
            _matvec(M, f, defect)
            error = max(error, DEFECT_WEIGHT * _error_norm(defect, x, new_x, rtol, atol))

        if not error <= 1:  # This takes NaN too.
            shrinkage = SAFETY * error**SHRINK_EXPONENT if error < LARGE_ERROR else MOST_SHRINKAGE
            proposed = h * shrinkage
            most_growth = 1.0  # A step does not grow straight after a rejection.
            if proposed < shortest:
                return BLOWN_UP, now
            continue
        if not within_bounds(new_x, bounds):
            return BLOWN_UP, now

        # Record the samples and the snapshots that lie within the step.
        while next_sample < len(t) and t[next_sample] <= stop:
            _interpolate(x, K, (t[next_sample] - now) / h, weights, y)
            observe(observer, y, samples[next_sample])
            next_sample += 1
        while next_snapshot < len(snapshot_times) and snapshot_times[next_snapshot] <= stop:
            theta = (snapshot_times[next_snapshot] - now) / h
            _interpolate(x, K, theta, weights, snapshots[next_snapshot])
            next_snapshot += 1

        # Move on, and propose the next step.
        copy_into(new_x, x)
        now = stop
        next_step = h * min(most_growth, SAFETY * max(error, LEAST_ERROR) ** GROWTH_EXPONENT)
        most_growth = MOST_GROWTH
        if stop == end:
            segment += 1
            # A step that a knot has cut short is no reason to shorten the next.
            proposed = max(proposed, next_step)
        else:
            proposed = next_step
            if proposed < shortest:
                return BLOWN_UP, now
    return FINISHED, now
