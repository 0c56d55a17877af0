"""What a run records, its tolerances, and the calls of the compiled integrators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array, number
from qbt._errors import InputError, SimulationError, warn
from qbt.simulation import _rosenbrock_kernels
from qbt.simulation import _runge_kutta_kernels as kernels
from qbt.simulation._signals import Signal, alike

RTOL, ATOL = 1e-8, 1e-10
MAX_STEPS = 2_000_000
INTEGRATORS = "dopri5", "rosenbrock", "bdf", "radau"


@dataclass(frozen=True)
class Sampling:
    """What a run records: what `observer` sees at the times `t` (by default, the whole state),
    and the whole state at `snapshots` evenly spaced times, the last of which is the end.
    """

    t: Array
    observer: sp.coo_array | None = None
    snapshots: int = 0

    @property
    def snapshot_times(self) -> Array:
        return np.linspace(self.t[0], self.t[-1], self.snapshots + 1)[1:]


@dataclass(frozen=True)
class Trajectories:
    """Samples (members, times, observed), which are NaN beyond the time that a member reached."""

    samples: Array
    status: Array
    reached: Array
    snapshots: Array  # (members, snapshots, states)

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
                'it is blowing up, very long, or stiff (then pass integrator="rosenbrock")'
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


def blank(members: int, size: int, sampling: Sampling) -> Trajectories:
    t, observed = sampling.t, size if sampling.observer is None else sampling.observer.shape[0]
    _memory.require(2 * members * len(t) * observed, "this run", "ask for fewer samples")
    samples = np.full((members, len(t), observed), np.nan)
    snapshots = np.zeros((members, sampling.snapshots, size))
    return Trajectories(samples, np.zeros(members, np.int64), np.full(members, t[0]), snapshots)


def _entries(sampling: Sampling, size: int) -> tuple[Array, Array, Array]:
    if (observer := sampling.observer) is None:
        every = np.arange(size, dtype=np.uint64)
        return every, every, np.ones(size)
    return observer.row.astype(np.uint64), observer.col.astype(np.uint64), observer.data


def runge_kutta(
    model: Any,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    bounds: Array,
    tolerance: tuple[float, float],
    limit: int | None = None,
) -> Trajectories:
    """Run each row of `starts` under its signal. A state beyond `bounds` is a blow-up."""
    result = blank(len(starts), starts.shape[1], sampling)
    first = np.cumsum([0] + [len(signal.knots) for signal in signals])
    knots = np.concatenate([signal.knots for signal in signals])
    kernels.dormand_prince(
        model,
        np.array(starts, order="C"),
        (np.array(sampling.t), np.array(sampling.snapshot_times)),
        (first, knots, np.ascontiguousarray(np.concatenate(alike(signals)))),
        _entries(sampling, starts.shape[1]),
        np.array(bounds),
        (*tolerance, (limit or MAX_STEPS) + int(np.diff(first).max())),
        (result.samples, result.snapshots),
        result.status,
        result.reached,
    )
    return result


def rosenbrock(
    model: Any,
    slopes: Array,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    bounds: Array,
    tolerance: tuple[float, float],
) -> Trajectories:
    """`runge_kutta` for a stiff model, whose flattened Jacobian is (1, x, u) · `slopes`."""
    result = blank(len(starts), starts.shape[1], sampling)
    times = np.array(sampling.t), np.array(sampling.snapshot_times)
    for k, signal in enumerate(signals):
        result.status[k], result.reached[k] = _rosenbrock_kernels.rodas(
            model,
            slopes,
            np.array(starts[k]),
            times,
            (np.array(signal.knots), np.ascontiguousarray(signal.powers)),
            _entries(sampling, starts.shape[1]),
            np.array(bounds),
            (*tolerance, MAX_STEPS // 4 + 100 * len(signal.knots)),
            (result.samples[k], result.snapshots[k]),
        )
    return result
