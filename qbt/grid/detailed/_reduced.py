"""A reduced detailed grid: a dense quadratic model, with a watch on the limits that it lacks."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.grid._diagnostics import BeyondHorizon
from qbt.grid._events import describe_event
from qbt.grid._runs import check_duration, grid_signal
from qbt.grid.detailed._lifted import beyond_taylor_model, is_load_step
from qbt.grid.detailed._watch import TaylorWatch
from qbt.grid.network._faults import Fault, checked
from qbt.grid.reduced._saved_grid import saved_fleet
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._integrators import ATOL, RTOL, Sampling, Trajectories, tolerances
from qbt.simulation._runs import Run
from qbt.simulation._signals import increasing
from qbt.systems._dense import DENSE_SHAPES, DenseModel, WholeBasis
from qbt.systems._simulate import Start, projected_start, require_memory_for_states
from qbt.systems._steppers import Stepper, Tolerance
from qbt.systems._stored import Header, check_arrays, read_only, require_agreement

#: A run may last this many times as long as the probes without a warning. Its error may then be a
#: few times theirs, and it goes on growing, as the model lacks the governors' slowest modes.
_HORIZONS = 2

_SHAPES = DENSE_SHAPES | {
    "D": "outputs inputs",
    "G": "states inputs inputs",
    "K": "outputs extended extended",
    "inertia": "machines",
    "island": "machines",
    "bus": "machines",
    "margins": "limits",
    "margin_rows": "limits extended",
    "margin_machines": "limits",
    "margin_held": "limits",
}


class ReducedDetailed:
    """The core of a reduced detailed grid. It meets `ReducedCore`.

    Its arrays have the model's own inputs, and then a load at each bus where a fault may step one.
    """

    kind = "detailed grid"

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        self.header = header
        self.arrays = read_only(arrays)
        self.dynamics = ReducedDetailedDynamics(header, self.arrays)
        self.equations = self.dynamics.plain.equations
        self.simulate = ReducedDetailedSimulator(self.dynamics)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedDetailed, (self.header, self.arrays)

    @classmethod
    def checked(cls, header: Header, arrays: Mapping[str, Array]) -> "ReducedDetailed":
        """The model from data that may be damaged."""
        sizes, details = check_arrays(header, arrays, _SHAPES), header.details
        islands = len(np.unique(arrays["island"]))
        require_agreement(
            sizes["extended"] == sizes["states"] + sizes["inputs"],
            sizes["bilinear"] == sizes["inputs"] == len(details["loads"]),
            0 < details["inputs"] <= sizes["inputs"],
            len(details["ids"]) == sizes["machines"],
            set(arrays["island"]) == set(range(islands)),
            details["frames"] in (0, islands),
            sizes["full"] >= 2 * sizes["machines"] + details["frames"],
            np.isin(arrays["margin_machines"], range(sizes["machines"])).all(),
            details["base_mva"] > 0,
            np.array(details["settling"], float).shape == (islands, sizes["inputs"]),
            header.settings["horizon"] > 0,
        )
        return cls(header, arrays)

    def with_data(self, header: Header, arrays: Mapping[str, Array]) -> "ReducedDetailed":
        return ReducedDetailed(header, arrays)

    def whole_basis(self, name: str) -> Array:
        return self.arrays[name]

    def nonlinear_arrays(self) -> dict[str, Array]:
        return self.dynamics.plain.nonlinear_arrays()

    def eigenvalues(self) -> Array:
        return self.dynamics.plain.eigenvalues()


class ReducedDetailedDynamics:
    """The dynamics of a reduced detailed grid. It meets `GridModel`."""

    about_equilibrium = True
    is_classical = False

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        self.header = header
        self.arrays = arrays
        self.fleet = saved_fleet(header, arrays)
        self.input_count = int(header.details["inputs"])
        self.own_inputs = np.eye(len(header.input_labels), self.input_count)
        self.plain = self.with_inputs(self.own_inputs)
        self.trust = TaylorWatch(self.fleet, arrays, self.plain.eigenvalues)

    def rest(self) -> Array:
        return np.zeros(len(self.arrays["A"]))

    def scenario(self, fault: Fault | None, *, until_lost: bool = False) -> "ReducedScenario":
        if fault is None:
            return ReducedScenario(self, self.plain, self.own_inputs, 0.0)
        if not is_load_step(checked(fault)) or fault.load is None:
            raise beyond_taylor_model(fault)
        bus, megawatts = fault.load
        loads = self.header.details["loads"]
        if bus not in loads:
            raise InputError(
                f"this reduced model was not built for a step of load at bus {bus}",
                advice=f'reduce again with the input "load:{bus}", or with this fault listed',
            )
        switch = np.zeros(len(loads))
        switch[loads.index(bus)] = megawatts / self.fleet.base_mva
        inputs = np.column_stack([self.own_inputs, switch])
        return ReducedScenario(self, self.with_inputs(inputs), inputs, megawatts)

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        found = self.header.diagnose_duration(t)
        duration, horizon = t[-1] - t[0], self.header.settings["horizon"]
        if duration > _HORIZONS * horizon:
            found.append(BeyondHorizon(duration=duration, horizon=horizon))
        return found

    def is_lightly_damped(self) -> bool:
        return False

    def speed_rows(self) -> Array:
        return self.trust.speeds

    def speed_columns(self) -> Array:
        machines = len(self.fleet.bus)
        return self.arrays["W"][machines : 2 * machines].T

    def with_inputs(self, T: Array) -> DenseModel:
        """The model whose input v stands for the stored inputs T v."""
        arrays = self.arrays
        r = len(arrays["A"])
        Z = np.block([[np.eye(r), np.zeros((r, T.shape[1]))], [np.zeros((len(T), r)), T]])
        changed = {
            "B": arrays["B"] @ T,
            "D": arrays["D"] @ T,
            "N": np.tensordot(T.T, arrays["N"], 1),
            "G": T.T @ arrays["G"] @ T,
            "K": Z.T @ arrays["K"] @ Z,
        }
        labels = (*self.header.input_labels[: self.input_count], "the fault")[: T.shape[1]]
        return DenseModel(replace(self.header, input_labels=labels), {**arrays, **changed})


class ReducedScenario:
    """A reduced detailed grid under a step of load, or under no fault. It meets `Scenario`."""

    tripped = None

    def __init__(
        self, dynamics: ReducedDetailedDynamics, model: DenseModel, inputs: Array, megawatts: float
    ) -> None:
        self.model = model
        self.inputs = inputs
        self.megawatts = megawatts
        self._watch = dynamics.trust
        self._settling = dynamics.header.details["settling"]
        self._lasting = (np.arange(inputs.shape[1]) >= dynamics.input_count).astype(float)

    @functools.cached_property
    def stepper(self) -> Stepper:
        return self.model.simulate.stepper(1)

    def centre_speeds(self) -> Array:
        return self._watch.centre_speeds

    def out_of_step(self, X: Array) -> tuple[int, int] | None:
        return None  # the drift passes its limit long before

    def diagnose(self, X: Array, t: Array) -> list[Diagnostic]:
        U = np.outer(self.inputs @ self._lasting, np.ones(len(t)))
        return self._watch.diagnose_limits(X, U, t)

    def settled_speed(self, island: int, falling: bool, last: Array) -> float:
        """From the full grid's gains, since the reduced model lacks its slowest modes."""
        step = self.inputs @ self._lasting
        gains = np.array(self._settling[island], float)  # None, for no steady state, becomes NaN.
        speed = float(gains[step != 0] @ step[step != 0])
        if math.isnan(speed):
            return -math.inf if falling else math.inf
        return speed


