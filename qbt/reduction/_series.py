"""The terms of the two Gramians' series, each from one Lyapunov equation.

Rᵢ is the factor of the reachability term Pᵢ, and Sᵢ that of the observability term Qᵢ.
`benchmarks/constants/reduction.py` measures the error and the time for other bounds than these.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field

import numpy as np

from qbt._checks import Array, frozen
from qbt._threads import parallel_map
from qbt.linalg import _shifts
from qbt.linalg._compression import compress
from qbt.linalg._lyapunov import Lyapunov
from qbt.reduction._bases import Progress
from qbt.reduction._right_hand_sides import RightHandSides, Terms
from qbt.systems._system import Reducible

#: A term's factor keeps this many times `rank` columns, since the solution of a Lyapunov equation
#: has a higher rank than its right-hand side. The first term gets more, as all others build on it.
_FIRST_TERM_COLUMNS = 6
_HIGHER_TERM_COLUMNS = 3

#: A rough solve may stop after this many ADI steps, once it has reached this residual. With little
#: damping, more steps cost many times as much and leave the bases no better.
_FIRST_TERM_EARLY_STOP = (20, 3e-3)
_HIGHER_TERM_EARLY_STOP = (8, 0.2)
_NO_EARLY_STOP = (0, 0.0)


def kept_columns(rank: int | None, *, first: bool) -> int | None:
    """Return the bound on the columns of the first term's factor, or of a higher term's."""
    if rank is None:
        return None
    return rank * (_FIRST_TERM_COLUMNS if first else _HIGHER_TERM_COLUMNS)


@dataclass(kw_only=True)
class Series:
    """The Lyapunov equations of both Gramians, up to a given term.

    Attributes
    ----------
    system
        The system whose Gramians these are.
    input_matrix
        B, the right-hand side of the first reachability term.
    rhs
        The right-hand sides of the higher terms, with the residual that those are solved to.
    lyapunov
        The solver, which holds A and the shift α.
    terms
        The index of the last term.
    first_residual
        The relative residual that the first terms are solved to.
    rank
        The number from which `kept_columns` bounds each factor, or None for no bound.
    rough
        Whether solves may stop early, and the last terms keep only their balanced rows.
    true_residuals
        The residual that each equation was found to have, filled in as they are solved.
    """

    system: Reducible
    input_matrix: Array
    rhs: RightHandSides
    lyapunov: Lyapunov
    terms: int
    first_residual: float
    rank: int | None
    rough: bool
    true_residuals: list[float] = field(default_factory=list)

    def indices(self) -> range:
        """Return the indices of the terms. The even ones vanish unless there are bilinear terms."""
        return range(1, self.terms + 1, 1 if self.system.bilinear else 2)

    def reachability_term(self, i: int, R: Terms) -> Array:
        """Solve Aα Pᵢ + Pᵢ Aαᵀ + KᵢKᵢᵀ = 0 for Rᵢ, given the lower terms. K₁ is B."""
        K = self.input_matrix if i == 1 else self.rhs.reachability(i, R)
        return self._solve(i, K, transpose=False)

    def observability_term(self, i: int, R: Terms, S: Terms) -> Array:
        """Solve Aαᵀ Qᵢ + Qᵢ Aα + LᵢLᵢᵀ = 0 for Sᵢ, given the lower terms."""
        L = self.rhs.observed(R) if i == 1 else self.rhs.observability(i, R, S)
        return self._solve(i, L, transpose=True)

    def _solve(self, i: int, rhs: Array, *, transpose: bool) -> Array:
        """Solve one equation as accurately as the term i needs, and note its true residual."""
        first = i == 1
        early_stop = _NO_EARLY_STOP
        rows = None
        if self.rough:
            if not first:
                early_stop = _HIGHER_TERM_EARLY_STOP
            elif self.system.defaults.first_term_stops_early:
                early_stop = _FIRST_TERM_EARLY_STOP
            if i == self.terms:  # No later term needs the other rows.
                rows = self.system.layout.rows(self.system.layout.balanced)
        factor, residual = self.lyapunov.solve(
            rhs,
            transpose=transpose,
            tol=self.first_residual if first else self.rhs.residual,
            rank=kept_columns(self.rank, first=first),
            block=rows,
            enough=early_stop,
        )
        self.true_residuals.append(residual)
        return frozen(factor)


@dataclass(kw_only=True)
class FilteredSeries(Series):
    """The series of the larger system in which u′ = −b u + √(2b) w drives the inputs.

    Here w is white noise and b is the `bandwidth`. `rhs` must be a `FilteredRightHandSides`.
    """

    bandwidth: float

    def indices(self) -> range:
        """Return the odd indices, since the larger system has no bilinear terms."""
        return range(1, self.terms + 1, 2)

    def reachability_term(self, i: int, R: Terms) -> Array:
        """Solve for Rᵢ. Only the first term differs from that of the plain series."""
        return self._first_reachability_term() if i == 1 else super().reachability_term(i, R)

    def _first_reachability_term(self) -> Array:
        """Return R₁ = [[F, √(2b) Z], [I, 0]], whose lower rows are those of u.

        F = (bI − Aα)⁻¹B is the covariance of x and u, and Aα ZZᵀ + ZZᵀ Aαᵀ + FFᵀ = 0.
        """
        solve = self.system.linear.factorize(self.bandwidth + self.lyapunov.alpha)
        F = -solve(self.input_matrix, False).real
        Z = self._solve(1, F, transpose=False)
        state_rows = np.hstack([F, np.sqrt(2 * self.bandwidth) * Z])

        # Only the inputs of bilinear terms need rows. Theirs are the last columns of B.
        n, columns = F.shape
        m = len(self.system.bilinear)
        input_rows = np.eye(m, state_rows.shape[1], k=columns - m)

        factor = np.concatenate([state_rows, input_rows])
        blocks = (*self.system.layout.blocks, slice(n, n + m))
        return frozen(compress(factor, self.lyapunov.tau, blocks=blocks))


def solve_terms(series: Series, report: Progress) -> tuple[Terms, Terms]:
    """Return the factors Rᵢ and Sᵢ of all terms, solving the two series side by side."""
    chains = _Chains(series, report)
    report("Gramians", 0, chains.equations)
    if series.lyapunov.solver == "adi":
        # Both chains use these factorizations. Made now, they can use all threads.
        _shifts.shifts(series.system.linear, series.lyapunov.alpha)
    R, S = parallel_map(chains.run, (chains.reachability, chains.observability))
    n = len(series.system.origin)
    return {i: factor[:n] for i, factor in R.items()}, S  # A filter's rows are dropped.


class _Chains:
    """Two tasks, one for each series. That of Q waits for the terms of P that it needs."""

    def __init__(self, series: Series, report: Progress) -> None:
        self._series = series
        self._report = report
        self._indices: Sequence[int] = series.indices()
        self._shared_R: dict[int, Future[Array]] = {i: Future() for i in self._indices}
        self._lock = threading.Lock()
        self._solved = 0
        self.equations = 2 * len(self._indices)

    def reachability(self) -> Terms:
        """Solve for each Rᵢ in turn, and hand it to the other task."""
        R: Terms = {}
        for i in self._indices:
            R[i] = self._series.reachability_term(i, R)
            with self._lock:
                if self._shared_R[i].cancelled():
                    raise CancelledError
                self._shared_R[i].set_result(R[i])
                self._count_equation()
        return R

    def observability(self) -> Terms:
        """Solve for each Sᵢ in turn, as soon as the lower terms of R are there."""
        S: Terms = {}
        for i in self._indices:
            needed = list(S)
            if i == 1 and self._series.system.quadratic_output is not None:
                needed = [1]
            R = {k: self._shared_R[k].result() for k in needed}
            S[i] = self._series.observability_term(i, R, S)
            with self._lock:
                self._count_equation()
        return S

    def run(self, chain: Callable[[], Terms]) -> Terms:
        """Run one of the two tasks. If it fails, stop the other, which might wait for ever."""
        try:
            return chain()
        except CancelledError:
            return {}  # The other task has failed, and its error says why.
        except BaseException:
            with self._lock:
                for term in self._shared_R.values():
                    term.cancel()
            raise

    def _count_equation(self) -> None:
        """Report that one more equation is solved. The caller holds the lock."""
        self._solved += 1
        self._report("Gramians", self._solved, self.equations)
