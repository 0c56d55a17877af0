"""The reduced model with a dense quadratic term, which any system can be projected to."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import Array, frozen
from qbt.systems._dense_stepper import DenseRhs, dense_stepper
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian
from qbt.systems._input_products import affine_in_inputs, fed_with_products
from qbt.systems._output_terms import with_inputs
from qbt.systems._recovery import Recovery
from qbt.systems._simulate import Simulator
from qbt.systems._sparse_tensor import SparseTensor
from qbt.systems._stored import (
    COMMON_SHAPES,
    Header,
    check_arrays,
    read_only,
    reference_arrays,
    stored_equations,
)

DENSE_SHAPES = COMMON_SHAPES | {
    "H": "quadratic states states",
    "N": "bilinear states states",
    "V": "full states",
    "W": "full states",
}


def projected_arrays(
    equations: Equations, hessian: Hessian, V: Array, W: Array
) -> dict[str, Array]:
    """The Petrov-Galerkin projection of a full model, for bases with WᵀV = I."""
    r = V.shape[1]
    test = np.ascontiguousarray(equations.solve_mass(W, transpose=True))
    arrays = {
        "A": test.T @ (equations.A @ V),
        "H": _projected_hessian(hessian, test, V),
        "B": test.T @ equations.B,
        "C": equations.C @ V,
        "N": np.reshape([test.T @ (N @ V) for N in equations.N], (-1, r, r)),
        "constant": test.T @ equations.constant,
        **reference_arrays(equations, V, W),
    }
    if equations.quadratic_input is not None:
        arrays["G"] = np.tensordot(test.T, equations.quadratic_input, 1)
    if equations.quadratic_output is not None:
        arrays["K"] = equations.quadratic_output.project(with_inputs(V, equations.input_count))
    return arrays


def _projected_hessian(hessian: Hessian, W: Array, V: Array) -> Array:
    """WᵀH(V⊗V) of shape (r, r, r), or of shape (0, r, r) if H is known to be zero."""
    r = V.shape[1]
    if isinstance(hessian, SparseTensor) and not hessian.entries()[3].any():
        return np.zeros((0, r, r))
    return np.asarray(hessian.project(W, V), dtype=float).reshape(r, r, r)


@dataclass(frozen=True, eq=False)
class DenseTerm:
    """H(x⊗x) for a symmetric H that is stored in full. An H with no rows stands for zero."""

    H: Array

    def value(self, x: Array) -> Array:
        return self.jacobian(x) @ x / 2

    def jacobian(self, x: Array) -> Array:
        if not len(self.H):
            return np.zeros((len(x), len(x)))
        return 2 * (self.H.reshape(-1, len(x)) @ x).reshape(len(x), -1)

    def matrix(self) -> Array:
        """H of shape (n, n²)."""
        if len(self.H):
            return self.H.reshape(len(self.H), -1)
        n = self.H.shape[1]
        _memory.require(n**3, "the H of a linear model", "do without it, as it is all zeros")
        return frozen(np.zeros((n, n * n)))


@dataclass(frozen=True, eq=False)
class WholeBasis:
    """One pair of bases for the whole state: x ≈ V x̂, and x̂ = Wᵀ x."""

    V: Array
    W: Array

    @property
    def size(self) -> int:
        return self.V.shape[1]

    def restrict(self, x: Array) -> Array:
        return self.W.T @ x

    def expand(self, X: Array) -> Array:
        return self.V @ X


class DenseModel:
    """The core of a reduced general system."""

    kind = "dense"

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        self.header = header
        if not arrays["H"].any():  # Older files hold the zeros of a linear model.
            arrays = {**arrays, "H": np.zeros((0, *arrays["A"].shape))}
        self.arrays = read_only(arrays)
        self.equations = stored_equations(header, self.arrays, DenseTerm(self.arrays["H"]))
        self.rhs = DenseRhs(affine_in_inputs(self.equations), self.arrays["H"])
        stepper = functools.partial(dense_stepper, self.rhs)
        self.simulate = Simulator(
            equations=self.equations,
            coordinates=WholeBasis(self.arrays["V"], self.arrays["W"]),
            stepper=functools.partial(fed_with_products, self.equations, stepper),
            recovery=Recovery.stored(self.arrays),
            diagnose_duration=header.diagnose_duration,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseModel, (self.header, self.arrays)

    @classmethod
    def checked(cls, header: Header, arrays: Mapping[str, Array]) -> "DenseModel":
        """The model from data that may be damaged."""
        check_arrays(header, arrays, DENSE_SHAPES)
        return cls(header, arrays)

    def with_data(self, header: Header, arrays: Mapping[str, Array]) -> "DenseModel":
        return DenseModel(header, arrays)

    def whole_basis(self, name: str) -> Array:
        return self.arrays[name]

    def nonlinear_arrays(self) -> dict[str, Array]:
        return {"H": DenseTerm(self.arrays["H"]).matrix()}

    def eigenvalues(self) -> Array:
        return self.rhs.eigenvalues
