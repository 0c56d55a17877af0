"""Runs that are stepped from Python: by SciPy's solvers, or by a Rosenbrock method."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qbt._checks import Array
from qbt.linalg._mass import Mass, sparse_lu
from qbt.linalg._pencil import Pencil
from qbt.simulation import _rosenbrock_kernels as rodas
from qbt.simulation._integrators import EXTRA_STEPS_PER_SEGMENT, Sampling, Trajectories, blank
from qbt.simulation._runge_kutta_kernels import (
    BLOWN_UP,
    FINISHED,
    FIRST_STEP,
    LEAST_ERROR,
    SHORTEST_STEP,
    STRETCH,
    TOO_MANY_STEPS,
)
from qbt.simulation._signals import Signal

_SCIPY_SOLVERS = {"dopri5": "RK45", "bdf": "BDF", "radau": "Radau"}

#: A step from Python costs far more than a compiled one, so a run is allowed fewer.
_MAX_STEPS = 100_000
#: A run has stalled if a window of steps adds less than this share to the time that it has covered
#: since the solver started. At that pace, it would take 10⁸ steps to get twice as far.
_LEAST_PROGRESS = 1e-4
#: A change of the input at a knot, relative to its size, is a jump if it is above this. Smaller
#: ones are left between the pieces of a smooth function at the default tolerance.
_LEAST_JUMP = 1e-9
#: A segment that is narrower than this, relative to the times, does not limit the step. Slivers
#: are left where a jump was located, and SciPy fails on steps near the rounding error of time.
_NARROWEST_SEGMENT = 1e-9


@dataclass(frozen=True)
class Equation:
    """E x′ = force(x, u), with `jacobian` = ∂force/∂x. Without a `mass`, E is the identity.

    With a `pencil`, x holds only the differential states and `force` gives their rates, but the
    Jacobian is that of all equations in all states, which keeps an implicit step sparse.
    """

    force: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Any]
    mass: Mass | None = None
    pencil: Pencil | None = None


def stepped(
    method: str,
    equation: Equation,
    start: Array,
    sampling: Sampling,
    signal: Signal,
    bounds: Array,
    tolerance: tuple[float, float],
    limit: int = _MAX_STEPS,
) -> Trajectories:
    """Make one run by the integrator that `method` names, with `tolerance` = (rtol, atol).

    The run has blown up once the size of a state passes its entry of `bounds`. It may take `limit`
    steps, and some more for each segment of the signal. It is cut into spans of segments within
    which the input does not jump, and each span gets a new solver.
    """
    t = sampling.t
    run = _SteppedRun(start, sampling, signal, bounds, limit)
    proposed_step = FIRST_STEP * (t[-1] - t[0])
    # The Rosenbrock method loses nothing by starting anew, so it does at every knot.
    is_rosenbrock = method == "rosenbrock"
    last_segments = np.arange(len(signal.knots)) if is_rosenbrock else _ends_of_spans(signal)
    first = 0
    for last in last_segments.tolist():
        span = _Span(equation, signal, last, begin=run.edges[first], end=run.edges[last + 1])
        solver: Any
        with np.errstate(all="ignore"):
            if is_rosenbrock:
                solver = _Rosenbrock(span, run.state, proposed_step, tolerance)
            elif np.isfinite(span.rhs(span.begin, run.state)).all():
                solver = _scipy_solver(method, span, run.state, tolerance)
            else:  # SciPy would choose a first step of NaN, and shorten it for ever.
                run.result.status[0] = BLOWN_UP
                break
            status = run.advance(solver, crosses_knots=last > first)
        if status != FINISHED:
            run.result.status[0] = status
            break
        if is_rosenbrock:
            proposed_step = solver.proposed_step
        vars(solver).clear()  # SciPy's solvers refer to themselves, and would keep their factors.
        first = last + 1
    return run.result


def _ends_of_spans(signal: Signal) -> Array:
    """Return the segments after which one of SciPy's solvers starts anew.

    It does so at each jump, and on both sides of a segment in which the input is constant.
    """
    powers = signal.powers
    monomials = np.diff(signal.knots)[:, None] ** np.arange(powers.shape[1])
    end_values = np.einsum("kp,kpj->kj", monomials, powers[:-1])
    least_jump = _LEAST_JUMP * abs(signal.levels).max(axis=0)
    continuous = (abs(end_values - signal.levels[1:]) <= least_jump).all(axis=1)
    varying = np.count_nonzero(powers[:, 1:], axis=(1, 2)) > 0
    goes_on = continuous & varying[:-1] & varying[1:]
    return np.flatnonzero(np.append(~goes_on, True))


class _SteppedRun:
    """A run in progress: its state, its count of steps, and what it has recorded so far."""

    def __init__(
        self, start: Array, sampling: Sampling, signal: Signal, bounds: Array, limit: int
    ) -> None:
        self.t = sampling.t
        self.snapshot_times = sampling.snapshot_times
        self.observer = None if sampling.observer is None else sampling.observer.tocsr()
        self.bounds = bounds
        self.state = start

        self.edges = np.append(signal.knots, self.t[-1])  # Segment k ends at edges[k + 1].
        narrowest = _NARROWEST_SEGMENT * abs(self.t).max()
        self.widths = np.maximum(np.diff(self.edges, append=np.inf), narrowest)

        self.steps = 0
        self.max_steps = limit + EXTRA_STEPS_PER_SEGMENT * len(self.edges)
        self.window_start = self.t[0]

        self.result = blank(1, len(start), sampling)
        self.result.samples[0, 0] = self._observe(start)
        self.next_sample = 1

    def advance(self, solver: Any, crosses_knots: bool) -> int:
        """Step a solver to the end of its span, and return the status of the run."""
        begin = solver.t
        while solver.status == "running" and self.next_sample < len(self.t):
            self.steps += 1
            if self._has_stalled(solver.t, begin) or self.steps > self.max_steps:
                return TOO_MANY_STEPS
            if crosses_knots:
                solver.max_step = self._longest_step(solver.t)
            solver.step()
            if solver.status == "failed" or not np.all(abs(solver.y) <= self.bounds):
                return BLOWN_UP
            self._record(solver)
        return FINISHED

    def _has_stalled(self, now: float, begin: float) -> bool:
        """Say whether a window of steps ends here that has made next to no progress."""
        if self.steps % rodas.STALL_WINDOW:
            return False
        progress = now - self.window_start
        self.window_start = now
        return progress < _LEAST_PROGRESS * (now - begin)

    def _longest_step(self, now: float) -> float:
        """Return the longest step that cannot pass over a whole segment, and so miss a pulse."""
        following = int(np.searchsorted(self.edges, now, side="right"))
        to_end_of_following = self.edges[following] - now + self.widths[following]
        return min(self.widths[following - 1], to_end_of_following)

    def _record(self, solver: Any) -> None:
        """Take the snapshots and the samples that lie within the solver's last step."""
        result = self.result
        passed = (self.snapshot_times > result.reached[0]) & (self.snapshot_times <= solver.t)
        if passed.any():
            result.snapshots[0, passed] = solver.dense_output()(self.snapshot_times[passed]).T
        result.reached[0] = solver.t
        self.state = solver.y
        samples_due = int(np.searchsorted(self.t, solver.t, side="right"))
        if samples_due > self.next_sample:
            new = slice(self.next_sample, samples_due)
            result.samples[0, new] = self._observe(solver.dense_output()(self.t[new])).T
            self.next_sample = samples_due

    def _observe(self, X: Array) -> Array:
        """Return what is sampled of a state, or of each column of states."""
        return X if self.observer is None else self.observer @ X


