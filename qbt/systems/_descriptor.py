"""A system with a singular E, and its Taylor model in the differential states alone.

`linalg/_pencil.py` describes the matrix S. A solve with it turns the linear terms of the equations
into the rates and the algebraic states to first order. Another turns the quadratic terms, taken at
those states, into their parts of second order.
"""

from collections.abc import Callable

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.linalg._pencil import Pencil
from qbt.linalg._pencil_matrix import PencilStateMatrix
from qbt.simulation._runs import Run
from qbt.systems._descriptor_runs import DescriptorSimulator
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian
from qbt.systems._output_terms import with_inputs
from qbt.systems._taylor import TaylorModel, TaylorSystem

#: An output whose weights on a group of multipliers add up to less than this share of their sizes
#: reads only their differences.
_CANCELLED = 1e-10


def descriptor_system(
    equations: Equations, hessian: Hessian, pencil: Pencil, *, is_quadratic: bool
) -> TaylorSystem:
    """The core of such a system. `is_quadratic` says that the Hessian is its whole nonlinearity."""
    model = DescriptorModel(equations, hessian, pencil, is_quadratic=is_quadratic)
    return TaylorSystem(model, model.expansion())


class DescriptorModel:
    """Meets `TrueModel`, and gives the second-order terms of its own expansion as a `Hessian`."""

    def __init__(
        self, equations: Equations, hessian: Hessian, pencil: Pencil, *, is_quadratic: bool
    ) -> None:
        self.equations = equations
        self.hessian = hessian
        self.state_rows: Array | slice = pencil.differential
        self._pencil = pencil
        self._linear = PencilStateMatrix(pencil)
        self._on_algebraic = equations.C[:, pencil.algebraic]

        # A term that vanishes at a random point vanishes everywhere.
        rng = np.random.default_rng(0)
        point = rng.standard_normal((len(equations.B) + equations.input_count, 1))
        terms = self._quadratic_terms(point, point)
        self._check_constraints(terms[:, 0], point)
        self._warn_of_free_constants()
        is_affine = not self._reads(pencil.algebraic, point)
        self._needs_algebraic = not is_affine or equations.quadratic_output is not None
        self._has_pairs = bool(pencil.lu.solve(terms)[pencil.algebraic].any())
        self._is_linear = is_quadratic and not terms.any() and equations.quadratic_output is None
        self._at_rest = pencil.lu.solve(pencil.weights * equations.constant)
        self.simulate: Callable[..., Run] = DescriptorSimulator(
            equations, hessian, pencil, self._linear, is_affine=is_quadratic and is_affine
        )

    def expansion(self) -> TaylorModel:
        """The Taylor model in the differential states."""
        equations, pencil = self.equations, self._pencil
        of_inputs = pencil.lu.solve(equations.B)
        of_outputs = np.zeros(equations.C.T.shape)
        of_outputs[pencil.algebraic] = self._on_algebraic.T
        through_algebraic = self._linear.drive.T @ pencil.lu.solve(of_outputs, transpose=True)
        return TaylorModel(
            linear=self._linear,
            B=of_inputs[pencil.differential],
            constant=self._at_rest[pencil.differential],
            C=equations.C[:, pencil.differential] + through_algebraic.T,
            D=equations.D + self._on_algebraic @ of_inputs[pencil.algebraic],
            offset=equations.offset + self._on_algebraic @ self._at_rest[pencil.algebraic],
            second=None if self._is_linear else self,
        )

    def galerkin(self, V: Array) -> Array:
        """Test each differential equation with the state that has its place among those."""
        pencil = self._pencil
        rows = np.setdiff1d(np.arange(len(pencil.weights)), pencil.algebraic_rows)
        weighted = pencil.E[rows][:, pencil.differential].T @ V
        return weighted @ np.linalg.inv(V.T @ weighted)

    def basis_arrays(self, V: Array, W: Array) -> dict[str, Array]:
        pencil = self._pencil
        r = V.shape[1]
        whole = self._whole(with_inputs(V, self.equations.input_count))
        origin = self.equations.origin.copy()
        origin[pencil.algebraic] += self._at_rest[pencil.algebraic]
        arrays = {
            "V": whole[: len(origin), :r],
            "W": pencil.padded(W),
            "origin": origin,
            "algebraic": pencil.algebraic.astype(float),
            "V_inputs": whole[pencil.algebraic, r:],
        }
        if self._has_pairs:
            arrays["V_pairs"] = self._algebraic_pairs(whole)
        return arrays

    def apply(self, X: Array, Y: Array) -> Array:
        """The rates and the outputs of second order, for each pair of columns (x, u)."""
        pencil = self._pencil
        left, right = self._arguments(X), self._arguments(Y)
        solution = pencil.lu.solve(self._quadratic_terms(left, right))
        outputs = self._on_algebraic @ solution[pencil.algebraic]
        if (term := self.equations.quadratic_output) is not None:
            outputs += [(left.T @ product).ravel() for product in term.products(right)]
        return np.vstack([solution[pencil.differential], outputs])

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        """The adjoint of `apply` in one argument, with X in the other, applied to Y."""
        size = len(self.equations.B)
        Z = self._arguments(X)
        test, of_outputs = self._tests(Y)
        total = np.zeros((len(Z), X.shape[1] * Y.shape[1]))
        total[:size] = self.hessian.apply_mode2(Z[:size], test)
        for k, N in enumerate(self.equations.N):
            adjoint = N.T @ test / 2
            total[:size] += np.kron(Z[size + k], adjoint)
            total[size + k] = (Z[:size].T @ adjoint).ravel()
        if (term := self.equations.quadratic_output) is not None and of_outputs.any():
            for weights, product in zip(of_outputs, term.products(Z), strict=True):
                total += np.kron(product, weights)
        return self._arguments_transposed(total)

    def project(self, W: Array, V: Array) -> Array:
        """Wᵀ times `apply(V, V)`, with solves for the columns of W and V and none for a pair."""
        size = len(self.equations.B)
        Z = self._arguments(V)
        test, of_outputs = self._tests(W)
        total = np.array(self.hessian.project(test, Z[:size]), dtype=float)
        total = total.reshape(W.shape[1], V.shape[1], V.shape[1])
        for N, levels in zip(self.equations.N, Z[size:], strict=False):
            half = np.multiply.outer(test.T @ (N @ Z[:size]) / 2, levels)
            total += half + half.swapaxes(1, 2)
        if (term := self.equations.quadratic_output) is not None:
            total += np.tensordot(of_outputs.T, term.project(Z), 1)
        return total.reshape(len(total), -1)

    def _quadratic_terms(self, left: Array, right: Array) -> Array:
        """H and the bilinear terms as one symmetric product, of whole states above their inputs."""
        size = len(self.equations.B)
        total = self.hessian.apply(left[:size], right[:size])
        for k, N in enumerate(self.equations.N):
            total = total + np.kron(N @ left[:size], right[size + k] / 2)
            total = total + np.kron(left[size + k] / 2, N @ right[:size])
        return total

    def _whole(self, Z: Array) -> Array:
        """The whole states to first order above the inputs, for columns (x, u)."""
        pencil = self._pencil
        X, U = np.split(Z, [len(pencil.differential)])
        whole = pencil.lu.solve(self._linear.drive @ X + self.equations.B @ U)
        whole[pencil.differential] = X
        return np.vstack([whole, U])

    def _arguments(self, Z: Array) -> Array:
        """`_whole`, but with no solve if no quadratic term reads an algebraic state."""
        if self._needs_algebraic:
            return self._whole(Z)
        X, U = np.split(Z, [len(self._pencil.differential)])
        return np.vstack([self._pencil.padded(X), U])

    def _arguments_transposed(self, Z: Array) -> Array:
        """The transpose of `_arguments`. It overwrites Z."""
        pencil = self._pencil
        whole, U = np.split(Z, [len(self.equations.B)])
        X = whole[pencil.differential]
        if self._needs_algebraic:
            whole[pencil.differential] = 0
            adjoint = pencil.lu.solve(whole, transpose=True)
            X += self._linear.drive.T @ adjoint
            U += self.equations.B.T @ adjoint
        return np.vstack([X, U])

    def _tests(self, Y: Array) -> tuple[Array, Array]:
        """The weights of the equations and of the outputs, for those of the rates and outputs."""
        pencil = self._pencil
        of_rates, of_outputs = np.split(Y, [len(pencil.differential)])
        weights = pencil.padded(of_rates)
        weights[pencil.algebraic] = self._on_algebraic.T @ of_outputs
        return pencil.lu.solve(weights, transpose=True), of_outputs

    def _algebraic_pairs(self, whole: Array) -> Array:
        """The algebraic states of second order, for each pair of columns j ≤ k."""
        pencil = self._pencil
        count = whole.shape[1]
        doubles = len(pencil.algebraic) * count**2
        _memory.require(doubles, "the algebraic states of this model", "lower the order")
        parts = []
        for j in range(count):
            terms = self._quadratic_terms(whole[:, [j]], whole[:, j:])
            part = pencil.lu.solve(terms)[pencil.algebraic]
            part[:, 1:] *= 2  # Such a pair stands for both of its orders.
            parts.append(part)
        return np.hstack(parts)

    def _reads(self, states: Array, point: Array) -> bool:
        """Whether H or a bilinear term depends on any of these states."""
        part = np.zeros_like(point)
        part[states] = point[states]
        return bool(self._quadratic_terms(point, part).any())

    def _check_constraints(self, terms: Array, point: Array) -> None:
        """Refuse what the derivative of a constraint would need beyond A."""
        pencil = self._pencil
        rows = np.append(pencil.constraints, pencil.dropped)
        if len(driven := rows[self.equations.B[rows].any(axis=1)]):
            raise InputError(
                f"an input enters equation {driven[0]}, a constraint of index 2, so the state "
                "depends on the derivative of that input",
                advice="make the input a state, and its derivative the new input",
            )
        if len(curved := rows[terms[rows] != 0]):
            raise InputError(
                f"equation {curved[0]} is a constraint of index 2 or more that is not linear",
                advice="replace it by its derivative",
            )
        if self._reads(np.append(pencil.multipliers, pencil.held), point):
            raise InputError(
                "a multiplier of a constraint of index 2, such as a pressure, must enter the "
                "equations linearly, but one is in a quadratic or bilinear term"
            )

    def _warn_of_free_constants(self) -> None:
        """Name an output that depends on the constant of a pressure, which is arbitrary."""
        pencil, equations = self._pencil, self.equations
        depends = abs(equations.C @ pencil.free) > _CANCELLED * (abs(equations.C) @ pencil.free)
        if equations.quadratic_output is not None and len(pencil.held):
            constants = np.pad(pencil.free.toarray(), ((0, equations.input_count), (0, 0)))
            one = np.zeros_like(constants)
            one[pencil.held, np.arange(len(pencil.held))] = 1
            term = equations.quadratic_output
            sizes = np.array([abs(product).max(axis=0) for product in term.products(one)])
            sums = np.array([abs(product).max(axis=0) for product in term.products(constants)])
            depends |= sums > _CANCELLED * np.maximum(sizes, 1)
        if depends.any():
            output, group = np.argwhere(depends)[0]
            warn(
                f"the output {equations.output_labels[output]} depends on the constant of a "
                f"pressure, which the equations leave free; state {pencil.held[group]} is held at "
                "its start to fix it"
            )
