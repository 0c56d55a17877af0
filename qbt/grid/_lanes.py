"""What the full grid models share when several events run side by side in vector lanes."""

import numpy as np

from qbt.grid.network._fleet import Fleet
from qbt.linalg._lane_kernels import LANES, in_lanes
from qbt.simulation._lockstep_kernels import Groups


class LaneFleet:
    """The machines in each lane, of which the lane's event may take one away.

    Attributes
    ----------
    centres : Groups
        The islands, with the weights of their centres of inertia.
    trips : (2, LANES) array of int
        The machine that trips in each lane, or −1, and the input that takes it away.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.centres = Groups(
            group=fleet.island.astype(np.int64),
            weights=in_lanes(len(fleet.island)),
            means=in_lanes(fleet.islands),
        )
        self.trips = np.full((2, LANES), -1)

    def place(self, lane: int, tripped: int | None, inputs: int) -> None:
        """Give a lane an event with this many inputs, the last of which trips the machine."""
        island = self.centres.group
        weights = np.where(np.arange(len(island)) == tripped, 0.0, self._fleet.weight)
        self.centres.weights[:, lane] = weights / np.bincount(island, weights)[island]
        self.trips[:, lane] = -1 if tripped is None else tripped, inputs - 1