class _Span:
    """An equation under its input from `begin` to `end`, between which the input does not jump.

    The knots after segment `last` are left out, so that at `end` the input has not yet jumped.
    """

    def __init__(
        self, equation: Equation, signal: Signal, last: int, *, begin: float, end: float
    ) -> None:
        self.equation = equation
        self.mass = equation.mass
        self.knots = signal.knots[: last + 1]
        self.powers = signal.powers
        self.begin = begin
        self.end = end

    def u(self, time: float, ahead: float = 0.0) -> Array:
        """Return u + ahead · u′ at `time`."""
        segment = int(np.searchsorted(self.knots, time, side="right")) - 1
        exponents = np.arange(self.powers.shape[1])
        monomials = (time - self.knots[segment]) ** exponents
        if ahead:
            monomials[1:] += ahead * exponents[1:] * monomials[:-1]
        return monomials @ self.powers[segment]

    def rhs(self, time: float, x: Array) -> Array:
        """Return the right-hand side, which is E x′."""
        return self.equation.force(x, self.u(time))

    def derivative(self, time: float, x: Array) -> Array:
        """Return x′."""
        rhs = self.rhs(time, x)
        return rhs if self.mass is None else self.mass.solve(rhs)

    def jacobian(self, time: float, x: Array) -> Any:
        """Return the Jacobian of `rhs`, sparse or dense."""
        J = self.equation.jacobian(x, self.u(time))
        if sp.issparse(J) and not np.isfinite(J.data).all():
            # The step has left the domain of the right-hand side, and is about to be rejected.
            J = J.copy()
            J.data[~np.isfinite(J.data)] = 0
        return J

    def mass_times(self, x: Array) -> Array:
        """Return E x."""
        return x if self.mass is None else self.mass.matrix @ x


