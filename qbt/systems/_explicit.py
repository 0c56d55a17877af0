"""The terms of E x′ = … with E⁻¹ applied by solves: the form in which reduction sees them."""

from dataclasses import dataclass

import scipy.sparse as sp

from qbt._checks import Array
from qbt.linalg._mass import Mass
from qbt.systems._hessian import Hessian


@dataclass(frozen=True)
class ExplicitHessian:
    """The quadratic term E⁻¹ H, which meets the `Hessian` contract."""

    hessian: Hessian
    mass: Mass

    def apply(self, X: Array, Y: Array) -> Array:
        """Return E⁻¹ H (X ⊗ Y)."""
        return self.mass.solve(self.hessian.apply(X, Y))

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        """Return (E⁻¹ H)⁽²⁾ (X ⊗ Y), which is H⁽²⁾ (X ⊗ E⁻ᵀ Y)."""
        return self.hessian.apply_mode2(X, self.mass.solve(Y, transpose=True))

    def project(self, W: Array, V: Array) -> Array:
        """Return Wᵀ E⁻¹ H (V ⊗ V), which is the projection of H with the test basis E⁻ᵀ W."""
        return self.hessian.project(self.mass.solve(W, transpose=True), V)


@dataclass(frozen=True)
class ExplicitMatrix:
    """The bilinear term E⁻¹ N, or its transpose, as an operator that has `@` and `.T`."""

    matrix: sp.csr_array
    mass: Mass
    transposed: bool = False

    @property
    def T(self) -> "ExplicitMatrix":
        """The transposed operator."""
        return ExplicitMatrix(self.matrix, self.mass, transposed=not self.transposed)

    def __matmul__(self, X: Array) -> Array:
        """Return E⁻¹ N X, or Nᵀ E⁻ᵀ X if the operator is transposed."""
        if self.transposed:
            return self.matrix.T @ self.mass.solve(X, transpose=True)
        return self.mass.solve(self.matrix @ X)
