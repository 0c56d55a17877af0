"""Steppers: a right-hand side together with the choice of an integrator for it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array, choice
from qbt._errors import InputError
from qbt.simulation._integrators import INTEGRATORS, Sampling, Trajectories, runge_kutta
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS, derivative
from qbt.simulation._signals import Signal
from qbt.simulation._stepping import Equation, stepped

#: (rtol, atol)
Tolerance = tuple[float, float]

#: A state beyond this has blown up, and its square is still far from overflow.
BLOWN_UP = 1e100

#: The product of ‖A‖ and the duration beyond which an implicit method is the default. An explicit
#: one needs a third as many steps as this for its stability alone.
STIFF = 1e5

#: The steps after which a default run turns to Rosenbrock's method. Each is a few seconds of work.
PATIENCE = {"dopri5": 300_000, "bdf": 5000}


class Stepper(Protocol):
    """Integrates one right-hand side. It owns work space, so each thread needs its own."""

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        """One run, with the named integrator or else the one that suits."""

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        """A run from each row of `starts`, as one batch."""


@dataclass(frozen=True, kw_only=True)
class GeneralStepper:
    """Steps with the compiled Dormand-Prince method where it can, and else from Python."""

    equation: Equation
    compiled: Any = None
    """The same right-hand side as arrays for `derivative`, if it has a kernel."""
    bounds: Array
    """A state beyond these has blown up."""
    stiff_after: float = math.inf
    """The duration beyond which an implicit method is the default."""
    exact_jacobian: bool = False
    """Whether the equation's Jacobian is exact, as Rosenbrock's method needs."""

    @classmethod
    def of_kernel(cls, compiled: Any, jacobian: Any, bounds: Array) -> "GeneralStepper":
        """The stepper of a compiled right-hand side that is not stiff."""
        equation = Equation(functools.partial(evaluate, compiled), jacobian)
        return cls(equation=equation, compiled=compiled, bounds=bounds)

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None = None,
    ) -> Trajectories:
        def run(method: str, **limit: int) -> Trajectories:
            return self._run(method, start, sampling, signal, tolerance, **limit)

        if integrator is not None:
            method = choice("integrator", integrator, INTEGRATORS)
            if method == "exponential":
                raise InputError(
                    'the integrator "exponential" needs the modes of A, so it runs only reduced '
                    "models, and linear systems of up to a few thousand states",
                    advice="leave the choice of the integrator to the model",
                )
            if method == "rosenbrock" and not self.exact_jacobian:
                raise InputError('this model has no exact Jacobian for "rosenbrock": use "radau"')
            return run(method)

        method = self._default(sampling)
        if not self.exact_jacobian:
            return run(method)

        # BDF is the cheapest on a large model, but rounding or little damping can bring it to a
        # crawl. And the quadratic term can make a run stiff though A is not.
        first = run(method, limit=PATIENCE["bdf" if self._in_python else method])
        if first.status[0] != TOO_MANY_STEPS:
            return first
        second = run("rosenbrock")
        if second.status[0] != TOO_MANY_STEPS or method == "bdf":
            return second
        return run(method)

    def advance_all(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], tolerance: Tolerance
    ) -> Trajectories:
        return runge_kutta(self.compiled, starts, sampling, signals, self.bounds, tolerance)

    def limited(self, steps: int) -> Callable[[Array, Sampling, Signal, Tolerance], Trajectories]:
        """A default run that ends after the work of so many steps from Python."""

        def run(
            start: Array, sampling: Sampling, signal: Signal, tolerance: Tolerance
        ) -> Trajectories:
            method = self._default(sampling)
            is_compiled = method == "dopri5" and not self._in_python
            limit = steps * PATIENCE["dopri5"] // PATIENCE["bdf"] if is_compiled else steps
            return self._run(method, start, sampling, signal, tolerance, limit=limit)

        return run

    @property
    def _in_python(self) -> bool:
        return self.compiled is None or self.equation.mass is not None

    def _default(self, sampling: Sampling) -> str:
        return "bdf" if sampling.t[-1] - sampling.t[0] > self.stiff_after else "dopri5"

    def _run(
        self,
        method: str,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: Tolerance,
        **limit: int,
    ) -> Trajectories:
        if method == "dopri5" and not self._in_python:
            return runge_kutta(
                self.compiled, start[None], sampling, [signal], self.bounds, tolerance, **limit
            )
        return stepped(
            method, self.equation, start, sampling, signal, self.bounds, tolerance, **limit
        )


def stiff_after(fastest_rate: float, limit: float = STIFF) -> float:
    """The duration at which a rate of change reaches the limit of stiffness."""
    return limit / fastest_rate if fastest_rate else math.inf


def evaluate(compiled: Any, x: Array, u: Array) -> Array:
    """One call of a compiled right-hand side."""
    out = np.empty((1, len(x)))
    derivative(compiled, np.array([x]), np.array([u]), out)
    return out[0]