def _scipy_solver(method: str, span: _Span, x: Array, tolerance: tuple[float, float]) -> Any:
    """Set up one of SciPy's solvers for a span, starting from the state `x`."""
    import scipy.integrate

    solver_class = getattr(scipy.integrate, _SCIPY_SOLVERS[method])
    rtol, atol = tolerance
    options: dict[str, Any] = {"rtol": rtol, "atol": atol}
    is_implicit = method != "dopri5"
    pencil = span.equation.pencil
    if is_implicit:
        # SciPy checks the shape of the first Jacobian, so that of a pencil is put in afterwards.
        options["jac"] = span.jacobian if pencil is None else lambda *_: sp.eye_array(len(x))
    solver = solver_class(span.derivative, span.begin, x, span.end, **options)
    if is_implicit and pencil is not None:
        solver.jac = lambda time, state, *_: span.jacobian(time, state)
        solver.J = span.jacobian(span.begin, x)
        solver.I = pencil.E
        solver.lu = pencil.step_solver
        solver.solve_lu = lambda solve, b: solve(b)
    elif is_implicit and sp.issparse(solver.J):
        solver.lu = sparse_lu
        if span.mass is not None:
            # SciPy knows no E. But (I − c E⁻¹J)⁻¹ = (E − c J)⁻¹ E, which stays sparse.
            solver.I = span.mass.matrix
            solver.solve_lu = lambda lu, b: lu.solve(span.mass_times(b))
    return solver


