"""What a run records, its tolerances, and the calls of the compiled integrators."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array, number
from qbt._errors import InputError, SimulationError, warn
from qbt.simulation._rosenbrock_kernels import rodas
from qbt.simulation._runge_kutta_kernels import (
    BLOWN_UP,
    TOO_MANY_STEPS,
    BatchSignals,
    ObserverEntries,
    Recording,
    StepControl,
    dormand_prince,
)
from qbt.simulation._signals import Signal, padded_powers

INTEGRATORS = "dopri5", "exponential", "rosenbrock", "bdf", "radau"

#: The default tolerances are tight, so that the difference between a full and a reduced run is
#: the error of the reduction and not that of the integrator. ATOL suits states of about one.
RTOL = 1e-8
ATOL = 1e-10
#: This is some 500 rounding errors. Much below it, a step's error estimate is itself noise.
_LEAST_RTOL = 1e-13

#: Compiled code cannot be interrupted, so a run that crawls must end by itself.
MAX_STEPS = 2_000_000
#: A Rosenbrock step also inverts a matrix, so fewer of them are allowed.
_MAX_ROSENBROCK_STEPS = 500_000
#: Each knot of the input may start a fast transient, which an implicit method has to resolve.
EXTRA_STEPS_PER_SEGMENT = 100

#: A run is repeated if its states stay below this multiple of atol, which would leave them fewer
#: than seven digits.
_LEAST_PEAK_OVER_ATOL = 1e7
#: Below this, the states count as zero: an atol in proportion would come close to underflow.
_LEAST_PEAK = 1e-250
#: The peak of a run that atol swamps may itself be noise, so one repeat is not always enough.
_MOST_REPEATS = 3


@dataclass(frozen=True)
class Sampling:
    """What a run is to record.

    The samples are `observer` times the state, or else the whole state, at the times `t`.
    The snapshots are the whole state at `snapshots` evenly spaced times, of which the last is
    the end of the run.
    """

    t: Array
    observer: sp.coo_array | None = None
    snapshots: int = 0

    @functools.cached_property
    def snapshot_times(self) -> Array:
        """The times of the snapshots. The start of the run is not among them."""
        if not self.snapshots:
            return np.zeros(0)
        return np.linspace(self.t[0], self.t[-1], self.snapshots + 1)[1:]


@dataclass(frozen=True)
class Trajectories:
    """What a batch of runs recorded, and how each of its members ended."""

    samples: Array  # (members, times, observed); NaN beyond the time that a member reached
    status: Array  # (members,): FINISHED, which is zero, BLOWN_UP or TOO_MANY_STEPS
    reached: Array  # (members,): the time at which each run ended
    snapshots: Array  # (members, snapshots, states)

    def single(self) -> Array:
        """Return the only member's samples as (observed, times), or raise if its run failed."""
        if self.status[0] == BLOWN_UP:
            raise SimulationError(
                f"the run blew up at t = {self.reached[0]:.6g}; for a reduced model, "
                "try a higher order or a smaller disturbance"
            )
        if self.status[0] == TOO_MANY_STEPS:
            raise SimulationError(
                f"the run reached its limit on steps at t = {self.reached[0]:.6g}: "
                'it is blowing up, very long, or stiff (then pass integrator="rosenbrock")'
            )
        return self.samples[0].T


def tolerances(rtol: float, atol: float | None) -> tuple[float, float | None]:
    """Check a user's tolerances, and return them as floats. An `atol` of None stays None."""
    if not _LEAST_RTOL <= number("rtol", rtol) < 1:
        raise InputError(f"rtol must be at least {_LEAST_RTOL:g} and below 1, not {rtol!r}")
    if atol is None:
        return float(rtol), None
    return float(rtol), number("atol", atol)


def at_own_scale(
    run: Callable[[tuple[float, float]], Trajectories], rtol: float, gauge: slice
) -> Trajectories:
    """Call `run((rtol, ATOL))`, and repeat it with a smaller atol if the states are tiny.

    `gauge` selects the observed quantities that show the size of the states.
    """
    atol = ATOL
    result = run((rtol, atol))
    for _ in range(_MOST_REPEATS):
        peak = float(np.nanmax(abs(result.samples[..., gauge])))
        if _all_failed(result) or not _LEAST_PEAK < peak < _LEAST_PEAK_OVER_ATOL * atol:
            break
        atol = ATOL * peak
        finer = run((rtol, atol))
        if _all_failed(finer):
            warn(f"the sampled states are only {peak:.1e}, which may be noise: pass atol")
            break
        result = finer
    return result


