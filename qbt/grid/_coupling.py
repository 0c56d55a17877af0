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
from qbt.grid import _sparse_lu
from qbt.grid._sparse_kernels import Sandwich
from qbt.grid._sparse_lu import SparseLU
from qbt.systems._contracts import Solve


class Coupling(ABC):
    """M, with a zero diagonal: oscillator i sends out the power Re(conj(zᵢ) (Mz)ᵢ)."""

    form: ClassVar[str]

    def rows(self) -> tuple[Array, Array]:
        """(hs, hc) = (K sin γ, K cos γ), dense."""
        M = self._dense()
        return -M.real, M.imag.copy()

    @abstractmethod
    def _dense(self) -> Array: ...

    @abstractmethod
    def _apply(self, Z: Array, transpose: bool = False) -> Array:
        """M Z or Mᵀ Z."""

    @abstractmethod
    def _rotated(self, z: Array) -> "Coupling":
        """conj(z) M z, for unit z."""

    @abstractmethod
    def _factorize(self, diagonal: Array) -> Solve:
        """Solves with diag(diagonal) − Im M."""

    @abstractmethod
    def _factor_doubles(self) -> float: ...


@dataclass(frozen=True, eq=False, repr=False)
class StoredRows(Coupling):
    form: ClassVar[str] = "rows"
    _M: Array

    def _dense(self) -> Array:
        return self._M

    def _apply(self, Z: Array, transpose: bool = False) -> Array:
        return (Z.T @ (self._M if transpose else self._M.T)).T

    def _rotated(self, z: Array) -> "StoredRows":
        return StoredRows(z.conj()[:, None] * self._M * z)

    def _factorize(self, diagonal: Array) -> Solve:
        lu, pivots = scipy.linalg.lu_factor(np.diag(diagonal + 0j) - self._M.imag)
        # The wrapper renumbers the pivots in place while it runs, so threads cannot share them.
        return lambda B, transpose: scipy.linalg.lu_solve(
            (lu, pivots.copy()), B, int(transpose), check_finite=False
        )

    def _factor_doubles(self) -> float:
        return 2.0 * self._M.size


@dataclass(frozen=True, eq=False, repr=False)
class NetworkForm(Coupling):
    """M = diag(g) − diag(a) Z[at, at] diag(b), where Z = Y_b⁻¹ and g cancels the diagonal."""

    form: ClassVar[str] = "network"
    _Y: sp.csr_array
    _lu: SparseLU
    _at: Array
    _a: Array
    _b: Array
    _g: Array

    @functools.cached_property
    def _sandwich(self) -> Sandwich:
        return self._lu.sandwich(self._g, -self._a[None], self._at[None], self._b[None])

    def _dense(self) -> Array:
        n = len(self._at)
        _memory.require(6 * n**2, f"storing the rows of {n:,} oscillators", "use the network form")
        M = self._apply(np.eye(n, dtype=complex), transpose=True).T
        np.fill_diagonal(M, 0)
        return M

    def _apply(self, Z: Array, transpose: bool = False) -> Array:
        return _sparse_lu.apply(self._sandwich, Z, transpose)

    def _rotated(self, z: Array) -> "NetworkForm":
        return replace(self, _a=self._a * z.conj(), _b=self._b * z)

    def _factorize(self, diagonal: Array) -> Solve:
        """With v = Z b s and w = conj(Z b) s, the equation reads q s + (a v − ā w)/2i = rhs.

        Eliminating s leaves a sparse system for v and w. They are interleaved in the order that
        already suits Y_b.
        """
        q, place, Y = (
            diagonal - self._g.imag,
            2 * self._lu.columns.astype(np.int64),
            self._Y.tocoo(),
        )
        at = np.stack([place[self._at], place[self._at] + 1])
        left = np.stack([self._a, -self._a.conj()]) / (2j * q)
        right = np.stack([self._b, self._b.conj()])
        parts = [(Y.data, place[Y.row], place[Y.col])]
        parts.append((Y.data.conj(), place[Y.row] + 1, place[Y.col] + 1))
        parts += [(right[t] * left[u], at[t], at[u]) for t in (0, 1) for u in (0, 1)]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sp.csc_array((values, (rows, columns)), shape=(2 * len(place),) * 2)
        lu = SparseLU.of(matrix, "a shifted system", ordered=True)
        inverse = lu.sandwich(1 / q, -left, at, right / q)
        return lambda B, transpose: _sparse_lu.apply(inverse, B, transpose)

    def _factor_doubles(self) -> float:
        return 12.0 * self._lu.entries
