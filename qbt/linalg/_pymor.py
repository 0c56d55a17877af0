"""The one door to pyMOR's solvers. Importing it is slow, so it is imported where it is used."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import ConvergenceError, InputError
from qbt._guest import host_left_alone
from qbt.linalg._compression import square_root
from qbt.linalg._shifts import Shifts
from qbt.linalg._state_matrix import Solve, StateMatrix

with host_left_alone():
    from pymor.bindings.scipy import ScipyLyapunovSolver
    from pymor.core.logger import dummy_logger
    from pymor.operators.constructions import IdentityOperator, LincombOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation
    from pymor.solvers.matrix_equations.interface import LyapunovSolver, LyapunovSolverLR
    from pymor.vectorarrays.numpy import NumpyVectorSpace

MAX_STEPS = 3000
_DIVERGED = 1e30  # growth of the residual; non-normal systems pass 1e10 and still converge


class _Enough(Exception):
    """Ends pyMOR's iteration early, with all its columns handed over."""


class ShiftedOperator(Operator):
    """scale · A + shift · I, or the same with Aᵀ, without a matrix."""

    linear = True

    def __init__(
        self,
        A: StateMatrix,
        shift: complex = 0.0,
        transpose: bool = False,
        scale: complex = 1.0,
        factorize: Callable[[complex], Solve] | None = None,
        name: str | None = None,
    ) -> None:
        self.A, self.shift, self.transpose, self.scale = A, shift, transpose, scale
        self.factorize, self.name, self.solver = factorize, name, None
        self.source = self.range = NumpyVectorSpace(A.shape[0])
        self._solve: Solve | None = None

    def apply(self, U: Any, mu: Any = None) -> Any:
        X = U.to_numpy()
        return self.range.from_numpy(
            self.scale * self.A.product(X, self.transpose) + self.shift * X
        )

    def __add__(self, other: Any) -> Any:
        """ADI adds p·I at each step; pyMOR's general way to that costs more than a small solve."""
        if isinstance(other, LincombOperator) and not other.parametric:
            (term, *rest), coefficient = other.operators, other.coefficients[0]
            if isinstance(term, IdentityOperator) and not rest:
                return self._assemble_lincomb([self], [1.0], coefficient)
        return super().__add__(other)

    def apply_adjoint(self, V: Any, mu: Any = None) -> Any:
        return self.with_(transpose=not self.transpose).apply(V.conj()).conj()

    def _assemble_lincomb(
        self,
        operators: Sequence[Any],
        coefficients: Sequence[complex],
        identity_shift: complex = 0.0,
        name: str | None = None,
    ) -> Any:
        if len(operators) != 1 or coefficients[0] == 0:
            return None
        scale, shift = coefficients[0] * self.scale, coefficients[0] * self.shift + identity_shift
        return ShiftedOperator(self.A, shift, self.transpose, scale, self.factorize, name)

    def _inverse(self, B: Array, transpose: bool) -> Array:
        if self._solve is None:
            self._solve = (self.factorize or self.A.factorize)(-self.shift / self.scale)
        X = self._solve(B, transpose)
        if not (np.iscomplexobj(B) or np.imag(self.shift) or np.imag(self.scale)):
            X = X.real.copy()
        return X if self.scale == 1 else X / self.scale

    def _apply_inverse(self, V: Any, mu: Any, initial_guess: Any) -> tuple[Any, dict[str, Any]]:
        return self.source.from_numpy(self._inverse(V.to_numpy(), self.transpose)), {}

    def _apply_inverse_adjoint(self, U: Any, mu: Any, initial_guess: Any) -> tuple[Any, Any]:
        return self.range.from_numpy(
            self._inverse(U.to_numpy().conj(), not self.transpose).conj()
        ), {}


