"""The terms of E x′ = … with E⁻¹ applied by solves: the form in which reduction sees them."""

from dataclasses import dataclass

import scipy.sparse as sp

from qbt._checks import Array
from qbt.linalg._mass import Mass
from qbt.systems._hessian import Hessian


@dataclass(frozen=True)
class ExplicitHessian:
    """E⁻¹ H"""

    hessian: Hessian
    mass: Mass

    def apply(self, X: Array, Y: Array) -> Array:
        return self.mass.solve(self.hessian.apply(X, Y))

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        return self.hessian.apply_mode2(X, self.mass.solve(Y, True))

    def project(self, W: Array, V: Array) -> Array:
        return self.hessian.project(self.mass.solve(W, True), V)


@dataclass(frozen=True)
class ExplicitMatrix:
    """E⁻¹ N, or its transpose."""

    matrix: sp.csr_array
    mass: Mass
    transposed: bool = False

    @property
    def T(self) -> "ExplicitMatrix":
        return ExplicitMatrix(self.matrix, self.mass, not self.transposed)

    def __matmul__(self, X: Array) -> Array:
        if self.transposed:
            return self.matrix.T @ self.mass.solve(X, True)
        return self.mass.solve(self.matrix @ X)