def _all_failed(result: Trajectories) -> bool:
    """Say whether no member of the batch finished."""
    return bool(result.status.all())


def require_samples(members: int, times: int, observed: int) -> None:
    """Refuse samples that would not fit. They count twice, since outputs are made from them."""
    _memory.require(2 * members * times * observed, "this run", "ask for fewer samples")


def blank(members: int, size: int, sampling: Sampling) -> Trajectories:
    """Allocate the result of `members` runs of a model with `size` states."""
    t = sampling.t
    observed = size if sampling.observer is None else sampling.observer.shape[0]
    require_samples(members, len(t), observed)
    return Trajectories(
        samples=np.full((members, len(t), observed), np.nan),
        status=np.zeros(members, np.int64),
        reached=np.full(members, t[0]),
        snapshots=np.zeros((members, sampling.snapshots, size)),
    )


def runge_kutta(
    model: Any,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    bounds: Array,
    tolerance: tuple[float, float],
    limit: int | None = None,
) -> Trajectories:
    """Run each row of `starts` under its own signal, by the compiled Dormand-Prince method.

    `model` is a named tuple that `derivative_of` has registered, and `tolerance` is (rtol, atol).
    A run has blown up once the size of a state passes its entry of `bounds`. It may take `limit`
    steps, by default MAX_STEPS, and one more for each segment of the longest signal.
    """
    members, size = starts.shape
    rtol, atol = tolerance
    result = blank(members, size, sampling)
    most_segments = max(len(signal.knots) for signal in signals)
    # Numba compiles anew for read-only or strided arrays, so the kernels get plain copies.
    recording = Recording(
        t=np.array(sampling.t),
        samples=result.samples,
        snapshot_times=np.array(sampling.snapshot_times),
        snapshots=result.snapshots,
    )
    dormand_prince(
        model,
        X=np.array(starts, order="C"),
        signals=batch_signals(signals),
        observer=_observer_entries(sampling, size),
        bounds=np.array(bounds),
        control=StepControl(rtol, atol, max_steps=(limit or MAX_STEPS) + most_segments),
        recording=recording,
        status=result.status,
        reached=result.reached,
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
    """Do what `runge_kutta` does for a stiff model, by the compiled Rosenbrock method.

    The model's Jacobian, flattened, is the row vector (1, x, u) times the matrix `slopes`.
    """
    members, size = starts.shape
    rtol, atol = tolerance
    result = blank(members, size, sampling)
    t = np.array(sampling.t)
    snapshot_times = np.array(sampling.snapshot_times)
    observer = _observer_entries(sampling, size)
    for member, signal in enumerate(signals):
        max_steps = _MAX_ROSENBROCK_STEPS + EXTRA_STEPS_PER_SEGMENT * len(signal.knots)
        recording = Recording(
            t=t,
            samples=result.samples[member],
            snapshot_times=snapshot_times,
            snapshots=result.snapshots[member],
        )
        result.status[member], result.reached[member] = rodas(
            model,
            jacobian_terms=slopes,
            x=np.array(starts[member]),
            knots=np.array(signal.knots),
            powers=np.ascontiguousarray(signal.powers),
            observer=observer,
            bounds=np.array(bounds),
            control=StepControl(rtol, atol, max_steps),
            recording=recording,
        )
    return result


def batch_signals(signals: Sequence[Signal]) -> BatchSignals:
    """Put the segments of all the signals end to end."""
    return BatchSignals(
        first=np.cumsum([0] + [len(signal.knots) for signal in signals]),
        knots=np.concatenate([signal.knots for signal in signals]),
        powers=np.ascontiguousarray(np.concatenate(padded_powers(signals))),
    )


def _observer_entries(sampling: Sampling, size: int) -> ObserverEntries:
    """Return the non-zeros of the observer, or those of the identity if there is none."""
    observer = sampling.observer
    if observer is None:
        diagonal = np.arange(size, dtype=np.uint64)
        return ObserverEntries(rows=diagonal, columns=diagonal, values=np.ones(size))
    return ObserverEntries(
        rows=observer.row.astype(np.uint64),
        columns=observer.col.astype(np.uint64),
        values=observer.data,
    )
