"""The equations that full and reduced models share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array, frozen
from qbt.linalg._mass import Mass
from qbt.linalg._state_matrix import StateMatrix
from qbt.systems._output_terms import OutputTerm


class NonlinearTerm(Protocol):
    """The part of a right-hand side that is not linear in the state: usually H(x⊗x)."""

    def value(self, x: Array) -> Array:
        """The term at the state x."""

    def jacobian(self, x: Array) -> Any:
        """Its Jacobian, dense or sparse. For a quadratic term that is 2 H(I⊗x)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """The state equation and the outputs of a model, whose state is zero at the reference point.

    E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + G(u⊗u) + constant, and
    y = C x + D u + K(z⊗z) + offset, where z = (x, u).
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
    quadratic_input: Array | None = None
    """G, of shape (states, inputs, inputs). None stands for zero."""
    quadratic_output: OutputTerm | None = None
    """K. None stands for zero."""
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

    @property
    def outputs_read_inputs(self) -> bool:
        """Whether `outputs` needs the inputs."""
        return self.feedthrough is not None or self.quadratic_output is not None

    def stored_matrix(self) -> Any:
        """A as a dense or sparse matrix."""
        return self.A.dense() if isinstance(self.A, StateMatrix) else self.A

    def rhs(self, x: Array, u: Array) -> Array:
        """E x′."""
        if self.compiled_rhs is not None:
            return self.compiled_rhs(x, u)
        total = self.state_terms(x, u) + self.B @ u + self.constant
        if self.quadratic_input is not None:
            total += self.quadratic_input @ u @ u
        return total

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

    def outputs(self, X: Array, U: Array | None = None) -> Array:
        """The outputs for states X (..., states, times) and inputs U (..., inputs, times).

        U may be left out unless `outputs_read_inputs`.
        """
        Y = self.C @ X + self.offset[:, None]
        if self.feedthrough is not None:
            assert U is not None
            Y += self.feedthrough @ U
        if self.quadratic_output is not None:
            assert U is not None
            for member in np.ndindex(X.shape[:-2]):
                Y[member] += self.quadratic_output.value(np.vstack([X[member], U[member]]))
        return Y
