"""One run of a classical grid, full or reduced, from the arguments of `simulate`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.grid._events import describe_event
from qbt.grid._runs import SNAPSHOTS, check_duration, grid_signal, snapshots_of
from qbt.grid.classical._scenario import ClassicalModel, ClassicalScenario, diagnose_states
from qbt.grid.classical._state import StateBlocks
from qbt.grid.network._faults import Fault
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._integrators import ATOL, RTOL, Sampling, Trajectories, tolerances
from qbt.simulation._runs import Run
from qbt.simulation._signals import increasing
from qbt.systems._simulate import Start, projected_start, require_memory_for_states
from qbt.systems._steppers import Stepper, Tolerance


def _as_snapshots(t: Array) -> Array | None:
    """The samples that can serve as the snapshots, if they are as dense as those everywhere."""
    spacing = (t[-1] - t[0]) / SNAPSHOTS
    if len(t) <= SNAPSHOTS or (t[1:] - t[:-1]).max() > spacing:
        return None
    # Counted back from the end with a little to spare, a time that is a sample finds that sample.
    return np.searchsorted(t, t[-1] - spacing * (np.arange(SNAPSHOTS)[::-1] + 1e-9))


@dataclass(frozen=True, eq=False)
class GridSimulator:
    """Runs a classical grid. Calling it is what `simulate` does."""

    model: ClassicalModel
    scenario: Callable[[Fault], ClassicalScenario]

    def __call__(
        self,
        t: ArrayLike,
        u: Any = None,
        *,
        angles: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        initial: None = None,
        fault: Fault | None = None,
        clear: float | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
    ) -> Run:
        model, equations = self.model, self.model.equations
        times = increasing("t", t)
        if integrator in (None, "dopri5", "exponential"):
            self.check_times(times)
        rtol, atol = tolerances(rtol, atol)
        start = self.start({"angles": angles, "frequencies": frequencies, "initial": initial})
        diagnostics = reported(start.diagnostics)
        scenario = ClassicalScenario(model) if fault is None else self.scenario(fault)
        signal = grid_signal(u, times, model.input_count, fault, clear)
        diagnostics += reported(model.diagnose_duration(times))
        if states:
            require_memory_for_states(equations, times)

        # A full model records only its outputs. A reduced one needs its states for the drift.
        C = self._output_rows(scenario)
        observer = sp.coo_array(C) if model.trust is None and not states else None
        picked = None if model.trust is None else _as_snapshots(times)
        sampling = Sampling(times, observer, SNAPSHOTS if picked is None else 0)
        tolerance = rtol, atol or ATOL
        result = scenario.stepper.advance(start.state, sampling, signal, tolerance, integrator)

        # These warnings come before the check of the result, as they may explain a blow-up.
        if picked is None:
            snapshots = snapshots_of(result, sampling)
        else:
            picked = picked[times[picked] <= result.reached[0]]
            snapshots = result.samples[0, picked].T, times[picked]
        diagnostics += reported(scenario.diagnose(*snapshots))
        X = result.single()
        drift = None
        if model.trust is not None:
            drifts = model.trust.drift(X)
            drift = float(drifts.max())
            diagnostics += reported(model.trust.diagnose_drift(drifts, times))

        cleared = times >= times[0] + (clear or 0.0)
        observed = C @ X if observer is None else X
        count = len(equations.C)
        outputs = np.where(cleared, observed[-count:], observed[:count])
        full = self._full_states(X, scenario.tripped, cleared) if states else None
        return Run(
            t=times,
            outputs=outputs,
            labels=equations.output_labels,
            states=full,
            angles=None if full is None else full[self._blocks.angle],
            frequencies=None if full is None else full[self._blocks.speed],
            drift=drift,
            diagnostics=tuple(diagnostics),
            event=describe_event(fault, clear),
        )

    def check_times(self, t: Array) -> None:
        """Refuse a run that is too long for explicit steps."""
        check_duration(t)

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        return self.model.diagnose_duration(t)

    def start(self, arguments: Mapping[str, Any]) -> Start:
        """The start for those arguments of `simulate` that say where a run begins."""
        if arguments.get("initial") is not None:
            raise InputError("a grid starts from angles and frequencies, not from initial")
        angles, speeds = arguments.get("angles"), arguments.get("frequencies")
        if angles is None and speeds is None:
            return Start(self.model.rest())
        blocks = self._blocks
        shape = (blocks.oscillators,)
        moved = np.zeros(shape)
        if angles is not None:
            moved = real_array("angles", angles, shape) - self.model.equations.origin[blocks.angle]
        if speeds is not None:
            speeds = real_array("frequencies", speeds, shape)
        return projected_start(self.model.coordinates, blocks.lifted(moved, speeds))

    def stepper(self, batch: int) -> Stepper:
        """A stepper for a batch of runs without a fault."""
        return self.model.stepper_of(self.model.compiled(batch))

    def integrate(
        self, run: Callable[[Tolerance], Trajectories], rtol: float, atol: float | None
    ) -> Trajectories:
        return run((rtol, atol or ATOL))  # angles and speeds have a known scale

    def drift(self, X: Array) -> Array | None:
        return None if self.model.trust is None else self.model.trust.drift(X)

    def diagnose(
        self, X: Array, t: Array, U: Array | None, drift: Array | None
    ) -> list[Diagnostic]:
        """What is wrong with a run without a fault."""
        found = diagnose_states(self.model, X, t, None)
        if self.model.trust is not None and drift is not None:
            found += self.model.trust.diagnose_drift(drift, t)
        return found

    @property
    def _blocks(self) -> StateBlocks:
        return StateBlocks.of_lifted(len(self.model.fleet.bus), len(self.model.equations.origin))

    def _output_rows(self, scenario: ClassicalScenario) -> Array:
        """The outputs on the integrator's state; after a trip, followed by the changed ones."""
        C = self.model.equations.C
        if scenario.event is not None and scenario.tripped is not None:
            C = np.vstack([C, scenario.event.C])
        if self.model.trust is None:
            return self._blocks.without_trigonometry(C)
        return C

    def _full_states(self, X: Array, tripped: int | None, cleared: Array) -> Array:
        full = self.model.coordinates.expand(X) + self.model.equations.origin[:, None]
        if tripped is not None:  # it is not followed any further
            rows = self._blocks.rows_of(tripped)
            full[np.ix_(rows, cleared)] = full[rows, cleared.argmax(), None]
        return full
