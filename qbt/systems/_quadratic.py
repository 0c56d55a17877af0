"""Any quadratic system, from the user's matrices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import Array, frozen, real_array
from qbt._errors import InputError
from qbt.linalg._mass import SingularMass
from qbt.linalg._pencil import Pencil
from qbt.systems import _arguments
from qbt.systems._descriptor import descriptor_system
from qbt.systems._descriptor_runs import broken_equation
from qbt.systems._entries import read_entries
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian, check_hessian
from qbt.systems._model import Matrix
from qbt.systems._output_terms import output_slopes, read_output_term
from qbt.systems._sparse_system import QuadraticTerm, SparseSystem
from qbt.systems._sparse_tensor import SparseTensor
from qbt.systems._system import Reducible, System


class QuadraticSystem(System[Reducible]):
    """The system E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u + K(z⊗z), from x0.

    It has n states, m inputs and p outputs, and z is (x, u). The attributes `A`, `B`, `C`, `D` and
    `constant` describe the system after a shift that makes it start at zero.

    Parameters
    ----------
    A : dense or sparse matrix of shape (n, n)
        The state matrix.
    H : matrix of shape (n, n²), list of entries, Hessian or None
        The quadratic term. An entry ``(i, j, k, value)`` adds value · xⱼ xₖ to row i. An object of
        your own must meet the `Hessian` contract. None gives a linear system.
    B : matrix of shape (n, m)
        The input matrix.
    C : matrix of shape (p, n)
        The output matrix.
    N : list of m matrices of shape (n, n), optional
        The bilinear terms.
    E : matrix of shape (n, n), optional
        The mass matrix, which is the identity by default. Its zero rows are algebraic equations,
        and its zero columns algebraic states. These must have index 1, which is a regular block of
        A, or index 2 as in incompressible flow, where A = [A₁₁ Jᵀ; J 0] and E = diag(M, 0).
    D : matrix of shape (p, m), optional
        The feed-through, which is zero by default.
    K : matrix of shape (p, n²) or (p, (n + m)²), list of p matrices or of entries, optional
        The quadratic term of the outputs, over x alone or over z. An entry ``(i, j, k, value)``
        adds value · zⱼ zₖ to output i, and a matrix Kᵢ of the list adds zᵀKᵢz.
    x0 : array_like of shape (n,), optional
        The start, which is also the reference point of a reduction. It is zero by default. It must
        keep the algebraic equations, but its pressures are computed from its other states.
    input_labels, output_labels : list of str, optional
        The names of the inputs and of the outputs, for tables and plots.

    Raises
    ------
    InputError
        If the shapes do not agree, an entry is not finite, x0 breaks an algebraic equation, or a
        singular E has another structure. The message names it.

    Examples
    --------
    The logistic equation x′ = −x − x² + u settles where x + x² = u:

    >>> import qbt
    >>> system = qbt.QuadraticSystem([[-1.0]], [(0, 0, 0, -1.0)], [[1.0]], [[1.0]])
    >>> system.simulate([0, 20], u=[2.0]).outputs.round(6)
    array([[0., 1.]])
    """

    def __init__(
        self,
        A: Matrix,
        H: Matrix | Hessian | None,
        B: Matrix,
        C: Matrix,
        N: Matrix | Sequence[Matrix] | None = None,
        *,
        E: Matrix | None = None,
        D: Matrix | None = None,
        K: Matrix | Sequence[Matrix] | None = None,
        x0: ArrayLike | None = None,
        input_labels: Sequence[str] | None = None,
        output_labels: Sequence[str] | None = None,
    ) -> None:
        linear = _arguments.square_matrix("A", A)
        n = linear.shape[0]
        inputs, outputs = _arguments.port_matrices(B, C, n)
        m = inputs.shape[1]
        p = len(outputs)
        quadratic = QuadraticTerm(_hessian(H, n))
        bilinear = _arguments.bilinear_terms(N, n, m)
        feedthrough = _arguments.feedthrough_matrix(D, p, m)
        output_term = read_output_term(K, outputs=p, states=n, inputs=m)

        # Shift the state, so that it starts at zero.
        origin = np.zeros(n) if x0 is None else real_array("x0", x0, (n,))
        constant = linear @ origin + quadratic.value(origin)
        for k, term in enumerate(bilinear):
            inputs[:, k] += term @ origin
        if origin.any():
            linear = linear + quadratic.jacobian(origin)
        mass, pencil = _arguments.mass_matrix(E, linear)
        if pencil is not None:
            linear = pencil.A
            origin, constant = _consistent_start(pencil, origin, constant)
        offset = outputs @ origin
        if output_term is not None:
            z = np.append(origin, np.zeros(m))
            slopes = output_slopes(output_term, z)
            offset += slopes @ z / 2
            outputs += slopes[:, :n]
            direct = slopes[:, n:] if feedthrough is None else slopes[:, n:] + feedthrough
            feedthrough = _arguments.feedthrough_matrix(direct, p, m)

        equations = Equations(
            A=_arguments.frozen_sparse(linear),
            nonlinear=quadratic,
            N=bilinear,
            B=frozen(inputs),
            constant=frozen(constant),
            C=frozen(outputs),
            offset=offset,
            origin=origin,
            input_labels=_arguments.port_labels("input_labels", input_labels, m, "u"),
            output_labels=_arguments.port_labels("output_labels", output_labels, p, "y"),
            mass=mass,
            feedthrough=feedthrough,
            quadratic_output=output_term,
        )
        super().__init__(quadratic_core(equations, quadratic.hessian, pencil))

    def __repr__(self) -> str:
        n, m = self.B.shape
        return f"QuadraticSystem(states={n}, inputs={m}, outputs={len(self.C)})"


def quadratic_core(
    equations: Equations, hessian: Hessian, pencil: Pencil | None = None
) -> Reducible:
    """The core for these equations. A `pencil` saves finding the structure of a singular E anew."""
    if not isinstance(equations.mass, SingularMass):
        return SparseSystem(equations, hessian)
    if pencil is None:
        pencil = Pencil(equations.E, equations.A)
        _require_consistency(pencil, equations.origin, equations.constant)
    return descriptor_system(equations, hessian, pencil, is_quadratic=True)


def _require_consistency(pencil: Pencil, x0: Array, constant: Array) -> None:
    if broken := broken_equation(pencil, constant, abs(x0)):
        raise InputError(f"x0 breaks {broken}", advice="a start must keep the algebraic equations")


def _consistent_start(pencil: Pencil, x0: Array, constant: Array) -> tuple[Array, Array]:
    """The start with the multipliers that its other states call for, and the constant term then."""
    _require_consistency(pencil, x0, constant)
    constant = constant.copy()
    constant[pencil.dropped] = 0
    change = np.zeros(len(x0))
    change[pencil.multipliers] = pencil.lu.solve(pencil.weights * constant)[pencil.multipliers]
    return x0 + change, constant + pencil.A @ change


def _hessian(H: Matrix | Hessian | None, n: int) -> Hessian:
    """The user's own Hessian once it is checked, or else one made from their entries."""
    if hasattr(H, "apply_mode2") or hasattr(H, "apply"):
        check_hessian(H, n)  # type: ignore[arg-type]
        return H  # type: ignore[return-value]
    return SparseTensor(n, *read_entries(H, n))
