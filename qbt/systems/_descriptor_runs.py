"""Runs of a system with a singular E.

The integrators see an ordinary differential equation in the differential states. Each evaluation
of it solves the algebraic equations, and an implicit step solves with the whole sparse pencil.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt._checks import Array, real_array
from qbt._errors import InputError, SimulationError
from qbt._memo import Memo
from qbt.linalg._pencil import Pencil
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import ritz_pairs
from qbt.simulation._integrators import ATOL, RTOL, tolerances
from qbt.simulation._runs import Run
from qbt.simulation._signals import increasing, sampled
from qbt.simulation._stepping import Equation
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian
from qbt.systems._simulate import SameCoordinates, Simulator, require_memory_for_states
from qbt.systems._sparse_system import STIFF_WITH_MASS, SparseRhs, observer_of
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Tolerance, stiff_after

#: A start keeps an algebraic equation if the residual is below this share of the equation's terms.
#: That allows for a start from an iteration, or from a file with single precision.
_CONSISTENT = 1e-6
#: Where all those terms are rounding error, this share of the largest state counts in their place.
_NEGLIGIBLE_STATE = 1e-4

#: The algebraic states are this many times more accurate than the run, whose steps must not see
#: their error.
_NEWTON_MARGIN = 100
#: A Jacobian is kept while each correction is below this share of the one before.
_CONTRACTION = 0.25
_NEWTON_ITERATIONS = 40
#: Corrections that stop shrinking below this share of the state, half its digits, are rounding.
_ROUNDING = 1e-8

#: These Arnoldi steps find the fastest rate well enough to choose an integrator.
_ARNOLDI_STEPS = 10


def broken_equation(pencil: Pencil, residual: Array, magnitudes: Array) -> str | None:
    """Name the algebraic equation that states of these magnitudes miss most, if they miss any."""
    rows = pencil.algebraic_rows
    sizes = abs(pencil.A[rows]) @ (magnitudes + _NEGLIGIBLE_STATE * magnitudes.max())
    excess = abs(residual[rows]) - _CONSISTENT * sizes
    if (excess <= 0).all():
        return None
    row = rows[np.argmax(excess)]
    return f"the algebraic equation {row}, whose residual is {residual[row]:.3g}"


class DescriptorSimulator:
    """Runs the system. `is_affine` says that the equations are affine in the algebraic states."""

    def __init__(
        self,
        equations: Equations,
        hessian: Hessian,
        pencil: Pencil,
        linear: StateMatrix,
        *,
        is_affine: bool,
    ) -> None:
        self._equations = equations
        self._pencil = pencil
        self._linear = linear
        self._is_affine = is_affine
        self._rhs = SparseRhs(equations, hessian)
        self._memo = Memo()

    def __call__(
        self,
        t: ArrayLike,
        u: Any = None,
        *,
        initial: ArrayLike | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
        **others: Any,
    ) -> Run:
        equations, pencil = self._equations, self._pencil
        times = increasing("t", t)
        rtol, atol = tolerances(rtol, atol)
        start = self._start(initial, u, times)
        is_read = equations.quadratic_output is not None or equations.C[:, pencil.algebraic].any()
        # Where the equations are not known to be affine, the constraints are checked at the end.
        completes = states or is_read or (not self._is_affine and len(pencil.constraints) > 0)
        if completes:
            require_memory_for_states(equations, times)

        solver = _AlgebraicSolver(
            equations, pencil, self._rhs.function(), start, is_affine=self._is_affine
        )
        solver.restart((rtol, atol or ATOL))
        try:
            run = self._ordinary(solver)(
                times,
                u,
                initial=start[pencil.differential],
                states=bool(completes),
                rtol=rtol,
                atol=atol,
                integrator=integrator,
                **others,
            )
        except SimulationError as error:
            if solver.has_failed:
                raise _no_solution(f" on the way: {error.cause}") from None
            raise
        if run.states is None:
            return run
        U = sampled(u, times, equations.input_count)
        X = self._completed(solver, times, run.states, U)
        whole = X + equations.origin[:, None] if states else None
        return replace(run, outputs=equations.outputs(X, U), states=whole)

    def _start(self, initial: ArrayLike | None, u: Any, t: Array) -> Array:
        """The whole start, which keeps the algebraic equations under no input or the first one."""
        equations = self._equations
        if initial is None:
            return np.zeros(len(equations.origin))
        x = real_array("initial", initial, equations.origin.shape) - equations.origin
        x -= self._pencil.free @ x[self._pencil.held]
        first = sampled(u, t, equations.input_count)[:, 0]
        broken = self._broken(x, first)
        if broken and self._broken(x, np.zeros_like(first)):
            raise InputError(
                f"initial breaks {broken}", advice="a start must keep the algebraic equations"
            )
        return x

    def _broken(self, x: Array, u: Array) -> str | None:
        equations = self._equations
        residual = equations.rhs(x, u) - equations.constant
        return broken_equation(self._pencil, residual, abs(x) + abs(equations.origin))

    def _ordinary(self, solver: "_AlgebraicSolver") -> Simulator:
        """The simulator of the differential states, and of the outputs' parts that read those."""
        size = len(self._pencil.differential)
        C = self._equations.C[:, self._pencil.differential]

        def stepper(batch: int) -> GeneralStepper:
            solver.restart(solver.tolerance)
            return GeneralStepper(
                equation=Equation(solver.rates, solver.jacobian, pencil=self._pencil),
                bounds=np.full(size, BLOWN_UP),
                stiff_after=self._memo.get("stiff", None, self._stiff_after),
                # Otherwise the rates are not affine in the input, as Rosenbrock's steps assume.
                exact_jacobian=self._is_affine,
            )

        return Simulator(
            equations=replace(self._equations, C=C, origin=np.zeros(size), quadratic_output=None),
            coordinates=SameCoordinates(size),
            stepper=stepper,
            observer=functools.partial(observer_of, C),
        )

    def _stiff_after(self) -> float:
        start = np.random.default_rng(0).standard_normal(self._linear.shape[0])
        rates, _ = ritz_pairs(self._linear.product, start, _ARNOLDI_STEPS)
        return stiff_after(abs(rates).max(), STIFF_WITH_MASS)

    def _completed(self, solver: "_AlgebraicSolver", t: Array, X: Array, U: Array) -> Array:
        """The whole state at each sample, each found from the one before."""
        pencil = self._pencil
        solver.restart((RTOL, ATOL * min(1.0, abs(X).max() or 1.0)))
        whole = np.empty((len(pencil.weights), len(t)))
        for k, (x, u) in enumerate(zip(X.T, U.T, strict=True)):
            with np.errstate(all="ignore"):
                solver.rates(x, u)
            if solver.has_failed:
                raise _no_solution(f" at t = {t[k]:.6g}")
            whole[:, k] = solver.state
        if not self._is_affine and len(pencil.constraints):
            self._check_linear(whole)
        return whole

    def _check_linear(self, X: Array) -> None:
        """Refuse a run on which a constraint has turned out to differ from its linear part."""
        equations, rows = self._equations, self._pencil.constraints
        peaks = abs(X).max(axis=1)
        for x in X.T:
            remainder = np.zeros(len(x))
            remainder[rows] = equations.nonlinear.value(x)[rows]
            if broken := broken_equation(self._pencil, remainder, peaks + abs(equations.origin)):
                raise InputError(
                    f"the run breaks {broken}: a constraint of index 2 must be linear",
                    advice="replace it by its derivative",
                )