class _Rosenbrock:
    """The method of `_rosenbrock_kernels.py`, for any Jacobian and with a mass matrix.

    `t`, `y`, `status`, `step` and `dense_output` mean what they do in SciPy's solvers.
    """

    def __init__(
        self, span: _Span, y: Array, proposed_step: float, tolerance: tuple[float, float]
    ) -> None:
        self.span = span
        self.t = span.begin
        self.y = y
        self.status = "running"
        self.proposed_step = proposed_step
        self.rtol, self.atol = tolerance

    def step(self) -> None:
        """Take one step, and shorten it until its error is within the tolerance."""
        end = self.span.end
        J = self.span.jacobian(self.t, self.y)
        most_growth = rodas.MOST_GROWTH
        while self.proposed_step >= SHORTEST_STEP * max(abs(self.t), abs(end)):
            reaches_end = self.t + STRETCH * self.proposed_step >= end
            stop = end if reaches_end else self.t + self.proposed_step
            h = stop - self.t
            K, error = self._attempt(J, h)
            if error <= 1:
                growth = rodas.SAFETY * max(error, LEAST_ERROR) ** rodas.GROWTH_EXPONENT
                self._accept(K, stop, next_step=h * min(most_growth, growth))
                return
            if error < rodas.LARGE_ERROR:
                self.proposed_step = h * (rodas.SAFETY * error**rodas.SHRINK_EXPONENT)
            else:  # This takes NaN too.
                self.proposed_step = h * rodas.MOST_SHRINKAGE
            most_growth = 1.0  # A step does not grow straight after a rejection.
        self.status = "failed"

    def dense_output(self) -> Callable[[Array], Array]:
        """Return the interpolant of the last step, which maps times to (states, times)."""
        begin, x, K = self._last_t, self._last_y, self._last_stages
        h = self.t - begin

        def interpolant(times: Array) -> Array:
            fractions = (times - begin) / h
            weights = fractions[:, None] ** rodas.EXPONENTS @ rodas.INTERPOLANT
            return (x + weights @ K).T

        return interpolant

    def _accept(self, K: Array, stop: float, next_step: float) -> None:
        """Move on to the time `stop` by the stages `K`."""
        self._last_t = self.t
        self._last_y = self.y
        self._last_stages = K
        self.t = stop
        self.y = self.y + rodas.SOLUTION @ K
        if stop == self.span.end:
            self.status = "finished"
            # A step that the end has cut short is no reason to shorten the next.
            self.proposed_step = max(self.proposed_step, next_step)
        else:
            self.proposed_step = next_step

    def _attempt(self, J: Any, h: float) -> tuple[Array, float]:
        """Return the stages of a step of length `h`, and its error relative to the tolerance."""
        span, t, x = self.span, self.t, self.y
        K = np.zeros((rodas.STAGE_COUNT, len(x)))
        try:
            solve = self._factorize(J, 1 / (rodas.GAMMA * h))
        except RuntimeError:  # The matrix is singular at this step size.
            return K, np.inf
        # The right-hand side is affine in u, so this difference is h ∂f/∂t.
        time_term = span.equation.force(x, span.u(t, ahead=h)) - span.rhs(t, x)
        for stage in range(rodas.STAGE_COUNT):
            rhs = span.rhs(t + rodas.NODES[stage] * h, x + rodas.STAGES[stage] @ K)
            coupling = span.mass_times(rodas.COUPLING[stage] @ K) / h
            K[stage] = solve(rhs + coupling + rodas.TIME_WEIGHTS[stage] * time_term)

        rhs = span.rhs(t + rodas.CHECK * h, x + rodas.CHECK_VALUE @ K)
        defect = solve(rhs - span.mass_times(rodas.CHECK_DERIVATIVE @ K) / h)
        scale = self.atol + self.rtol * np.maximum(abs(x), abs(x + rodas.SOLUTION @ K))
        errors = np.array([K[-1], rodas.DEFECT_WEIGHT * defect]) / scale
        return K, float(np.sqrt(np.mean(errors**2, axis=1).max()))

    def _factorize(self, J: Any, shift: float) -> Callable[[Array], Array]:
        """Factorize shift · E − J, and return its solve. A dense J comes without a mass matrix."""
        if (pencil := self.span.equation.pencil) is not None:
            return pencil.step_solver(shift * pencil.E - J)
        if sp.issparse(J):
            E = sp.eye_array(len(self.y)) if self.span.mass is None else self.span.mass.matrix
            return sparse_lu(shift * E - J).solve
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(shift * np.eye(len(J)) - J)
        return functools.partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
