"""One run of a detailed grid, from the arguments of `simulate`."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.grid._events import describe_event
from qbt.grid._runs import SNAPSHOTS, check_duration, grid_signal, snapshots_of
from qbt.grid.detailed._detailed_kernels import observe
from qbt.grid.detailed._dynamics import DetailedDynamics, DetailedScenario
from qbt.grid.detailed._plant import Drive, Plant
from qbt.grid.detailed._ports import DetailedOutputs
from qbt.grid.network._faults import Fault
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._integrators import ATOL, RTOL, Sampling, tolerances
from qbt.simulation._runs import Run
from qbt.simulation._signals import Signal, increasing
from qbt.systems._steppers import Tolerance

#: Outputs that are not linear need whole states. A run goes in pieces of this many doubles (80 MB).
_PIECE = 10_000_000


def rotor_rows(plant: Plant, outputs: DetailedOutputs, tripped: int | None) -> sp.csr_array:
    """The part of the outputs that is a sum over angles and speeds, as rows on the state."""
    rows = sp.lil_array((len(outputs.labels), plant.size))
    if outputs.by_rotors is None:
        return rows.tocsr()
    own = outputs.by_rotors(tripped)
    by_frames = own[:, plant.angles] @ plant.fleet.rigid_rotations()
    by_frames[abs(by_frames) < 1e-12] = 0  # a relative angle does not see the frame
    others = sp.csr_array((len(own), plant.frames.start - own.shape[1]))
    whole = sp.hstack([sp.csr_array(own), others, sp.csr_array(by_frames)], format="coo")
    places = outputs.rotor_outputs[whole.row], whole.col
    return sp.csr_array((whole.data, places), shape=rows.shape)


class _Meter:
    """Evaluates the outputs that are not linear in the state."""

    def __init__(self, plant: Plant, outputs: DetailedOutputs, drive: Drive) -> None:
        self._outputs = outputs
        self._slots = np.unique(outputs.by_slots.indices).astype(np.int64)
        self._compiled = plant.compiled(drive, outputs.buses.tolist())
        self._at_rest = self._values(np.zeros((1, plant.size)), np.zeros((1, drive.count)))

    def changes(self, X: Array, U: Array) -> Array:
        """The outputs' changes, as (outputs, samples), for states and inputs in rows."""
        changes = (self._values(X, U) - self._at_rest).T
        found = self._outputs.by_slots[:, self._slots] @ changes[: len(self._slots)]
        found[self._outputs.voltage_outputs] = changes[len(self._slots) :]
        return found

    def _values(self, X: Array, U: Array) -> Array:
        values = np.empty((len(X), len(self._slots) + len(self._outputs.buses)))
        observe(
            self._compiled, np.ascontiguousarray(X), np.array(U, order="C"), self._slots, values
        )
        return values