class ReducedDetailedSimulator:
    """Runs a reduced detailed grid. Calling it is what `simulate` does."""

    def __init__(self, dynamics: ReducedDetailedDynamics) -> None:
        self.stepper = dynamics.plain.simulate.stepper
        self.diagnose_duration = dynamics.diagnose_duration
        self._dynamics = dynamics
        self._basis = WholeBasis(dynamics.arrays["V"], dynamics.arrays["W"])
        self._origin = dynamics.arrays["origin"]
        self._angles = slice(len(dynamics.fleet.bus))
        self._speeds = slice(self._angles.stop, 2 * self._angles.stop)
        self._frames = slice(len(self._origin) - dynamics.header.details["frames"], None)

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
        dynamics, watch = self._dynamics, self._dynamics.trust
        times = increasing("t", t)
        if integrator in (None, "dopri5"):
            self.check_times(times)
        rtol, atol = tolerances(rtol, atol)
        start = self.start({"angles": angles, "frequencies": frequencies, "initial": initial})
        scenario = dynamics.scenario(fault)
        equations = scenario.model.equations
        signal = grid_signal(u, times, dynamics.input_count, fault, clear)
        diagnostics = reported([*start.diagnostics, *dynamics.diagnose_duration(times)])
        if states:
            require_memory_for_states(equations, times)

        tolerance = rtol, atol or ATOL
        result = scenario.stepper.advance(
            start.state, Sampling(times), signal, tolerance, integrator
        )
        X = result.single()
        U = signal.at(times).levels.T
        diagnostics += reported(watch.diagnose_limits(X, scenario.inputs @ U, times))
        drifts = watch.drift(X)
        diagnostics += reported(watch.diagnose_drift(drifts, times))
        full = self._basis.expand(X) + self._origin[:, None] if states else None
        return Run(
            t=times,
            outputs=equations.outputs(X, U),
            labels=equations.output_labels,
            states=full,
            angles=None if full is None else self._absolute_angles(full),
            frequencies=None if full is None else full[self._speeds],
            drift=float(drifts.max()),
            diagnostics=tuple(diagnostics),
            event=describe_event(fault, clear),
        )

    def check_times(self, t: Array) -> None:
        check_duration(t)

    def start(self, arguments: Mapping[str, Any]) -> Start:
        """The start for those arguments of `simulate` that say where a run begins."""
        if arguments.get("initial") is not None:
            raise InputError("a grid starts from angles and frequencies, not from initial")
        angles, speeds = arguments.get("angles"), arguments.get("frequencies")
        if angles is None and speeds is None:
            return Start(self._dynamics.rest())
        fleet, x = self._dynamics.fleet, np.zeros(len(self._origin))
        if angles is not None:
            moved = real_array("angles", angles, fleet.bus.shape) - self._origin[self._angles]
            x[self._angles] = fleet.relative(moved[:, None])[:, 0]
            x[self._frames] = (fleet.centres() @ moved)[: len(x[self._frames])]
        if speeds is not None:
            x[self._speeds] = real_array("frequencies", speeds, fleet.bus.shape)
        return projected_start(self._basis, x)

    def integrate(
        self, run: Callable[[Tolerance], Trajectories], rtol: float, atol: float | None
    ) -> Trajectories:
        return run((rtol, atol or ATOL))

    def drift(self, X: Array) -> Array:
        return self._dynamics.trust.drift(X)

    def diagnose(
        self, X: Array, t: Array, U: Array | None, drift: Array | None
    ) -> list[Diagnostic]:
        watch = self._dynamics.trust
        assert U is not None  # the outputs read the inputs
        assert drift is not None
        limits = watch.diagnose_limits(X, self._dynamics.own_inputs @ U, t)
        return limits + watch.diagnose_drift(drift, t)

    def _absolute_angles(self, full: Array) -> Array:
        """Without the frames among the states, the angles stay against the centres of inertia."""
        frames = full[self._frames]
        return full[self._angles] + (frames[self._dynamics.fleet.island] if len(frames) else 0)
