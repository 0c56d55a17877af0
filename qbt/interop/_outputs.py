"""The quadratic term of a model's outputs as a pyMOR operator."""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt._guest import host_left_alone
from qbt.systems._equations import Equations
from qbt.systems._output_terms import output_slopes

with host_left_alone():
    from pymor.operators.constructions import LincombOperator, ZeroOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace


class QuadraticOutput(Operator):
    """x ↦ K(z⊗z), where z = (x, u) and u is pyMOR's parameter "input"."""

    linear = False

    def __init__(self, equations: Equations, name: str | None = None) -> None:
        assert equations.quadratic_output is not None
        self.equations = equations
        self.name = name
        self.solver = None
        self.source = NumpyVectorSpace(len(equations.B))
        self.range = NumpyVectorSpace(len(equations.C))
        self.parameters_own = {"input": equations.input_count}
        self._term = equations.quadratic_output

    def apply(self, U: Any, mu: Any = None) -> Any:
        return self.range.from_numpy(self._term.value(self._points(U, mu)))

    def jacobian(self, U: Any, mu: Any = None) -> Any:
        if len(U) != 1:
            raise InputError(f"a Jacobian is taken at one vector, not at {len(U)}")
        slopes = output_slopes(self._term, self._points(U, mu)[:, 0])
        return NumpyMatrixOperator(slopes[:, : self.source.dim])

    def _points(self, U: Any, mu: Any) -> Array:
        return np.vstack([U.to_numpy(), np.outer(mu["input"], np.ones(len(U)))])


def without_quadratic_term(output: Any, equations: Equations) -> tuple[Any, bool]:
    """An output functional less the quadratic term of these equations, and whether it had that."""
    terms = [(1.0, output)]
    if isinstance(output, LincombOperator):
        terms = list(zip(output.coefficients, output.operators, strict=True))
    for k, (factor, term) in enumerate(terms):
        if isinstance(term, QuadraticOutput) and term.equations is equations and factor == 1:
            terms[k] = 1.0, ZeroOperator(output.range, output.source)
            factors, operators = zip(*terms, strict=True)
            return LincombOperator(operators, factors), True
    return output, False
