"""Any smooth system, from the user's right-hand side and its Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt._checks import Array, frozen, real_array
from qbt._errors import InputError
from qbt.systems import _arguments, _differences
from qbt.systems._descriptor import descriptor_system
from qbt.systems._equations import Equations
from qbt.systems._model import Matrix
from qbt.systems._sparse_system import SparseSystem
from qbt.systems._system import Reducible, System


class NonlinearSystem(System[Reducible]):
    """The system E x′ = f(x) + B u, y = C x + D u, about an equilibrium x0.

    `reduce` projects its Taylor model of second order, and measures errors against f itself. So a
    reduced model is as good as that Taylor model at best, and suits inputs that are not too large.
    The attribute `A` is the Jacobian at x0, and `hessian` comes from differences of the Jacobian.

    Parameters
    ----------
    f : callable
        Maps a state of shape (n,) to the right-hand side, of shape (n,). It must be smooth near x0.
    jacobian : callable
        Maps a state to ∂f/∂x, a sparse or dense matrix of shape (n, n). The two functions are
        called one at a time, though not always from the same thread.
    x0 : array_like of shape (n,)
        The equilibrium, at which f is zero. Runs start there.
    B : matrix of shape (n, m)
        The input matrix.
    C : matrix of shape (p, n)
        The output matrix.
    E : matrix of shape (n, n), optional
        The mass matrix, which may be singular as for `QuadraticSystem`. By default it is the
        identity.
    D : matrix of shape (p, m), optional
        The feed-through, which is zero by default.
    input_labels, output_labels : list of str, optional
        The names of the inputs and of the outputs, for tables and plots.

    Raises
    ------
    InputError
        If the shapes do not agree, x0 is no equilibrium, the Jacobian disagrees with differences of
        f, or a singular E has a structure that qbt does not take. The message names the equation.

    Examples
    --------
    The state of x′ = 1 − exp(x) + u settles at log(1 + u):

    >>> import numpy as np
    >>> import qbt
    >>> system = qbt.NonlinearSystem(
    ...     lambda x: 1 - np.exp(x), lambda x: np.diag(-np.exp(x)), [0.0], [[1.0]], [[1.0]]
    ... )
    >>> system.simulate([0, 20], u=[0.1]).outputs.round(4)
    array([[0.    , 0.0953]])
    >>> qbt.reduce(system, 1).H.round(6)
    array([[-0.5]])
    """

    def __init__(
        self,
        f: Callable[[Array], ArrayLike],
        jacobian: Callable[[Array], Matrix],
        x0: ArrayLike,
        B: Matrix,
        C: Matrix,
        *,
        E: Matrix | None = None,
        D: Matrix | None = None,
        input_labels: Sequence[str] | None = None,
        output_labels: Sequence[str] | None = None,
    ) -> None:
        if not (callable(f) and callable(jacobian)):
            raise InputError("f and jacobian must be functions of the state")
        origin = frozen(real_array("x0", x0, (None,)))
        n = len(origin)
        inputs, outputs = _arguments.port_matrices(B, C, n)
        m = inputs.shape[1]
        p = len(outputs)

        function = _differences.SmoothFunction(f, jacobian, origin)
        value = function.value(np.zeros(n))
        linear = function.jacobian(np.zeros(n))
        _differences.check_equilibrium(function, value, linear)
        _differences.check_jacobian(function, linear)
        hessian = _differences.DifferencedHessian(function)
        _differences.check_jacobian_beside(function, linear, hessian.step)

        mass, pencil = _arguments.mass_matrix(E, linear)
        kept = np.ones(n)
        if pencil is not None:
            kept[pencil.dropped] = 0
        equations = Equations(
            A=_arguments.frozen_sparse(linear if pencil is None else pencil.A),
            nonlinear=_Remainder(function, value, linear, kept),
            B=frozen(inputs),
            constant=frozen(kept * value),
            C=frozen(outputs),
            offset=outputs @ origin,
            origin=origin,
            input_labels=_arguments.port_labels("input_labels", input_labels, m, "u"),
            output_labels=_arguments.port_labels("output_labels", output_labels, p, "y"),
            mass=mass,
            feedthrough=_arguments.feedthrough_matrix(D, p, m),
        )
        if pencil is None:
            super().__init__(SparseSystem(equations, hessian))
        else:
            super().__init__(descriptor_system(equations, hessian, pencil, is_quadratic=False))

    def __repr__(self) -> str:
        n, m = self.B.shape
        return f"NonlinearSystem(states={n}, inputs={m}, outputs={len(self.C)})"


@dataclass(frozen=True, eq=False)
class _Remainder:
    """f less its constant and linear parts, which meets `NonlinearTerm`.

    `kept` is zero for an equation that has given way to one that holds a pressure, and else one.
    """

    function: _differences.SmoothFunction
    constant: Array
    linear: sp.csr_array
    kept: Array

    def value(self, x: Array) -> Array:
        return self.kept * (self.function.value(x) - self.constant - self.linear @ x)

    def jacobian(self, x: Array) -> sp.csr_array:
        return sp.diags_array(self.kept) @ (self.function.jacobian(x) - self.linear)
