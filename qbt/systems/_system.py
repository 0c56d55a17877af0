"""What reduction needs of a system."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from qbt._checks import Array
from qbt._memo import Memo
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._runs import Run
from qbt.systems._equations import Equations
from qbt.systems._hessian import Hessian
from qbt.systems._layout import Layout
from qbt.systems._model import Model
from qbt.systems._output_terms import OutputTerm
from qbt.systems._reduced import ReducedModel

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
    terms: int = 3  # of the Gramians' series, in a reduction
    first_term_stops_early: bool = True  # in a large system, short of its residual


class Reducible(Protocol):
    """x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + …, as reduction sees it: solved for x′.

    The state starts at zero.
    """

    layout: Layout
    """The blocks of the state, and the one whose Gramians are balanced."""
    origin: Array
    """The reference point, in the coordinates in which runs give their states."""
    state_rows: Array | slice
    """The rows of a run's states that are x. Any others are algebraic states."""
    defaults: Defaults
    """The method, the shift and the residuals that suit the system."""
    forms: Mapping[str, Form]
    """The reduced forms by name. The first is the default."""
    memo: Memo
    """Where reduction keeps the system's Gramians and probe runs."""

    @property
    def equations(self) -> Equations:
        """The system as its user wrote it, with its labels."""

    @property
    def hessian(self) -> Hessian:
        """H as its user wrote it."""

    @property
    def linear(self) -> StateMatrix:
        """A, with its shifted solves."""

    @property
    def tensor(self) -> Hessian:
        """H, by its three products."""

    @property
    def bilinear(self) -> tuple[Any, ...]:
        """Nₖ for each input, or none at all: anything that has `@` and `.T`."""

    @property
    def quadratic_output(self) -> OutputTerm | None:
        """K, by its products with (x, u), if the bases must observe a quadratic output."""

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

    @property
    def simulate(self) -> Callable[..., Run]:
        """Runs the full model."""

    def describe_mode(self, mode: Array) -> str:
        """Who takes part in a growing mode of the core states, and what to try."""


ReducibleType = TypeVar("ReducibleType", bound=Reducible)


class System(Model[ReducibleType]):
    """A full model, which `reduce` takes."""

    @property
    def hessian(self) -> Hessian:
        """The quadratic term H, as an object that meets the `Hessian` contract."""
        return self._core.hessian


def project_whole(system: Reducible, V: Array, W: Array) -> ReducedModel:
    """The `Form.project` of a basis that spans the whole state."""
    return system.project(V, W)
