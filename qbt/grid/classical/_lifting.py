"""The swing model in quadratic form, in the frame of its reference angles."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError
from qbt._memo import Memo
from qbt.grid.classical._operators import SwingHessian, SwingStateMatrix
from qbt.grid.classical._ports import read_inputs, read_outputs
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._state import StateBlocks
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, on_base
from qbt.systems._equations import Equations
from qbt.systems._factored import DenseJacobianTerm


class Lifting:
    """The operators, inputs, outputs and faults of a lifted grid.

    `linear` may be the state matrix of another lifting about the same angles, whose factorizations
    are then shared.
    """

    def __init__(
        self,
        grid: SwingModel,
        angles: Array,
        *,
        inputs: Any,
        outputs: Any,
        faults: Iterable[Fault],
        linear: SwingStateMatrix | None = None,
    ) -> None:
        self.grid = grid
        self.fleet = grid.fleet
        self.blocks = StateBlocks(len(angles), grid.controls.size)
        self.z0 = np.exp(1j * angles)
        self.linear = linear or SwingStateMatrix(grid, self.z0)
        self.hessian = SwingHessian(self.linear.coupling, self.linear.m, self.blocks.governors)
        self.in_equilibrium = grid.angles is not None and np.array_equal(angles, grid.angles)

        # The net power at the reference point. At the equilibrium, F − Re M1 would leave the last
        # mismatch of the power flow in it.
        if self.in_equilibrium:
            self.net_power = grid.damping * grid.slip / grid.omega_r
        else:
            self.net_power = grid.power - self.linear.M1.real

        self.input_power, input_labels, self.input_scale = read_inputs(grid, inputs)
        self._outputs = read_outputs(grid, outputs)
        origin = np.zeros(self.blocks.size)
        origin[self.blocks.angle] = angles
        origin[self.blocks.cosine] = 1
        self.equations = Equations(
            A=self.linear,
            nonlinear=DenseJacobianTerm(self.hessian),
            B=frozen(self.accelerations(self.input_power)),
            constant=frozen(self.accelerations(self.net_power[:, None])[:, 0]),
            C=frozen(self._output_matrix(None)),
            offset=np.zeros(len(self._outputs.labels)),
            origin=origin,
            input_labels=input_labels,
            output_labels=self._outputs.labels,
        )

        listed = faults if isinstance(faults, Iterable) else [faults]
        distinct = {on_base(fault, self.fleet.base_mva): fault for fault in listed}
        self.faults = tuple(distinct.values())
        self.events = {key: self._event(key) for key in distinct}
        self._latest_event = Memo()

    def accelerations(self, power: Array) -> Array:
        """x′ for each column of power at the oscillators."""
        rhs = np.zeros((self.blocks.size, power.shape[1]))
        rhs[self.blocks.speed] = self.linear.m[:, None] * power
        return rhs

    def one_way(self) -> Array:
        """What the islands' rises and falls add to x′, in rows; none if no unit is at a limit."""
        controls = self.grid.controls
        if controls.headroom.all():
            return np.zeros((0, self.blocks.size))
        rises_and_falls = slice(self.blocks.oscillators, None)
        rhs = self.accelerations(controls.D[:, rises_and_falls].toarray())
        rhs[self.blocks.governor] = controls.B[:, rises_and_falls].toarray()
        return rhs.T

    def event(self, fault: Fault) -> Event:
        """Any fault in the frame of this lifting, whether it was listed or not."""
        key = on_base(fault, self.fleet.base_mva)
        if key in self.events:
            return self.events[key]
        return self._latest_event.get("event", key, lambda: self._event(key))

    def description(self) -> dict[str, Any]:
        """What the system was made from, for the settings of its reduced models."""
        if self.in_equilibrium:
            about = "equilibrium"
        else:
            about = "angles" if self.equations.origin[self.blocks.angle].any() else "flat"
        return {"case": self.grid.name, **self.grid.provenance.recipe, "about": about}

    def _output_matrix(self, tripped: int | None) -> Array:
        rows = self._outputs.matrix(tripped)
        return np.pad(rows, ((0, 0), (0, self.blocks.size - rows.shape[1])))

    def _event(self, fault: Fault) -> Event:
        network = self.grid.network
        if network is None:
            raise InputError("faults need a network, which a model made from parameters lacks")
        change = network.change(self.z0, fault)
        C = self.equations.C
        if change.tripped is not None:
            if not self.linear.m[change.tripped]:
                raise InputError(f"the {fault} cannot be run: that unit is an infinite bus")
            C = self._output_matrix(change.tripped)
        return Event(fault=fault, change=change, C=C, megawatts=network.megawatts(fault))