def _no_solution(where: str) -> SimulationError:
    return SimulationError(f"the algebraic equations lose their solution{where}")


class _AlgebraicSolver:
    """Finds the algebraic states and the rates along one run, by a damped Newton's method.

    `state` is the last whole state that kept the equations, from which the next search starts.
    """

    def __init__(
        self,
        equations: Equations,
        pencil: Pencil,
        rhs: Callable[[Array, Array], Array],
        start: Array,
        *,
        is_affine: bool,
    ) -> None:
        self._equations = equations
        self._pencil = pencil
        self._rhs = rhs
        self._start = start
        self._is_affine = is_affine

    def restart(self, tolerance: Tolerance) -> None:
        """Go back to the start of the run."""
        self.tolerance = tolerance
        self.state = self._start
        self.has_failed = False
        self._lu = self._pencil.lu

    def rates(self, differential: Array, u: Array) -> Array:
        """The rates of the differential states, or NaN if the equations have no solution."""
        pencil = self._pencil
        x = pencil.padded(differential)
        step: Array | None
        if self._is_affine:
            step = self._step(x, u)
        else:
            x[pencil.algebraic] = self.state[pencil.algebraic]
            step = self._iterate(x, u)
            if np.isfinite(differential).all():  # Else this is a later stage of a failed step.
                self.has_failed = step is None
        if step is None:
            self._lu = pencil.lu
            return np.full(len(differential), np.nan)
        x[pencil.algebraic] += step[pencil.algebraic]
        self.state = x
        return step[pencil.differential]

    def jacobian(self, differential: Array, u: Array) -> sp.csr_array:
        """The Jacobian of all equations with respect to the whole state."""
        if self._is_affine:
            return self._equations.jacobian(self._pencil.padded(differential), u)
        self.rates(differential, u)
        return self._equations.jacobian(self.state, u)

    def _step(self, x: Array, u: Array) -> Array:
        """The rates at the differential states, and Newton's correction of the algebraic ones."""
        return self._lu.solve(self._pencil.weights * self._rhs(x, u))

    def _iterate(self, x: Array, u: Array) -> Array | None:
        """Improve the algebraic part of x in place, and return its last `_step` if it converges."""
        algebraic = self._pencil.algebraic
        rtol, atol = self.tolerance
        step = self._step(x, u)
        is_fresh = False
        damping = 1.0
        for _ in range(_NEWTON_ITERATIONS):
            sizes = abs(step[algebraic])
            if (_NEWTON_MARGIN * sizes <= atol + rtol * abs(x[algebraic])).all():
                return step
            trial = x.copy()
            trial[algebraic] += damping * step[algebraic]
            following = self._step(trial, u)
            ratio = abs(following[algebraic]).max() / sizes.max()
            if ratio < _CONTRACTION or (is_fresh and ratio < 1):
                x[:] = trial
                step, is_fresh, damping = following, False, 1.0
            elif sizes.max() <= _ROUNDING * max(abs(x + self._equations.origin).max(), atol):
                return step
            elif is_fresh:
                damping /= 2
            elif self._refactorize(x, u):
                step, is_fresh = self._step(x, u), True
            else:
                break
        return None

    def _refactorize(self, x: Array, u: Array) -> bool:
        """Factorize S at x, and say whether that was possible."""
        if not np.isfinite(x).all():
            return False
        matrix = self._pencil.elimination_matrix(self._equations.jacobian(x, u))
        try:
            self._lu = self._pencil.factorize(matrix)
        except RuntimeError:
            return False
        return True
