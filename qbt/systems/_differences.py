"""The Hessian of a smooth function from differences of its Jacobian, and checks by differences."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, check_shape, real_array
from qbt._errors import InputError
from qbt.systems._hessian import BuiltInHessian

#: The steps that differences try, relative to the size of each state. The range is wide, because
#: the scale on which f bends is not known.
_STEPS = 10.0 ** -np.arange(2, 16)
#: A Hessian's step is short enough if the next one changes the result by less than this share.
_SETTLED = 1e-9
#: Below this change, a rise means that rounding has taken over. Above it, the Hessian is of no use.
_USABLE = 1e-3
#: The second point at which the Jacobian is checked is at most this many Hessian's steps away,
#: which is where f has bent by some per cent.
_STEPS_AWAY = 1e3

#: A row of the Jacobian may miss its differences by this share of its entries, and the change of
#: a row between two points by this share of that change. Single precision meets both.
_JACOBIAN_RTOL = 1e-4
#: Rounding leaves up to this share of a row's entries in a difference.
_ROUNDING = 1e-9
#: At an equilibrium, each f(x0) is below this share of the size of its terms.
_EQUILIBRIUM_RTOL = 1e-6


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """The user's f and its Jacobian, as functions of the distance from x0, with checked results.

    Runs share qbt's threads, but a finite-element code usually assembles into storage of its own.
    So the functions are called one at a time, and what they return is copied at once.
    """

    f: Callable[[Array], Any]
    derivative: Callable[[Array], Any]
    x0: Array
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __reduce__(self) -> tuple[Any, ...]:
        return SmoothFunction, (self.f, self.derivative, self.x0)

    @property
    def sizes(self) -> Array:
        """The size of each state, against which steps and residuals are measured."""
        return np.maximum(abs(self.x0), 1.0)

    def value(self, x: Array) -> Array:
        with self._lock:
            return real_array("f(x)", self.f(self.x0 + x), x.shape, finite=False)

    def jacobian(self, x: Array) -> sp.csr_array:
        with self._lock:
            given = self.derivative(self.x0 + x)
            if not sp.issparse(given):
                given = real_array("jacobian(x)", given, finite=False)
            check_shape("jacobian(x)", given.shape, (len(x), len(x)))
            matrix = sp.csr_array(given, copy=True)
        matrix.data = real_array("jacobian(x)", matrix.data, finite=False, copy=False)
        return matrix

    def slope(self, x: Array, direction: Array, step: float) -> Array:
        """The central difference of f."""
        return (self.value(x + step * direction) - self.value(x - step * direction)) / (2 * step)

    def bend(self, direction: Array, step: float) -> sp.csr_array:
        """The central difference of the Jacobian at x0."""
        return (self.jacobian(step * direction) - self.jacobian(-step * direction)) / (2 * step)

    def directions(self, count: int) -> Array:
        """Random rows, the same at each call, in which each state moves by about its size."""
        rng = np.random.default_rng(0)
        shape = (count, len(self.x0))
        return self.sizes * rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)


class DifferencedHessian(BuiltInHessian):
    """H(x⊗y) = ½ (dJ·x) y, where dJ·x is a central difference: two Jacobians for each x."""

    def __init__(self, function: SmoothFunction) -> None:
        self.size = len(function.x0)
        self.step = _hessian_step(function)
        self._function = function
        self._latest: tuple[Array, sp.csr_array] | None = None

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        """Write H (X ⊗ Y), or H⁽²⁾ (X ⊗ Y) if `mode2`, into `out` of shape (n, a, b)."""
        for column, x in enumerate(X.T):
            matrix = self._along(x)
            out[:, column] = (matrix.T if mode2 else matrix) @ Y

    def contract(self, W: Array, V: Array) -> Array:
        """Return Wᵀ H (V ⊗ V) as (q, r, r), made symmetric where the differences are not."""
        T = np.stack([W.T @ (self._along(v) @ V) for v in V.T], axis=1)
        return (T + T.swapaxes(1, 2)) / 2

    def _along(self, x: Array) -> sp.csr_array:
        """H(x ⊗ ·). The latest is kept, as an adjoint's iteration asks for it again and again."""
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], x):
            return latest[1]
        length = abs(x / self._function.sizes).max() or 1.0
        matrix = self._function.bend(x / length, self.step) * (length / 2)
        if not np.isfinite(matrix.data).all():
            raise InputError("jacobian(x) has NaN or an infinite value right beside x0")
        self._latest = x.copy(), matrix
        return matrix


