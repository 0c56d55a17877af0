"""The stepper of a linear system, full or reduced, whose steps are exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, choice
from qbt._memo import Memo
from qbt.simulation._exact import ExactFlow
from qbt.simulation._integrators import INTEGRATORS, Sampling, Trajectories
from qbt.simulation._modal import rounding_error
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS
from qbt.simulation._signals import Signal
from qbt.systems._equations import Equations
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Stepper, Tolerance

#: The modes of a larger system would take minutes, and gigabytes.
_MOST_STATES = 4000
#: The modes of a system up to this size take under a second, so nothing else is tried first.
_FEW_STATES = 600
#: The modes of n states take as long as about n³ over this many steps of a sparse integrator.
_WORK_OF_A_STEP = 400_000
#: A default run may take matrix exponentials whose number times n³ is this: about a second.
_WORK_OF_EXPONENTIALS = 1e9
#: For fewer states than this, an exponential takes no less time.
_SMALLEST_EXPONENTIAL = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearStepper:
    """Takes exact steps where they are cheap and sound, and leaves all else to `usual`."""

    flow: Callable[[], ExactFlow]
    usual: Stepper
    attempt: Callable[[Array, Sampling, Signal, Tolerance], Trajectories] | None = None
    """A run that gives up once it has cost as much as the modes would."""

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        if integrator is None:
            if self.attempt is not None:
                result = self.attempt(start, sampling, signal, tolerance)
                if result.status[0] != TOO_MANY_STEPS:
                    return result
            exact = self._if_suitable(start[None], sampling, [signal], tolerance)
            if exact is not None:
                return exact
        elif choice("integrator", integrator, INTEGRATORS) == "exponential":
            return self.flow().run(start[None], sampling, [signal], np.full(len(start), BLOWN_UP))
        return self.usual.advance(start, sampling, signal, tolerance, integrator)

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        exact = self._if_suitable(starts, sampling, signals, tolerance)
        return exact or self.usual.advance_all(starts, sampling, signals, tolerance)

    def _if_suitable(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories | None:
        """The exact runs, unless they cost or round too much, or blow up at an unknown time."""
        flow, size = self.flow(), starts.shape[1]
        exponentials = max(flow.exponentials(sampling, signal) for signal in signals)
        if exponentials * max(size, _SMALLEST_EXPONENTIAL) ** 3 > _WORK_OF_EXPONENTIALS:
            return None
        if rounding_error(flow.rates, sampling.t[-1] - sampling.t[0]) > tolerance[0]:
            return None
        result = flow.run(starts, sampling, signals, np.full(size, BLOWN_UP))
        return None if result.status.any() else result


def linear_stepper(equations: Equations, usual: Stepper, memo: Memo) -> Stepper:
    """The stepper of equations that have only A, B, a constant and perhaps a regular E.

    Their modes are found when a run first needs them, and are kept in `memo`.
    """
    size = len(equations.B)
    if size > _MOST_STATES or equations.quadratic_input is not None:
        return usual

    def make_flow() -> ExactFlow:
        A = equations.stored_matrix()
        parts = A.toarray() if sp.issparse(A) else A, equations.B, equations.constant
        return ExactFlow(*(equations.solve_mass(part) for part in parts))

    attempt = None
    if size > _FEW_STATES and isinstance(usual, GeneralStepper):
        attempt = usual.limited(size**3 // _WORK_OF_A_STEP)
    return LinearStepper(
        flow=lambda: memo.get("flow", None, make_flow), usual=usual, attempt=attempt
    )
