"""Running a reduced model that has a dense quadratic term."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy.linalg

from qbt._checks import Array, choice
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
from qbt.systems._pairs import coefficients, features, pack
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Tolerance, stiff_after
from qbt.systems._tensor_kernels import DenseQuadratic

#: The product of the fastest decay rate and the duration from which Rosenbrock's method is the
#: default. Stability alone then holds the explicit method to a thousand steps.
_STIFF_DECAY = 3e3

#: The explicit steps after which a default run counts as stiff after all, beside a hundred for
#: each radian of its fastest mode.
_PATIENCE = 100_000


class DenseRhs:
    """The right-hand side of a dense model, packed for the compiled integrators."""

    def __init__(self, equations: Equations, H: Array) -> None:
        self.equations = equations
        self._H = H
        self.coefficients = coefficients(
            pack(H), equations.A, equations.B, *equations.N, equations.constant[:, None]
        )

    def compiled(self, batch: int) -> DenseQuadratic:
        """The arrays for `derivative`, with fresh work space."""
        return DenseQuadratic(
            coefficients=self.coefficients,
            bilinear=len(self.equations.N),
            features=features(batch, self.coefficients),
            x=np.empty(2 * len(self._H)),
        )

    @functools.cached_property
    def eigenvalues(self) -> Array:
        return scipy.linalg.eigvals(self.equations.A)

    @functools.cached_property
    def jacobian_terms(self) -> Array:
        """The matrix whose product with (1, x, u) is the flattened Jacobian."""
        n = len(self._H)
        rows = [self.equations.A.ravel(), 2 * self._H.reshape(n * n, n).T]
        rows += [N.ravel() for N in self.equations.N]
        return np.ascontiguousarray(np.vstack(rows))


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


def dense_stepper(rhs: DenseRhs, batch: int) -> DenseStepper:
    """The stepper of a general system's reduced model."""
    A = rhs.equations.A
    return DenseStepper(
        rhs=rhs,
        compiled=rhs.compiled(batch),
        bounds=np.full(len(A), BLOWN_UP),
        stiff_after=stiff_after(abs(A).sum(axis=1).max()),
    )
