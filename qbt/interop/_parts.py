"""The parts of a pyMOR model that stand beside its state operator, read back as matrices.

pyMOR's `with_` can replace any of them, so what they are now must be read and not remembered.
"""

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, frozen
from qbt._errors import InputError
from qbt._guest import host_left_alone
from qbt.interop._outputs import without_quadratic_term
from qbt.systems._equations import Equations
from qbt.systems._model import Model, core_of
from qbt.systems._quadratic import QuadraticSystem, quadratic_core
from qbt.systems._system import System

with host_left_alone():
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError
    from pymor.operators.constructions import (
        ConcatenationOperator,
        ConstantOperator,
        LincombOperator,
        LinearInputOperator,
    )
    from pymor.parameters.functionals import ProjectionParameterFunctional


class _Affine(NamedTuple):
    """The map (x, u) ↦ on_state x + on_input u + constant."""

    on_state: sp.csr_array
    on_input: Array
    constant: Array


@dataclass(frozen=True, kw_only=True)
class _Parts:
    """E x′ = … + B u + constant and y = C x + D u + offset, with x(0) = start."""

    E: sp.csr_array
    B: Array
    constant: Array
    C: Array
    D: Array
    offset: Array
    start: Array
    has_quadratic_output: bool
    """Whether y still has the original's K(z⊗z) too."""


def as_it_is_now(fom: Any, original: Model) -> Model:
    """The qbt model for a pyMOR model whose state operator is that of `original`."""
    equations = core_of(original).equations
    parts = _read_parts(fom, equations)
    changed = _changed_parts(parts, equations)
    if not changed:
        return original
    if not isinstance(original, QuadraticSystem):
        raise InputError(
            f"this model's {' and '.join(changed)} changed after to_pymor, and only a "
            "QuadraticSystem can follow such a change",
            advice="choose a grid's inputs and outputs in lift, and the starts to learn from in "
            "reduce; then call to_pymor again",
        )
    return _rebuilt(original, parts)


def start_of(fom: Any) -> Array:
    """The initial state of a pyMOR model."""
    return matrix_of("initial_data", fom.initial_data).toarray()[:, 0]


def matrix_of(name: str, operator: Any) -> sp.csr_array:
    """The matrix of an operator, which is the model's part `name` or a term of it."""
    if operator.parametric:
        raise InputError(
            f"the model's {name} depends on {', '.join(operator.parameters)} in a way that a "
            "quadratic system cannot hold"
        )
    if not operator.linear:
        raise InputError(f"the model's {name} is not linear: it holds a {type(operator).__name__}")
    try:
        return sp.csr_array(to_matrix(operator))
    except (NoMatchingRuleError, NotImplementedError):
        raise InputError(
            f"the model's {name} holds a {type(operator).__name__}, which has no matrix"
        ) from None


def _read_parts(fom: Any, equations: Equations) -> _Parts:
    inputs = fom.dim_input or equations.input_count
    functional, has_quadratic_output = without_quadratic_term(fom.output_functional, equations)
    rhs = _affine("rhs", fom.rhs, inputs)
    output = _affine("output_functional", functional, inputs)
    if not fom.dim_output:
        raise InputError("the model has no output_functional, so there is nothing to preserve")
    return _Parts(
        E=matrix_of("mass", fom.mass),
        B=rhs.on_input,
        constant=rhs.on_state.toarray()[:, 0] + rhs.constant,  # pyMOR applies it to the number 1
        C=output.on_state.toarray(),
        D=output.on_input,
        offset=output.constant,
        start=start_of(fom),
        has_quadratic_output=has_quadratic_output,
    )


def _affine(name: str, operator: Any, inputs: int) -> _Affine:
    """Take an operator apart by its structure. Probing it could miss a term that is not affine."""
    rows = operator.range.dim
    zero = _Affine(
        sp.csr_array((rows, operator.source.dim)), np.zeros((rows, inputs)), np.zeros(rows)
    )
    if operator.parameters.get("input", inputs) != inputs:
        raise InputError(f"the model's {name} and its other parts differ in their number of inputs")
    if isinstance(operator, ConstantOperator):
        return zero._replace(constant=operator.value.to_numpy()[:, 0])
    if isinstance(operator, LinearInputOperator) and name == "rhs":
        return zero._replace(on_input=matrix_of(name, operator.B).toarray())
    if isinstance(operator, LincombOperator):
        pairs = zip(operator.coefficients, operator.operators, strict=True)
        terms = [_scaled(name, factor, _affine(name, term, inputs)) for factor, term in pairs]
        return _Affine(*(sum(same, first) for first, *same in zip(zero, *terms, strict=True)))
    if isinstance(operator, ConcatenationOperator):
        *outer, inner = operator.operators
        found = _affine(name, inner, inputs)
        for factor in reversed(outer):
            matrix = matrix_of(name, factor)
            found = _Affine(*(matrix @ part for part in found))
        return found
    return zero._replace(on_state=matrix_of(name, operator))


def _scaled(name: str, factor: Any, term: _Affine) -> _Affine:
    """A term times a number, or a constant term times one of the inputs."""
    if isinstance(factor, numbers.Number):
        return _Affine(*(factor * part for part in term))
    is_input = isinstance(factor, ProjectionParameterFunctional) and factor.parameter == "input"
    # The right-hand side is applied to the number 1, so its one column is a constant too.
    is_rhs = name == "rhs"
    if not is_input or term.on_input.any() or (term.on_state.count_nonzero() and not is_rhs):
        raise InputError(
            f"the model's {name} depends on {', '.join(factor.parameters) or 'a functional'} in "
            "a way that a quadratic system cannot hold"
        )
    on_input = np.zeros_like(term.on_input)
    on_input[:, factor.index] = term.constant + term.on_state.sum(axis=1)
    return _Affine(0 * term.on_state, on_input, 0 * term.constant)


def _changed_parts(parts: _Parts, equations: Equations) -> list[str]:
    """The names, in pyMOR, of the parts that are not those of these equations."""

    def same(*names: str) -> bool:
        return all(np.array_equal(getattr(parts, n), getattr(equations, n)) for n in names)

    mass = sp.eye_array(len(parts.start)) if equations.E is None else sp.csr_array(equations.E)
    same_curvature = parts.has_quadratic_output == (equations.quadratic_output is not None)
    is_kept = {
        "mass": not (parts.E - mass).count_nonzero(),
        "rhs": same("B", "constant"),
        "output_functional": same("C", "D", "offset") and same_curvature,
        "initial_data": not parts.start.any(),
    }
    return [name for name, kept in is_kept.items() if not kept]


def _rebuilt(original: QuadraticSystem, parts: _Parts) -> QuadraticSystem:
    """The system with the state terms of `original`, and these parts."""
    old = core_of(original).equations
    has_same_inputs = np.array_equal(parts.B, old.B)
    has_same_outputs = np.array_equal(parts.C, old.C)
    K: Any = old.quadratic_output if parts.has_quadratic_output else None
    system = QuadraticSystem(
        original.A,
        original.hessian,
        parts.B,
        parts.C,
        original.N or None,
        E=parts.E,
        D=parts.D,
        K=K,
        x0=parts.start,
        input_labels=old.input_labels if has_same_inputs else None,
        output_labels=old.output_labels if has_same_outputs else None,
    )
    # pyMOR's state is measured from the original's start, which leaves three constant terms.
    new = core_of(system).equations
    shifted = replace(
        new,
        constant=frozen(new.constant + parts.constant),
        offset=new.offset + parts.offset,
        origin=new.origin + old.origin,
    )
    System.__init__(system, quadratic_core(shifted, system.hessian))
    return system
