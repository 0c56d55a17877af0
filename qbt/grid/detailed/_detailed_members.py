"""The members of an ensemble on a full detailed grid, side by side in vector lanes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid._runs import SNAPSHOTS
from qbt.grid.detailed._ports import DetailedOutputs
from qbt.grid.detailed._simulator import _PIECE, DetailedSimulator, _Meter, rotor_rows
from qbt.linalg._lane_kernels import LANES
from qbt.simulation._diagnostics import Diagnostic
from qbt.simulation._integrators import ATOL, Sampling
from qbt.simulation._lockstep import run_in_lanes
from qbt.simulation._signals import as_signal
from qbt.systems._members import Member, Outcome
from qbt.systems._model import Input
from qbt.systems._simulate import Start


@dataclass(frozen=True, eq=False)
class DetailedMembers:
    """Meets `Members`."""

    simulator: DetailedSimulator
    outputs: DetailedOutputs
    batch = LANES

    @property
    def labels(self) -> tuple[str, ...]:
        return self.outputs.labels

    @property
    def size(self) -> int:
        return self.simulator.dynamics.plant.size

    def check(self, t: Array) -> list[Diagnostic]:
        self.simulator.check_times(t)
        return []

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        signal = as_signal(u, t, self.simulator.dynamics.input_count)
        return Member(Start(self.simulator.start(arguments)), signal)

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        """Outputs that are not linear need whole states, so those runs go in pieces."""
        dynamics = self.simulator.dynamics
        scenario = dynamics.scenario(None)
        lanes = dynamics.in_lanes([scenario])
        rows = rotor_rows(dynamics.plant, self.outputs, None)
        meter, observer, size = None, sp.coo_array(rows), len(t)
        if len(self.outputs.rotor_outputs) < len(self.labels):
            meter = _Meter(dynamics.plant, self.outputs, scenario.drive)
            observer, size = None, max(_PIECE // (LANES * self.size), 1)

        outputs = np.full((len(members), len(self.labels), len(t)), np.nan)
        outcomes = [Outcome()] * len(members)
        starts = np.array([member.start.state for member in members])
        for first in range(0, max(len(t) - 1, 1), size):
            piece = slice(first, first + size + 1)
            times = t[piece]
            going = [index for index, outcome in enumerate(outcomes) if not outcome.failed]
            sampling = Sampling(times, observer, snapshots=-(-SNAPSHOTS * len(times) // len(t)))
            signals = [members[index].signal.within(times[0], times[-1]) for index in going]
            result = run_in_lanes(lanes, starts[going], sampling, signals, (rtol, atol or ATOL))
            for k, index in enumerate(going):
                samples = result.samples[k]
                if meter is None:
                    outputs[index] = samples.T
                else:
                    starts[index] = samples[-1]
                    found = meter.changes(samples, members[index].signal.at(times).levels)
                    found[:, times > result.reached[k]] = np.nan
                    outputs[index, :, piece] = rows @ samples.T + found
                if result.status[k]:
                    outcomes[index] = Outcome(failed=True, reached=result.reached[k])
                    continue
                diagnostics = outcomes[index].diagnostics or tuple(
                    scenario.diagnose(result.snapshots[k].T, sampling.snapshot_times)
                )
                outcomes[index] = Outcome(reached=result.reached[k], diagnostics=diagnostics)
        return outputs, outcomes
