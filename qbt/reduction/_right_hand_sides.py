"""The right-hand sides of the higher Gramian terms: the paper's factors K and L.

With Aα = A − αI, the terms Pᵢ = RᵢRᵢᵀ and Qᵢ = SᵢSᵢᵀ after the first solve

    Aα Pᵢ + Pᵢ Aαᵀ + Kᵢ Kᵢᵀ = 0,    Aαᵀ Qᵢ + Qᵢ Aα + Lᵢ Lᵢᵀ = 0.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.linalg._compression import Blocks, ColumnSum
from qbt.systems._linearity import is_linear
from qbt.systems._output_terms import with_inputs
from qbt.systems._system import Reducible

#: The factors of a Gramian's terms, by the index i of the term.
Terms = dict[int, Array]
#: A function of X and Y that gives H(X ⊗ Y) or H⁽²⁾(X ⊗ Y).
Product = Callable[[Array, Array], Array]

#: What is left out of a right-hand side must stay well below the residual that its equation is
#: solved to. These are the shares of that residual for compression and for a skipped column pair.
_COMPRESSION_SHARE = 1e-3
_SKIPPED_PAIR_SHARE = 1e-2
#: A sum that is still growing keeps this many times its final columns, because a direction that is
#: small so far may gain from the columns to come.
_OVERSAMPLING = 4
#: One product takes at most this many columns of X, which bounds the memory of its result.
_GROUP_COLUMNS = 8
#: All columns of a group get the partners of its first. A column that needs less than this share of
#: them starts a new group, which bounds the wasted work.
_GROUP_FILL = 0.7
#: This stands for the squared norm of a block of zeros, so that nothing is divided by zero.
_TINY = 1e-290


@dataclass(frozen=True, kw_only=True)
class RightHandSides:
    """The factors Kᵢ and Lᵢ of one system, made from the factors of the lower terms.

    Attributes
    ----------
    system
        The system, which gives H and the bilinear terms N.
    tau
        The tolerance τ of column compression.
    residual
        The relative residual to which the equations will be solved.
    max_columns
        The bound on the columns of a factor, if there is one.
    max_pairs
        The bound on the column pairs that one Kronecker product evaluates, if there is one.
    """

    system: Reducible
    tau: float
    residual: float
    max_columns: int | None
    max_pairs: int | None

    def reachability(self, i: int, R: Terms) -> Array:
        """Return Kᵢ, the compressed columns of each N Rᵢ₋₁ and each H(Rₖ ⊗ Rᵢ₋₁₋ₖ)."""
        bilinear = (N @ R[i - 1] for N in self.system.bilinear)
        quadratic = self._kronecker_products(self.system.tensor.apply, i, R, R)
        return self._compress(itertools.chain(bilinear, quadratic))

    def observability(self, i: int, R: Terms, S: Terms) -> Array:
        """Return Lᵢ, the compressed columns of each Nᵀ Sᵢ₋₁ and each H⁽²⁾(Rₖ ⊗ Sᵢ₋₁₋ₖ)."""
        bilinear = (N.T @ S[i - 1] for N in self.system.bilinear)
        quadratic = self._kronecker_products(self.system.tensor.apply_mode2, i, R, S)
        return self._compress(itertools.chain(bilinear, quadratic))

    def observed(self, R: Terms) -> Array:
        """Return L₁, which is Cᵀ, beside each KᵢR₁ if the outputs have quadratic terms zᵀKᵢz.

        So Q₁ has the source CᵀC + Σ KᵢP₁Kᵢ, after Benner, Goyal and Pontes Duff. An input in such
        a term counts as of unit size.
        """
        system = self.system
        if system.quadratic_output is None:
            return system.observed()
        n = len(system.origin)
        Z = with_inputs(R[1][:n], system.equations.input_count)
        products = (product[:n] for product in system.quadratic_output.products(Z))
        return np.hstack([system.observed(), self._compress(products)])

    def _kronecker_products(
        self, product: Product, i: int, left: Terms, right: Terms
    ) -> Iterator[Array]:
        """Yield the columns of product(leftₖ, rightᵢ₋₁₋ₖ) for all k: the paper's ΔKᵢₖ or ΔLᵢₖ."""
        if is_linear(self.system):
            return
        for k, X in left.items():
            Y = right.get(i - 1 - k)
            if Y is not None and X.size and Y.size:
                for columns, partners in _column_groups(self._count_partners(X, Y)):
                    yield product(X[:, columns], Y[:, :partners])

    def _count_partners(self, X: Array, Y: Array) -> Array:
        """Return for each column of X with how many leading columns of Y it is worth pairing.

        The columns of both factors fall off quickly, so most columns of X ⊗ Y are negligible.
        """
        blocks = self.system.layout.blocks
        weights = np.outer(_column_weights(X, blocks), _column_weights(Y, blocks))
        threshold = _SKIPPED_PAIR_SHARE * self.residual * weights[0, 0]
        if self.max_pairs is not None and np.count_nonzero(weights > threshold) > self.max_pairs:
            threshold = np.partition(weights.ravel(), -self.max_pairs)[-self.max_pairs]
        return (weights >= threshold).sum(axis=1)

    def _compress(self, parts: Iterable[Array]) -> Array:
        """Put the parts side by side, and apply the column compression T_τ as they arrive."""
        total = ColumnSum(
            size=len(self.system.origin),
            tau=max(self.tau, _COMPRESSION_SHARE * self.residual),
            rank=None if self.max_columns is None else _OVERSAMPLING * self.max_columns,
            blocks=self.system.layout.blocks,
        )
        for part in parts:
            total.add(part)
        return total.factor(self.max_columns)


