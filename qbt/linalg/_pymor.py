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

MAX_STEPS = 3000  # solves; it ends an iteration that stagnates, as on a barely damped system
_DIVERGED = 1e30  # growth of the residual; non-normal systems pass 1e10 and still converge
_POD_NOISE = 1e-13  # a singular value below this share of the largest is rounding error


class _EarlyStop(Exception):
    """Ends pyMOR's iteration early, when all its columns have been handed over."""

    def __init__(self, residual_norm: float) -> None:
        super().__init__(residual_norm)
        self.residual_norm = residual_norm


class ShiftedOperator(Operator):
    """The pyMOR operator scale · A + shift · I, or the same with Aᵀ, without a matrix.

    `factorize(σ)` gives the solve with A − σI, and is `A.factorize` by default. pyMOR copies an
    operator by reading the attributes that are named like its arguments.
    """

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
        self.A = A
        self.shift = shift
        self.transpose = transpose
        self.scale = scale
        self.factorize = factorize
        self.name = name
        self.solver = None
        self.source = self.range = NumpyVectorSpace(A.shape[0])
        self._solve: Solve | None = None

    def apply(self, U: Any, mu: Any = None) -> Any:
        X = U.to_numpy()
        product = self.scale * self.A.product(X, self.transpose) + self.shift * X
        return self.range.from_numpy(product)

    def __add__(self, other: Any) -> Any:
        """Add ADI's p · I directly, since pyMOR's general way costs more than a small solve."""
        if _is_multiple_of_identity(other):
            return self._assemble_lincomb([self], [1.0], identity_shift=other.coefficients[0])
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
        """Return c · self + identity_shift · I, or None to leave any other sum to pyMOR."""
        if len(operators) != 1 or coefficients[0] == 0:
            return None
        coefficient = coefficients[0]
        return ShiftedOperator(
            self.A,
            shift=coefficient * self.shift + identity_shift,
            transpose=self.transpose,
            scale=coefficient * self.scale,
            factorize=self.factorize,
            name=name,
        )

    def _inverse(self, B: Array, transpose: bool) -> Array:
        """Solve with scale · A + shift · I or its transpose, which is factorized on first use."""
        if self._solve is None:
            factorize = self.factorize or self.A.factorize
            self._solve = factorize(-self.shift / self.scale)
        X = self._solve(B, transpose)
        is_complex = np.iscomplexobj(B) or np.imag(self.shift) or np.imag(self.scale)
        if not is_complex:
            X = X.real.copy()
        return X if self.scale == 1 else X / self.scale

    def _apply_inverse(self, V: Any, mu: Any, initial_guess: Any) -> tuple[Any, dict[str, Any]]:
        X = self._inverse(V.to_numpy(), self.transpose)
        return self.source.from_numpy(X), {}

    def _apply_inverse_adjoint(self, U: Any, mu: Any, initial_guess: Any) -> tuple[Any, Any]:
        X = self._inverse(U.to_numpy().conj(), not self.transpose).conj()
        return self.range.from_numpy(X), {}


def _is_multiple_of_identity(operator: Any) -> bool:
    return (
        isinstance(operator, LincombOperator)
        and not operator.parametric
        and len(operator.operators) == 1
        and isinstance(operator.operators[0], IdentityOperator)
    )


