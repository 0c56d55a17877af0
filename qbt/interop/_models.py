"""qbt's models as pyMOR's, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, integer, number
from qbt._errors import InputError
from qbt._guest import host_left_alone
from qbt.interop._outputs import QuadraticOutput
from qbt.interop._parts import as_it_is_now, matrix_of, start_of
from qbt.linalg._pymor import ShiftedOperator
from qbt.linalg._state_matrix import StateMatrix
from qbt.systems._hessian import Hessian
from qbt.systems._model import Matrix, Model, core_of
from qbt.systems._quadratic import QuadraticSystem

with host_left_alone():
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, TimeStepper
    from pymor.models.basic import InstationaryModel
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import (
        ConstantOperator,
        IdentityOperator,
        LincombOperator,
        LinearInputOperator,
        VectorOperator,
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
    """x ↦ H(x⊗x) of a full or reduced model, as a pyMOR operator with its Jacobian.

    Parameters
    ----------
    model : QuadraticSystem, LiftedSystem or ReducedModel
        The model whose quadratic term this is.
    solver : pymor.solvers.interface.Solver, optional
        As for any pyMOR operator.
    name : str, optional
        The operator's name in pyMOR's logs.

    Raises
    ------
    InputError
        If the model is not one of qbt's.
    """

    linear = False

    def __init__(self, model: Model, solver: Any = None, name: str | None = None) -> None:
        self.model = _checked(model)
        self.solver = solver
        self.name = name
        self.source = self.range = NumpyVectorSpace(len(model.B))

    def apply(self, U: Any, mu: Any = None) -> Any:
        """Apply the term to each vector of the array U, with the parameter values mu."""
        out = np.empty((self.range.dim, len(U)))
        for k, x in enumerate(U.to_numpy().T):
            out[:, k] = self._value(np.ascontiguousarray(x), mu)
        return self.range.from_numpy(out)

    def jacobian(self, U: Any, mu: Any = None) -> Any:
        """Return the Jacobian at the one vector in U, as a matrix operator."""
        if len(U) != 1:
            raise InputError(f"a Jacobian is taken at one vector, not at {len(U)}")
        return _operator(self._jacobian(U.to_numpy()[:, 0], mu))

    def _value(self, x: Array, mu: Any) -> Array:
        return core_of(self.model).equations.nonlinear.value(x)

    def _jacobian(self, x: Array, mu: Any) -> Any:
        return core_of(self.model).equations.nonlinear.jacobian(x)


class _StateOperator(QuadraticOperator):
    """−(A x + H(x⊗x) + Σ Nₖ x uₖ + G(u⊗u)), which is what pyMOR puts beside E x′."""

    def __init__(self, model: Model, solver: Any = None, name: str | None = None) -> None:
        super().__init__(model, solver, name)
        self._reads_input = bool(model.N) or core_of(model).equations.quadratic_input is not None
        self.parameters_own = {"input": model.B.shape[1]} if self._reads_input else {}

    def _input(self, mu: Any) -> Array:
        return np.asarray(mu["input"]) if self._reads_input else np.zeros(self.model.B.shape[1])

    def _value(self, x: Array, mu: Any) -> Array:
        equations = core_of(self.model).equations
        u = self._input(mu)
        total = equations.state_terms(x, u)
        if equations.quadratic_input is not None:
            total = total + equations.quadratic_input @ u @ u
        return -total

    def _jacobian(self, x: Array, mu: Any) -> Any:
        return -core_of(self.model).equations.jacobian(x, self._input(mu))


def _feedthrough(model: Model, space: Any) -> Any:
    """D u, as an operator that ignores the state."""
    outputs = NumpyVectorSpace(len(model.C))
    m = model.B.shape[1]
    return LincombOperator(
        [ConstantOperator(outputs.from_numpy(model.D[:, [k]]), space) for k in range(m)],
        [ProjectionParameterFunctional("input", m, k) for k in range(m)],
    )


def to_pymor(
    model: Model, T: float = 1.0, *, nt: int = 1000, time_stepper: TimeStepper | None = None
) -> InstationaryModel:
    """Give a full or reduced model to pyMOR.

    Parameters
    ----------
    model : QuadraticSystem, LiftedSystem or ReducedModel
        The model.
    T : float
        The end of pyMOR's runs, which begin at zero.
    nt : int
        The number of implicit Euler steps, unless a time stepper is given.
    time_stepper : pymor.algorithms.timestepping.TimeStepper, optional
        Implicit Euler steps damp a grid's swings away, so pass ``ImplicitMidpointTimeStepper``
        for a grid.

    Returns
    -------
    pymor.models.basic.InstationaryModel
        The same equations, with the state at zero at the reference point.

    Raises
    ------
    InputError
        If the model is not one of qbt's.
    """
    operator = _StateOperator(model)
    space = operator.source
    output = _operator(model.C)
    offset = core_of(model).equations.offset
    if offset.any():
        output += ConstantOperator(output.range.from_numpy(offset[:, None].copy()), space)
    if model.D.any():
        output += _feedthrough(model, space)
    if core_of(model).equations.quadratic_output is not None:
        output += QuadraticOutput(core_of(model).equations)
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


def to_lti(model: Model) -> LTIModel:
    """Give the linear part (A, B, C, D, E) of a model to pyMOR, as for the design of a controller.

    Parameters
    ----------
    model : QuadraticSystem, LiftedSystem or ReducedModel
        The model. The A of a classical grid has eigenvalues at zero.

    Returns
    -------
    pymor.models.iosys.LTIModel
        The linearization about the reference point.

    Raises
    ------
    InputError
        If the model is not one of qbt's.

    Examples
    --------
    >>> import qbt
    >>> qbt.interop.to_lti(qbt.QuadraticSystem([[-1.0]], None, [[1.0]], [[1.0]])).order
    1
    """
    equations = core_of(_checked(model)).equations
    if isinstance(equations.A, StateMatrix) and len(model.B) > _DENSE_STATES:
        A = ShiftedOperator(equations.A)
    else:
        A = _operator(equations.stored_matrix())
    D = _operator(model.D) if model.D.any() else None
    E = None if model.E is None else _operator(model.E)
    return LTIModel(A, _operator(model.B), _operator(model.C), D, E)


def from_pymor(
    model: LTIModel | InstationaryModel,
    H: Matrix | Hessian | None = None,
    N: Matrix | Sequence[Matrix] | None = None,
) -> Model:
    """Make a system from one of pyMOR's models.

    Parameters
    ----------
    model : LTIModel, or the result of `to_pymor`
        An ``LTIModel`` must be in continuous time, and have no parameters. The result of
        `to_pymor` may have been changed by ``with_``: a `QuadraticSystem` then takes on the new
        ``mass``, ``rhs``, ``output_functional`` and ``initial_data``.
    H, N : optional
        The quadratic and the bilinear terms to add to an ``LTIModel``, as for `QuadraticSystem`.

    Returns
    -------
    QuadraticSystem, or the model that was given to `to_pymor`
        The system. It is the very model that was given, if its equations are unchanged.

    Raises
    ------
    InputError
        If the model is of another kind, or has a change that qbt cannot follow. The message names
        the part.
    """
    if isinstance(model, InstationaryModel):
        if not isinstance(model.operator, _StateOperator):
            raise InputError(
                "this model's operator is not one that to_pymor made, so qbt cannot tell its "
                "linear and quadratic terms apart",
                advice="make a QuadraticSystem from the matrices",
            )
        if H is not None or N is not None:
            raise InputError("H and N are for an LTIModel; the result of to_pymor has its own")
        return as_it_is_now(model, model.operator.model)
    if not isinstance(model, LTIModel) or model.parametric or model.sampling_time:
        raise InputError("expected a continuous-time LTIModel without parameters")
    A, B, C, D, E = (matrix_of(name, getattr(model, name)) for name in "ABCDE")
    start = None if model.initial_data is None else start_of(model)
    return QuadraticSystem(A, H, B, C, N, E=E, D=D, x0=start)
