"""What the security studies and the command need of a grid model, full or reduced.

They use nothing else of it. In particular they do not know what the entries of a state mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import Fleet
from qbt.simulation._diagnostics import Diagnostic
from qbt.simulation._lockstep import LaneModel
from qbt.systems._model import Model, core_of
from qbt.systems._steppers import Stepper


class Scenario(Protocol):
    """A grid model under one fault. It owns work space, so each thread needs its own.

    The inputs of its stepper are the model's own, and then the fault's `switches`.
    """

    @property
    def stepper(self) -> Stepper:
        """Integrates the model."""

    @property
    def tripped(self) -> int | None:
        """The machine that the fault takes away, if any."""

    @property
    def megawatts(self) -> float:
        """The generation that is lost and the load that is gained; zero if it is not known."""

    def centre_speeds(self) -> Array | sp.csr_array:
        """The speed of each island's centre of inertia in rad/s, as rows on the state."""

    def out_of_step(self, X: Array) -> tuple[int, int] | None:
        """The first column of X in which synchronism is lost, and the machine that loses it."""

    def diagnose(self, X: Array, t: Array) -> list[Diagnostic]:
        """What is wrong with the grid in a run that has the states X at the times t."""

    def settled_speed(self, island: int, falling: bool, last: Array) -> float:
        """The speed in rad/s at which an island settles, after a run that ended in `last`.

        It is infinite if nothing stops the island, and NaN if there is no steady state.
        """


class Trust(Protocol):
    """The signs by which a reduced model tells whether a run of its own can be trusted."""

    def drift(self, X: Array) -> Array:
        """The form's measure of distrust at each time, for states X (..., states, times)."""

    def diagnose_drift(self, drift: Array, t: Array) -> list[Diagnostic]:
        """Whether the drift passes its limit."""

    def swing(self, X: Array) -> Array:
        """The norm of the speeds against the centres of inertia, at each time."""

    def eigenvalues(self) -> Array:
        """The eigenvalues that decide whether the model is stable."""


class GridModel(Protocol):
    """The dynamics of a grid."""

    @property
    def fleet(self) -> Fleet:
        """Its machines."""

    @property
    def input_count(self) -> int:
        """The number of its own inputs."""

    @property
    def about_equilibrium(self) -> bool:
        """Whether its reference point is the operating point."""

    @property
    def is_classical(self) -> bool:
        """Whether its machines hold their voltages constant, as if they had no exciters."""

    @property
    def trust(self) -> Trust | None:
        """A reduced model's signs of distrust. A full model has None."""

    def rest(self) -> Array:
        """The state at the reference point."""

    def scenario(self, fault: Fault, *, until_lost: bool = False) -> Scenario:
        """The model under a fault. With `until_lost`, it may be wrong once synchronism is lost."""

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        """What is wrong with any run over these times."""

    def is_lightly_damped(self) -> bool:
        """Whether the model is known to ring on for seconds, so that a later swing may decide."""

    def speed_rows(self) -> Array | sp.csr_array:
        """The machines' speeds as rows on the state of A, of shape (machines, states)."""

    def speed_columns(self) -> Array | sp.csc_array:
        """The state of A for a unit speed of each machine alone, of shape (states, machines).

        It is the transpose of `speed_rows` in a full model, and comes from W in a reduced one.
        """


class FullModel(GridModel, Protocol):
    """The dynamics of a grid that is not reduced."""

    def in_lanes(self, scenarios: Sequence[Any]) -> LaneModel:
        """The model with some of its own scenarios as variants, to be run side by side.

        Its groups are the islands, with the machines' angles as their states.
        """


class LocalModels(Protocol):
    """Makes small reduced models of one grid, each for a few faults."""

    def build(
        self,
        faults: Sequence[Fault],
        order: int,
        suffices: Callable[[GridModel], bool] | None = None,
    ) -> GridModel:
        """A model for these faults. A rough first fit is kept if it `suffices`."""

    def neglected(self, model: GridModel, fault: Fault, X: Array, acting: Array) -> float:
        """About the largest angle, in rad, that such a model leaves out at the states X.

        `acting` marks the fault's terms that are switched on.
        """

    def full_run_cost(self) -> float:
        """About the work of one second of one of the full model's lanes, in updates of a solve."""

    def build_cost(self) -> float:
        """About the work of making and using one local model, in the same unit."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Screened:
    """A grid as a screening uses it."""

    full: FullModel
    local: LocalModels | None
    """None if this kind of grid has no reduced models that can run faults."""
    check_stability: Callable[[float, bool], None]
    """Takes the duration of a run, and whether reduced models will be made. It raises or warns if
    the operating point is unstable."""


def grid_model_of(model: object) -> GridModel | None:
    """The dynamics behind a public model, if that is a model of a grid."""
    if not isinstance(model, Model):
        return None
    return getattr(core_of(model), "dynamics", None)
