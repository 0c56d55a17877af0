"""The matrix that couples a grid's oscillators, stored densely or applied through a sparse LU.

With the coupling strengths K and phase shifts γ of the swing equation, the coupling matrix is
M = −K sin γ + i K cos γ, entry by entry. Its diagonal is zero. If z = exp(iδ) holds the phasors of
the rotor angles, oscillator i sends the power Re(conj(zᵢ) (M z)ᵢ) to the others.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt._memo import Memo
from qbt.linalg import _sparse_lu
from qbt.linalg._sparse_kernels import Sandwich
from qbt.linalg._sparse_lu import SharedPatternLU, SparseLU
from qbt.linalg._state_matrix import Solve


class Coupling(ABC):
    """The coupling matrix M. `form` is the name by which a user asks for this representation."""

    form: ClassVar[str]

    def rows(self) -> tuple[Array, Array]:
        """Return the dense real matrices K sin γ and K cos γ."""
        M = self.dense()
        return -M.real, M.imag.copy()

    @abstractmethod
    def dense(self) -> Array:
        """Return M as a dense complex matrix."""

    @abstractmethod
    def apply(self, Z: Array, transpose: bool = False) -> Array:
        """Return M Z, or Mᵀ Z."""

    @abstractmethod
    def rotated(self, z: Array) -> "Coupling":
        """Return diag(conj z) M diag(z), the coupling of angles measured from the phasors z."""

    @abstractmethod
    def factorize(self, diagonal: Array) -> Solve:
        """Return a function that solves linear systems with diag(diagonal) − Im M."""

    @abstractmethod
    def factor_doubles(self) -> float:
        """Estimate the memory that the result of `factorize` holds, in doubles."""


@dataclass(frozen=True, eq=False, repr=False)
class StoredRows(Coupling):
    """M as a dense matrix, which is the faster form for few oscillators."""

    form: ClassVar[str] = "rows"
    _M: Array

    def dense(self) -> Array:
        return self._M

    def apply(self, Z: Array, transpose: bool = False) -> Array:
        return (Z.T @ (self._M if transpose else self._M.T)).T

    def rotated(self, z: Array) -> "StoredRows":
        return StoredRows(z.conj()[:, None] * self._M * z)

    def factorize(self, diagonal: Array) -> Solve:
        lu, pivots = scipy.linalg.lu_factor(np.diag(diagonal + 0j) - self._M.imag)
        # The wrapper renumbers the pivots in place while it runs, so threads cannot share them.
        return lambda B, transpose: scipy.linalg.lu_solve(
            (lu, pivots.copy()), B, trans=int(transpose), check_finite=False
        )

    def factor_doubles(self) -> float:
        return 2.0 * self._M.size  # A complex number is two doubles.


@dataclass(frozen=True, eq=False, repr=False)
class NetworkForm(Coupling):
    """M = diag(g) − diag(a) Z[at, at] diag(b), where Z = Y⁻¹ is never formed.

    Attributes
    ----------
    Y, lu
        The bus admittance matrix, with the machines and loads as shunts, and its factors.
    at
        The bus of each oscillator.
    a, b
        Each oscillator's internal voltage magnitude times its admittance. They are equal until
        `rotated` turns them in opposite directions.
    g
        The values that make the diagonal of M zero.
    """

    form: ClassVar[str] = "network"
    Y: sp.csr_array
    lu: SparseLU
    at: Array
    a: Array
    b: Array
    g: Array

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        """M as the arrays that the compiled kernels take."""
        return self.lu.sandwich(self.g, -self.a[None], self.at[None], self.b[None])

    def dense(self) -> Array:
        n = len(self.at)
        doubles = 6 * n**2  # There is room for three complex matrices.
        _memory.require(doubles, f"storing the rows of {n:,} oscillators", "use the network form")
        M = self.apply(np.eye(n, dtype=complex), transpose=True).T
        np.fill_diagonal(M, 0)
        return M

    def apply(self, Z: Array, transpose: bool = False) -> Array:
        return _sparse_lu.apply(self.sandwich, Z, transpose)

    def rotated(self, z: Array) -> "NetworkForm":
        return replace(self, a=self.a * z.conj(), b=self.b * z)

    def factorize(self, diagonal: Array) -> Solve:
        """Return a function that solves (diag(diagonal) − Im M) s = rhs without forming M.

        With q = diagonal − Im g, v = Z b s and w = conj(Z b) s, the equation reads
        q s + (a v − ā w)/2i = rhs. Eliminating s leaves a sparse system for v and w.
        """
        family, at = self._memo.get("family", None, self._doubled_pattern)
        q = diagonal - self.g.imag
        left = np.stack([self.a, -self.a.conj()]) / (2j * q)
        right = np.stack([self.b, self.b.conj()])
        values = [self.Y.data, self.Y.data.conj()]
        values += [right[row] * left[column] for row in (0, 1) for column in (0, 1)]
        lu = family.factorize(np.concatenate(values), "a shifted system")
        inverse = lu.sandwich(1 / q, -left, at, right / q)
        return lambda B, transpose: _sparse_lu.apply(inverse, B, transpose)

    def factor_doubles(self) -> float:
        # Each entry of Y's factors becomes a complex 2 × 2 block. Half as much again is allowed
        # for indices.
        return 12.0 * self.lu.entries

    @functools.cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _doubled_pattern(self) -> tuple[SharedPatternLU, Array]:
        """Return the pattern of the system for v and w, and each oscillator's two indices in it.

        A bus's v and w are neighbours, and the buses keep the order that gives Y little fill.
        The entries are listed in the order in which `factorize` lists their values.
        """
        Y = self.Y.tocoo()
        v = 2 * self.lu.columns.astype(np.int64)
        w = v + 1
        at = np.stack([v[self.at], w[self.at]])
        rows = np.concatenate([v[Y.row], w[Y.row], at[0], at[0], at[1], at[1]])
        columns = np.concatenate([v[Y.col], w[Y.col], at[0], at[1], at[0], at[1]])
        return SharedPatternLU(2 * len(v), rows, columns), at
