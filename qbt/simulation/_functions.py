"""An input that is a function of time, as polynomial pieces that compiled code can read."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qbt._checks import Array, real_array
from qbt._errors import InputError

Function = Callable[[Any], Any]

#: The degree of a piece. A higher one would need fewer pieces, but the integrators read powers of
#: time, and the conversion to those magnifies rounding errors about sixfold with each degree.
DEGREE = 10
#: The function is scanned at this many evenly spaced times, so that no pulse longer than their
#: spacing is missed. The manual states the number.
_SCAN_POINTS = 4096
#: An irrational offset, in spacings, keeps the scan out of step with periodic inputs.
_SCAN_OFFSET = 0.5**0.5
#: Splitting starts from several pieces, since one polynomial seldom fits a whole run.
_FEWEST_PIECES = 12
#: Noise never fits, so splitting must end somewhere. A run takes a step or more for each piece.
_MOST_PIECES = 100_000

#: A call on an array of times is trusted if it agrees with this many calls on single times,
#: up to the rounding in which NumPy's loops over arrays may differ from its scalar functions.
_SPOT_CHECKS = 16
_SPOT_CHECK_RTOL = 1e-12

#: Halving an interval leaves about half of a smooth change in each part, but all of a jump in
#: one. This share lies between the two.
_JUMP_SHARE = 0.6
#: Bisection reaches neighbouring floats in about 50 steps, but near t = 0 it could take a thousand.
_MOST_BISECTIONS = 200

#: Where an input passes through zero, its error is relative to this share of its mean size.
_SCALE_FLOOR = 1e-2
#: This keeps the scale of an input that is always zero positive, and clear of underflow.
_TINY = 1e-290
#: In a piece of fewer units in the last place (ulps) of time, the nodes hardly differ.
_NARROWEST_ULPS = 64
#: A time is taken to be uncertain by this many ulps, as the function does arithmetic on it.
_TIME_ROUNDING_ULPS = 8
#: The series' last two terms overstate the error, which is made of the terms after them.
_TAIL_ALLOWANCE = 4

#: The Chebyshev points of [0, 1], and the maps from values there to a series, and on to powers.
_NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_TO_POWERS = np.transpose(
    [
        np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))
        for k in range(DEGREE + 1)
    ]
)


def values_at(u: Function, times: Array, inputs: int) -> Array:
    """Call `u` at each time, and return the checked values as (times, inputs)."""
    results = [_copied(u(time)) for time in times.tolist()]
    try:
        values = real_array("u(t)", results, finite=False)
    except InputError:  # It may give a number at some times, and a list of one at others.
        values = real_array("u(t)", [np.ravel(result) for result in results], finite=False)
    if values.size != len(times) * inputs:
        raise InputError(
            f"u(t) must give one value for each of the {inputs} inputs, not {values[0].size}"
        )
    values = values.reshape(len(times), inputs)
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        raise InputError(f"u(t) is NaN or infinite at t = {times[np.argmin(finite)]:.6g}")
    return values


def pieces(u: Function, t: Array, inputs: int, tol: float) -> tuple[Array, Array]:
    """Approximate `u` from `t[0]` to `t[-1]` by polynomial pieces.

    A piece is split, at a jump or else in the middle, until its Chebyshev series has decayed to
    `tol` and it agrees with the function at the times `t` and those of the scan.

    The result is the knots, and for each knot the coefficients of (time − knot)ᵖ, in an array of
    shape (knots, DEGREE + 1, inputs).
    """
    if len(t) == 1:
        return t, _constant(values_at(u, t, inputs)[0])[None]
    fitter = _PieceFitter(u, t, inputs, tol)
    knots: list[float] = []
    coefficients: list[Array] = []
    edges = np.unique(np.linspace(t[0], t[-1], _FEWEST_PIECES + 1)).tolist()
    waiting = list(itertools.pairwise(edges))[::-1]  # The earliest interval is on top.
    while waiting:
        start, stop = waiting.pop()
        values = values_at(u, _nodes(start, stop), inputs)
        powers = fitter.fit(start, stop, values)
        if powers is None:
            waiting.extend(reversed(fitter.split(start, stop, values)))
            continue
        knots.append(start)
        coefficients.append(powers)
        if len(knots) > _MOST_PIECES or not np.isfinite(powers).all():
            raise InputError(
                f"u(t) is too rough to follow near t = {start:.6g}: it must give the same value "
                "whenever it is called. Pass its samples on t, or Steps, or loosen rtol"
            )
    return np.array([t[0], *knots[1:]]), np.array(coefficients)


class _PieceFitter:
    """A scan of a function over a whole run, against which single pieces are fitted and split.

    The methods take an interval, and the function's `values` at that interval's nodes.
    """

    def __init__(self, u: Function, t: Array, inputs: int, tol: float) -> None:
        self.u = u
        self.tol = tol
        even_times = t[0] + (t[-1] - t[0]) * (np.arange(_SCAN_POINTS) + _SCAN_OFFSET) / _SCAN_POINTS
        self.scan_times = np.union1d(t, even_times)
        self.scan_values = _scan(u, self.scan_times, inputs)
        self.least_scale = _SCALE_FLOOR * abs(self.scan_values).mean(axis=0) + _TINY
        self.ulp = np.spacing(abs(t).max())

    def fit(self, start: float, stop: float, values: Array) -> Array | None:
        """Return the coefficients of (time − start)ᵖ, or None if no polynomial is close enough."""
        width = stop - start
        if width <= _NARROWEST_ULPS * self.ulp:
            return _constant(values[DEGREE // 2])
        allowed = self._allowed_error(values, width)
        series = _TO_CHEBYSHEV @ (values - values[0])
        if not (abs(series[-2:]) <= _TAIL_ALLOWANCE * allowed).all():
            return None
        powers = _TO_POWERS @ series
        powers[0] = values[0]
        scan_times, scan_values = self._scanned(start, stop)
        fitted = np.vander((scan_times - start) / width, DEGREE + 1, increasing=True) @ powers
        if not (abs(fitted - scan_values) <= allowed).all():
            return None
        return powers / width ** np.arange(DEGREE + 1)[:, None]

    def split(self, start: float, stop: float, values: Array) -> list[tuple[float, float]]:
        """Return the intervals before and after a jump, or else the two halves."""
        scan_times, scan_values = self._scanned(start, stop)
        known_times = np.append(_nodes(start, stop), scan_times)
        known_values = np.vstack([values, scan_values])
        order = np.argsort(known_times, kind="stable")
        jump = _find_jump(self.u, known_times[order], known_values[order], self._scale(values))
        if jump is None:
            before = after = (start + stop) / 2
        else:
            before, after = jump
        return [(a, b) for a, b in ((start, before), (after, stop)) if a < b]

    def _scanned(self, start: float, stop: float) -> tuple[Array, Array]:
        """Return the scan's times and values within an interval."""
        inside = slice(*np.searchsorted(self.scan_times, (start, stop)))
        return self.scan_times[inside], self.scan_values[inside]

    def _scale(self, values: Array) -> Array:
        """Return the size of each input, to which its errors are relative."""
        return np.maximum(abs(values).max(axis=0), self.least_scale)

    def _allowed_error(self, values: Array, width: float) -> Array:
        """Return the tolerance for each input, plus the error that the rounding of times causes."""
        # The median change from node to node gives a slope that a jump does not affect.
        median_change = np.sort(abs(values[1:] - values[:-1]), axis=0)[DEGREE // 2]
        slope = median_change * DEGREE / width
        return self.tol * self._scale(values) + _TIME_ROUNDING_ULPS * self.ulp * slope


def _nodes(start: float, stop: float) -> Array:
    """Return the Chebyshev points of an interval. The last is `stop` exactly."""
    return np.append(start + (stop - start) * _NODES[:-1], stop)


def _constant(value: Array) -> Array:
    """Return the coefficients, as (DEGREE + 1, inputs), of a piece that stays at `value`."""
    powers = np.zeros((DEGREE + 1, len(value)))
    powers[0] = value
    return powers


def _copied(value: Any) -> Any:
    """Copy a result, since a function may fill and return the same array at each call."""
    return value.copy() if isinstance(value, np.ndarray | list) else value


def _scan(u: Function, times: Array, inputs: int) -> Array:
    """Do what `values_at` does, but in one call if the function turns out to work on arrays."""
    spots = slice(None, None, len(times) // _SPOT_CHECKS)
    expected = values_at(u, times[spots], inputs)
    try:
        with np.errstate(all="ignore"):
            rows = u(times.copy())
        if isinstance(rows, list | tuple):
            rows = np.broadcast_arrays(*rows)
        values = real_array("u", np.atleast_2d(rows), (inputs, len(times))).T
    except Exception:  # A function of one number can raise anything when it meets an array.
        return values_at(u, times, inputs)
    if np.allclose(values[spots], expected, rtol=_SPOT_CHECK_RTOL, atol=0):
        return values
    return values_at(u, times, inputs)


def _find_jump(
    u: Function, times: Array, values: Array, scale: Array
) -> tuple[float, float] | None:
    """Bisect the largest change among `values`; if it is a jump, return the times on its sides."""
    changes = (abs(np.diff(values, axis=0)) / scale).max(axis=1)
    largest = int(np.argmax(changes))
    before, after = times[largest : largest + 2]
    value_before, value_after = values[largest : largest + 2]
    for _ in range(_MOST_BISECTIONS):
        middle = (before + after) / 2
        if not before < middle < after:
            break
        value = values_at(u, np.array([middle]), len(scale))[0]
        first_change = (abs(value - value_before) / scale).max()
        second_change = (abs(value_after - value) / scale).max()
        if max(first_change, second_change) < _JUMP_SHARE * changes[largest]:
            return None
        if first_change > second_change:
            after, value_after = middle, value
        else:
            before, value_before = middle, value
    return before, after
