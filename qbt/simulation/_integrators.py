"""The two ways to integrate: the compiled Runge-Kutta loop, and SciPy's solvers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array, number
from qbt._errors import InputError, SimulationError, warn
from qbt.simulation import _runge_kutta_kernels as kernels
from qbt.simulation._signals import Signal

RTOL, ATOL = 1e-8, 1e-10
MAX_STEPS, _SCIPY_STEPS = 2_000_000, 100_000
_WINDOW = 10_000  # steps; a diverging stiff model can crawl on for ever, far below overflow
SCIPY_METHODS = {"dopri5": "RK45", "bdf": "BDF", "radau": "Radau"}


@dataclass(frozen=True)
class Sampling:
    """What a run records: what `observer` sees at the times `t` (by default, the whole state),
    and the whole state at `looks` evenly spaced times, the last of which is the end.
    """

    t: Array
    observer: sp.coo_array | None = None
    looks: int = 0

    @property
    def look_times(self) -> Array:
        return np.linspace(self.t[0], self.t[-1], self.looks + 1)[1:]


@dataclass(frozen=True)
class Trajectories:
    """Samples (members, times, observed), which are NaN beyond the time that a member reached."""

    samples: Array
    status: Array
    reached: Array
    looks: Array  # (members, looks, states)

    def single(self) -> Array:
        """The one member's samples, with time along the last axis."""
        if self.status[0] == kernels.BLOWN_UP:
            raise SimulationError(
                f"the run blew up at t = {self.reached[0]:.6g}; for a reduced model, "
                "try a higher order or a smaller disturbance"
            )
        if self.status[0] == kernels.TOO_MANY_STEPS:
            raise SimulationError(
                f"the run reached its limit on steps at t = {self.reached[0]:.6g}: "
                'it is blowing up, very long, or stiff (then pass integrator="bdf")'
            )
        return self.samples[0].T


def tolerances(rtol: float, atol: float | None) -> tuple[float, float | None]:
    if not 1e-13 <= number("rtol", rtol) < 1:
        raise InputError(f"rtol must be at least 1e-13 and below 1, not {rtol!r}")
    return float(rtol), None if atol is None else number("atol", atol)


def at_own_scale(
    run: Callable[[tuple[float, float]], Trajectories], rtol: float, gauge: slice
) -> Trajectories:
    """Run at ATOL, and again at less while that swamps the states, which `gauge` observes."""
    atol, result = ATOL, run((rtol, ATOL))
    for _ in range(3):
        peak = float(np.nanmax(abs(result.samples[..., gauge])))
        if result.status.all() or not 1e-250 < peak < 1e7 * atol:
            break
        atol = ATOL * peak
        if (finer := run((rtol, atol))).status.all():
            warn(f"the sampled states are only {peak:.1e}, which may be noise: pass atol")
            break
        result = finer
    return result


def _blank(members: int, size: int, sampling: Sampling) -> Trajectories:
    t, observed = sampling.t, size if sampling.observer is None else sampling.observer.shape[0]
    _memory.require(2 * members * len(t) * observed, "this run", "ask for fewer samples")
    samples = np.full((members, len(t), observed), np.nan)
    looks = np.zeros((members, sampling.looks, size))
    return Trajectories(samples, np.zeros(members, np.int64), np.full(members, t[0]), looks)


def runge_kutta(
    model: Any,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    bounds: Array,
    tolerance: tuple[float, float],
) -> Trajectories:
    """Run each row of `starts` under its signal. A state beyond `bounds` is a blow-up."""
    if (observer := sampling.observer) is None:
        every = np.arange(starts.shape[1], dtype=np.uint64)
        entries = every, every, np.ones(len(every))
    else:
        entries = observer.row.astype(np.uint64), observer.col.astype(np.uint64), observer.data
    result = _blank(*starts.shape, sampling)
    first = np.cumsum([0] + [len(signal.knots) for signal in signals])
    parts = (np.ascontiguousarray(np.concatenate(part)) for part in zip(*signals, strict=True))
    kernels.dormand_prince(
        model,
        np.array(starts, order="C"),
        (np.array(sampling.t), np.array(sampling.look_times)),
        (first, *parts),
        entries,
        np.array(bounds),
        (*tolerance, MAX_STEPS + int(np.diff(first).max())),
        (result.samples, result.looks),
        result.status,
        result.reached,
    )
    return result


def with_scipy(
    method: str,
    rhs: Callable[[Array, Array], Array],
    jacobian: Callable[[Array, Array], Any],
    start: Array,
    sampling: Sampling,
    signal: Signal,
    bounds: Array,
    tolerance: tuple[float, float],
) -> Trajectories:
    """One run by a SciPy solver, started anew at each jump of the input."""
    import scipy.integrate

    t, looks = sampling.t, sampling.look_times
    matrix = None if sampling.observer is None else sampling.observer.tocsr()

    def u(time: float, last: int) -> Array:
        k = min(int(np.searchsorted(signal.knots, time, side="right")) - 1, last)
        return signal.levels[k] + signal.slopes[k] * (time - signal.knots[k])

    def observe(X: Array) -> Array:
        return X if matrix is None else matrix @ X

    result = _blank(1, len(start), sampling)
    result.samples[0, 0], x, done, steps = observe(start), start, 1, 0
    mark, stalled = t[0], False
    edges, sloped = np.append(signal.knots, t[-1]), np.count_nonzero(signal.slopes, axis=1) > 0
    # Runs of sloped segments are samples of a continuous input: one solver takes them together,
    # with steps too short to pass over a sample.
    lasts = np.flatnonzero(np.append(~(sloped[:-1] & sloped[1:]), True))
    for first, last in zip(np.append(0, lasts[:-1] + 1), lasts, strict=True):
        options: dict[str, Any] = {"rtol": tolerance[0], "atol": tolerance[1]}
        if last > first:
            options["max_step"] = np.diff(edges[first : last + 2]).min()
        if method != "dopri5":
            options["jac"] = lambda time, x, last=last: jacobian(x, u(time, last))
        with np.errstate(all="ignore"):
            solver = getattr(scipy.integrate, SCIPY_METHODS[method])(
                lambda time, x, last=last: rhs(x, u(time, last)),
                edges[first],
                x,
                edges[last + 1],
                **options,
            )
            while solver.status == "running":
                if (steps := steps + 1) % _WINDOW == 0:
                    stalled, mark = solver.t - mark < 1e-4 * (solver.t - edges[first]), solver.t
                if stalled or steps > _SCIPY_STEPS + 100 * len(edges):
                    result.status[0] = kernels.TOO_MANY_STEPS
                    return result
                solver.step()
                if solver.status == "failed" or not np.all(abs(solver.y) <= bounds):
                    result.status[0] = kernels.BLOWN_UP
                    return result
                if (passed := (looks > result.reached[0]) & (looks <= solver.t)).any():
                    result.looks[0, passed] = solver.dense_output()(looks[passed]).T
                result.reached[0], x = solver.t, solver.y
                if (upto := int(np.searchsorted(t, solver.t, side="right"))) > done:
                    result.samples[0, done:upto] = observe(solver.dense_output()(t[done:upto])).T
                    done = upto
    return result
