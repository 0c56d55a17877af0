"""A lifted classical grid as reduction sees it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import held_warnings
from qbt._memo import Memo
from qbt.grid._diagnostics import OutOfStep
from qbt.grid.classical import _forcing
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._simulator import GridSimulator
from qbt.grid.classical._swing_members import SwingMembers
from qbt.grid.classical._trigonometric import SwingEquation
from qbt.grid.network._fleet import LIGHT_DAMPING
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._diagnostics import includes
from qbt.simulation._runs import Run
from qbt.systems._hessian import Hessian
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import Defaults, Form, Probe

#: A mode is described by this many oscillators, if they hold this share of the first one's energy.
_DESCRIBED, _DESCRIBED_SHARE = 5, 0.01


class LiftedGrid:
    """The core of a lifted classical grid. It meets `Reducible`.

    The reduced forms are built on this class, so it is given them: `forms` for bases of the
    speeds, and `project_whole` for a basis of the whole state.
    """

    # docs/method.md gives the reasons for this shift and for these residuals.
    defaults = Defaults(alpha=0.5, residuals=(1e-6, 1e-3))

    def __init__(
        self,
        lifting: Lifting,
        forms: Mapping[str, Form],
        project_whole: Callable[["LiftedGrid", Array, Array], ReducedModel],
    ) -> None:
        self.lifting = lifting
        self.grid = lifting.grid
        self.faults = lifting.faults
        self.equations = lifting.equations
        self.input_labels = lifting.equations.input_labels
        self.output_labels = lifting.equations.output_labels
        self.origin = lifting.equations.origin
        self.layout = lifting.blocks.layout()
        self.linear: StateMatrix = lifting.linear
        self.hessian: Hessian = lifting.hessian
        self.tensor: Hessian = self.hessian
        self.bilinear: tuple[Any, ...] = ()
        self.quadratic_output = lifting.equations.quadratic_output
        self.state_rows: Array | slice = slice(None)
        self.forms = forms
        self.memo = Memo()
        self.dynamics = SwingEquation(lifting)
        self.simulate = GridSimulator(self.dynamics, self.dynamics.scenario)
        self.members = SwingMembers(self.dynamics, self.simulate)
        self._project_whole = project_whole

    def forcing(self, apart: bool = False) -> Array:
        return self.lifting.accelerations(_forcing.driving_power(self.lifting, apart))

    def observed(self) -> Array:
        return _forcing.observed(self.lifting)

    def kept(self) -> tuple[Array, Array]:
        """Each island's rigid rotation, and its balance of power."""
        return self.lifting.fleet.rigid_rotations(), self.lifting.linear.balance_of_power()

    def project(self, V: Array, W: Array) -> ReducedModel:
        return self._project_whole(self, V, W)

    def galerkin(self, V: Array) -> Array:
        return V

    def training(self) -> list[Probe]:
        return []

    def probes(self) -> list[Probe]:
        return _forcing.probes(self.lifting)

    def probe(self, probe: Probe) -> Run | None:
        with held_warnings():
            run = self.simulate(**probe)
        if self.lifting.in_equilibrium and includes(run.diagnostics, OutOfStep):
            return None
        return run

    def describe_mode(self, mode: Array) -> str:
        lifting = self.lifting
        weight = np.where(lifting.linear.m > 0, lifting.fleet.weight, 0.0)
        energy = weight * abs(mode[: len(weight)]) ** 2  # the core states begin with the speeds
        leading = np.argsort(-energy)[:_DESCRIBED]
        named = leading[energy[leading] > _DESCRIBED_SHARE * energy.max()]
        buses = ", ".join(map(str, dict.fromkeys(self.grid.bus[named])))
        return f"The buses that take most part are {buses}. {self._advice(leading)}"

    def _advice(self, oscillators: Array) -> str:
        if self.grid.provenance.recipe.get("convention") == "pg_sync":
            return 'Try the convention "physical", or give real machine data'
        if not self.lifting.in_equilibrium:
            return 'Try about="equilibrium"'
        if not self.grid.damping[oscillators].any():
            return "They have D = 0: give them a D that stands for their damper windings"
        advice = "Check the data of the machines there and the branches near them"
        if self.lifting.linear.d[oscillators].max() < LIGHT_DAMPING:
            advice += ", or give them a larger D"
        return advice
