"""A classical grid under one event: what the full model and the reduced forms have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array
from qbt.grid._contract import GridModel
from qbt.grid._diagnostics import OutOfStep, ValvesPastLimits
from qbt.grid.classical._statics import Statics, settled_speed
from qbt.grid.network._faults import Fault, stages
from qbt.grid.network._fleet import Fleet
from qbt.grid.network._network import Change
from qbt.simulation._diagnostics import Diagnostic
from qbt.systems._equations import Equations
from qbt.systems._simulate import Coordinates
from qbt.systems._steppers import Stepper, evaluate

#: The share of a valve's travel by which it may pass a limit unremarked: the integrator's noise.
_VALVE_NOISE = 1e-3

#: An island whose inertias differ by more than this has an infinite bus; see `Fleet.weights`.
_INFINITE_BUS = 1e15


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """A fault in a model's own coordinates."""

    fault: Fault
    change: Change
    C: Array
    """The output matrix once a machine has tripped."""
    megawatts: float
    """The generation that is lost and the load that is gained; zero if it is not known."""

    @property
    def tripped(self) -> int | None:
        return self.change.tripped


@dataclass(frozen=True, eq=False, kw_only=True)
class Valves:
    """The valves of the linear governors, which know no limits and so must be watched."""

    machines: Array
    """The oscillators that have a governor."""
    headroom: Array
    """The MW by which each valve can close and open, of shape (units, 2)."""
    rows: Any
    """The valves in MW, as rows on the integrator's state and the islands' rises and falls."""

    def diagnose(
        self, fleet: Fleet, X: Array, centre_speeds: Array, tripped: int | None
    ) -> list[Diagnostic]:
        """Find the valves that pass a limit at any of the states X."""
        speeds = centre_speeds @ X
        rises_and_falls = np.stack([np.maximum(speeds, 0), np.minimum(speeds, 0)], axis=1)
        moved = self.rows @ np.vstack([X, rises_and_falls.reshape(-1, X.shape[1])])
        closing, opening = self.headroom.T
        excess = np.maximum(moved.max(axis=1) - opening, -moved.min(axis=1) - closing)
        passed = (excess > _VALVE_NOISE * (closing + opening)) & (self.machines != tripped)
        if not passed.any():
            return []
        units = np.flatnonzero(passed)
        units = units[np.argsort(-excess[units])]
        names = tuple(fleet.name(self.machines[unit]) for unit in units)
        return [ValvesPastLimits(units=names, megawatts=tuple(excess[units].tolist()))]


class ClassicalModel(GridModel, Protocol):
    """A classical grid, full or reduced, as `ClassicalScenario` and `GridSimulator` use it."""

    @property
    def equations(self) -> Equations:
        """Its matrices and labels."""

    @property
    def coordinates(self) -> Coordinates:
        """How the integrator's state stands for the lifted state."""

    @property
    def valves(self) -> Valves:
        """The valves of its governors."""

    def event(self, fault: Fault) -> Event:
        """The fault in this model's coordinates."""

    def compiled(self, batch: int, event: Event | None = None, until_lost: bool = False) -> Any:
        """The arrays for `derivative`. Each term of the event has a switch, after the inputs."""

    def stepper_of(self, compiled: Any) -> Stepper:
        """The stepper for a result of `compiled`."""

    def centre_speeds(self, tripped: int | None) -> Array:
        """The speed of each island's centre of inertia, as rows on the integrator's state."""

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        """The first column of X in which synchronism is lost, and the oscillator that loses it."""


class ClassicalScenario:
    """A classical grid under one event, or under none. It meets `Scenario`.

    `statics` takes an island, whether it falls, and the tripped machine. `diagnose_trip` takes the
    states and the tripped machine, and finds what only this model can get wrong after a trip.
    """

    def __init__(
        self,
        model: ClassicalModel,
        event: Event | None = None,
        *,
        until_lost: bool = False,
        statics: Callable[[int, bool, int | None], Statics] | None = None,
        diagnose_trip: Callable[[Array, int], list[Diagnostic]] | None = None,
    ) -> None:
        self.event = event
        self.tripped = event.tripped if event else None
        self.megawatts = event.megawatts if event else 0.0
        self._model = model
        self._compiled = model.compiled(1, event, until_lost)
        self._statics = statics
        self._diagnose_trip = diagnose_trip
        self.stepper = model.stepper_of(self._compiled)

    def centre_speeds(self) -> Array:
        return self._model.centre_speeds(self.tripped)

    def out_of_step(self, X: Array) -> tuple[int, int] | None:
        return self._model.out_of_step(X, self.tripped)

    def diagnose(self, X: Array, t: Array) -> list[Diagnostic]:
        if not X.size:
            return []
        found = diagnose_states(self._model, X, t, self.tripped)
        if self.tripped is not None and self._diagnose_trip is not None:
            found += self._diagnose_trip(X, self.tripped)
        return found

    def settled_speed(self, island: int, falling: bool, last: Array) -> float:
        if self.event is None or self._statics is None:
            return 0.0  # nothing has changed
        fleet = self._model.fleet
        if fleet.weight[fleet.island == island].max() > _INFINITE_BUS * fleet.weight.min():
            return 0.0
        u = np.append(np.zeros(self._model.input_count), stages(self.event.fault))
        statics = self._statics(island, falling, self.tripped)
        return settled_speed(statics, lambda x: evaluate(self._compiled, x, u), falling)


def diagnose_states(
    model: ClassicalModel, X: Array, t: Array, tripped: int | None
) -> list[Diagnostic]:
    """Look for lost synchronism, and for valves beyond their limits."""
    found: list[Diagnostic] = []
    if lost := model.out_of_step(X, tripped):
        column, machine = lost
        found.append(OutOfStep(time=t[column], machine=model.fleet.name(machine)))
    if len(model.valves.machines):
        found += model.valves.diagnose(model.fleet, X, model.centre_speeds(tripped), tripped)
    return found
