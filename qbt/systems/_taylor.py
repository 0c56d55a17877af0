"""A system whose second-order Taylor model is reduced, while its runs are those of the true one.

With z = (x, u), the Taylor model is x′ = A x + B u + constant + F(z⊗z), and its outputs are
y = C x + D u + offset + K(z⊗z). The parts of F are H, the bilinear terms Nₖ, and G.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import SimulationError
from qbt._memo import Memo
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._runs import Run
from qbt.systems import _default_runs
from qbt.systems._dense import DenseModel
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian
from qbt.systems._layout import Layout
from qbt.systems._output_terms import OutputTerm, with_inputs
from qbt.systems._reduced import ReducedModel
from qbt.systems._sparse_tensor import SparseTensor
from qbt.systems._stored import Header
from qbt.systems._system import Defaults, Form, Probe, project_whole


@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorModel:
    """A Taylor model, solved for x′. It has n states, m inputs and p outputs."""

    linear: StateMatrix
    B: Array
    constant: Array
    C: Array
    D: Array
    offset: Array
    second: Hessian | None
    """F above K, as a `Hessian` with n + p equations in n + m variables. None stands for zero."""


class TrueModel(Protocol):
    """What a `TaylorSystem` needs of the model that it expands."""

    equations: Equations
    """The model as its user sees it, with its labels and its reference point."""
    hessian: Hessian
    """H as its user sees it."""
    state_rows: Array | slice
    """The rows of a run's states that are the Taylor model's x."""

    @property
    def simulate(self) -> Callable[..., Run]:
        """Runs the model."""

    def galerkin(self, V: Array) -> Array:
        """As in `Reducible`."""

    def basis_arrays(self, V: Array, W: Array) -> dict[str, Array]:
        """A reduced model's "V", "W" and "origin" for the whole state, and any `Recovery`."""


class TaylorSystem:
    """Meets `Reducible` with the terms of an expansion, and with the runs of the true model."""

    def __init__(
        self, model: TrueModel, expansion: TaylorModel, defaults: Defaults | None = None
    ) -> None:
        n, m = expansion.B.shape
        self.expansion = expansion
        self.equations = model.equations
        self.hessian = model.hessian
        self.simulate = model.simulate
        self.state_rows = model.state_rows
        self.origin = model.equations.origin[model.state_rows]
        self.linear = expansion.linear
        self.layout = Layout({"x": n}, "x")
        self.forms: Mapping[str, Form] = {"quadratic": Form(project_whole)}
        self.defaults = defaults or Defaults(method="balanced" if self.is_linear() else "empirical")
        self.memo = Memo()
        self._model = model

        nowhere = np.zeros(0, np.int64)
        self.tensor: Hessian = SparseTensor(n, nowhere, nowhere, nowhere, np.zeros(0))
        self.bilinear: tuple[Any, ...] = ()
        self.quadratic_output: OutputTerm | None = None
        self._has_input_products = False
        if expansion.second is not None:
            terms = _Terms(expansion.second, states=n, inputs=m, outputs=len(expansion.C))
            self.tensor = _StateTerm(terms)
            # A term that vanishes at a random point vanishes everywhere.
            x_and_u = scipy.linalg.block_diag(*map(_random_column, (n, m)))
            xx, xu, _, uu = expansion.second.apply(x_and_u, x_and_u).T
            if xu[:n].any():
                self.bilinear = tuple(_BilinearTerm(terms, k) for k in range(m))
            if any(pair[n:].any() for pair in (xx, xu, uu)):
                self.quadratic_output = _OutputPart(terms)
            self._has_input_products = bool(uu[:n].any())

    def is_linear(self) -> bool:
        """Whether the true model is known to be linear."""
        return self.expansion.second is None

    def forcing(self, apart: bool = False) -> Array:
        return np.column_stack([self.expansion.constant, self.expansion.B])

    def observed(self) -> Array:
        return self.expansion.C.T

    def kept(self) -> tuple[Array, Array]:
        empty = np.zeros((len(self.origin), 0))
        return empty, empty

    def galerkin(self, V: Array) -> Array:
        return self._model.galerkin(V)

    def project(self, V: Array, W: Array) -> ReducedModel:
        header = Header(
            order=V.shape[1],
            input_labels=self.equations.input_labels,
            output_labels=self.equations.output_labels,
        )
        return ReducedModel(DenseModel(header, self.projected_arrays(V, W)))

    def projected_arrays(self, V: Array, W: Array) -> dict[str, Array]:
        """The arrays of the dense reduced model, for bases with WᵀV = I."""
        expansion = self.expansion
        r = V.shape[1]
        arrays = {
            "A": W.T @ self.linear.product(V),
            "H": np.zeros((r, r, r)),
            "N": np.zeros((0, r, r)),
            "B": W.T @ expansion.B,
            "constant": W.T @ expansion.constant,
            "C": expansion.C @ V,
            "offset": expansion.offset,
            "singular_values": np.zeros(0),
            **self._model.basis_arrays(V, W),
        }
        if expansion.D.any():
            arrays["D"] = expansion.D
        if expansion.second is None:
            return arrays

        # The inputs are further columns of V, and the outputs further columns of W.
        trial = with_inputs(V, expansion.B.shape[1])
        test = with_inputs(W, len(expansion.C))
        if self.quadratic_output is None:
            test = test[:, :r]
        T = expansion.second.project(test, trial).reshape(-1, trial.shape[1], trial.shape[1])
        T = (T + T.swapaxes(1, 2)) / 2
        arrays["H"] = T[:r, :r, :r]
        if self.bilinear:
            arrays["N"] = 2 * T[:r, :r, r:].transpose(2, 0, 1)
        if self._has_input_products:
            arrays["G"] = T[:r, r:, r:]
        if self.quadratic_output is not None:
            arrays["K"] = T[r:]
        return arrays

    def probes(self) -> list[Probe]:
        return _default_runs.probes(self.linear, self.equations.input_count)

    def training(self) -> list[Probe]:
        return self.memo.get("training", None, functools.partial(_default_runs.training, self))

    def probe(self, probe: Probe) -> Run | None:
        try:
            return self.simulate(**probe)
        except SimulationError:
            return None

    def describe_mode(self, mode: Array) -> str:
        indices = np.arange(len(self.equations.origin))[self.state_rows]
        states = ", ".join(str(i) for i in indices[np.argsort(-abs(mode))[:5]])
        return f"The states that take most part are {states}. Check the signs in A"


