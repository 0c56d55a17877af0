"""The face that all models show to users.

A public model holds a private *core*, which does the work. So a user sees only what the reference
lists, and the cores can change freely.
"""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qbt import _memory
from qbt._checks import Array, real_array
from qbt._threads import serial_blas
from qbt.simulation._integrators import RTOL
from qbt.simulation._runs import Run
from qbt.simulation._signals import Steps
from qbt.systems._equations import Equations

#: The ways to give the input of a run.
Input = ArrayLike | Steps | Callable[[float], ArrayLike] | None

#: A dense or sparse matrix.
Matrix: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix


class Core(Protocol):
    """What stands behind every public model."""

    @property
    def equations(self) -> Equations:
        """The model's matrices and labels."""

    @property
    def simulate(self) -> Callable[..., Run]:
        """The function that takes the arguments of `Model.simulate`."""


CoreType = TypeVar("CoreType", bound=Core)


class Model(Generic[CoreType]):
    """A model E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + constant, with outputs y = C x + D u.

    It has n states, m inputs and p outputs. The state x is zero at the reference point.
    """

    def __init__(self, core: CoreType) -> None:
        self._core = core

    @property
    def A(self) -> Array | sp.csr_array | LinearOperator:
        """The state matrix, of shape (n, n)."""
        return self._core.equations.A

    @property
    def B(self) -> Array:
        """The input matrix, of shape (n, m)."""
        return self._core.equations.B

    @property
    def C(self) -> Array:
        """The output matrix, of shape (p, n)."""
        return self._core.equations.C

    @property
    def D(self) -> Array:
        """The feed-through matrix, of shape (p, m)."""
        return self._core.equations.D

    @property
    def E(self) -> sp.csr_array | None:
        """The sparse mass matrix, of shape (n, n). None stands for the identity."""
        return self._core.equations.E

    @property
    def N(self) -> tuple[Array | sp.csr_array, ...]:
        """The bilinear terms: a matrix of shape (n, n) for each input, or none at all."""
        return self._core.equations.N

    @property
    def constant(self) -> Array:
        """The right-hand side at the reference point with no input, of shape (n,)."""
        return self._core.equations.constant

    @property
    def input_labels(self) -> tuple[str, ...]:
        """The name of each input, with its unit."""
        return self._core.equations.input_labels

    @property
    def output_labels(self) -> tuple[str, ...]:
        """The name of each output, with its unit."""
        return self._core.equations.output_labels

    def rhs(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Evaluate x′, with the signature that `scipy.integrate.solve_ivp` calls.

        Parameters
        ----------
        t : float
            The time, on which the model does not depend.
        x : array_like of shape (n,)
            The state.
        u : array_like of shape (m,), optional
            The input, which is zero by default.

        Returns
        -------
        ndarray of shape (n,)
            The derivative of the state.

        Raises
        ------
        InputError
            If x or u has the wrong shape, or is not finite.
        """
        equations = self._core.equations
        return equations.solve_mass(equations.rhs(*self._point(x, u)))

    def jacobian(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Array | sp.csr_array:
        """Evaluate ∂x′/∂x, with the signature that `scipy.integrate.solve_ivp` calls.

        Parameters
        ----------
        t, x, u
            As for `rhs`.

        Returns
        -------
        ndarray or sparse array of shape (n, n)
            The Jacobian. It is sparse for a `QuadraticSystem` without E, and dense otherwise.

        Raises
        ------
        QbtError
            If a dense Jacobian would not fit into memory.
        """
        equations = self._core.equations
        jacobian = equations.jacobian(*self._point(x, u))
        if equations.mass is None:
            return jacobian
        _memory.require(3 * len(self.B) ** 2, "the dense Jacobian E⁻¹J", "use simulate instead")
        return equations.solve_mass(jacobian.toarray())

    def simulate(
        self,
        t: ArrayLike,
        u: Input = None,
        *,
        initial: ArrayLike | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
        **others: Any,
    ) -> Run:
        """Run the model from ``t[0]``, and sample it at the times ``t``.

        Parameters
        ----------
        t : array_like of shape (samples,)
            Increasing times.
        u : array_like, Steps or callable, optional
            The input: a constant of shape (m,), samples of shape (m, samples) that are joined by
            lines, `Steps`, or a function of time. It is zero by default.
        initial : array_like, optional
            The start, in the coordinates of the full system. By default that is its ``x0``.
        states : bool
            Whether the result also holds the state of the full system.
        rtol, atol : float
            The tolerances of the integrator. By default ``atol`` is 1e-10, or less if the states
            are tiny.
        integrator : {"dopri5", "exponential", "rosenbrock", "bdf", "radau"}, optional
            By default it is the one that needs the least work. "exponential" takes the linear part
            exactly, and runs reduced models and linear systems.
        **others
            A reduced grid takes ``angles``, ``frequencies``, ``fault`` and ``clear`` in place of
            ``initial``. `LiftedSystem.simulate` describes them.

        Returns
        -------
        Run
            The outputs, and the states if they were asked for.

        Raises
        ------
        InputError
            If an argument is wrong.
        SimulationError
            If the run blows up.

        Examples
        --------
        >>> import qbt
        >>> system = qbt.QuadraticSystem([[-1.0]], None, [[1.0]], [[1.0]])
        >>> system.simulate([0, 1], u=[1.0]).outputs.round(4)
        array([[0.    , 0.6321]])
        """
        with serial_blas():  # so that the result does not depend on what other threads are doing
            return self._core.simulate(
                t,
                u,
                initial=initial,
                states=states,
                rtol=rtol,
                atol=atol,
                integrator=integrator,
                **others,
            )

    def _point(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        n, m = self.B.shape
        inputs = np.zeros(m) if u is None else real_array("u", np.atleast_1d(u), (m,))
        return real_array("x", x, (n,)), inputs


def core_of(model: Model[CoreType]) -> CoreType:
    """The private core behind a public model."""
    return model._core