class DetailedSimulator:
    """Runs a detailed grid with all its limits. Calling it is what `simulate` does.

    `origin` is the reference point of the states that a run gives back.
    """

    def __init__(self, dynamics: DetailedDynamics, outputs: DetailedOutputs, origin: Array) -> None:
        self.dynamics = dynamics
        self._plant = dynamics.plant
        self._outputs = outputs
        self._origin = origin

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
        plant = self._plant
        times = increasing("t", t)
        if integrator in (None, "dopri5"):
            self.check_times(times)
        rtol, atol = tolerances(rtol, atol)
        start = self.start({"angles": angles, "frequencies": frequencies, "initial": initial})
        scenario = self.dynamics.scenario(fault)
        signal = grid_signal(u, times, self.dynamics.input_count, fault, clear)
        doubles = len(times) * (3 * len(self._outputs.labels) + (3 * plant.size if states else 0))
        _memory.require(doubles, "this run", "ask for fewer times")

        rows = self._rotor_rows
        if scenario.tripped is not None:
            rows = sp.vstack([rows, rotor_rows(plant, self._outputs, scenario.tripped)], "csr")
        run = _Recorder(scenario, signal, (rtol, atol or ATOL), integrator)
        count = len(self._outputs.labels)
        is_linear = len(self._outputs.rotor_outputs) == count
        if is_linear and not states:
            linear, others, X = run.observed(start, times, rows), np.zeros(()), None
        else:
            meter = None if is_linear else _Meter(plant, self._outputs, scenario.drive)
            linear, others, X = run.metered(start, times, rows, meter, states)

        cleared = times >= times[0] + (clear or 0.0)
        outputs = np.where(cleared, linear[-count:], linear[:count]) + others
        diagnostics = tuple(run.diagnostics)
        event = describe_event(fault, clear)
        if X is None:
            return Run(times, outputs, self._outputs.labels, diagnostics=diagnostics, event=event)
        frames = X[plant.frames][plant.fleet.island]
        if scenario.tripped is not None:  # it is not followed any further
            frames[scenario.tripped, cleared] = frames[scenario.tripped, cleared.argmax()]
        return Run(
            t=times,
            outputs=outputs,
            labels=self._outputs.labels,
            states=X[: len(self._origin)] + self._origin[:, None],
            angles=X[plant.angles] + frames + self._origin[plant.angles, None],
            frequencies=X[plant.speeds].copy(),
            diagnostics=diagnostics,
            event=event,
        )

    def check_times(self, t: Array) -> None:
        check_duration(t)

    def start(self, arguments: Mapping[str, Any]) -> Array:
        """The first state. All but the rotors start at the operating point."""
        if arguments.get("initial") is not None:
            raise InputError("a grid starts from angles and frequencies, not from initial")
        plant, x = self._plant, self.dynamics.rest()
        shape = (plant.machines,)
        if arguments.get("angles") is not None:
            moved = real_array("angles", arguments["angles"], shape) - self._origin[plant.angles]
            x[plant.frames] = plant.fleet.centres() @ moved
            x[plant.angles] = moved - x[plant.frames][plant.fleet.island]
        if arguments.get("frequencies") is not None:
            x[plant.speeds] = real_array("frequencies", arguments["frequencies"], shape)
        return x

    @functools.cached_property
    def _rotor_rows(self) -> sp.csr_array:
        return rotor_rows(self._plant, self._outputs, None)


class _Recorder:
    """One run, with the diagnostics that it gathers on its way."""

    def __init__(
        self,
        scenario: DetailedScenario,
        signal: Signal,
        tolerance: Tolerance,
        integrator: str | None,
    ) -> None:
        self.diagnostics: list[Diagnostic] = []
        self._scenario = scenario
        self._signal = signal
        self._tolerance = tolerance
        self._integrator = integrator

    def observed(self, start: Array, t: Array, rows: sp.csr_array) -> Array:
        """Some rows times the state, at the times t."""
        return self._advance(start, Sampling(t, sp.coo_array(rows), SNAPSHOTS))

    def metered(
        self, start: Array, t: Array, rows: sp.csr_array, meter: _Meter | None, keep: bool
    ) -> tuple[Array, Array, Array | None]:
        """The rows times the state, the meter's outputs, and the states if they are to be kept."""
        size = len(t) if keep else max(_PIECE // len(start), 1)
        inputs = self._signal.at(t).levels
        linear = np.zeros((rows.shape[0], len(t)))
        parts = []
        for first in range(0, max(len(t) - 1, 1), size):
            piece = slice(first, first + size + 1)
            snapshots = -(-SNAPSHOTS * len(t[piece]) // len(t))
            X = self._advance(start, Sampling(t[piece], snapshots=snapshots))
            start = X[:, -1]
            linear[:, piece] = rows @ X
            if meter is not None:
                new = slice(1 if first else 0, None)
                parts.append(meter.changes(X.T[new], inputs[piece][new]))
        return linear, np.hstack(parts) if parts else np.zeros(()), X if keep else None

    def _advance(self, start: Array, sampling: Sampling) -> Array:
        signal = self._signal.within(sampling.t[0], sampling.t[-1])
        stepper = self._scenario.stepper
        result = stepper.advance(start, sampling, signal, self._tolerance, self._integrator)
        if not self.diagnostics:  # before the check of the result, as it may explain a blow-up
            self.diagnostics = reported(self._scenario.diagnose(*snapshots_of(result, sampling)))
        return result.single()