def _random_column(rows: int) -> Array:
    return np.random.default_rng(rows).standard_normal((rows, 1))


@dataclass(frozen=True, eq=False)
class _Terms:
    """F above K, and the padding of states and of state equations to its sizes."""

    second: Hessian
    states: int
    inputs: int
    outputs: int

    def variables(self, X: Array) -> Array:
        return np.pad(X, ((0, self.inputs), (0, 0)))

    def equations(self, Y: Array) -> Array:
        return np.pad(Y, ((0, self.outputs), (0, 0)))


@dataclass(frozen=True, eq=False)
class _StateTerm:
    """H, which meets the `Hessian` contract."""

    terms: _Terms

    def apply(self, X: Array, Y: Array) -> Array:
        terms = self.terms
        return terms.second.apply(terms.variables(X), terms.variables(Y))[: terms.states]

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        terms = self.terms
        return terms.second.apply_mode2(terms.variables(X), terms.equations(Y))[: terms.states]

    def project(self, W: Array, V: Array) -> Array:
        terms = self.terms
        return terms.second.project(terms.equations(W), terms.variables(V))


@dataclass(frozen=True, eq=False)
class _BilinearTerm:
    """Nₖ = 2 F(uₖ ⊗ ·), or its transpose, as an operator that has `@` and `.T`."""

    terms: _Terms
    index: int
    transposed: bool = False

    @property
    def T(self) -> "_BilinearTerm":
        return _BilinearTerm(self.terms, self.index, transposed=not self.transposed)

    def __matmul__(self, X: Array) -> Array:
        terms = self.terms
        unit = np.eye(terms.states + terms.inputs, 1, -terms.states - self.index)
        if self.transposed:
            return 2 * terms.second.apply_mode2(unit, terms.equations(X))[: terms.states]
        return 2 * terms.second.apply(unit, terms.variables(X))[: terms.states]


@dataclass(frozen=True, eq=False)
class _OutputPart:
    """K, which meets the `OutputTerm` contract."""

    terms: _Terms

    def value(self, Z: Array) -> Array:
        return np.array([np.einsum("jk,jk->k", Z, product) for product in self.products(Z)])

    def products(self, Z: Array) -> Iterator[Array]:
        terms = self.terms
        if Z.shape[1] == 1:  # One call then serves all outputs, in little memory.
            yield from terms.second.apply_mode2(Z, self._units()).T[:, :, None]
            return
        for unit in self._units().T:
            yield terms.second.apply_mode2(Z, unit[:, None])

    def project(self, Z: Array) -> Array:
        return self.terms.second.project(self._units(), Z).reshape(-1, Z.shape[1], Z.shape[1])

    def _units(self) -> Array:
        terms = self.terms
        return np.eye(terms.states + terms.outputs, terms.outputs, -terms.states)
