"""A detailed grid as the security studies use it, and its runs under one event."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError
from qbt._memo import Memo
from qbt.grid._diagnostics import OutOfStep
from qbt.grid._runs import first_out_of_step
from qbt.grid.detailed._detailed_kernels import DetailedRhs
from qbt.grid.detailed._detailed_lanes import DetailedLanes, tape_in_lanes
from qbt.grid.detailed._plant import Drive, Plant, Switched
from qbt.grid.detailed._steady_state import LEAK, steady_state
from qbt.grid.detailed._taylor import free_state_matrix
from qbt.grid.network._faults import Fault, on_base, stages
from qbt.grid.network._network import AddedAdmittance
from qbt.linalg._sparse_lu import pruned
from qbt.linalg._state_matrix import Solve
from qbt.simulation._diagnostics import Diagnostic
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, evaluate

_DIFFERENCE = 1e-7  # The step of a Jacobian by differences: about the root of the rounding error.


class DetailedDynamics:
    """The dynamics of a full detailed grid. It meets `FullModel`.

    `states` is the size of its state matrix, which may leave the frames out.
    """

    trust = None
    about_equilibrium = True
    is_classical = False

    def __init__(self, plant: Plant, drive: Drive, states: int) -> None:
        self.plant = plant
        self.drive = drive
        self._states = states
        self.fleet = plant.fleet
        self.input_count = drive.count
        self._memo = Memo()

    def rest(self) -> Array:
        return np.zeros(self.plant.size)

    def scenario(self, fault: Fault | None, *, until_lost: bool = False) -> "DetailedScenario":
        if fault is None:
            return DetailedScenario(self.plant, self.drive, None, self._static_solve)
        fault = on_base(fault, self.fleet.base_mva)
        drive = self._memo.get("drive", fault, lambda: self._drive_with(fault))
        return DetailedScenario(self.plant, drive, fault, self._static_solve)

    def in_lanes(self, scenarios: Sequence["DetailedScenario"]) -> DetailedLanes:
        tape = self._memo.get("lanes", None, lambda: tape_in_lanes(self.plant, self.drive))
        return DetailedLanes(self.plant, tape, [(each.drive, each.shunts) for each in scenarios])

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        return []

    def is_lightly_damped(self) -> bool:
        return True  # the modes of real machines have a damping of a few per cent

    def speed_rows(self) -> sp.csr_array:
        return sp.eye_array(self.plant.machines, self._states, k=self.plant.machines, format="csr")

    def speed_columns(self) -> sp.csc_array:
        return self.speed_rows().T

    def _static_solve(self) -> Solve:
        return self._memo.get("static", None, lambda: free_state_matrix(self.plant).factorize(LEAK))

    def _drive_with(self, fault: Fault) -> Drive:
        """The model's inputs and the fault's switches: the first shorts, and the last one lasts."""
        network = self.plant.network
        short_circuit, lasting, tripped = network.added_admittances(fault)
        if tripped is not None:
            if self.fleet.weight[tripped] > 1e15 * self.fleet.weight.min():
                raise InputError(f"the {fault} cannot be run: that unit is an infinite bus")
            own = np.array([[-1 / network.impedance[tripped]]])
            lasting = [*lasting, AddedAdmittance(network.form.at[[tripped]], own)]
        count = self.input_count + len(stages(fault))
        shunts = [Switched(self.input_count, added) for added in short_circuit]
        shunts += [Switched(count - 1, added) for added in lasting]
        return replace(
            self.drive, count=count, shunts=(*self.drive.shunts, *shunts), tripped=tripped
        )


class DetailedScenario:
    """A detailed grid under one fault, or under none. It meets `Scenario`."""

    def __init__(
        self, plant: Plant, drive: Drive, fault: Fault | None, static_solve: Callable[[], Solve]
    ) -> None:
        self.plant = plant
        self.drive = drive
        self.tripped = drive.tripped
        self.megawatts = plant.network.megawatts(fault) if fault else 0.0
        self._fault = fault
        self._static_solve = static_solve
        whole = plant.compiled(drive)
        network = pruned(whole.network)
        compiled = whole._replace(network=network, work=whole.work[: len(network.pivots)])
        self._compiled = compiled
        self.shunts = compiled.shunts
        jacobian = functools.partial(_jacobian_by_differences, compiled)
        self.stepper = GeneralStepper.of_kernel(compiled, jacobian, np.full(plant.size, BLOWN_UP))

    def centre_speeds(self) -> sp.csr_array:
        centres = sp.coo_array(self.plant.fleet.centres(self.tripped))
        columns = centres.col + self.plant.speeds.start
        shape = centres.shape[0], self.plant.size
        return sp.csr_array((centres.data, (centres.row, columns)), shape=shape)

    def out_of_step(self, X: Array) -> tuple[int, int] | None:
        return first_out_of_step(self.plant.fleet, X[self.plant.angles], self.tripped)

    def diagnose(self, X: Array, t: Array) -> list[Diagnostic]:
        if X.size and (lost := self.out_of_step(X)):
            return [OutOfStep(time=t[lost[0]], machine=self.plant.fleet.name(lost[1]))]
        return []

    def settled_speed(self, island: int, falling: bool, last: Array) -> float:
        u = np.zeros(self.drive.count)
        if self._fault is not None:
            lasting = stages(self._fault)
            u[len(u) - len(lasting) :] = lasting
        states = self.plant.frames.start

        def rhs(x: Array) -> Array:
            return evaluate(self._compiled, x, u)

        def chord_step(x: Array) -> Array:
            step = -self._static_solve()(rhs(x)[:states], False).real
            return np.pad(step, (0, len(x) - states))  # the frames turn on for ever

        found = steady_state(chord_step, self.stepper, self.out_of_step, last, u)
        return math.nan if found is None else float((self.centre_speeds() @ found)[island])


def _jacobian_by_differences(compiled: DetailedRhs, x: Array, u: Array) -> Array:
    """The dense Jacobian that SciPy's implicit integrators ask for."""
    _memory.require(8 * len(x) ** 2, "a dense Jacobian", 'use the integrator "dopri5"')
    centre = evaluate(compiled, x, u)
    columns = [evaluate(compiled, moved, u) - centre for moved in x + _DIFFERENCE * np.eye(len(x))]
    return np.transpose(columns) / _DIFFERENCE
