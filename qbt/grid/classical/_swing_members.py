"""The members of an ensemble on a full classical grid, side by side in vector lanes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid._runs import SNAPSHOTS
from qbt.grid.classical._scenario import ClassicalScenario
from qbt.grid.classical._simulator import GridSimulator
from qbt.grid.classical._trigonometric import SwingEquation
from qbt.linalg._lane_kernels import LANES
from qbt.simulation._diagnostics import Diagnostic
from qbt.simulation._integrators import ATOL, Sampling
from qbt.simulation._lockstep import run_in_lanes
from qbt.simulation._signals import as_signal
from qbt.systems._members import Member, Outcome
from qbt.systems._model import Input


@dataclass(frozen=True, eq=False)
class SwingMembers:
    """Meets `Members`."""

    model: SwingEquation
    simulator: GridSimulator
    batch = LANES

    @property
    def labels(self) -> tuple[str, ...]:
        return self.model.equations.output_labels

    @property
    def size(self) -> int:
        return self.model.blocks.size

    def check(self, t: Array) -> list[Diagnostic]:
        self.simulator.check_times(t)
        return []

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        return Member(self.simulator.start(arguments), as_signal(u, t, self.model.input_count))

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        model = self.model
        scenario = ClassicalScenario(model)
        C = model.lifting.blocks.without_trigonometry(model.equations.C)
        sampling = Sampling(t, sp.coo_array(C), SNAPSHOTS)
        result = run_in_lanes(
            model.in_lanes([scenario]),
            starts=np.array([member.start.state for member in members]),
            sampling=sampling,
            signals=[member.signal for member in members],
            tolerance=(rtol, atol or ATOL),
        )
        outcomes = []
        for index, snapshots in enumerate(result.snapshots):
            failed = bool(result.status[index])
            found = [] if failed else scenario.diagnose(snapshots.T, sampling.snapshot_times)
            outcomes.append(Outcome(failed, result.reached[index], diagnostics=tuple(found)))
        return result.samples.swapaxes(1, 2), outcomes
