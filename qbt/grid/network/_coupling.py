"""The coupling matrix M = −hs + i·hc, as stored rows or through the network's sparse LU."""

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
from qbt.linalg._sparse_lu import Family, SparseLU
from qbt.linalg._state_matrix import Solve


class Coupling(ABC):
    """M, with a zero diagonal: oscillator i sends out the power Re(conj(zᵢ) (Mz)ᵢ)."""

    form: ClassVar[str]

    def rows(self) -> tuple[Array, Array]:
        """(hs, hc) = (K sin γ, K cos γ), dense."""
        M = self.dense()
        return -M.real, M.imag.copy()

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def apply(self, Z: Array, transpose: bool = False) -> Array:
        """M Z or Mᵀ Z."""

    @abstractmethod
    def rotated(self, z: Array) -> "Coupling":
        """conj(z) M z, for unit z."""

    @abstractmethod
    def factorize(self, diagonal: Array) -> Solve:
        """Solves with diag(diagonal) − Im M."""

    @abstractmethod
    def factor_doubles(self) -> float: ...


@dataclass(frozen=True, eq=False, repr=False)
class StoredRows(Coupling):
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
            (lu, pivots.copy()), B, int(transpose), check_finite=False
        )

    def factor_doubles(self) -> float:
        return 2.0 * self._M.size


@dataclass(frozen=True, eq=False, repr=False)
class NetworkForm(Coupling):
    """M = diag(g) − diag(a) Z[at, at] diag(b), where Z = Y_b⁻¹ and g cancels the diagonal."""

    form: ClassVar[str] = "network"
    Y: sp.csr_array
    lu: SparseLU
    at: Array
    a: Array
    b: Array
    g: Array

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        return self.lu.sandwich(self.g, -self.a[None], self.at[None], self.b[None])

    def dense(self) -> Array:
        n = len(self.at)
        _memory.require(6 * n**2, f"storing the rows of {n:,} oscillators", "use the network form")
        M = self.apply(np.eye(n, dtype=complex), transpose=True).T
        np.fill_diagonal(M, 0)
        return M

    def apply(self, Z: Array, transpose: bool = False) -> Array:
        return _sparse_lu.apply(self.sandwich, Z, transpose)

    def rotated(self, z: Array) -> "NetworkForm":
        return replace(self, a=self.a * z.conj(), b=self.b * z)

    def factorize(self, diagonal: Array) -> Solve:
        """With v = Z b s and w = conj(Z b) s, the equation reads q s + (a v − ā w)/2i = rhs.

        Eliminating s leaves a sparse system for v and w. They are interleaved in the order that
        already suits Y_b.
        """
        q, (family, at) = diagonal - self.g.imag, self._memo.get("family", None, self._family)
        left = np.stack([self.a, -self.a.conj()]) / (2j * q)
        right, Y = np.stack([self.b, self.b.conj()]), self.Y.data
        values = [Y, Y.conj(), *(right[t] * left[u] for t in (0, 1) for u in (0, 1))]
        lu = family.factorize(np.concatenate(values), "a shifted system")
        inverse = lu.sandwich(1 / q, -left, at, right / q)
        return lambda B, transpose: _sparse_lu.apply(inverse, B, transpose)

    @functools.cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _family(self) -> tuple[Family, Array]:
        """The pattern of that system, and the places of each oscillator's v and w in it."""
        place, Y = 2 * self.lu.columns.astype(np.int64), self.Y.tocoo()
        at = np.stack([place[self.at], place[self.at] + 1])
        parts = [(place[Y.row] + t, place[Y.col] + t) for t in (0, 1)]
        parts += [(at[t], at[u]) for t in (0, 1) for u in (0, 1)]
        return Family(2 * len(place), *map(np.concatenate, zip(*parts, strict=True))), at

    def factor_doubles(self) -> float:
        return 12.0 * self.lu.entries
