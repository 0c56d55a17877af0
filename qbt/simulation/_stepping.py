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
from qbt.simulation import _rosenbrock_kernels as rodas
from qbt.simulation._integrators import Sampling, Trajectories, blank
from qbt.simulation._runge_kutta_kernels import BLOWN_UP, TOO_MANY_STEPS
from qbt.simulation._signals import Signal

_SCIPY = {"dopri5": "RK45", "bdf": "BDF", "radau": "Radau"}
_STEPS = 100_000


@dataclass(frozen=True)
class Equation:
    """E x′ = force(x, u), with `jacobian` = ∂force/∂x. Without a `mass`, E is the identity."""

    force: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Any]
    mass: Mass | None = None


class _Piece:
    """An equation under the segments of a signal up to `last`, between which u does not jump."""

    def __init__(self, equation: Equation, signal: Signal, last: int) -> None:
        self.equation, self.mass = equation, equation.mass
        self.knots, self.powers = signal.knots[: last + 1], signal.powers

    def u(self, time: float, ahead: float = 0.0) -> Array:
        """u + ahead · u′"""
        k = int(np.searchsorted(self.knots, time, side="right")) - 1
        p = np.arange(self.powers.shape[1])
        basis = (time - self.knots[k]) ** p
        if ahead:
            basis[1:] += ahead * p[1:] * basis[:-1]
        return basis @ self.powers[k]

    def force(self, time: float, x: Array) -> Array:
        return self.equation.force(x, self.u(time))

    def rate(self, time: float, x: Array) -> Array:
        return self.force(time, x) if self.mass is None else self.mass.solve(self.force(time, x))

    def jacobian(self, time: float, x: Array) -> Any:
        return self.equation.jacobian(x, self.u(time))

    def weighted(self, x: Array) -> Array:
        return x if self.mass is None else self.mass.matrix @ x


class _Rosenbrock:
    """The method of `_rosenbrock_kernels.py` for any Jacobian, with the face of a SciPy solver."""

    def __init__(
        self,
        piece: _Piece,
        t: float,
        y: Array,
        end: float,
        h: float,
        tolerance: tuple[float, float],
    ) -> None:
        self.piece, self.t, self.y, self.end, self.h = piece, t, y, end, h
        self.tolerance, self.status = tolerance, "running"

    def step(self) -> None:
        J, most = self.piece.jacobian(self.t, self.y), 6.0
        while self.h >= 8e-16 * max(abs(self.t), abs(self.end)):
            stop = self.end if self.t + 1.01 * self.h >= self.end else self.t + self.h
            h = stop - self.t
            K, error = self._attempt(J, h)
            if error <= 1:
                grown = h * min(most, 0.9 * max(error, 1e-12) ** -0.2)
                self._last, self.t = (self.t, h, self.y, K), stop
                self.y = self.y + rodas.STAGES[8] @ K
                self.h = max(self.h, grown) if stop == self.end else grown
                self.status = "finished" if stop == self.end else "running"
                return
            self.h, most = h * (0.9 * error**-0.25 if error < 400 else 0.2), 1.0
        self.status = "failed"

    def _solver(self, J: Any, shift: float) -> Callable[[Array], Array]:
        if sp.issparse(J):
            E = sp.eye_array(len(self.y)) if self.piece.mass is None else self.piece.mass.matrix
            return sparse_lu(shift * E - J).solve
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(shift * np.eye(len(J)) - J)
        return functools.partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)

    def _attempt(self, J: Any, h: float) -> tuple[Array, float]:
        piece, t, x, K = self.piece, self.t, self.y, np.zeros((8, len(self.y)))
        try:
            solve = self._solver(J, 1 / (rodas.GAMMA * h))
        except RuntimeError:  # singular at this step size
            return K, np.inf
        drift = piece.equation.force(x, piece.u(t, h)) - piece.force(t, x)
        for s in range(8):
            force = piece.force(t + rodas.NODES[s] * h, x + rodas.STAGES[s] @ K)
            K[s] = solve(force + piece.weighted(rodas.COUPLING[s] @ K) / h + rodas.DRIFT[s] * drift)
        force = piece.force(t + rodas.CHECK * h, x + rodas.CHECK_VALUE @ K)
        defect = solve(force - piece.weighted(rodas.CHECK_SLOPE @ K) / h)
        rtol, atol = self.tolerance
        scale = atol + rtol * np.maximum(abs(x), abs(x + rodas.STAGES[8] @ K))
        return K, float(np.sqrt(np.mean(([K[7], 0.3 * defect] / scale) ** 2, axis=1).max()))

    def dense_output(self) -> Callable[[Array], Array]:
        t, h, x, K = self._last
        powers = np.arange(1, 5)
        return lambda at: (x + ((at - t) / h)[:, None] ** powers @ rodas.INTERPOLANT @ K).T


