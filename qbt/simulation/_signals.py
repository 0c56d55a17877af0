"""Input signals, and the piecewise-linear form in which the integrators read them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import Array, check_shape, frozen, real_array
from qbt._errors import InputError


def increasing(name: str, times: ArrayLike) -> Array:
    """A non-empty vector of strictly increasing times."""
    array = real_array(name, times, (None,))
    if not len(array) or np.any(np.diff(array) <= 0):
        raise InputError(f"{name} must be strictly increasing, and not empty")
    return array


@dataclass(frozen=True, eq=False, init=False)
class Steps:
    """An input that jumps to `values[k]` at `times[k]`, and is zero before the first time.

    `values` has one row a time; with one input it may be a plain list.
    """

    times: Array
    values: Array

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        knots, levels = increasing("the times of Steps", times), real_array("Steps values", values)
        levels = levels[:, None] if levels.ndim == 1 else levels
        check_shape("the values of Steps (one row a time)", levels.shape, (len(knots), None))
        object.__setattr__(self, "times", frozen(knots))
        object.__setattr__(self, "values", frozen(levels))


class Signal(NamedTuple):
    """From `knots[k]` to the next knot, u = levels[k] + slopes[k] (t − knots[k])."""

    knots: Array
    levels: Array
    slopes: Array

    def at(self, knots: Array) -> "Signal":
        """The same signal, described from other knots."""
        k = np.searchsorted(self.knots, knots, side="right") - 1
        levels = self.levels[k] + self.slopes[k] * (knots - self.knots[k])[:, None]
        return Signal(knots, levels, self.slopes[k])

    def within(self, start: float, stop: float) -> "Signal":
        inside = self.knots[(self.knots > start) & (self.knots < stop)]
        return self.at(np.concatenate([[start], inside]))

    def beside(self, other: "Signal") -> "Signal":
        """The inputs of both."""
        knots = np.union1d(self.knots, other.knots)
        a, b = self.at(knots), other.at(knots)
        return Signal(knots, np.hstack([a.levels, b.levels]), np.hstack([a.slopes, b.slopes]))


def as_signal(u: Any, t: Array, inputs: int) -> Signal:
    """Read `u`: None, a constant vector, `Steps`, or (inputs, len(t)) samples joined by lines."""
    if isinstance(u, Steps):
        check_shape("the values of Steps (one column an input)", u.values.shape, (None, inputs))
        knots = np.concatenate([[min(t[0], u.times[0]) - 1], u.times])
        levels = np.vstack([np.zeros(inputs), u.values])
        return Signal(knots, levels, np.zeros_like(levels)).within(t[0], t[-1])
    if callable(u):
        raise InputError("u cannot be a function: pass its samples on t")
    values = np.zeros(inputs) if u is None else np.atleast_1d(real_array("u", u))
    if values.shape == (inputs,):
        return Signal(t[:1], values[None], np.zeros((1, inputs)))
    if np.atleast_2d(values).shape != (inputs, len(t)):
        raise InputError(
            f"u must be Steps, a constant of shape ({inputs},) or samples of shape "
            f"({inputs}, {len(t)}), not of shape {values.shape}"
        )
    levels = np.atleast_2d(values).T
    slopes = np.vstack([np.diff(levels, axis=0) / np.diff(t)[:, None], np.zeros(inputs)])
    return Signal(t, levels, slopes).within(t[0], t[-1])
