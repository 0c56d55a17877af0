"""The equations that full and reduced models share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array, frozen
from qbt.linalg._mass import Mass
from qbt.linalg._state_matrix import StateMatrix


class NonlinearTerm(Protocol):
    """The part of a right-hand side that is not linear in the state: usually H(x⊗x)."""

    def value(self, x: Array) -> Array:
        """The term at the state x."""

    def jacobian(self, x: Array) -> Any:
        """Its Jacobian, dense or sparse. For a quadratic term that is 2 H(I⊗x)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + constant, and y = C x + D u + offset.

    The state x is zero at the reference point.
    """

    A: Any
    """A dense or sparse matrix, or a `StateMatrix`."""
    nonlinear: NonlinearTerm
    N: tuple[Any, ...] = ()
    """One matrix for each input, or none at all."""
    B: Array
    constant: Array
    C: Array
    offset: Array
    """The outputs at the reference point."""
    origin: Array
    """The reference point, in the original coordinates of the full model."""
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    mass: Mass | None = None
    """E with its factorization. None stands for the identity."""
    feedthrough: Array | None = None
    """D. None stands for zero."""
    compiled_rhs: Callable[[Array, Array], Array] | None = None
    """The whole right-hand side, where that is cheaper than the sum of its terms."""

    @property
    def input_count(self) -> int:
        return self.B.shape[1]

    @property
    def E(self) -> Any:
        return None if self.mass is None else self.mass.matrix

    @property
    def D(self) -> Array:
        if self.feedthrough is None:
            return frozen(np.zeros((len(self.C), self.input_count)))
        return self.feedthrough

    def stored_matrix(self) -> Any:
        """A as a dense or sparse matrix."""
        return self.A.dense() if isinstance(self.A, StateMatrix) else self.A

    def rhs(self, x: Array, u: Array) -> Array:
        """E x′."""
        if self.compiled_rhs is not None:
            return self.compiled_rhs(x, u)
        return self.state_terms(x, u) + self.B @ u + self.constant

    def state_terms(self, x: Array, u: Array) -> Array:
        """The terms of the right-hand side that depend on the state."""
        total = self.A @ x + self.nonlinear.value(x)
        for N, level in zip(self.N, u, strict=False):
            total = total + level * (N @ x)
        return total

    def jacobian(self, x: Array, u: Array) -> Any:
        """The Jacobian of `rhs` with respect to x."""
        total = self.stored_matrix() + self.nonlinear.jacobian(x)
        for N, level in zip(self.N, u, strict=False):
            total = total + level * N
        return total

    def solve_mass(self, X: Array, transpose: bool = False) -> Array:
        """E⁻¹ X or E⁻ᵀ X."""
        return X if self.mass is None else self.mass.solve(X, transpose)

    def outputs(self, X: Array) -> Array:
        """The outputs without D u, for states X of shape (..., states, times)."""
        return self.C @ X + self.offset[:, None]
