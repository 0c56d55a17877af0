"""A detailed grid in vector lanes, each of which runs one of several events."""

from collections.abc import Sequence

import numpy as np

from qbt._checks import Array
from qbt.grid._lanes import LaneFleet
from qbt.grid.detailed._detailed_kernels import Shunts
from qbt.grid.detailed._detailed_lane_kernels import DetailedInLanes, LaneShunts
from qbt.grid.detailed._lane_tape import LaneTape, lane_tape
from qbt.grid.detailed._plant import Drive, Plant
from qbt.linalg._lane_kernels import LANES, in_lanes
from qbt.linalg._sparse_lu import pruned
from qbt.systems._steppers import BLOWN_UP


def tape_in_lanes(plant: Plant, drive: Drive) -> LaneTape:
    """The plant's tape for runs that have the steps of this drive."""
    tape, signals = plant.tape, plant.tape.signals
    given = [tape.state_slots, drive.steps.row, signals["i_real"], signals["i_imag"]]
    wanted = [tape.derivative_slots, signals["e_real"], signals["e_imag"]]
    return lane_tape(tape, given=np.concatenate(given), wanted=np.concatenate(wanted))


class DetailedLanes:
    """A detailed grid whose variants are drives, each with its `Shunts`. It meets `LaneModel`.

    All drives have the same steps, for which the tape was made.
    """

    bound = BLOWN_UP

    def __init__(
        self, plant: Plant, tape: LaneTape, variants: Sequence[tuple[Drive, Shunts]]
    ) -> None:
        self._variants = variants
        self._machines = plant.machines
        self._fleet = LaneFleet(plant.fleet)
        self._buses = np.unique(np.concatenate([drive.shunt_buses for drive, _ in variants]))
        self.size = plant.size
        self.input_count = max(drive.count for drive, _ in variants)
        self.groups = self._fleet.centres

        network = pruned(plant.sandwich(self._buses))
        steps = variants[0][0].steps
        original, rows = plant.tape, tape.rows
        owned = np.argsort(original.state_owners, kind="stable")
        owned_starts = np.searchsorted(original.state_owners[owned], np.arange(plant.machines + 1))
        self.compiled = DetailedInLanes(
            instructions=tape.instructions,
            gathered=tape.gathered,
            network_at=tape.network_at,
            space=tape.space(),
            rest=np.array(original.rest),
            state_rows=rows[original.state_slots],
            derivative_rows=rows[original.derivative_slots],
            steps=np.array([steps.col, rows[steps.row]], np.int64),
            step_weights=steps.data.astype(float),
            voltage_rows=rows[[original.signals["e_real"], original.signals["e_imag"]]],
            current_row=int(rows[original.signals["i_real"][0]]),
            network=network,
            sources=in_lanes(len(network.diagonal), 2),
            results=in_lanes(len(network.diagonal), 2),
            work=in_lanes(len(network.pivots), 2),
            shunts=self._blank_shunts(),
            centres=self._fleet.centres,
            trips=self._fleet.trips,
            owned_starts=owned_starts,
            owned=owned,
        )

    def place(self, lane: int, variant: int) -> None:
        drive, own = self._variants[variant]
        shunts = self.compiled.shunts
        _fill(shunts.entries[lane], own.entries)
        _fill(shunts.admittances[lane], own.admittances)
        _fill(shunts.impedances[lane], own.impedances)
        _fill(shunts.rows[lane], self._machines + np.searchsorted(self._buses, drive.shunt_buses))
        effects = own.effects[:, : self._machines]
        _fill(shunts.effects[..., lane], np.stack([effects.real, effects.imag], axis=-1))
        shunts.levels[lane] = 0.0
        shunts.system[lane] = 0.0
        self._fleet.place(lane, drive.tripped, inputs=drive.count)

    def _blank_shunts(self) -> LaneShunts:
        entries = max(len(shunts.admittances) for _, shunts in self._variants)
        buses = max(len(shunts.impedances) for _, shunts in self._variants)
        return LaneShunts(
            entries=np.zeros((LANES, 3, entries), np.int64),
            admittances=np.zeros((LANES, entries), complex),
            impedances=np.zeros((LANES, buses, buses), complex),
            levels=np.zeros((LANES, self.input_count)),
            system=np.zeros((LANES, buses, 2 * buses), complex),
            rows=np.zeros((LANES, buses), np.int64),
            effects=in_lanes(buses, self._machines, 2),
            drawn=in_lanes(2),
        )


def _fill(target: Array, values: Array) -> None:
    """Copy the values into the leading corner of an array, and put zeros in the rest."""
    target[...] = 0
    target[tuple(map(slice, values.shape))] = values
