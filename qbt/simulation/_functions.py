"""An input that is a function of time, as polynomial pieces that compiled code can read."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qbt._checks import Array, real_array
from qbt._errors import InputError

DEGREE = 10
SCAN = 4096  # evenly spaced snapshots at the function, so that no longer pulse is missed
_FEWEST_PIECES, _MOST_PIECES = 12, 100_000

_NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_TO_POWERS = np.transpose(
    [
        np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))
        for k in range(DEGREE + 1)
    ]
)

Function = Callable[[Any], Any]


def values_at(u: Function, times: Array, inputs: int) -> Array:
    """u at each time, as (times, inputs)."""
    results = [_own(u(time)) for time in times.tolist()]
    try:
        values = real_array("u(t)", results, finite=False)
    except InputError:  # perhaps a number at some times, and a list of one at others
        values = real_array("u(t)", [np.ravel(result) for result in results], finite=False)
    if values.size != len(times) * inputs:
        raise InputError(
            f"u(t) must give one value for each of the {inputs} inputs, not {values[0].size}"
        )
    values = values.reshape(len(times), inputs)
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise InputError(f"u(t) is NaN or infinite at t = {times[np.argmin(finite)]:.6g}")
    return values


def _own(value: Any) -> Any:
    """A copy, since a function may fill and return the same array at each call."""
    return value.copy() if isinstance(value, np.ndarray | list) else value


def _scan(u: Function, times: Array, inputs: int) -> Array:
    """`values_at`, in one call if the function turns out to work on arrays."""
    spots = slice(None, None, len(times) // 16)
    wanted = values_at(u, times[spots], inputs)
    try:
        with np.errstate(all="ignore"):
            found = u(times.copy())
        rows = np.broadcast_arrays(*found) if isinstance(found, list | tuple) else found
        values = real_array("u", np.atleast_2d(rows), (inputs, len(times))).T
    except Exception:  # whatever a function of one number does when it meets an array
        return values_at(u, times, inputs)
    same = np.allclose(values[spots], wanted, 1e-12, 0)
    return values if same else values_at(u, times, inputs)


def _jump(u: Function, times: Array, values: Array, scale: Array) -> tuple[float, float] | None:
    """The two sides of a jump, if bisection of the largest change among the values finds one."""
    changes = (abs(np.diff(values, axis=0)) / scale).max(axis=1)
    k = int(np.argmax(changes))
    (a, b), (left, right) = times[k : k + 2], values[k : k + 2]
    for _ in range(200):
        if not a < (middle := (a + b) / 2) < b:
            break
        value = values_at(u, np.array([middle]), len(scale))[0]
        before, after = (abs(value - left) / scale).max(), (abs(right - value) / scale).max()
        if max(before, after) < 0.6 * changes[k]:
            return None
        a, b, left, right = (
            (a, middle, left, value) if before > after else (middle, b, value, right)
        )
    return a, b


def pieces(u: Function, t: Array, inputs: int, tol: float) -> tuple[Array, Array]:
    """Knots, and from each the coefficients of (time − knot)ᵖ, as (knots, DEGREE + 1, inputs).

    A piece is split, at a jump or else in the middle, until its Chebyshev series has decayed to
    `tol` and it agrees with the function at the times `t` and those of the scan.
    """
    if len(t) == 1:
        return t, np.pad(values_at(u, t, inputs)[:, None], ((0, 0), (0, DEGREE), (0, 0)))
    # Irrational offsets keep the scan out of step with periodic inputs.
    snapshots = np.union1d(t, t[0] + (t[-1] - t[0]) * (np.arange(SCAN) + 0.5**0.5) / SCAN)
    seen = _scan(u, snapshots, inputs)
    floor, grain = 1e-2 * abs(seen).mean(axis=0) + 1e-290, np.spacing(abs(t).max())
    knots: list[float] = []
    found: list[Array] = []
    edges = np.unique(np.linspace(t[0], t[-1], _FEWEST_PIECES + 1)).tolist()
    waiting = list(itertools.pairwise(edges))[::-1]
    while waiting:
        a, b = waiting.pop()
        nodes = np.append(a + (b - a) * _NODES[:-1], b)
        values = values_at(u, nodes, inputs)
        inside = slice(*np.searchsorted(snapshots, (a, b)))
        scale = np.maximum(abs(values).max(axis=0), floor)
        if b - a <= 64 * grain:
            powers = np.pad(values[DEGREE // 2][None], ((0, DEGREE), (0, 0)))
        else:
            # Times are rounded, so values are known only to the slope times that rounding.
            slope = np.sort(abs(values[1:] - values[:-1]), axis=0)[DEGREE // 2] * DEGREE / (b - a)
            allowed = tol * scale + 8 * grain * slope
            series = _TO_CHEBYSHEV @ (values - values[0])
            fits = (abs(series[-2:]) <= 4 * allowed).all()
            if fits:
                powers = _TO_POWERS @ series
                powers[0] = values[0]
                fitted = np.vander((snapshots[inside] - a) / (b - a), DEGREE + 1, True) @ powers
                fits = (abs(fitted - seen[inside]) <= allowed).all()
            if not fits:
                order = np.argsort(times := np.append(nodes, snapshots[inside]), kind="stable")
                sides = _jump(u, times[order], np.vstack([values, seen[inside]])[order], scale)
                before, after = sides or ((a + b) / 2,) * 2
                waiting += [part for part in ((after, b), (a, before)) if part[0] < part[1]]
                continue
            powers /= (b - a) ** np.arange(DEGREE + 1)[:, None]
        knots.append(a)
        found.append(powers)
        if len(knots) > _MOST_PIECES or not np.isfinite(powers).all():
            raise InputError(
                f"u(t) is too rough to follow near t = {a:.6g}: it must give the same value "
                "whenever it is called. Pass its samples on t, or Steps, or loosen rtol"
            )
    return np.array([t[0], *knots[1:]]), np.array(found)
