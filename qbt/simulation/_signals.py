"""Input signals, and the piecewise-polynomial form in which the integrators read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import Array, check_shape, frozen, real_array
from qbt._errors import InputError
from qbt.simulation._functions import pieces, values_at

#: A function is followed this many times more closely than the run's rtol, so that the run's
#: error is the integrator's and not the input's.
_FUNCTION_MARGIN = 10
#: This is about a hundred rounding errors. Much below it, a fit would chase the function's noise.
_LEAST_FUNCTION_TOL = 3e-14


def increasing(name: str, times: ArrayLike) -> Array:
    """Return `times` as a vector, which must be strictly increasing and not empty."""
    array = real_array(name, times, (None,))
    if not len(array) or np.any(np.diff(array) <= 0):
        raise InputError(f"{name} must be strictly increasing, and not empty")
    return array


@dataclass(frozen=True, eq=False, init=False)
class Steps:
    """A piecewise-constant input, to pass as the `u` of a run.

    The input is zero before `times[0]`. At `times[k]` it jumps to `values[k]`, and it keeps the
    last value to the end of the run. No step of an integrator crosses a jump, so even the shortest
    pulse takes effect.

    Parameters
    ----------
    times : array_like, shape (k,)
        The times of the jumps, strictly increasing, in the model's unit of time (seconds for a
        grid). They need not be among the times at which the run is sampled.
    values : array_like, shape (k, m) or (k,)
        One row for each time and one column for each of the model's m inputs, in the units of
        those inputs. With one input, a plain list will do.

    Attributes
    ----------
    times : ndarray, shape (k,)
        A read-only copy of the times.
    values : ndarray, shape (k, m)
        A read-only copy of the values.

    Raises
    ------
    InputError
        If the times are empty or do not increase, if `values` does not have one row for each
        time, or if a number is not real and finite.

    Examples
    --------
    A pulse of height 2 from t = 1 to t = 1.5, into the lag x′ = −x + u:

    >>> import qbt
    >>> pulse = qbt.Steps([1.0, 1.5], [2.0, 0.0])
    >>> pulse.values.shape
    (2, 1)
    >>> lag = qbt.QuadraticSystem([[-1.0]], None, [[1.0]], [[1.0]])
    >>> lag.simulate([0.0, 0.5, 1.5, 2.5], pulse).outputs.round(3).tolist()
    [[0.0, 0.0, 0.787, 0.289]]
    """

    times: Array
    values: Array

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        knots = increasing("the times of Steps", times)
        levels = real_array("Steps values", values)
        if levels.ndim == 1:
            levels = levels[:, None]
        check_shape("the values of Steps (one row a time)", levels.shape, (len(knots), None))
        object.__setattr__(self, "times", frozen(knots))
        object.__setattr__(self, "values", frozen(levels))


class Signal(NamedTuple):
    """An input that is a polynomial on each segment, from one knot to the next.

    On segment k, u = levels[k] + slopes[k] s + Σ curves[k, p] sᵖ⁺², where s = t − knots[k].
    The last segment has no end.
    """

    knots: Array  # (segments,)
    levels: Array  # (segments, inputs)
    slopes: Array  # (segments, inputs)
    curves: Array | None = None  # (segments, degree − 1, inputs), or None for straight lines

    @classmethod
    def of(cls, knots: Array, powers: Array) -> "Signal":
        """Make a signal from all its coefficients, in the shape that `powers` gives them."""
        curves = powers[:, 2:] if powers.shape[1] > 2 else None
        return cls(knots, levels=powers[:, 0], slopes=powers[:, 1], curves=curves)

    @property
    def powers(self) -> Array:
        """The coefficients of all powers of s, as (segments, degree + 1, inputs)."""
        lines = np.stack([self.levels, self.slopes], axis=1)
        return lines if self.curves is None else np.concatenate([lines, self.curves], axis=1)

    def at(self, knots: Array) -> "Signal":
        """Expand the signal about other knots. The new `levels` are its values there."""
        segments = np.searchsorted(self.knots, knots, side="right") - 1
        elapsed = (knots - self.knots[segments])[:, None]
        if self.curves is None:
            slopes = self.slopes[segments]
            return Signal(knots, self.levels[segments] + slopes * elapsed, slopes)
        old = self.powers[segments]
        new = np.zeros_like(old)
        # The binomial theorem expands (s + elapsed)ᵖ in powers of s.
        for p in range(old.shape[1]):
            for q in range(p + 1):
                new[:, q] += math.comb(p, q) * elapsed ** (p - q) * old[:, p]
        return Signal.of(knots, new)

    def within(self, start: float, stop: float) -> "Signal":
        """Return the signal with its first knot at `start`, and with none from `stop` on."""
        inside = self.knots[(self.knots > start) & (self.knots < stop)]
        return self.at(np.concatenate([[start], inside]))

    def beside(self, other: "Signal") -> "Signal":
        """Return one signal that has this one's inputs, followed by those of `other`."""
        knots = np.union1d(self.knots, other.knots)
        both = padded_powers([self.at(knots), other.at(knots)])
        return Signal.of(knots, np.concatenate(both, axis=2))


