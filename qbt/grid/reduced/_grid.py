"""A reduced classical grid: one of the forms, together with its machines and its faults."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt.grid._diagnostics import TrippedFarOut
from qbt.grid.classical._scenario import ClassicalScenario, Event
from qbt.grid.classical._simulator import GridSimulator
from qbt.grid.classical._swing_kernels import OneWay
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import OUT_OF_STEP
from qbt.grid.reduced._block_basis import block_statics
from qbt.grid.reduced._form import GridForm
from qbt.grid.reduced._saved_grid import check_machines, saved_event, saved_fleet, saved_valves
from qbt.grid.reduced._watch import FormTrust, Watch
from qbt.simulation._diagnostics import Diagnostic
from qbt.systems._steppers import Stepper
from qbt.systems._stored import Header, read_only

#: The damping in 1/s of a machine that has tripped. It is above that of any real machine, so that
#: the tripped one stays quiet, and too low to make the run stiff.
_IDLING = 10.0


class ReducedSwing:
    """The dynamics of a reduced classical grid. It meets `GridModel` and `ClassicalModel`."""

    is_classical = True

    def __init__(self, form: GridForm, header: Header, arrays: Mapping[str, Array]) -> None:
        self.form = form
        self.equations = form.equations
        self.coordinates = form.basis
        self.input_count = form.equations.input_count
        self.about_equilibrium = header.settings.get("about", "equilibrium") == "equilibrium"
        self.fleet = saved_fleet(header, arrays)
        self.valves = saved_valves(arrays)
        self._header = header
        self._arrays = arrays
        self._watch = Watch(self.fleet, form.basis)
        self.trust = FormTrust(form, self._watch.swing)

    def rest(self) -> Array:
        return np.zeros(self.coordinates.size)

    def event(self, fault: Fault) -> Event:
        return saved_event(self._header, self._arrays, fault)

    def scenario(self, fault: Fault, *, until_lost: bool = False) -> ClassicalScenario:
        return ClassicalScenario(
            self,
            self.event(fault),
            until_lost=until_lost,
            statics=functools.partial(block_statics, self, self._arrays),
            diagnose_trip=self._diagnose_trip,
        )

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        return self._header.diagnose_duration(t)

    def is_lightly_damped(self) -> bool:
        return False  # the machines' damping is not kept; `Trust.swing` tells it from a run

    def speed_rows(self) -> Array:
        return self.coordinates.speeds().on_state(self.coordinates.size)

    def speed_columns(self) -> Array:
        return self.coordinates.test_speeds().on_state(self.coordinates.size).T

    def compiled(self, batch: int, event: Event | None = None, until_lost: bool = False) -> Any:
        one_way = self._one_way(event.tripped if event else None)
        return self.form.compiled(batch, event, one_way, until_lost)

    def stepper_of(self, compiled: Any) -> Stepper:
        return self.form.stepper_of(compiled)

    def centre_speeds(self, tripped: int | None) -> Array:
        return self._watch.centre_speeds(tripped)

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        return self._watch.out_of_step(X, tripped)

    def _one_way(self, tripped: int | None) -> OneWay:
        """The governors at a limit, and a damper on a tripped machine, which stays in the basis."""
        responses = self._arrays["one_way"].copy()
        centres = self.centre_speeds(tripped) if len(responses) else responses
        if tripped is None:
            return OneWay(centres.copy(), responses)
        damper = np.zeros((2, self.coordinates.size))  # the same for either sign of the speed
        damper[:, self.coordinates.speeds().states] = -_IDLING * self._arrays["W"][tripped]
        centres = np.vstack([centres, self._speed_against_centre(tripped)])
        return OneWay(centres, np.vstack([responses, damper]), 1)

    def _speed_against_centre(self, tripped: int) -> Array:
        speeds = self.coordinates.speeds()
        row = np.zeros(self.coordinates.size)
        row[speeds.states] = speeds.matrix[tripped]
        return row - self.centre_speeds(tripped)[self.fleet.island[tripped]]

    def _diagnose_trip(self, X: Array, tripped: int) -> list[Diagnostic]:
        if self._header.order >= len(self.fleet.bus):
            return []
        # The angles have the same basis as the speeds.
        row = self._speed_against_centre(tripped)[self.coordinates.speeds().states]
        if abs(row @ X[self.coordinates.angles().states]).max() > OUT_OF_STEP:
            return [TrippedFarOut()]
        return []


class ReducedGrid:
    """The core of a reduced classical grid. It meets `ReducedCore`."""

    def __init__(self, form: type[GridForm], header: Header, arrays: Mapping[str, Array]) -> None:
        self.kind = form.kind
        self.header = header
        self.arrays = read_only(arrays)
        self.form = form(header, self.arrays)
        self.equations = self.form.equations
        self.dynamics = ReducedSwing(self.form, header, self.arrays)
        self.simulate = GridSimulator(self.dynamics, self.dynamics.scenario)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedGrid, (type(self.form), self.header, self.arrays)

    @classmethod
    def checked(
        cls, form: type[GridForm], header: Header, arrays: Mapping[str, Array]
    ) -> "ReducedGrid":
        """The model from data that may be damaged."""
        check_machines(header, arrays, form.check(header, arrays))
        return cls(form, header, arrays)

    def with_data(self, header: Header, arrays: Mapping[str, Array]) -> "ReducedGrid":
        return ReducedGrid(type(self.form), header, arrays)

    def whole_basis(self, name: str) -> Array:
        return self.form.basis.whole(name)

    def nonlinear_arrays(self) -> dict[str, Array]:
        return self.form.nonlinear_arrays()

    def eigenvalues(self) -> Array:
        return self.form.eigenvalues()
