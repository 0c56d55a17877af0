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
    """From `knots[k]` to the next knot, u = levels[k] + slopes[k] s + Σ curves[k, p] sᵖ⁺²,
    where s = t − knots[k].
    """

    knots: Array
    levels: Array
    slopes: Array
    curves: Array | None = None

    @classmethod
    def of(cls, knots: Array, powers: Array) -> "Signal":
        return cls(
            knots, powers[:, 0], powers[:, 1], powers[:, 2:] if powers.shape[1] > 2 else None
        )

    @property
    def powers(self) -> Array:
        """All coefficients, as (knots, powers of s, inputs)."""
        lines = np.stack([self.levels, self.slopes], axis=1)
        return lines if self.curves is None else np.concatenate([lines, self.curves], axis=1)

    def at(self, knots: Array) -> "Signal":
        """The same signal, described from other knots."""
        k = np.searchsorted(self.knots, knots, side="right") - 1
        moved = (knots - self.knots[k])[:, None]
        if self.curves is None:
            return Signal(knots, self.levels[k] + self.slopes[k] * moved, self.slopes[k])
        old = self.powers[k]
        new = np.zeros_like(old)
        for p in range(old.shape[1]):
            for q in range(p + 1):
                new[:, q] += math.comb(p, q) * moved ** (p - q) * old[:, p]
        return Signal.of(knots, new)

    def within(self, start: float, stop: float) -> "Signal":
        inside = self.knots[(self.knots > start) & (self.knots < stop)]
        return self.at(np.concatenate([[start], inside]))

    def beside(self, other: "Signal") -> "Signal":
        """The inputs of both."""
        knots = np.union1d(self.knots, other.knots)
        return Signal.of(knots, np.concatenate(alike([self.at(knots), other.at(knots)]), axis=2))


def alike(signals: Sequence[Signal]) -> list[Array]:
    """The `powers` of each signal, padded to one degree."""
    parts = [signal.powers for signal in signals]
    most = max(part.shape[1] for part in parts)
    return [
        part if part.shape[1] == most else np.pad(part, ((0, 0), (0, most - part.shape[1]), (0, 0)))
        for part in parts
    ]


def sampled(u: Any, t: Array, inputs: int) -> Array:
    """`u` at the times `t`, as (inputs, len(t)). At a jump it has the new value."""
    if callable(u):
        return values_at(u, t, inputs).T
    if isinstance(u, Steps):  # a signal drops a jump at its very end
        return as_signal(u, np.append(t, np.inf), inputs).at(t).levels.T
    return as_signal(u, t, inputs).at(t).levels.T


def as_signal(u: Any, t: Array, inputs: int, rtol: float = 1e-10) -> Signal:
    """Read `u`: None, a constant vector, `Steps`, (inputs, len(t)) samples joined by lines, or a
    function of time, which is followed closely enough for a run at the tolerance `rtol`.
    """
    if isinstance(u, Steps):
        check_shape("the values of Steps (one column an input)", u.values.shape, (None, inputs))
        knots = np.concatenate([[min(t[0], u.times[0]) - 1], u.times])
        levels = np.vstack([np.zeros(inputs), u.values])
        return Signal(knots, levels, np.zeros_like(levels)).within(t[0], t[-1])
    if callable(u):
        return Signal.of(*pieces(u, t, inputs, max(rtol / 10, 3e-14)))
    values = np.zeros(inputs) if u is None else np.atleast_1d(real_array("u", u))
    if values.shape == (inputs,):
        return Signal(t[:1], values[None], np.zeros((1, inputs)))
    if np.atleast_2d(values).shape != (inputs, len(t)):
        raise InputError(
            f"u must be Steps, a function, a constant of shape ({inputs},) or samples of shape "
            f"({inputs}, {len(t)}), not of shape {values.shape}"
        )
    levels = np.atleast_2d(values).T
    slopes = np.vstack([np.diff(levels, axis=0) / np.diff(t)[:, None], np.zeros(inputs)])
    return Signal(t, levels, slopes).within(t[0], t[-1])