class _StreamingADI(ADILyapunovSolver):
    """pyMOR's iteration on a fixed cycle of shifts, handing over its columns after each step.

    pyMOR's own loop would keep, and copy at every step, all the columns so far.
    """

    logger = dummy_logger

    def __init__(self, adi_tol: float, cycle: Array, take: Callable[[Array], None]) -> None:
        super().__init__(
            adi_tol=adi_tol, adi_maxiter=10 * MAX_STEPS, adi_shifts="projection_shifts"
        )
        self.shifted_system_solver = None  # as an argument, None would mean the host's default
        self.cycle, self.take, self._step = cycle, take, 0

    def projection_shifts_init(self, A: Any, E: Any, B: Any) -> Array:
        return self.cycle[:1]

    def projection_shifts(self, A: Any, E: Any, V: Any, Z: Any, prev_shifts: Array) -> Array:
        self.take(Z.to_numpy())
        del Z[:]
        self._step += 1
        return self.cycle[[self._step % len(self.cycle)]]


def adi(
    A: StateMatrix,
    alpha: float,
    shifts: Shifts,
    B: Array,
    transpose: bool,
    tol: float,
    take: Callable[[Array], None],
    enough: tuple[int, float] = (0, 0.0),
) -> float:
    """Pass the columns of a low-rank solution to `take`, as they come.

    `enough` is a number of solves, and the residual that will do after those.
    The result is the Frobenius norm of the residual if it stops there, and else zero.
    """
    steps, size = 0, np.linalg.norm(B)

    def factorize(sigma: complex) -> Solve:
        solve = shifts.solves[int(np.argmin(abs(alpha - shifts.values - sigma)))]

        def watched(W: Array, transpose: bool) -> Array:  # pyMOR would only log a failure
            nonlocal steps
            steps += 1
            residual = (np.linalg.norm(W) / size) ** 2
            if steps > enough[0] and residual < enough[1]:
                raise _Enough(np.linalg.norm(W.T @ W))
            if steps > MAX_STEPS or not residual < _DIVERGED:
                raise ConvergenceError(
                    f"ADI did not converge: its residual is {residual:.1e} after "
                    f"{steps} solves. The system is unstable or barely damped; try an alpha "
                    f'above {alpha:g}, or solver="dense"'
                )
            return solve(W, transpose)

        return watched

    operator = ShiftedOperator(A, -alpha, transpose, factorize=factorize)
    equation = LyapunovEquation(operator, None, operator.source.from_numpy(B))
    try:
        _StreamingADI(tol, shifts.values, take).solve(equation)
    except _Enough as early:
        return float(early.args[0])
    return 0.0


def other_solver(
    solver: Any, A: StateMatrix, alpha: float, B: Array, transpose: bool, tol: float
) -> Array:
    """A factor from the user's pyMOR solver, or from the dense one for "dense"."""
    solver = ScipyLyapunovSolver() if isinstance(solver, str) else solver
    if not isinstance(solver, LyapunovSolver | LyapunovSolverLR):
        raise InputError('solver must be "auto", "adi", "dense" or a Lyapunov solver of pyMOR')
    if isinstance(solver, ADILyapunovSolver):
        operator = ShiftedOperator(A, -alpha, transpose)
    else:
        matrix = A.dense() - alpha * np.eye(len(B))
        operator = NumpyMatrixOperator(matrix.T if transpose else matrix)
    solution = solver.solve(LyapunovEquation(operator, None, operator.source.from_numpy(B)))
    if isinstance(solver, LyapunovSolverLR):
        return solution.to_numpy()
    return _refined_factor(operator.matrix, B @ B.T, solution, tol)


def _refined_factor(A: Array, source: Array, P: Array, tol: float) -> Array:
    """A small α leaves a dense solution slightly indefinite, and its factor then has a far larger
    residual than it has. One step of iterative refinement mostly cures that.
    """

    def residual(X: Array) -> Array:
        return A @ X + X @ A.T + source

    def size(Z: Array) -> float:
        return float(np.linalg.norm(residual(Z @ Z.T)))

    if size(plain := square_root(P)) <= 30 * tol * np.linalg.norm(source):
        return plain
    correction = scipy.linalg.solve_continuous_lyapunov(A, -residual(P))
    return min(plain, square_root(P + correction), key=size)


def proper_modes(snapshots: Array) -> tuple[Array, Array]:
    """The POD modes and singular values, down to rounding error."""
    modes, values, _ = scipy.linalg.svd(snapshots, full_matrices=False, lapack_driver="gesvd")
    keep = values >= 1e-13 * values[0]
    return modes[:, keep], values[keep]