def _scipy_solver(
    method: str, piece: _Piece, t: float, x: Array, end: float, tolerance: tuple[float, float]
) -> Any:
    import scipy.integrate

    options: dict[str, Any] = {"rtol": tolerance[0], "atol": tolerance[1]}
    if method != "dopri5":
        options["jac"] = piece.jacobian
    solver = getattr(scipy.integrate, _SCIPY[method])(piece.rate, t, x, end, **options)
    if method != "dopri5" and sp.issparse(solver.J):
        solver.lu = sparse_lu
        if piece.mass is not None:
            # SciPy knows no E. But (I − c E⁻¹J)⁻¹ = (E − c J)⁻¹ E, which stays sparse.
            solver.I = piece.mass.matrix
            solver.solve_lu = lambda lu, b: lu.solve(piece.weighted(b))
    return solver


def _lasts(signal: Signal) -> Array:
    """The segments after which a multistep solver starts anew: at jumps, and around rests."""
    widths = np.diff(signal.knots)[:, None] ** np.arange(signal.powers.shape[1])
    ends = np.einsum("kp,kpj->kj", widths, signal.powers[:-1])
    joined = (abs(ends - signal.levels[1:]) <= 1e-9 * abs(signal.levels).max(axis=0)).all(axis=1)
    moving = np.count_nonzero(signal.powers[:, 1:], axis=(1, 2)) > 0
    return np.flatnonzero(np.append(~(joined & moving[:-1] & moving[1:]), True))


def stepped(
    method: str,
    equation: Equation,
    start: Array,
    sampling: Sampling,
    signal: Signal,
    bounds: Array,
    tolerance: tuple[float, float],
    limit: int = _STEPS,
) -> Trajectories:
    """One run, of at most `limit` steps and a hundred more for each segment of the signal."""
    t, snapshots = sampling.t, sampling.snapshot_times
    matrix = None if sampling.observer is None else sampling.observer.tocsr()

    def observe(X: Array) -> Array:
        return X if matrix is None else matrix @ X

    result = blank(1, len(start), sampling)
    result.samples[0, 0], x, done, steps = observe(start), start, 1, 0
    mark, stalled, h = t[0], False, 1e-5 * (t[-1] - t[0])
    edges = np.append(signal.knots, t[-1])
    # No step may pass over a whole segment, unless that is next to nothing.
    widths = np.maximum(np.diff(edges, append=np.inf), 1e-9 * abs(t).max())
    lasts = np.arange(len(signal.knots)) if method == "rosenbrock" else _lasts(signal)
    for first, last in zip(np.append(0, lasts[:-1] + 1), lasts, strict=True):
        piece, begin, end = _Piece(equation, signal, int(last)), edges[first], edges[last + 1]
        with np.errstate(all="ignore"):
            solver: Any = (
                _Rosenbrock(piece, begin, x, end, h, tolerance)
                if method == "rosenbrock"
                else _scipy_solver(method, piece, begin, x, end, tolerance)
            )
            while solver.status == "running" and done < len(t):
                if (steps := steps + 1) % rodas.WINDOW == 0:
                    stalled, mark = solver.t - mark < 1e-4 * (solver.t - begin), solver.t
                if stalled or steps > limit + 100 * len(edges):
                    result.status[0] = TOO_MANY_STEPS
                    return result
                if last > first:
                    k = int(np.searchsorted(edges, solver.t, side="right"))
                    solver.max_step = min(widths[k - 1], edges[k] - solver.t + widths[k])
                solver.step()
                if solver.status == "failed" or not np.all(abs(solver.y) <= bounds):
                    result.status[0] = BLOWN_UP
                    return result
                if (passed := (snapshots > result.reached[0]) & (snapshots <= solver.t)).any():
                    result.snapshots[0, passed] = solver.dense_output()(snapshots[passed]).T
                result.reached[0], x = solver.t, solver.y
                if (upto := int(np.searchsorted(t, solver.t, side="right"))) > done:
                    result.samples[0, done:upto] = observe(solver.dense_output()(t[done:upto])).T
                    done = upto
        h = solver.h if method == "rosenbrock" else h
        vars(solver).clear()  # SciPy's solvers refer to themselves, and would keep their factors
    return result