def padded_powers(signals: Sequence[Signal]) -> list[Array]:
    """Return the `powers` of each signal, padded with zeros to the highest degree among them."""
    all_powers = [signal.powers for signal in signals]
    most_terms = max(powers.shape[1] for powers in all_powers)
    padded = []
    for powers in all_powers:
        missing = most_terms - powers.shape[1]
        padded.append(np.pad(powers, ((0, 0), (0, missing), (0, 0))) if missing else powers)
    return padded


def sampled(u: Any, t: Array, inputs: int) -> Array:
    """Return a user's `u` at the times `t`, as (inputs, len(t)). At a jump it has the new value."""
    if callable(u):
        return values_at(u, t, inputs).T
    # A signal drops a jump at its very end, so that of `Steps` is made to go on.
    span = np.append(t, np.inf) if isinstance(u, Steps) else t
    return as_signal(u, span, inputs).at(t).levels.T


def as_signal(u: Any, t: Array, inputs: int, rtol: float = 1e-10) -> Signal:
    """Check a user's `u`, and convert it to a signal for a run over the times `t`.

    `u` is None, a constant vector, `Steps`, samples of shape (inputs, len(t)) that are joined by
    lines, or a function of time. A function is followed closely enough for a run at `rtol`.
    """
    if isinstance(u, Steps):
        return _from_steps(u, t, inputs)
    if callable(u):
        tol = max(rtol / _FUNCTION_MARGIN, _LEAST_FUNCTION_TOL)
        knots, powers = pieces(u, t, inputs, tol)
        return Signal.of(knots, powers)
    values = np.zeros(inputs) if u is None else np.atleast_1d(real_array("u", u))
    if values.shape == (inputs,):
        return Signal(t[:1], levels=values[None], slopes=np.zeros((1, inputs)))
    samples = np.atleast_2d(values)
    if samples.shape != (inputs, len(t)):
        raise InputError(
            f"u must be Steps, a function, a constant of shape ({inputs},) or samples of shape "
            f"({inputs}, {len(t)}), not of shape {values.shape}"
        )
    return _from_samples(samples, t)


def _from_steps(steps: Steps, t: Array, inputs: int) -> Signal:
    """Convert `Steps` to a signal over the times `t`."""
    check_shape("the values of Steps (one column an input)", steps.values.shape, (None, inputs))
    # A segment of zeros comes first. Any knot before the run and the jumps will do for it.
    earlier = min(t[0], steps.times[0]) - 1
    knots = np.concatenate([[earlier], steps.times])
    levels = np.vstack([np.zeros(inputs), steps.values])
    return Signal(knots, levels, slopes=np.zeros_like(levels)).within(t[0], t[-1])


def _from_samples(samples: Array, t: Array) -> Signal:
    """Join samples of shape (inputs, len(t)) by straight lines."""
    levels = samples.T
    between_samples = np.diff(levels, axis=0) / np.diff(t)[:, None]
    slopes = np.vstack([between_samples, np.zeros(len(samples))])
    return Signal(t, levels, slopes).within(t[0], t[-1])
