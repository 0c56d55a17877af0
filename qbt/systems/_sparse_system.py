"""The core of a system that is given by sparse matrices: how it runs, and how it is reduced."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import SimulationError
from qbt._memo import Memo
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import SparseStateMatrix
from qbt.simulation._runs import Run
from qbt.simulation._stepping import Equation
from qbt.systems import _default_runs
from qbt.systems._dense import DenseModel, projected_arrays
from qbt.systems._equations import Equations
from qbt.systems._explicit import ExplicitHessian, ExplicitMatrix
from qbt.systems._hessian import Hessian
from qbt.systems._layout import Layout
from qbt.systems._linear_stepper import linear_stepper
from qbt.systems._reduced import ReducedModel
from qbt.systems._simulate import SameCoordinates, Simulator
from qbt.systems._sparse_tensor import SparseTensor, by_rows
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Stepper, evaluate, stiff_after
from qbt.systems._stored import Header
from qbt.systems._system import Defaults, Form, Probe, project_whole
from qbt.systems._tensor_kernels import Entries, SparseQuadratic

#: The doubles in one block of unit vectors, when a Jacobian is built from products (16 MB).
_BLOCK = 2_000_000

#: The limit of stiffness with a mass matrix. It is low, as an explicit step then needs solves too.
STIFF_WITH_MASS = 300


@dataclass(frozen=True, eq=False)
class QuadraticTerm:
    """H(x⊗x) and its sparse Jacobian, for any `Hessian`."""

    hessian: Hessian

    def value(self, x: Array) -> Array:
        return self.hessian.apply(x[:, None], x[:, None])[:, 0]

    def jacobian(self, x: Array) -> sp.csr_array:
        if isinstance(self.hessian, SparseTensor):
            return self.hessian.jacobian(x)
        n = len(x)
        width = max(1, _BLOCK // n)
        blocks = []
        for first in range(0, n, width):
            units = np.eye(n, min(width, n - first), -first)
            blocks.append(sp.csc_array(2 * self.hessian.apply(units, x[:, None])))
        return sp.csr_array(sp.hstack(blocks))


def observer_of(C: Array) -> sp.coo_array:
    """The outputs, and a random row that gauges the size of the state."""
    n = C.shape[1]
    gauge = np.random.default_rng(0).standard_normal(n) / np.sqrt(n)
    return sp.coo_array(np.vstack([C, gauge]))


class SparseRhs:
    """The right-hand side of a sparse system, as the integrators take it."""

    def __init__(self, equations: Equations, hessian: Hessian, is_linear: bool = False) -> None:
        self._equations = equations
        self._is_linear = is_linear
        self._hessian = hessian
        self._memo = Memo()  # not the system's: threads run the model while reduction holds that

    def stepper(self, batch: int) -> Stepper:
        equations = self._equations
        compiled = self.compiled()
        usual = GeneralStepper(
            equation=Equation(self.function(), equations.jacobian, equations.mass),
            compiled=compiled,
            bounds=np.full(len(equations.B), BLOWN_UP),
            stiff_after=self._stiff_after(),
            exact_jacobian=True,
        )
        return linear_stepper(equations, usual, self._memo) if self._is_linear else usual

    def function(self) -> Callable[[Array, Array], Array]:
        """E x′ as a function of x and u. It owns work space, so each thread needs its own."""
        compiled = self.compiled()
        return self._equations.rhs if compiled is None else functools.partial(evaluate, compiled)

    def compiled(self) -> SparseQuadratic | None:
        """The arrays for `derivative`. A Hessian of the user's own has no kernel."""
        if not isinstance(self._hessian, SparseTensor):
            return None
        tensor = self._memo.get("terms", None, functools.partial(self._all_terms, self._hessian))
        return SparseQuadratic(tensor, np.ones(sum(self._equations.B.shape) + 1))

    def _all_terms(self, hessian: SparseTensor) -> Entries:
        """The right-hand side as one tensor on (x, u, 1), with each pair of states once."""
        equations = self._equations
        n, m = equations.B.shape
        i, j, k, values = hessian.entries()
        values = np.where(j < k, 2 * values, values)
        terms = [tuple(part[j <= k] for part in (i, j, k, values))]

        inputs_and_constant = sp.coo_array(np.column_stack([equations.B, equations.constant]))
        partners = [(sp.hstack([equations.A, inputs_and_constant]), n + m)]
        partners += [(N, n + index) for index, N in enumerate(equations.N)]
        for matrix, partner in partners:
            entries = sp.coo_array(matrix)
            terms.append((entries.row, entries.col, np.full(entries.nnz, partner), entries.data))
        return by_rows(n, *map(np.concatenate, zip(*terms, strict=True)))

    def _stiff_after(self) -> float:
        rates = abs(self._equations.A).sum(axis=1)
        if self._equations.mass is None:
            return stiff_after(rates.max())
        rates = rates / abs(self._equations.E).sum(axis=1)
        return stiff_after(rates.max(), STIFF_WITH_MASS)


