"""Running a reduced model that has a dense quadratic term."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy.linalg

from qbt._checks import Array, choice
from qbt._memo import Memo
from qbt.simulation._exponential import LinearPart, Remainder
from qbt.simulation._integrators import (
    INTEGRATORS,
    Sampling,
    Trajectories,
    rosenbrock,
    runge_kutta,
)
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS
from qbt.simulation._signals import Signal
from qbt.systems._equations import Equations
from qbt.systems._exponential_stepper import ExponentialStepper
from qbt.systems._linear_stepper import linear_stepper
from qbt.systems._pairs import coefficients, pack, product
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Stepper, Tolerance, stiff_after
from qbt.systems._tensor_kernels import DenseQuadratic

#: The product of the fastest decay rate and the duration from which Rosenbrock's method is the
#: default. Stability alone then holds the explicit method to a thousand steps.
_STIFF_DECAY = 3e3

#: The explicit steps after which a default run counts as stiff after all, beside a hundred for
#: each radian of its fastest mode.
_PATIENCE = 100_000

#: Coefficients between this and its inverse leave their products room in single precision.
_SINGLE_RANGE = 1e10


class DenseRhs:
    """The right-hand side of a dense model, packed for the compiled integrators.

    H has the shape (n, n, n), or (0, n, n) if there is no quadratic term.
    """

    def __init__(self, equations: Equations, H: Array) -> None:
        self.equations = equations
        self._H = H
        self._size = len(equations.B)
        self._memo = Memo()
        self._is_linear = not len(H) and not np.any(equations.N)

    def compiled(self, batch: int) -> DenseQuadratic:
        """The arrays for `derivative`, with fresh work space."""
        return self._with_work_space(self._coefficients, batch)

    def stepper(self, usual: "DenseStepper") -> Stepper:
        """The stepper that takes the linear part exactly, where that is less work than `usual`."""
        equations = self.equations
        if self._is_linear:
            return linear_stepper(equations, usual, self._memo)
        linear_part = functools.partial(LinearPart, equations.A, equations.B, equations.constant)
        return ExponentialStepper(
            linear=lambda: self._memo.get("linear", None, linear_part),
            remainder=functools.partial(self._remainder, len(usual.compiled.features)),
            bounds=usual.bounds,
            usual=lambda: usual,
            confirms_blow_ups=True,
        )

    @functools.cached_property
    def eigenvalues(self) -> Array:
        return scipy.linalg.eigvals(self.equations.A)

    @functools.cached_property
    def jacobian_terms(self) -> Array:
        """The matrix whose product with (1, x, u) is the flattened Jacobian."""
        n = self._size
        rows = [self.equations.A.ravel()]
        if not self._is_linear:
            rows.append(2 * self._H.reshape(n * n, n).T if len(self._H) else np.zeros((n, n * n)))
            rows += [N.ravel() for N in self.equations.N]
        return np.ascontiguousarray(np.vstack(rows))

    @functools.cached_property
    def _coefficients(self) -> Array:
        equations = self.equations
        return self._packed(equations.A, equations.B, equations.constant, np.float64)

    @functools.cached_property
    def _fits_single(self) -> bool:
        """Whether the nonlinear terms are of a size that single precision holds with ease."""
        sizes = [abs(term).max() for term in (self._H, *self.equations.N) if term.any()]
        return all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes)

    def _packed(self, A: Array, B: Array, constant: Array, precision: type) -> Array:
        pairs = pack(self._H) if len(self._H) else A[:, :0]
        return coefficients(pairs, A, B, *self.equations.N, constant[:, None], precision=precision)

    def _remainder(self, batch: int, precision: type) -> Remainder:
        if not self._fits_single:
            precision = np.float64

        def without_linear_part() -> Array:
            equations = self.equations
            return self._packed(0 * equations.A, 0 * equations.B, 0 * equations.constant, precision)

        matrix = self._memo.get(precision.__name__, None, without_linear_part)
        compiled = self._with_work_space(matrix, batch)
        return Remainder(compiled, precision, reads=self._size, writes=(0, self._size))

    def _with_work_space(self, matrix: Array, batch: int) -> DenseQuadratic:
        _, features, products = product(matrix, batch)
        return DenseQuadratic(
            coefficients=matrix,
            distances=self._size // 2 + 1 if len(self._H) else 0,
            bilinear=len(self.equations.N),
            features=features,
            x=np.empty(2 * self._size),
            products=products,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseStepper:
    """Steps a dense model with a compiled method: Dormand-Prince, or Rosenbrock if it is stiff."""

    rhs: DenseRhs
    compiled: DenseQuadratic
    bounds: Array
    stiff_after: float

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        if integrator is None:
            return self.advance_all(start[None], sampling, [signal], tolerance)
        if choice("integrator", integrator, INTEGRATORS) == "rosenbrock":
            return self._implicit(start[None], sampling, [signal], tolerance)
        general = GeneralStepper.of_kernel(self.compiled, self.rhs.equations.jacobian, self.bounds)
        return general.advance(start, sampling, signal, tolerance, integrator)

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        duration = sampling.t[-1] - sampling.t[0]
        fastest_decay = -self.rhs.eigenvalues.real.min()
        if fastest_decay * duration > _STIFF_DECAY or duration > self.stiff_after:
            return self._implicit(starts, sampling, signals, tolerance)

        limit = _PATIENCE + int(100 * abs(self.rhs.eigenvalues).max() * duration)
        result = runge_kutta(
            self.compiled, starts, sampling, signals, self.bounds, tolerance, limit
        )
        stalled = np.flatnonzero(result.status == TOO_MANY_STEPS)
        if len(stalled):
            their_signals = [signals[member] for member in stalled.tolist()]
            again = self._implicit(starts[stalled], sampling, their_signals, tolerance)
            for part in fields(result):
                getattr(result, part.name)[stalled] = getattr(again, part.name)
        return result

    def _implicit(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        terms = self.rhs.jacobian_terms
        return rosenbrock(self.compiled, terms, starts, sampling, signals, self.bounds, tolerance)


def dense_stepper(rhs: DenseRhs, batch: int) -> Stepper:
    """The stepper of a general system's reduced model."""
    A = rhs.equations.A
    usual = DenseStepper(
        rhs=rhs,
        compiled=rhs.compiled(batch),
        bounds=np.full(len(A), BLOWN_UP),
        stiff_after=stiff_after(abs(A).sum(axis=1).max()),
    )
    return rhs.stepper(usual)
