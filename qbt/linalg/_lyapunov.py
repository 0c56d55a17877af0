"""(A − αI) P + P (A − αI)ᵀ + B Bᵀ = 0, in bounded memory and with a check of the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._compression import WHOLE, Blocks, ColumnSum, compress
from qbt.linalg._shifts import plan, shifts
from qbt.linalg._state_matrix import StateMatrix

# `test_adi_against_the_dense_solver` in benchmarks/test_reduction.py times the two solvers.
_DENSE_ALWAYS = 250  # states up to which the dense solver is faster
_DENSE_IF_SLOW = 2000  # states up to which its cubic cost is better than a slow ADI
_SLOW_ADI = 400  # predicted solves from which ADI counts as slow

# The true residual may be some times the tolerance. It is estimated in the Frobenius norm from a
# few probes and for all columns, while ADI stops on the spectral norm of each group.
_RESIDUAL_MARGIN = 30
_EARLY_STOP_MARGIN = 3  # on a residual that ADI reports in the same norm, for the probes' scatter
_ROUNDING = 1e-13  # some hundred ε: the share of ‖A‖ ‖P‖ that even a stable solver may leave
_LARGEST_ROUNDING = 1e-2  # a solution with a larger residual is useless, whatever the cause
_PROBES = 3  # enough for the residual's order of magnitude, which is all that the check needs

_SOURCE_ERROR = 1e-3  # the share of the tolerance that compressing B may use up

# ADI takes the columns of B in groups that stay in cache.
_GROUP_COLUMNS = 8  # a group is a multiple of this, which is one panel of the sparse solves
_MOST_PANELS = 4
_CACHED_ROWS = 2**12  # so many rows of one complex panel take 512 KiB


@dataclass(frozen=True)
class Lyapunov:
    """The Lyapunov equations of one reduction, which share A − αI and its factorizations.

    Attributes
    ----------
    A : StateMatrix
        The state matrix, of shape (n, n).
    alpha : float
        The shift α, which must make A − αI stable.
    solver : str or a Lyapunov solver of pyMOR
        "adi", "dense" or the user's own solver.
    tau : float
        The threshold τ with which solutions are compressed.
    blocks : sequence of slice
        The groups of rows that the compression scales alike.
    """

    A: StateMatrix
    alpha: float
    solver: Any
    tau: float
    blocks: Blocks

    def solve(
        self,
        B: Array,
        transpose: bool,
        tol: float,
        rank: int | None,
        block: slice | None = None,
        enough: tuple[int, float] = (0, 0.0),
    ) -> tuple[Array, float]:
        """Solve (A − αI) P + P (A − αI)ᵀ + B Bᵀ = 0 for a low-rank factor Z with P ≈ Z Zᵀ.

        Parameters
        ----------
        B : (n, m) ndarray
            The factor of the right-hand side.
        transpose : bool
            Whether Aᵀ stands in place of A, as in the observability equation.
        tol : float
            The residual to reach, relative to B Bᵀ.
        rank : int or None
            The most columns that Z may have.
        block : slice, optional
            The rows of Z to keep. By default all are kept.
        enough : tuple of int and float, optional
            A number of solves, and a looser residual at which ADI may stop once it has made
            that many. By default it never stops early.

        Returns
        -------
        Z : (rows, r) ndarray
            The compressed factor, or its `block` of rows.
        residual : float
            An estimate of the true relative residual, for all rows and before compression.

        Raises
        ------
        ConvergenceError
            If ADI diverges or runs out of steps, or the true residual is well above `tol`.
        """
        from qbt.linalg import _pymor

        rows = block or slice(None)
        B = compress(B, max(self.tau, _SOURCE_ERROR * tol))
        if not B.any():
            return B[rows, :0], 0.0
        scale = np.linalg.norm(B[:, 0])
        B = B / scale  # higher terms can be near overflow
        solution = ColumnSum(len(B[rows]), self.tau, rank, WHOLE if block else self.blocks)
        residual = _TrueResidual(self.A, self.alpha, B, transpose)

        def collect(Z: Array) -> None:
            solution.add(Z[rows])
            residual.add(Z)

        allowed = _RESIDUAL_MARGIN * tol
        if self.solver == "adi":
            unsolved = self._adi_by_groups(B, transpose, tol, enough, collect)
            allowed += _EARLY_STOP_MARGIN * unsolved / float(np.linalg.norm(B.T @ B))
        else:
            collect(_pymor.other_solver(self.solver, self.A, self.alpha, B, transpose, allowed))

        found, rounding = residual.relative()
        if not found <= allowed + min(rounding, _LARGEST_ROUNDING):  # true for NaN too
            equation = "observability" if transpose else "reachability"
            raise ConvergenceError(
                f"the {equation} equation has the true residual {found:.1e}, not {tol:.1e}",
                advice=f"try an alpha above {self.alpha:g}, a larger residual, or another solver",
            )
        Z = solution.factor()
        Z *= scale
        return Z, found

    def _adi_by_groups(
        self,
        B: Array,
        transpose: bool,
        tol: float,
        enough: tuple[int, float],
        collect: Callable[[Array], None],
    ) -> float:
        """Run ADI on groups of B's columns, and return the residual norm left by early stops.

        The equation is linear in B Bᵀ, so the groups' solutions add up. The columns fall in size
        from a first of norm 1, so later groups reach the common tolerance in fewer steps.
        """
        from qbt.linalg import _pymor

        cycle = shifts(self.A, self.alpha)
        panels = int(np.clip(_CACHED_ROWS // len(B), 1, _MOST_PANELS))
        width = _GROUP_COLUMNS * panels
        enough_solves, enough_residual = enough
        unsolved = 0.0
        for first in range(0, B.shape[1], width):
            group = B[:, first : first + width]
            weight = np.vdot(group[:, 0], group[:, 0])
            group_tol = tol / weight
            if group_tol < 1:  # or else the group is negligible as it is
                unsolved += _pymor.adi(
                    self.A,
                    self.alpha,
                    cycle,
                    group,
                    transpose=transpose,
                    tol=group_tol,
                    collect=collect,
                    enough=(enough_solves, enough_residual / weight),
                )
        return unsolved


def automatic_solver(A: StateMatrix, alpha: float, tol: float) -> str:
    """Choose "dense" for tiny systems and for small ones with little damping, and else "adi"."""
    states = A.shape[0]
    if states <= _DENSE_ALWAYS:
        return "dense"
    _, log_contraction = plan(A, alpha)
    predicted_log_residual = 2 * log_contraction * _SLOW_ADI  # the residual is W Wᵀ, a square
    if predicted_log_residual > np.log(tol) and states <= _DENSE_IF_SLOW:
        return "dense"
    return "adi"


class _TrueResidual:
    """An estimate of R = F P + P Fᵀ + B Bᵀ, where F is A − αI or its transpose.

    For a few random probes G, the product R G needs only P G and P Fᵀ G. Both are summed as the
    columns of P's factor stream past, so that the whole factor is never held.
    """

    def __init__(self, A: StateMatrix, alpha: float, B: Array, transpose: bool) -> None:
        self._A = A
        self._alpha = alpha
        self._transpose = transpose
        G = np.random.default_rng(0).standard_normal((len(B), _PROBES))
        FtG = self._shifted_product(G, not transpose)
        self._probes = np.asfortranarray(np.hstack([G, FtG]))
        self._products = np.zeros_like(self._probes)
        self._source = B @ (B.T @ G)
        self._source_norm = np.linalg.norm(B.T @ B) * np.sqrt(_PROBES)  # the expected ‖B Bᵀ G‖

    def add(self, Z: Array) -> None:
        """Add Z Zᵀ to P."""
        self._products += ((self._probes.T @ Z) @ Z.T).T

    def relative(self) -> tuple[float, float]:
        """Return ‖R‖, and what rounding alone would leave, over ‖B Bᵀ‖ in the Frobenius norm."""
        G, FtG = np.split(self._probes, 2, axis=1)
        PG, PFtG = np.split(self._products, 2, axis=1)
        FPG = self._shifted_product(PG, self._transpose)
        residual = np.linalg.norm(FPG + PFtG + self._source)
        rounding = _ROUNDING * np.linalg.norm(PG) * np.linalg.norm(FtG) / np.linalg.norm(G)
        return float(residual / self._source_norm), float(rounding / self._source_norm)

    def _shifted_product(self, X: Array, transpose: bool) -> Array:
        return self._A.product(X, transpose) - self._alpha * X