class _StreamingADI(ADILyapunovSolver):
    """pyMOR's iteration on a fixed cycle of shifts, handing over its columns after each step.

    pyMOR's own loop would keep, and copy at every step, all the columns so far.
    """

    logger = dummy_logger

    def __init__(self, adi_tol: float, cycle: Array, collect: Callable[[Array], None]) -> None:
        super().__init__(
            adi_tol=adi_tol,
            adi_maxiter=10 * MAX_STEPS,  # out of reach, as pyMOR would only log that it gave up
            adi_shifts="projection_shifts",
        )
        self.shifted_system_solver = None  # as an argument, None would mean the host's default
        self.cycle = cycle
        self.collect = collect
        self._step = 0

    def projection_shifts_init(self, A: Any, E: Any, B: Any) -> Array:
        """Give pyMOR a single shift, so that it asks for more after each step."""
        return self.cycle[:1]

    def projection_shifts(self, A: Any, E: Any, V: Any, Z: Any, prev_shifts: Array) -> Array:
        """Take the new columns out of pyMOR's factor Z, and give it the next shift."""
        self.collect(Z.to_numpy())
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
    collect: Callable[[Array], None],
    enough: tuple[int, float] = (0, 0.0),
) -> float:
    """Solve (A − αI) P + P (A − αI)ᵀ + B Bᵀ = 0 by low-rank ADI, on a cycle of `shifts`.

    The columns of P's factor are passed to `collect` as they come. The other arguments are those
    of `Lyapunov.solve`. The result is the Frobenius norm of the residual if `enough` stops the
    iteration early, and zero if it reaches `tol`.
    """
    enough_solves, enough_residual = enough
    source_norm = np.linalg.norm(B)
    solves = 0

    def check_progress(W: Array) -> None:
        """Stop if the residual W Wᵀ will do or is hopeless. pyMOR would only log a failure."""
        nonlocal solves
        solves += 1
        residual = (np.linalg.norm(W) / source_norm) ** 2
        if solves > enough_solves and residual < enough_residual:
            raise _EarlyStop(float(np.linalg.norm(W.T @ W)))
        if solves > MAX_STEPS or not residual < _DIVERGED:
            raise ConvergenceError(
                f"ADI did not converge: its residual is {residual:.1e} after "
                f"{solves} solves. The system is unstable or barely damped",
                advice=f'try an alpha above {alpha:g}, or solver="dense"',
            )

    def stored_factorization(sigma: complex) -> Solve:
        nearest = int(np.argmin(abs(alpha - shifts.values - sigma)))

        def solve(W: Array, transpose: bool) -> Array:
            check_progress(W)  # ADI solves with the factor of its residual
            return shifts.solves[nearest](W, transpose)

        return solve

    operator = ShiftedOperator(A, -alpha, transpose, factorize=stored_factorization)
    try:
        _StreamingADI(tol, shifts.values, collect).solve(_equation(operator, B))
    except _EarlyStop as stop:
        return stop.residual_norm
    return 0.0


def other_solver(
    solver: Any, A: StateMatrix, alpha: float, B: Array, transpose: bool, allowed_residual: float
) -> Array:
    """Return a factor of P from the user's pyMOR solver, or from the dense one for "dense".

    A dense solution is refined if its factor's relative residual is above `allowed_residual`.
    """
    if isinstance(solver, str):
        solver = ScipyLyapunovSolver()
    if not isinstance(solver, LyapunovSolver | LyapunovSolverLR):
        raise InputError('solver must be "auto", "adi", "dense" or a Lyapunov solver of pyMOR')
    if isinstance(solver, ADILyapunovSolver):
        operator = ShiftedOperator(A, -alpha, transpose)
    else:
        matrix = A.dense() - alpha * np.eye(len(B))
        operator = NumpyMatrixOperator(matrix.T if transpose else matrix)
    solution = solver.solve(_equation(operator, B))
    if isinstance(solver, LyapunovSolverLR):
        return solution.to_numpy()
    return _refined_factor(operator.matrix, B @ B.T, solution, allowed_residual)


def _equation(operator: Any, B: Array) -> Any:
    """Return pyMOR's form of F P + P Fᵀ + B Bᵀ = 0, where F is the operator."""
    return LyapunovEquation(operator, None, operator.source.from_numpy(B))


def _refined_factor(A: Array, source: Array, P: Array, allowed_residual: float) -> Array:
    """Return a factor of the dense solution P of A P + P Aᵀ + source = 0.

    A small α leaves P slightly indefinite, and its factor then has a far larger residual than P
    has. One step of iterative refinement mostly cures that.
    """

    def residual(X: Array) -> Array:
        return A @ X + X @ A.T + source

    def residual_norm(Z: Array) -> float:
        return float(np.linalg.norm(residual(Z @ Z.T)))

    unrefined = square_root(P)
    if residual_norm(unrefined) <= allowed_residual * np.linalg.norm(source):
        return unrefined
    correction = scipy.linalg.solve_continuous_lyapunov(A, -residual(P))
    return min(unrefined, square_root(P + correction), key=residual_norm)


def pod_modes(snapshots: Array) -> tuple[Array, Array]:
    """Return the POD modes of the snapshots' columns and their singular values, above rounding."""
    modes, values, _ = scipy.linalg.svd(snapshots, full_matrices=False, lapack_driver="gesvd")
    kept = values >= _POD_NOISE * values[0]
    return modes[:, kept], values[kept]
