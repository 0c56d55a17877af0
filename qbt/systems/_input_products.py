"""The term G(u⊗u) in a run: the products of inputs reach the stepper as further inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qbt._checks import Array
from qbt.simulation._integrators import Sampling, Trajectories
from qbt.simulation._signals import Signal
from qbt.systems._equations import Equations
from qbt.systems._steppers import Stepper, Tolerance


def affine_in_inputs(equations: Equations) -> Equations:
    """The same state equation without G, whose columns join B as those of further inputs."""
    G = equations.quadratic_input
    if G is None:
        return equations
    j, k = _pairs(G)
    columns = np.where(j == k, G[:, j, k], G[:, j, k] + G[:, k, j])
    return replace(equations, B=np.hstack([equations.B, columns]), quadratic_input=None)


def fed_with_products(
    equations: Equations, make_stepper: Callable[[int], Stepper], batch: int
) -> Stepper:
    """A stepper of the equations, from one of `affine_in_inputs(equations)`."""
    if equations.quadratic_input is None:
        return make_stepper(batch)
    return _ProductStepper(make_stepper(batch), *_pairs(equations.quadratic_input))


def _pairs(G: Array) -> tuple[Array, ...]:
    """The inputs j ≤ k whose products act on some state."""
    acts = np.any(G, axis=0)
    return np.nonzero(np.triu(acts | acts.T))


@dataclass(frozen=True, eq=False)
class _ProductStepper:
    """Appends the product of the inputs `left[i]` and `right[i]` to each signal, for each i."""

    stepper: Stepper
    left: Array
    right: Array

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        return self.stepper.advance(start, sampling, self._extended(signal), tolerance, integrator)

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        extended = [self._extended(signal) for signal in signals]
        return self.stepper.advance_all(starts, sampling, extended, tolerance)

    def _extended(self, signal: Signal) -> Signal:
        """Multiply the polynomials of each segment exactly, which doubles their degree."""
        powers = signal.powers
        segments, _, inputs = powers.shape
        degree = int(np.flatnonzero(powers.any(axis=(0, 2))).max(initial=0))
        powers = powers[:, : degree + 1]
        # A signal has slopes even if it is constant.
        extended = np.zeros((segments, max(2 * degree, 1) + 1, inputs + len(self.left)))
        extended[:, : degree + 1, :inputs] = powers
        for power in range(degree + 1):
            terms = powers[:, power : power + 1, self.left] * powers[:, :, self.right]
            extended[:, power : power + degree + 1, inputs:] += terms
        return Signal.of(signal.knots, extended)
