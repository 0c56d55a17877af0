"""(A − αI) P + P (A − αI)ᵀ + B Bᵀ = 0, in bounded memory and with a check of the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._compression import WHOLE, Blocks, ColumnSum, compress
from qbt.linalg._shifts import plan, shifts
from qbt.linalg._state_matrix import StateMatrix

_DENSE_ALWAYS = 250  # states up to which the dense solver is faster; see docs/performance.md
_DENSE_IF_SLOW = 2000  # states up to which it takes over from a slow ADI
_SLOW_ADI = 400  # predicted solves


class _TrueResidual:
    """Applies the residual to a few random vectors, as the factor's columns stream past."""

    def __init__(self, A: StateMatrix, alpha: float, B: Array, transpose: bool) -> None:
        self._apply = lambda X, flip: A.product(X, transpose != flip) - alpha * X
        G = np.random.default_rng(0).standard_normal((len(B), 3))
        self._probes = np.asfortranarray(np.hstack([G, self._apply(G, True)]))
        self._source, self._products = B @ (B.T @ G), np.zeros_like(self._probes)
        self._size = np.linalg.norm(B.T @ B) * np.sqrt(G.shape[1])

    def add(self, Z: Array) -> None:
        self._products += ((self._probes.T @ Z) @ Z.T).T

    def relative(self) -> tuple[float, float]:
        """The residual, and what rounding alone would leave, over ‖BBᵀ‖ in Frobenius norm."""
        PG, PAG = np.split(self._products, 2, axis=1)
        residual = np.linalg.norm(self._apply(PG, False) + PAG + self._source)
        G, AG = np.split(self._probes, 2, axis=1)
        rounding = 1e-13 * np.linalg.norm(PG) * np.linalg.norm(AG) / np.linalg.norm(G)
        return float(residual / self._size), float(rounding / self._size)


@dataclass(frozen=True)
class Lyapunov:
    """The equations of one reduction. `solver` is "adi", "dense" or one of pyMOR's."""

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
        """A compressed factor of P, or one block of its rows, and the true residual of all rows.

        Where ADI is slow, it may stop after `enough[0]` solves at the residual `enough[1]`.
        """
        from qbt.linalg import _pymor

        B, rows = compress(B, max(self.tau, 1e-3 * tol)), block or slice(None)
        if not B.any():
            return B[rows, :0], 0.0
        size = np.linalg.norm(B[:, 0])
        B = B / size  # higher terms can be near overflow
        factor = ColumnSum(len(B[rows]), self.tau, rank, WHOLE if block else self.blocks)
        residual = _TrueResidual(self.A, self.alpha, B, transpose)

        left = 0.0  # by ADI's own account, where it stops early

        def take(Z: Array) -> None:
            factor.add(Z[rows])
            residual.add(Z)

        if self.solver == "adi":
            # The equation is linear in BBᵀ. Narrow groups of columns stay in cache, and the
            # later, smaller ones reach the common tolerance in fewer steps.
            cycle, width = shifts(self.A, self.alpha), 8 * int(np.clip(2**12 // len(B), 1, 4))
            for first in range(0, B.shape[1], width):
                group = B[:, first : first + width]
                if (share := tol / (weight := np.vdot(group[:, 0], group[:, 0]))) < 1:
                    early = enough[0], enough[1] / weight
                    left += _pymor.adi(
                        self.A, self.alpha, cycle, group, transpose, share, take, early
                    )
        else:
            take(_pymor.other_solver(self.solver, self.A, self.alpha, B, transpose, tol))
        found, rounding = residual.relative()
        if not found <= 30 * tol + 3 * left / np.linalg.norm(B.T @ B) + min(rounding, 1e-2):
            raise ConvergenceError(
                f"the {'observability' if transpose else 'reachability'} equation has the true "
                f"residual {found:.1e}, not {tol:.1e}; try an alpha above {self.alpha:g}, "
                "a larger residual, or another solver"
            )
        Z = factor.factor()
        Z *= size
        return Z, found


def automatic_solver(A: StateMatrix, alpha: float, tol: float) -> str:
    """Dense where that is faster: on tiny systems, and on small ones with little damping."""
    if A.shape[0] <= _DENSE_ALWAYS:
        return "dense"
    slow = 2 * plan(A, alpha)[1] * _SLOW_ADI > np.log(tol)
    return "dense" if slow and A.shape[0] <= _DENSE_IF_SLOW else "adi"
