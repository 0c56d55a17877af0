"""A detailed grid as reduction sees it: its Taylor model, beside runs of the true one."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError, SimulationError, held_warnings
from qbt._memo import Memo
from qbt.grid._diagnostics import OutOfStep
from qbt.grid.detailed._detailed_members import DetailedMembers
from qbt.grid.detailed._dynamics import DetailedDynamics
from qbt.grid.detailed._model import DetailedModel
from qbt.grid.detailed._plant import Switched
from qbt.grid.detailed._ports import detailed_inputs, detailed_outputs
from qbt.grid.detailed._simulator import DetailedSimulator, rotor_rows
from qbt.grid.detailed._taylor import BilinearTerm, GridTaylorModel
from qbt.grid.network._faults import Fault, on_base
from qbt.io import _columns as c
from qbt.linalg._compression import TAU
from qbt.linalg._lyapunov import Lyapunov, automatic_solver
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._diagnostics import includes
from qbt.simulation._runs import Run
from qbt.simulation._signals import Steps
from qbt.systems._equations import Equations
from qbt.systems._factored import DenseJacobianTerm, FactoredHessian, FactoredOutputTerm
from qbt.systems._hessian import Hessian
from qbt.systems._layout import Layout
from qbt.systems._output_terms import OutputTerm
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import Defaults, Form, Probe, project_whole

#: The probes, as in docs/method-detailed.md: their times, and the groups of inputs that they move.
_PROBE_TIMES = np.linspace(0, 10, 251)
_PROBE_GROUPS = 3
_TRAINING_TIMES = np.linspace(0, 10, 81)
#: A step of power is this share of the total load, and one of a voltage reference this per unit.
_LOAD_SHARE, _REFERENCE_STEP = 0.003, 0.01
_PULSE_SECONDS = 0.5
#: The tolerances of the probes. Their error is a hundredth of the best that a Taylor model reaches.
_PROBE_TOLERANCES = {"rtol": 1e-5, "atol": 1e-8}

#: The shift and the residual of the Lyapunov equations. One term of the Gramians is enough.
#: benchmarks/constants/detailed.py measures the error for other choices.
_ALPHA, _RESIDUAL = 0.2, 1e-4

#: The outputs are weighed by their response at these complex frequencies: a slow one, and a swing.
_WEIGHING = 0.3 + 0j, 0.3 + 5j


def is_load_step(fault: Fault) -> bool:
    """Whether a fault is a lasting step of load and nothing else, which a Taylor model can run."""
    others = fault.bus, fault.trip, fault.generator
    return fault.load is not None and all(other is None for other in others)


class LiftedDetailed:
    """The core of a lifted detailed grid. It meets `Reducible`.

    The Taylor model is made when it is first needed. Its inputs are the system's own, and then a
    load at each bus at which a listed fault steps one. `project` makes the reduced models.
    """

    #: With no later term to add columns, an early stop of the first would cap the order.
    defaults: Defaults = Defaults(
        alpha=_ALPHA, residuals=(_RESIDUAL, 1e-2), terms=1, first_term_stops_early=False
    )
    forms: Mapping[str, Form] = {"quadratic": Form(project_whole, highest=160)}
    #: The Gramians observe only the outputs' linear part. With their quadratic terms, a reduction
    #: takes half as long again and is no more accurate. The reduced model has those terms.
    quadratic_output: OutputTerm | None = None

    def __init__(
        self,
        grid: DetailedModel,
        project: Callable[["LiftedDetailed", Array, Array], ReducedModel],
        *,
        inputs: Any,
        outputs: Any,
        faults: Iterable[Fault],
    ) -> None:
        plant = grid.plant
        self.grid = grid
        self.inputs = detailed_inputs(grid, inputs)
        self.outputs = detailed_outputs(grid, outputs)
        self.input_labels = self.inputs.labels
        self.output_labels = self.outputs.labels

        # The frames are states only if an output needs them: they drift for ever after a step.
        self._rotor_rows = rotor_rows(plant, self.outputs, None)
        frames = plant.fleet.islands if self._rotor_rows[:, plant.frames].nnz else 0
        self.origin: Array = np.append(plant.tape.rest, np.zeros(frames))

        self.dynamics = DetailedDynamics(plant, self.inputs.drive, len(self.origin))
        listed = faults if isinstance(faults, Iterable) else [faults]
        self.faults = tuple({on_base(f, plant.fleet.base_mva): f for f in listed}.values())
        for fault in self.faults:
            self.dynamics.scenario(fault)  # refuses a fault that does not fit the grid
        self.stepped_buses = sorted({fault.load[0] for fault in self.faults if fault.load})

        self.layout = Layout({"x": len(self.origin)}, "x")
        self.memo = Memo()
        self.state_rows: Array | slice = slice(None)
        self.simulate = DetailedSimulator(self.dynamics, self.outputs, self.origin)
        self.members = DetailedMembers(self.simulate, self.outputs)
        self._project = project

    @functools.cached_property
    def taylor(self) -> GridTaylorModel:
        plant, drive = self.grid.plant, self.inputs.drive
        network, size = plant.network, len(self.origin)
        loads = [
            Switched(index, network.load_admittance(network.bus(bus), plant.fleet.base_mva))
            for index, bus in enumerate(self.stepped_buses, drive.count)
        ]
        count = drive.count + len(loads)
        steps = drive.steps.copy()
        steps.resize(steps.shape[0], count)
        drive = replace(drive, count=count, steps=steps, shunts=(*drive.shunts, *loads))
        rows = self._rotor_rows[:, :size].toarray()
        return GridTaylorModel(plant, drive, self.outputs, rows, frames=size - len(plant.tape.rest))

    @functools.cached_property
    def linear(self) -> StateMatrix:
        return self.taylor.A

    @functools.cached_property
    def hessian(self) -> Hessian:
        size, inputs = self.taylor.B.shape
        return FactoredHessian(self.taylor.term, size, inputs, len(self.outputs.labels))

    @functools.cached_property
    def tensor(self) -> Hessian:
        return self.hessian

    @functools.cached_property
    def bilinear(self) -> tuple[Any, ...]:
        size, inputs = self.taylor.B.shape
        directions = np.eye(size + inputs, self.dynamics.input_count, -size)
        return tuple(
            BilinearTerm(self.taylor.term, direction[:, None], size, len(self.outputs.labels))
            for direction in directions.T
        )

    @functools.cached_property
    def equations(self) -> Equations:
        taylor, own = self.taylor, slice(self.dynamics.input_count)
        size, inputs = taylor.B.shape
        directions = np.eye(size + inputs, own.stop, -size)
        by_inputs = taylor.term.products(directions, directions)[:size]
        return Equations(
            A=taylor.A,
            nonlinear=DenseJacobianTerm(self.hessian),
            N=self.bilinear,
            B=frozen(taylor.B[:, own].copy()),
            constant=frozen(np.zeros(len(self.origin))),
            C=frozen(taylor.C),
            offset=np.zeros(len(taylor.C)),
            origin=self.origin,
            input_labels=self.inputs.labels,
            output_labels=self.outputs.labels,
            feedthrough=frozen(taylor.D[:, own].copy()),
            quadratic_input=by_inputs.reshape(size, own.stop, own.stop),
            quadratic_output=self._output_term(),
        )

    def forcing(self, apart: bool = False) -> Array:
        """Each input at the size of its probes, with the system's own ones last."""
        for fault in self.faults:
            if not is_load_step(fault):
                raise beyond_taylor_model(fault)
        own = self.dynamics.input_count
        B = self.taylor.B
        return np.hstack([B[:, own:] * self._step_of_power(), B[:, :own] * self._probe_sizes()])

    def observed(self) -> Array:
        """The outputs, weighed so that each has a response of the same size."""
        return self._watched.T * self._weights

    def kept(self) -> tuple[Array, Array]:
        """The frames, if they are states, so that a lasting drift is summed exactly."""
        first = self.grid.plant.frames.start
        frames = np.eye(len(self.origin), len(self.origin) - first, -first)
        return frames, frames

    def project(self, V: Array, W: Array) -> ReducedModel:
        return self._project(self, V, W)

    def galerkin(self, V: Array) -> Array:
        """Test in the inner product Q of (A − αI)ᵀQ + Q(A − αI) + VVᵀ = 0.

        In the plain one, the controls' high gains make most projections unstable. In this one, no
        mode of the projection grows faster than α.
        """
        solver = automatic_solver(self.linear, _ALPHA, _RESIDUAL)
        lyapunov = Lyapunov(self.linear, _ALPHA, solver, TAU, self.layout.blocks)
        factor, _ = lyapunov.solve(V, transpose=True, tol=_RESIDUAL, rank=4 * V.shape[1])
        weighted = factor @ (factor.T @ V)
        return weighted @ np.linalg.inv(V.T @ weighted)

    def training(self) -> list[Probe]:
        """The probes, at times that give the adjoint's steps the length of one factorization."""
        return [probe | {"t": _TRAINING_TIMES.copy()} for probe in self.probes()]

    def probes(self) -> list[Probe]:
        """A step and a pulse on a few groups of inputs, and each listed step of load."""
        common = {"t": _PROBE_TIMES.copy(), **_PROBE_TOLERANCES}
        sizes = self._probe_sizes()
        group_of_input = np.arange(len(sizes)) % _PROBE_GROUPS
        probes = []
        for group in np.unique(group_of_input):
            members = group_of_input == group
            u = np.where(members, sizes / members.sum(), 0.0)
            probes.append(common | {"u": Steps([0], [u])})
            probes.append(common | {"u": Steps([0, _PULSE_SECONDS], [u, 0 * u])})
        return probes + [common | {"fault": fault} for fault in self.faults if is_load_step(fault)]

    def probe(self, probe: Probe) -> Run | None:
        try:
            with held_warnings():
                run = self.simulate(**probe)
        except SimulationError:
            return None
        return None if includes(run.diagnostics, OutOfStep) else run

    def describe_mode(self, mode: Array) -> str:
        plant = self.grid.plant
        shares = np.bincount(plant.tape.state_owners, abs(mode) ** 2)
        leading = [unit for unit in np.argsort(-shares)[:5] if shares[unit] > 0.01 * shares.max()]
        names = ", ".join(plant.fleet.name(unit) for unit in leading)
        return f"The units that move most are {names}. Check their records, and see qbt modes"

    def _step_of_power(self) -> float:
        network = self.grid.plant.network
        load = abs(network.case.bus[network.topology.buses, c.PD]).sum() / network.case.base_mva
        return _LOAD_SHARE * max(load, abs(self.grid.mechanical_power).sum())

    def _probe_sizes(self) -> Array:
        power = self.inputs.power
        sizes = np.full(len(power), _REFERENCE_STEP)
        return np.divide(self._step_of_power(), power, out=sizes, where=power > 0)

    def _output_term(self) -> OutputTerm | None:
        if len(self.outputs.rotor_outputs) == len(self.outputs.labels):
            return None
        size, inputs = self.taylor.B.shape
        return FactoredOutputTerm(self.taylor.term, size, inputs, len(self.taylor.C))

    @functools.cached_property
    def _watched(self) -> Array:
        """C, and the islands' frequencies if a frequency response may be asked for."""
        C, plant = self.taylor.C, self.grid.plant
        if not self.stepped_buses:
            return C
        centres = np.zeros((plant.fleet.islands, C.shape[1]))
        centres[:, plant.speeds] = plant.fleet.centres()
        return np.vstack([C, centres])

    @functools.cached_property
    def _weights(self) -> Array:
        responses = [self.linear.factorize(s)(self.forcing(), False) for s in _WEIGHING]
        sizes = np.linalg.norm(self._watched @ np.hstack(responses), axis=1)
        return 1 / np.maximum(sizes, 1e-6 * sizes.max() or 1.0)


def beyond_taylor_model(fault: Fault) -> InputError:
    """The refusal of an event that a reduced detailed grid cannot run."""
    return InputError(
        f"a reduced detailed grid holds near its operating point, so it cannot run the {fault}",
        advice="run that on the full model: simulate the case, or the result of lift",
    )