def _hessian_step(function: SmoothFunction) -> float:
    """The step at which the differences of the Jacobian have settled, or come nearest to it."""
    x, y = function.directions(2)
    rows = abs(function.jacobian(0 * x)) @ abs(y)
    best_change, best_step = np.inf, 0.0
    with np.errstate(all="ignore"):
        longer = function.bend(x, _STEPS[0]) @ y
        for step, following in itertools.pairwise(_STEPS):
            shorter = function.bend(x, following) @ y
            # Where f has no terms of second order, the change is measured against those of first.
            size = abs(shorter).max() + _USABLE * rows.max()
            change = abs(longer - shorter).max() / (size or 1.0)
            if change < best_change:
                best_change, best_step = change, step
            if change <= _SETTLED or best_change < min(change, _USABLE):
                break
            longer = shorter
    if not best_change < _USABLE:
        raise InputError(
            "f has no second derivative at x0: the differences of its Jacobian do not settle",
            advice="look for a kink or a limit at x0, or for noise in the Jacobian",
        )
    return float(best_step)


def check_equilibrium(function: SmoothFunction, value: Array, J: sp.csr_array) -> None:
    """Raise unless `value`, which is f(x0), is zero beside the terms that the Jacobian J shows."""
    real_array("f(x0)", value)
    if not np.isfinite(J.data).all():
        raise InputError("jacobian(x0) has NaN or an infinite value")
    excess = abs(value) - _EQUILIBRIUM_RTOL * (abs(J) @ function.sizes)
    if (excess > 0).any():
        row = np.argmax(excess)
        raise InputError(
            f"x0 is no equilibrium: f(x0) is not zero in {np.sum(excess > 0)} of {len(value)} "
            f"equations, and is {value[row]:.3g} in equation {row}",
            advice="solve f(x) = 0 first, as by Newton's method",
        )


def check_jacobian(function: SmoothFunction, J: sp.csr_array) -> None:
    """Raise unless J, which is the Jacobian at x0, agrees with differences of f."""
    (direction,) = function.directions(1)
    zero = np.zeros(len(direction))

    def miss(direction: Array, step: float) -> Array:
        return function.slope(zero, direction, step) - J @ direction

    rows = abs(J) @ abs(direction)
    allowed = _JACOBIAN_RTOL * rows + _ROUNDING * rows.max()
    if (wrong := _wrong_entry(miss, direction, allowed)) is not None:
        row, column, difference = wrong
        raise InputError(
            f"the Jacobian is wrong at x0: its entry ({row}, {column}) is {J[row, column]:.6g}, "
            f"but differences of f give {J[row, column] + difference:.6g}"
        )


def check_jacobian_beside(function: SmoothFunction, J: sp.csr_array, hessian_step: float) -> None:
    """Raise unless the Jacobian changes beside x0 as the differences of f do.

    A wrong derivative of a nonlinear term often vanishes at x0, but the Hessian is made from it.
    """
    direction, away = function.directions(2)
    zero = np.zeros(len(direction))
    point = away * min(_STEPS_AWAY * hessian_step, _STEPS[0])
    with np.errstate(all="ignore"):
        if not np.isfinite(function.value(point)).all():  # The domain of f ends before it.
            point = away * hessian_step / 2
        there = function.jacobian(point)
    change = there - J

    def miss(direction: Array, step: float) -> Array:
        slopes = [function.slope(x, direction, step) for x in (point, zero)]
        return slopes[0] - slopes[1] - change @ direction

    rows = abs(J) @ abs(direction)
    allowed = _JACOBIAN_RTOL * (abs(change) @ abs(direction))
    allowed += _ROUNDING * (rows + _JACOBIAN_RTOL * rows.max())
    if (wrong := _wrong_entry(miss, direction, allowed)) is not None:
        row, column, difference = wrong
        raise InputError(
            f"the Jacobian is right at x0 but wrong beside it: on a short step, its entry ({row}, "
            f"{column}) changes by {change[row, column]:.4g}, but by differences of f it should "
            f"change by {change[row, column] + difference:.4g}",
            advice="check the derivatives of the nonlinear terms",
        )


def _wrong_entry(
    miss: Callable[[Array, float], Array], direction: Array, allowed: Array
) -> tuple[int, int, float] | None:
    """Find a row whose `miss` no step brings within what is allowed, and bisect for its column.

    Returns the row, the column, and what the differences have there beyond the Jacobian.
    """
    misses = []
    is_wrong = np.ones(len(direction), bool)
    with np.errstate(all="ignore"):
        for step in _STEPS:
            misses.append(miss(direction, step))
            is_wrong &= ~(abs(misses[-1]) <= allowed)
            if not is_wrong.any():
                return None
        row = int(np.argmax(is_wrong))
        # The differences can be trusted where they change least from one step to the next.
        trusted = np.array(misses)[: len(_STEPS) // 2, row]
        step = _STEPS[np.argmin(np.nan_to_num(abs(np.diff(trusted)), nan=np.inf))]

        def miss_of(columns: Array) -> float:
            part = np.zeros(len(direction))
            part[columns] = direction[columns]
            return float(miss(part, step)[row])

        columns = np.arange(len(direction))
        while len(columns) > 1:
            columns = max(np.array_split(columns, 2), key=lambda half: abs(miss_of(half)))
        return row, int(columns[0]), miss_of(columns) / direction[columns[0]]
