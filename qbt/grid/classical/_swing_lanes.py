"""The full classical grid in vector lanes, each of which runs one of several events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid._lanes import LaneFleet
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._swing_kernels import Oscillators
from qbt.grid.classical._swing_lane_kernels import SwingInLanes
from qbt.grid.network._coupling import NetworkForm
from qbt.linalg._lane_kernels import in_lanes
from qbt.linalg._sparse_kernels import Sandwich
from qbt.linalg._sparse_lu import SparseLU, pruned
from qbt.systems._steppers import BLOWN_UP


class LaneCoupling(NamedTuple):
    """M in the form that lanes use: its `rows` if they are not empty, and else the `network`."""

    network: Sandwich
    rows: Array

    @classmethod
    def of(cls, lifting: Lifting) -> "LaneCoupling":
        coupling = lifting.linear.coupling
        if isinstance(coupling, NetworkForm):
            return cls(pruned(coupling.sandwich), rows=np.zeros((0, 0), complex))
        # The kernel takes a network of the usual types, even if it does not use it.
        unit = SparseLU.of(sp.eye_array(1, format="csc"), "the identity", ordered=True)
        ones = np.ones((1, 1))
        unused = pruned(unit.sandwich(ones[0], ones, np.zeros((1, 1), int), ones))
        return cls(unused, rows=np.array(coupling.dense(), complex, order="C"))


class SwingLanes:
    """A classical grid whose variants are events, or None for no event. It meets `LaneModel`."""

    bound = BLOWN_UP

    def __init__(
        self,
        lifting: Lifting,
        oscillators: Oscillators,
        coupling: LaneCoupling,
        events: Sequence[Event | None],
    ) -> None:
        n = len(oscillators.m)
        terms = max(len(event.change.p) if event else 0 for event in events)
        self._events = events
        self._own_inputs = lifting.equations.input_count
        self._fleet = LaneFleet(lifting.fleet)
        self.size = 2 * n + lifting.blocks.governors
        self.input_count = self._own_inputs + terms
        self.groups = self._fleet.centres
        self.compiled = SwingInLanes(
            grid=oscillators,
            network=coupling.network,
            rows=coupling.rows,
            p=in_lanes(terms, n, 2),
            q=in_lanes(terms, n, 2),
            centres=self._fleet.centres,
            trips=self._fleet.trips,
            zeta=in_lanes(n, 2),
            M_zeta=in_lanes(n, 2),
            voltages=in_lanes(len(coupling.network.pivots), 2),
        )

    def place(self, lane: int, variant: int) -> None:
        event = self._events[variant]
        none = np.zeros((0, len(self.compiled.zeta)), complex)
        p, q, tripped = event.change if event else (none, none, None)
        for panels, terms in (self.compiled.p, p), (self.compiled.q, q):
            panels[: len(terms), :, 0, lane] = terms.real
            panels[: len(terms), :, 1, lane] = terms.imag
            panels[len(terms) :, :, :, lane] = 0.0
        self._fleet.place(lane, tripped, inputs=self._own_inputs + len(p))