class FilteredRightHandSides(RightHandSides):
    """The factors for the larger system whose state (x, u) includes the filtered inputs.

    There each N x u is a quadratic term. Only R₁ has rows for u, which stand below those for x.
    """

    def reachability(self, i: int, R: Terms) -> Array:
        """Return Kᵢ, which comes from the larger system's H alone."""
        product = functools.partial(self._product, mode2=False)
        return self._compress(self._kronecker_products(product, i, R, R))

    def observability(self, i: int, R: Terms, S: Terms) -> Array:
        """Return Lᵢ, which comes from the larger system's H⁽²⁾ alone."""
        product = functools.partial(self._product, mode2=True)
        return self._compress(self._kronecker_products(product, i, R, S))

    def _product(self, X: Array, Y: Array, *, mode2: bool) -> Array:
        """Return the rows for x of the larger system's H(X ⊗ Y), or of its H⁽²⁾(X ⊗ Y)."""
        tensor, bilinear = self.system.tensor, self.system.bilinear
        n = len(self.system.origin)
        x = np.ascontiguousarray(X[:n])
        y = np.ascontiguousarray(Y[:n])
        total = tensor.apply_mode2(x, y) if mode2 else tensor.apply(x, y)
        # H is symmetric, so half of N x u goes with u ⊗ x and half with x ⊗ u.
        # A factor without rows for u leaves its loop empty.
        for N, u in zip(bilinear, X[n:], strict=False):
            total = total + np.kron(u / 2, (N.T if mode2 else N) @ y)
        for N, u in zip(bilinear, Y[n:], strict=False):
            total = total + np.kron(N @ x, u / 2)
        return total


def _column_weights(Z: Array, blocks: Blocks) -> Array:
    """Weigh each column by its shares of the squared norms of the blocks of rows, summed.

    A weight is then raised to the largest that follows it, so that the weights never increase.
    """
    squares = np.array([np.einsum("ij,ij->j", Z[rows], Z[rows]) for rows in blocks])
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), _TINY)
    weights = shares.sum(axis=0)
    return np.maximum.accumulate(weights[::-1])[::-1]


def _column_groups(partners: Array) -> Iterator[tuple[slice, int]]:
    """Yield runs of columns that need about equally many partners, each with that number."""
    start = 0
    while start < len(partners) and partners[start] > 0:
        end_of_similar = int((partners > _GROUP_FILL * partners[start]).sum())
        stop = min(start + _GROUP_COLUMNS, end_of_similar)
        yield slice(start, stop), partners[start]
        start = stop
