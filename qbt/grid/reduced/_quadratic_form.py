"""The reduced grid in quadratic form: r oscillators in 4r states, with H kept in its structure."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import scipy.linalg

from qbt import _memory
from qbt._checks import Array, frozen
from qbt.grid.classical._model import Event
from qbt.grid.reduced._block_grid import BlockGrid
from qbt.grid.reduced._reduced_grid import agree, qdeim_rows
from qbt.grid.reduced._reduced_kernels import QuadraticSwing
from qbt.systems._model import evaluate
from qbt.systems._pairs import coefficients, features, pack, project_products
from qbt.systems._reduced import Record

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem


class QuadraticGrid(BlockGrid):
    """`force` and `turning` are (r, r, r), as `QuadraticSwing` uses them."""

    kind, blocks = "grid", 4
    shapes: ClassVar[dict[str, str]] = BlockGrid.shapes | {
        "force": "r r r",
        "turning": "r r r",
        "sentinels": "sentinels 2 states",
    }

    @classmethod
    def of(cls, system: "LiftedSystem", V: Array, W: Array) -> "QuadraticGrid":
        """The Petrov-Galerkin projection of the lifted system."""
        r, linear = V.shape[1], system.linear
        mW, MV = linear.m[:, None] * W, linear.coupling.apply(V)
        by_sine, by_cosine = (mW.T @ part for part in linear.stiffness(V, MV))
        arrays = cls.linear_arrays(system, V, W, by_sine) | cls.fault_arrays(system, W, V)
        A, (speeds, s, c) = arrays["A"], (slice(k * r, (k + 1) * r) for k in (1, 2, 3))
        A[s, speeds], A[speeds, s], A[speeds, c] = np.eye(r), by_sine, by_cosine
        odd, even = project_products(mW, [V], [MV.imag], -1.0), project_products(mW, [V], [MV.real])
        watched = V[qdeim_rows(V, r)]
        sentinels = np.zeros((len(watched), 2, len(A)))
        sentinels[:, 0, s] = sentinels[:, 1, c] = watched
        arrays |= {"force": odd - even, "turning": project_products(W, [V], [V])}
        return cls.made(system, r, arrays | {"sentinels": sentinels}).settled(system)

    @classmethod
    def check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        sizes = super().check(record, arrays)
        agree(sizes["extended"] == sizes["r"] + 1, sizes["2"] == 2, sizes["sentinels"])
        return sizes

    @functools.cached_property
    def H(self) -> Array:
        r, force, turning = self.order, self.arrays["force"], self.arrays["turning"]
        _memory.require(len(self.A) ** 3, "the dense H", "use rhs and simulate, or lower the order")
        even, odd = (force + force.swapaxes(1, 2)) / 2, (force - force.swapaxes(1, 2)) / 2
        H, (w, s, c) = np.zeros((len(self.A),) * 3), (slice(k * r, (k + 1) * r) for k in (1, 2, 3))
        H[w, s, s] = H[w, c, c] = even
        H[w, c, s], H[w, s, c] = odd, -odd
        H[s, w, c] = H[s, c, w] = turning / 2
        H[c, w, s] = H[c, s, w] = -turning / 2
        return frozen(H.reshape(len(H), -1))

    def pack(self) -> tuple[Array, ...]:
        r = self.order
        speeds, g = slice(r, 2 * r), slice(4 * r, None)
        parts = self.arrays["force"].reshape(r, -1), self.A[speeds, r:], self.B[speeds]
        force = coefficients(*parts, self.constant[speeds, None])
        governing = coefficients(self.A[g, speeds], self.A[g, g])
        return force, coefficients(pack(self.arrays["turning"]) / 2), governing

    def compiled(self, batch: int, event: Event | None = None) -> QuadraticSwing:
        (force, turning, governing), r = self.coefficients, self.order
        return QuadraticSwing(
            force, turning, -self.constant[:r], *self.terms(event),
            (governing, features(batch, governing), np.empty((batch, len(governing)))),
            self.one_way(event), features(batch, force), features(2 * batch, turning),
            np.empty((batch, r)), np.empty((2 * batch, r)), np.empty((3, 2 * r + 2)),
        )  # fmt: skip

    def rate(self, x: Array, u: Array) -> Array:
        return evaluate(self.compiled(1), x, u)

    def eigenvalues(self) -> Array:
        core = np.r_[self.order : 3 * self.order, 4 * self.order : len(self.A)]
        return scipy.linalg.eigvals(self.A[np.ix_(core, core)])

    @functools.cached_property
    def _reach(self) -> Array:
        return abs(self.arrays["W"]).sum(axis=0)

    def bounds(self, size: int) -> Array:
        """A true s or c has coordinates of at most twice `_reach`: ten times that is a blow-up."""
        bounds = np.full(size, 1e100)
        bounds[2 * self.order : 4 * self.order] = np.tile(20 * self._reach, 2)
        return bounds
