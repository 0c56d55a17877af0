"""What reduction needs of a system, and the part of it that all full models share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array
from qbt._errors import SimulationError
from qbt._memo import Memo
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._runs import Run
from qbt.systems._hessian import Hessian
from qbt.systems._layout import Layout
from qbt.systems._model import Model
from qbt.systems._reduced import Record, ReducedModel

#: The arguments of one call of `simulate`.
Probe = dict[str, Any]


@dataclass(frozen=True)
class Form:
    """A kind of reduced model.

    `project(system, V, W)` makes one from bases of the balanced block, with WᵀV = I. The order
    search ends at `highest`, and making a model takes about order^`power` numbers.
    """

    project: Callable[[Any, Array, Array], ReducedModel]
    highest: int = 100
    power: int = 3


@dataclass(frozen=True)
class Defaults:
    """What suits a system unless the user says otherwise. None leaves it to the spectrum."""

    method: str = "balanced"
    alpha: float | None = None  # given if A has eigenvalues at zero by its structure
    residuals: tuple[float, float] | None = None  # of the first Gramian term, and of the others


class Reducible(Protocol):
    """x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + …, as reduction sees it: solved for x′.

    The state starts at zero.
    """

    layout: Layout
    """The blocks of the state, and the one whose Gramians are balanced."""
    linear: StateMatrix
    """A, with its shifted solves."""
    tensor: Hessian
    """H, by its three products."""
    bilinear: tuple[Any, ...]
    """Nₖ for each input, or none at all: anything that has `@` and `.T`."""
    origin: Array
    """The reference point, in the coordinates in which runs give their states."""
    defaults: Defaults
    """The method, the shift and the residuals that suit the system."""
    forms: Mapping[str, Form]
    """The reduced forms by name. The first is the default."""
    memo: Memo
    """Where reduction keeps the system's Gramians and probe runs."""

    def forcing(self, apart: bool = False) -> Array:
        """The reachability Gramian's input matrix; `apart` if constants that cancel stay apart.

        If there are bilinear terms, its last columns are those of their inputs.
        """

    def observed(self) -> Array:
        """The observability Gramian's output matrix, transposed."""

    def kept(self) -> tuple[Array, Array]:
        """Vectors of the balanced block that belong in V and in W, with WᵀV = I."""

    def project(self, V: Array, W: Array) -> ReducedModel:
        """The quadratic model for bases of the whole state, with WᵀV = I."""

    def galerkin(self, V: Array) -> Array:
        """The W, with WᵀV = I, that tests the system's own equations with an orthonormal V."""

    def training(self) -> list[Probe]:
        """The runs that methods learn from by default; none stands for the probes."""

    def probes(self) -> list[Probe]:
        """The runs on which errors are measured by default."""

    def probe(self, probe: Probe) -> Run | None:
        """The run of one of them, or None if it is too violent to measure errors on."""

    def simulate(self, t: Any, u: Any = None, **arguments: Any) -> Run:
        """A run of the full model."""

    def describe_mode(self, mode: Array) -> str:
        """Who takes part in a growing mode of the core states, and what to try."""


class System(Model):
    """A full model, with what most of `Reducible` comes to if the system has no structure."""

    hessian: Hessian
    layout: Layout
    tensor: Hessian
    bilinear: tuple[Any, ...]
    defaults = Defaults()
    forms: Mapping[str, Form] = {"quadratic": Form(lambda system, V, W: system.project(V, W))}

    def quadratic(self, x: Array) -> Array:
        return self.hessian.apply(x[:, None], x[:, None])[:, 0]

    def forcing(self, apart: bool = False) -> Array:
        return self.explicit(np.column_stack([self.constant, self.B]))

    def observed(self) -> Array:
        return self.C.T

    def kept(self) -> tuple[Array, Array]:
        empty = np.zeros((len(self.B), 0))
        return empty, empty

    def galerkin(self, V: Array) -> Array:
        if self.E is None:
            return V
        weighted = self.E.T @ V
        return weighted @ np.linalg.inv(V.T @ weighted)

    def training(self) -> list[Probe]:
        return []

    def project(self, V: Array, W: Array) -> ReducedModel:
        return ReducedModel(self.record(V.shape[1]), self.projected(V, W))

    def projected(self, V: Array, W: Array) -> dict[str, Array]:
        """The arrays of the Petrov-Galerkin projection."""
        r, test = V.shape[1], np.ascontiguousarray(self.explicit(W, transpose=True))
        return {
            "A": test.T @ (self.A @ V),
            "H": np.asarray(self.hessian.project(test, V), dtype=float).reshape(r, r, r),
            "B": test.T @ self.B,
            "C": self.C @ V,
            "N": np.reshape([test.T @ (N @ V) for N in self.N], (-1, r, r)),
            "constant": test.T @ self.constant,
        } | self.common(V, W)

    def record(self, order: int) -> Record:
        return Record(order, self.input_labels, self.output_labels, self.description())

    def common(self, V: Array, W: Array) -> dict[str, Array]:
        """The arrays that every reduced form has."""
        reference = {"origin": self.origin, "offset": self.offset}
        if self.feedthrough is not None:
            reference["D"] = self.feedthrough
        return reference | {"V": V, "W": W, "singular_values": np.zeros(0)}

    def describe_mode(self, mode: Array) -> str:
        states = ", ".join(str(i) for i in np.argsort(-abs(mode))[:5])
        return f"The states that take most part are {states}. Check the signs in A"

    def probe(self, probe: Probe) -> Run | None:
        try:
            return self.simulate(**probe)
        except SimulationError:
            return None
