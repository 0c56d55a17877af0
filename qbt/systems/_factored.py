"""A quadratic term that is a sum of products of linear forms, and is never written out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt.systems._factored_kernels import symmetric_pairs
from qbt.systems._hessian import BuiltInHessian, Hessian
from qbt.systems._pairs import project_products

#: The doubles of products that are held at a time (80 MB).
_BLOCK = 10_000_000


class LinearMap(Protocol):
    """A real matrix, known by its products with columns."""

    def apply(self, X: Array) -> Array: ...

    def apply_transposed(self, X: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class FactoredTerm:
    """The term G ((L z) ∘ (R z)), where ∘ multiplies entry by entry.

    `forms` is L above R, and `spread` is G. The vector z and the result may be longer than a
    system's state, by its inputs and by its outputs.
    """

    forms: LinearMap
    spread: LinearMap

    def factors(self, Z: Array) -> tuple[Array, Array]:
        """L Z and R Z."""
        left, right = np.split(np.ascontiguousarray(self.forms.apply(Z)), 2)
        return left, right

    def products(self, X: Array, Y: Array) -> Array:
        """The symmetric bilinear form on each pair of columns, in `np.kron`'s order."""
        left_X, right_X = self.factors(X)
        left_Y, right_Y = self.factors(Y)
        parts = []
        for part in _column_blocks(left_X, Y):
            pairs = symmetric_pairs(
                left_X[:, part].copy(), right_Y, right_X[:, part].copy(), left_Y
            )
            parts.append(self.spread.apply(pairs))
        return np.hstack(parts)

    def adjoint_products(self, X: Array, W: Array) -> Array:
        """The gradient by z of wᵀ(the form on x and z), for each pair of columns of X and W."""
        left, right = self.factors(X)
        weights = self.spread.apply_transposed(W) / 2
        crossed = np.vstack([right, left])
        weights = np.vstack([weights, weights])
        parts = []
        for part in _column_blocks(crossed, W):
            pairs = crossed[:, part, None] * weights[:, None, :]
            parts.append(self.forms.apply_transposed(pairs.reshape(len(pairs), -1)))
        return np.hstack(parts)

    def projected(self, W: Array, V: Array) -> Array:
        """The symmetric tensor of the term between two bases. It takes no product for any pair."""
        left, right = self.factors(V)
        if not len(left):
            return np.zeros((W.shape[1], V.shape[1], V.shape[1]))
        return project_products(self.spread.apply_transposed(W), [left], [right])


def _column_blocks(factor: Array, others: Array) -> list[slice]:
    width = max(_BLOCK // max(len(factor) * others.shape[1], 1), 1)
    return [slice(first, first + width) for first in range(0, factor.shape[1], width)]


class FactoredHessian(BuiltInHessian):
    """The part of a `FactoredTerm` that maps states to states."""

    def __init__(self, term: FactoredTerm, size: int, inputs: int = 0, outputs: int = 0) -> None:
        self.size = size
        self._term = term
        self._inputs = inputs
        self._outputs = outputs

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        if mode2:
            found = self._term.adjoint_products(_padded(X, self._inputs), _padded(Y, self._outputs))
        else:
            found = self._term.products(_padded(X, self._inputs), _padded(Y, self._inputs))
        out[:] = found[: self.size].reshape(out.shape)

    def contract(self, W: Array, V: Array) -> Array:
        return self._term.projected(_padded(W, self._outputs), _padded(V, self._inputs))


class FactoredOutputTerm:
    """The part of a `FactoredTerm` that gives the outputs. It meets `OutputTerm`.

    Its methods take a z that may leave out the last inputs.
    """

    def __init__(self, term: FactoredTerm, size: int, inputs: int, outputs: int) -> None:
        self._term = term
        self._length = size + inputs
        self._outputs = np.eye(size + outputs, outputs, -size)

    def value(self, Z: Array) -> Array:
        left, right = self._term.factors(self._whole(Z))
        return self._term.spread.apply_transposed(self._outputs).T @ (left * right)

    def products(self, Z: Array) -> Iterator[Array]:
        for output in self._outputs.T:
            yield self._term.adjoint_products(self._whole(Z), output[:, None])[: len(Z)]

    def project(self, Z: Array) -> Array:
        return self._term.projected(self._outputs, self._whole(Z))

    def _whole(self, Z: Array) -> Array:
        return _padded(Z, self._length - len(Z))


@dataclass(frozen=True, eq=False)
class DenseJacobianTerm:
    """H(x⊗x) for an implicit Hessian, whose Jacobian is dense."""

    hessian: Hessian

    def value(self, x: Array) -> Array:
        return self.hessian.apply(x[:, None], x[:, None])[:, 0]

    def jacobian(self, x: Array) -> Array:
        _memory.require(8 * len(x) ** 2, "a dense Jacobian", "use a reduced model")
        return 2 * self.hessian.apply(np.eye(len(x)), x[:, None])


def _padded(X: Array, rows: int) -> Array:
    return np.pad(X, ((0, rows), (0, 0)))