class SparseSystem:
    """A system with no structure beyond its sparsity. It meets `Reducible`."""

    def __init__(self, equations: Equations, hessian: Hessian) -> None:
        n = len(equations.B)
        self.equations = equations
        self.hessian = hessian
        self.origin = equations.origin
        self.state_rows: Array | slice = slice(None)
        self.quadratic_output = equations.quadratic_output
        self.layout = Layout({"x": n}, "x")
        self.forms: Mapping[str, Form] = {"quadratic": Form(project_whole)}
        self.memo = Memo()

        self.linear: StateMatrix = SparseStateMatrix(equations.A, equations.mass)
        self.tensor = hessian
        self.bilinear: tuple[Any, ...] = equations.N
        if equations.mass is not None:
            self.tensor = ExplicitHessian(hessian, equations.mass)
            self.bilinear = tuple(ExplicitMatrix(N, equations.mass) for N in equations.N)

        # A linear system's Gramians are exact, and a nonlinear one does better with its runs.
        self.defaults = Defaults(method="balanced" if self.is_linear() else "empirical")

        rhs = SparseRhs(equations, hessian, self.is_linear())
        self.simulate = Simulator(
            equations=equations,
            coordinates=SameCoordinates(n),
            stepper=rhs.stepper,
            observer=functools.partial(observer_of, equations.C),
        )

    def is_linear(self) -> bool:
        """Whether H and all Nₖ are known to be zero."""
        if not isinstance(self.hessian, SparseTensor) or self.hessian.entries()[3].any():
            return False
        return not any(N.count_nonzero() for N in self.equations.N)

    def forcing(self, apart: bool = False) -> Array:
        equations = self.equations
        return equations.solve_mass(np.column_stack([equations.constant, equations.B]))

    def observed(self) -> Array:
        return self.equations.C.T

    def kept(self) -> tuple[Array, Array]:
        empty = np.zeros((len(self.origin), 0))
        return empty, empty

    def galerkin(self, V: Array) -> Array:
        if self.equations.mass is None:
            return V
        weighted = self.equations.E.T @ V
        return weighted @ np.linalg.inv(V.T @ weighted)

    def project(self, V: Array, W: Array) -> ReducedModel:
        header = Header(
            order=V.shape[1],
            input_labels=self.equations.input_labels,
            output_labels=self.equations.output_labels,
        )
        arrays = projected_arrays(self.equations, self.hessian, V, W)
        return ReducedModel(DenseModel(header, arrays))

    def probes(self) -> list[Probe]:
        return _default_runs.probes(self.linear, self.equations.input_count)

    def training(self) -> list[Probe]:
        def runs() -> list[Probe]:
            return _default_runs.training(self)

        return self.memo.get("training", None, runs)

    def probe(self, probe: Probe) -> Run | None:
        try:
            return self.simulate(**probe)
        except SimulationError:
            return None

    def describe_mode(self, mode: Array) -> str:
        states = ", ".join(str(i) for i in np.argsort(-abs(mode))[:5])
        return f"The states that take most part are {states}. Check the signs in A"
