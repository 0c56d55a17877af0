"""The full classical grid as it is run: the swing equation itself, with no lifting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._memo import Memo
from qbt.grid._runs import first_out_of_step
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._operators import SwingStateMatrix
from qbt.grid.classical._scenario import ClassicalScenario, Event, Valves
from qbt.grid.classical._state import TRIGONOMETRIC, StateBlocks
from qbt.grid.classical._statics import WEAK_LEAK, Statics
from qbt.grid.classical._swing_kernels import OneWay, Oscillators, SwingByNetwork, SwingByRows
from qbt.grid.classical._swing_lanes import LaneCoupling, SwingLanes
from qbt.grid.network._coupling import NetworkForm
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import LIGHT_DAMPING
from qbt.simulation._diagnostics import Diagnostic
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, Stepper


@dataclass(frozen=True)
class _Unlifted:
    """The integrator's state is the lifted one without its sines and cosines."""

    lifted: StateBlocks
    size: int

    def restrict(self, x: Array) -> Array:
        return self.lifted.without_trigonometry(x)

    def expand(self, X: Array) -> Array:
        return self.lifted.lift(X)


class SwingEquation:
    """The dynamics of a full classical grid. It meets `FullModel` and `ClassicalModel`."""

    trust = None
    is_classical = True

    def __init__(self, lifting: Lifting) -> None:
        self.lifting = lifting
        self.fleet = lifting.fleet
        self.equations = lifting.equations
        self.input_count = lifting.equations.input_count
        self.about_equilibrium = lifting.in_equilibrium
        self.blocks = StateBlocks(len(lifting.z0), lifting.blocks.governors, TRIGONOMETRIC)
        self.coordinates = _Unlifted(lifting.blocks, self.blocks.size)
        self.valves = _valves(lifting)
        self._memo = Memo()

    def rest(self) -> Array:
        return np.zeros(self.blocks.size)

    def event(self, fault: Fault) -> Event:
        return self.lifting.event(fault)

    def scenario(self, fault: Fault, *, until_lost: bool = False) -> ClassicalScenario:
        return ClassicalScenario(self, self.event(fault), statics=self.statics)

    def in_lanes(self, scenarios: Sequence[ClassicalScenario]) -> SwingLanes:
        events = [scenario.event for scenario in scenarios]
        return SwingLanes(self.lifting, self._oscillators(None), self.lane_coupling(), events)

    def lane_coupling(self) -> LaneCoupling:
        """M without the buses that its products do not need. Single runs use that network too."""
        return self._memo.get("coupling", None, lambda: LaneCoupling.of(self.lifting))

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        return []

    def is_lightly_damped(self) -> bool:
        """Whether the machines that hold most of the inertia are lightly damped."""
        linear = self.lifting.linear
        weight = np.where(linear.m > 0, self.fleet.weight, 0.0)
        return bool(weight @ linear.d < LIGHT_DAMPING * weight.sum())

    def speed_rows(self) -> sp.csr_array:
        lifted = self.lifting.blocks
        return sp.eye_array(lifted.oscillators, lifted.size, k=lifted.speed.start, format="csr")

    def speed_columns(self) -> sp.csc_array:
        return self.speed_rows().T

    def centre_speeds(self, tripped: int | None) -> Array:
        rows = np.zeros((self.fleet.islands, self.blocks.size))
        rows[:, self.blocks.speed] = self.fleet.centres(tripped)
        return rows

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        return first_out_of_step(self.fleet, X[self.blocks.angle], tripped)

    def statics(self, island: int, falling: bool, tripped: int | None) -> Statics:
        grid, linear = self.lifting.grid, self.lifting.linear
        n, controls = self.blocks.oscillators, grid.controls
        speeds = self.fleet.rigid_rotations()[:, island]
        rises_and_falls = np.arange(2 * self.fleet.islands) == 2 * island + falling
        signals = np.append(speeds, rises_and_falls)
        settled = controls.response(np.array([WEAK_LEAK]), signals[:, None])[:, 0]
        power = controls.C @ settled + controls.D @ signals - grid.damping / grid.omega_r * speeds

        def solve(accelerations: Array) -> Array:
            return linear.synchronising_solver()(linear.mass * accelerations[:, None], False)[
                :, 0
            ].real

        return Statics(
            state=lambda angles: np.pad(angles, (0, self.blocks.size - n)),
            speeds=self.blocks.speed,
            drag=np.where(np.arange(n) == tripped, 0.0, linear.m * power),
            rigid=speeds,
            centre=self.fleet.centres(tripped)[island],
            solve=solve,
        )

    def compiled(
        self, batch: int, event: Event | None = None, until_lost: bool = False
    ) -> SwingByRows | SwingByNetwork:
        n, coupling = self.blocks.oscillators, self.lifting.linear.coupling
        oscillators = self._oscillators(event)
        if isinstance(coupling, NetworkForm):
            M = self.lane_coupling().network
            return SwingByNetwork(oscillators, M, voltages=np.empty(len(M.pivots), complex))
        rows = np.require(coupling.dense(), requirements=["C", "W"]).view(float)
        return SwingByRows(
            oscillators, rows, vectors=np.empty((2, 2 * n)), products=np.empty((2, n))
        )

    def stepper_of(self, compiled: Any) -> Stepper:
        bounds = np.full(self.blocks.size, BLOWN_UP)
        return GeneralStepper.of_kernel(compiled, self._jacobian, bounds)

    def _oscillators(self, event: Event | None) -> Oscillators:
        """The kernel's arrays. They are copies, since read-only ones would compile it anew."""
        lifting, linear, n = self.lifting, self.lifting.linear, self.blocks.oscillators
        no_terms = np.zeros((0, n), complex)
        p, q, tripped = event.change if event else (no_terms, no_terms, None)
        rows, columns = (np.array(index) for index in np.nonzero(lifting.input_power))
        responses = np.array(lifting.blocks.without_trigonometry(lifting.one_way()), order="C")
        centres = np.array(self.centre_speeds(tripped)[: len(responses)], order="C")
        return Oscillators(
            m=np.array(linear.m),
            d=np.array(linear.d),
            net=np.array(lifting.net_power),
            M1=np.array(linear.M1),
            inputs=(rows, columns, lifting.input_power[rows, columns]),
            p=p.copy(),
            q=q.copy(),
            tripped=-1 if tripped is None else tripped,
            governing=linear.governing,
            one_way=OneWay(centres, responses),
            z=np.empty(n, complex),
            Mz=np.empty(n, complex),
        )

    def _jacobian(self, x: Array, u: Array) -> Array:
        """The lifted A in the frame of x, where the sines stand for the angles."""
        lifting, lifted = self.lifting, self.lifting.blocks
        frame = lifting.z0 * np.exp(1j * x[self.blocks.angle])
        A = SwingStateMatrix(lifting.grid, frame).dense()
        own = np.r_[lifted.sine, lifted.speed, lifted.governor]
        return A[np.ix_(own, own)]


def _valves(lifting: Lifting) -> Valves:
    """The governors' valves, with their columns in the order of the integrator's state."""
    controls = lifting.grid.controls
    n, size = lifting.blocks.oscillators, controls.size
    by_angles = sp.csr_array((controls.valves.shape[0], n))
    by_speeds = controls.valves[:, size : size + n]
    by_governors = controls.valves[:, :size]
    by_rises_and_falls = controls.valves[:, size + n :]
    rows = sp.hstack([by_angles, by_speeds, by_governors, by_rises_and_falls], format="csr")
    return Valves(machines=controls.at, headroom=controls.headroom, rows=rows)
