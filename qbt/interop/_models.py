"""qbt's models as pyMOR's, and back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, integer, number
from qbt._errors import InputError
from qbt._guest import host_left_alone
from qbt.linalg._pymor import ShiftedOperator
from qbt.linalg._state_matrix import StateMatrix
from qbt.systems._model import Model
from qbt.systems._quadratic import QuadraticSystem

with host_left_alone():
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.models.basic import InstationaryModel
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import (
        ConstantOperator,
        IdentityOperator,
        LincombOperator,
        LinearInputOperator,
        VectorOperator,
        ZeroOperator,
    )
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.vectorarrays.numpy import NumpyVectorSpace

_DENSE_STATES = 2000  # above this, a grid's state matrix stays matrix-free


def _checked(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a qbt system or reduced model, not {type(model).__name__}")
    return model


def _operator(matrix: Any) -> Any:
    """A copy, since pyMOR makes the arrays that it is given read-only."""
    return NumpyMatrixOperator(sp.csc_matrix(matrix) if sp.issparse(matrix) else np.array(matrix))


class QuadraticOperator(Operator):
    """x ↦ H(x⊗x) of a full or reduced model, as a pyMOR operator with its Jacobian."""

    linear = False

    def __init__(self, model: Model, solver: Any = None, name: str | None = None) -> None:
        self.model, self.solver, self.name = _checked(model), solver, name
        self.source = self.range = NumpyVectorSpace(len(model.B))

    def apply(self, U: Any, mu: Any = None) -> Any:
        out = np.empty((self.range.dim, len(U)))
        for k, x in enumerate(U.to_numpy().T):
            out[:, k] = self._value(np.ascontiguousarray(x), mu)
        return self.range.from_numpy(out)

    def jacobian(self, U: Any, mu: Any = None) -> Any:
        if len(U) != 1:
            raise InputError(f"a Jacobian is taken at one vector, not at {len(U)}")
        return _operator(self._slope(U.to_numpy()[:, 0], mu))

    def _value(self, x: Array, mu: Any) -> Array:
        return self.model.quadratic(x)

    def _slope(self, x: Array, mu: Any) -> Any:
        return self.model.quadratic_jacobian(x)


class _StateOperator(QuadraticOperator):
    """−(A x + H(x⊗x) + Σ Nₖ x uₖ), which is what pyMOR puts beside E x′."""

    def __init__(self, model: Model, solver: Any = None, name: str | None = None) -> None:
        super().__init__(model, solver, name)
        self.parameters_own = {"input": model.B.shape[1]} if model.N else {}

    def _input(self, mu: Any) -> Array:
        return np.asarray(mu["input"]) if self.model.N else np.zeros(self.model.B.shape[1])

    def _value(self, x: Array, mu: Any) -> Array:
        return -self.model.state_terms(x, self._input(mu))

    def _slope(self, x: Array, mu: Any) -> Any:
        return -self.model.slope(x, self._input(mu))


def _feedthrough(model: Model, space: Any) -> Any:
    """D u, as an operator that ignores the state."""
    outputs, m = NumpyVectorSpace(len(model.C)), model.B.shape[1]
    return LincombOperator(
        [ConstantOperator(outputs.from_numpy(model.D[:, [k]]), space) for k in range(m)],
        [ProjectionParameterFunctional("input", m, k) for k in range(m)],
    )


def to_pymor(model: Model, T: float = 1.0, *, nt: int = 1000, time_stepper: Any = None) -> Any:
    """An `InstationaryModel` on [0, T]; by default with `nt` implicit Euler steps."""
    operator = _StateOperator(model)
    space, output = operator.source, _operator(model.C)
    if model.offset.any():
        output += ConstantOperator(output.range.from_numpy(model.offset[:, None].copy()), space)
    if model.D.any():
        output += _feedthrough(model, space)
    constant = VectorOperator(space.from_numpy(model.constant[:, None].copy()))
    return InstationaryModel(
        number("T", T),
        space.zeros(1),
        operator,
        LinearInputOperator(_operator(model.B)) + constant,
        mass=IdentityOperator(space) if model.E is None else _operator(model.E),
        time_stepper=time_stepper or ImplicitEulerTimeStepper(integer("nt", nt)),
        output_functional=output,
    )


def to_lti(model: Model) -> Any:
    """The linear part (A, B, C, D, E) as an `LTIModel`. A grid's A has eigenvalues at zero."""
    large = isinstance(_checked(model).A, StateMatrix) and len(model.B) > _DENSE_STATES
    A = ShiftedOperator(model.A) if large else _operator(model.matrix())
    D = _operator(model.D) if model.D.any() else None
    E = None if model.E is None else _operator(model.E)
    return LTIModel(A, _operator(model.B), _operator(model.C), D, E)


def from_pymor(model: Any, H: Any = None, N: Any = None) -> Model:
    """A `QuadraticSystem` from an `LTIModel` and the terms H and N, or `to_pymor` undone."""
    if isinstance(getattr(model, "operator", None), _StateOperator) and H is None and N is None:
        return model.operator.model
    if not isinstance(model, LTIModel) or model.parametric or model.sampling_time:
        raise InputError("expected a continuous-time LTIModel without parameters")
    E = None if isinstance(model.E, IdentityOperator) else to_matrix(model.E)
    D = None if isinstance(model.D, ZeroOperator) else to_matrix(model.D)
    data = model.initial_data
    start = None if data is None else data.as_range_array().to_numpy()[:, 0]
    A, B, C = (to_matrix(operator) for operator in (model.A, model.B, model.C))
    return QuadraticSystem(A, H, B, C, N, E=E, D=D, x0=start)
