"""The devices and the network of a detailed grid, and their compiled right-hand side."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.detailed._detailed_kernels import CODES, DetailedRhs, Shunts, observe
from qbt.grid.detailed._tape import OP, Tape
from qbt.grid.devices._graph import Op
from qbt.grid.network._fleet import Fleet
from qbt.grid.network._network import AddedAdmittance, Network
from qbt.linalg._sparse_kernels import Sandwich
from qbt.linalg._sparse_lu import apply


@dataclass(frozen=True, eq=False, kw_only=True)
class Stator:
    """How each machine meets the network.

    With the internal voltage E on the machine's side of any step-up transformer, and the voltage V
    of its bus, it injects `injection` · E, and has the current `by_source` · E − `by_bus` · V on
    its own base.
    """

    injection: Array
    by_source: Array
    by_bus: Array
    to_system_base: Array
    """The machine's base over the system's."""

    @classmethod
    def of(cls, impedance: Array, ratio: Array, to_system_base: Array) -> "Stator":
        """From the impedances as the buses see them, and the step-up transformers' ratios."""
        by_bus = ratio / impedance / to_system_base
        return cls(
            injection=ratio / impedance,
            by_source=ratio * by_bus,
            by_bus=by_bus,
            to_system_base=to_system_base,
        )


class Switched(NamedTuple):
    """An admittance that is added to the network in proportion to one input."""

    input: int
    added: AddedAdmittance


@dataclass(frozen=True, eq=False, kw_only=True)
class Drive:
    """How the inputs of a run act on a grid."""

    count: int
    steps: sp.coo_array
    """Of shape (slots, inputs): what is added to set-points and to mechanical powers."""
    shunts: Sequence[Switched] = ()
    tripped: int | None = None
    """The machine that the last input takes away."""

    @property
    def shunt_buses(self) -> Array:
        """The buses at which the shunts lie, in increasing order."""
        return np.unique([bus for shunt in self.shunts for bus in shunt.added.buses]).astype(int)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """All that the equations of a detailed grid consist of."""

    tape: Tape = field(repr=False)
    stator: Stator = field(repr=False)
    network: Network = field(repr=False)
    fleet: Fleet = field(repr=False)

    @property
    def machines(self) -> int:
        return len(self.fleet.bus)

    @property
    def angles(self) -> slice:
        """The states that are the rotors' angles against their island's frame, in rad."""
        return slice(self.machines)

    @property
    def speeds(self) -> slice:
        """The states that are the rotors' speeds less the nominal one, in rad/s."""
        return slice(self.machines, 2 * self.machines)

    @property
    def frames(self) -> slice:
        """The last states: the angle of each island's frame."""
        return slice(len(self.tape.rest), self.size)

    @property
    def size(self) -> int:
        return len(self.tape.rest) + self.fleet.islands

    def no_drive(self) -> Drive:
        return Drive(count=0, steps=sp.coo_array((len(self.tape.space), 0)))

    def sandwich(self, other_buses: Array) -> Sandwich:
        """From the internal voltages to the machines' currents, and other buses' voltages."""
        stator, form = self.stator, self.network.form

        def padded(values: Array, others: float) -> Array:
            return np.append(values, np.full(len(other_buses), others))

        return form.lu.sandwich(
            diagonal=padded(stator.by_source, 0.0),
            left=padded(-stator.by_bus, 1.0)[None],
            at=np.append(form.at, other_buses).astype(int)[None],
            right=padded(stator.injection, 0.0)[None],
        )

    def compiled(self, drive: Drive, observed_buses: Sequence[int] = ()) -> DetailedRhs:
        """The arrays for `derivative`, with fresh work space.

        The network's results end with the voltages of the `observed_buses`.
        """
        tape, shunt_buses = self.tape, drive.shunt_buses
        buses = np.concatenate([self.network.form.at, shunt_buses, observed_buses]).astype(int)
        network = self.sandwich(buses[self.machines :])
        tripped = -1 if drive.tripped is None else drive.tripped
        signals = tape.signals
        return DetailedRhs(
            instructions=self._instructions,
            gathered=tape.gathered,
            network_at=tape.network_at,
            space=tape.space.copy(),
            rest=tape.rest,
            state_slots=tape.state_slots.astype(np.uint32),
            derivative_slots=tape.derivative_slots.astype(np.uint32),
            steps=np.array([drive.steps.col, drive.steps.row], np.int64),
            step_weights=drive.steps.data.astype(float),
            voltage_slots=np.array([signals["e_real"], signals["e_imag"]], np.uint32),
            current_slot=int(signals["i_real"][0]),
            network=network,
            sources=np.zeros(len(buses), complex),
            results=np.zeros(len(buses), complex),
            work=np.zeros(len(network.pivots), complex),
            shunts=self._shunts(drive, shunt_buses, buses, network.left[0]),
            island=self.fleet.island.astype(np.int64),
            centre_weights=self.fleet.centres(drive.tripped).sum(axis=0),
            tripped=tripped,
            frozen=np.flatnonzero(tape.state_owners == tripped),
        )

    def space_at(self, x: Array, u: Array, drive: Drive) -> Array:
        """The value of every slot, at one state and input."""
        compiled = self.compiled(drive)
        observe(compiled, np.array([x]), np.array([u]), np.zeros(0, np.int64), np.zeros((1, 0)))
        return compiled.space

    def impedances(self, buses: Array, sources: Array) -> Array:
        """The voltages at some buses for a unit current into each of the buses `sources`."""
        every = np.concatenate([sources, buses])
        ones = np.ones((1, len(every)))
        inverse = self.network.form.lu.sandwich(np.zeros(len(every)), ones, every[None], ones)
        return apply(inverse, np.eye(len(every), len(sources)))[len(sources) :]

    @functools.cached_property
    def _instructions(self) -> Array:
        """The tape's instructions, with the kernel's codes."""
        codes = np.zeros(max(Op) + 1, np.uint64)
        codes[list(CODES)] = list(CODES.values())
        instructions = self.tape.instructions.copy()
        instructions[:, OP] = codes[instructions[:, OP]]
        return instructions

    def _shunts(self, drive: Drive, shunt_buses: Array, buses: Array, left: Array) -> Shunts:
        count = len(shunt_buses)
        entries: list[Any] = []
        admittances = []
        for switch, added in drive.shunts:
            places = np.searchsorted(shunt_buses, added.buses)
            for (row, column), admittance in np.ndenumerate(added.block):
                entries.append((switch, places[row], places[column]))
                admittances.append(admittance)
        voltages = self.impedances(buses, shunt_buses) if count else np.zeros((len(buses), 0))
        return Shunts(
            entries=np.ascontiguousarray(np.reshape(entries, (-1, 3)).T, np.int64),
            admittances=np.array(admittances, complex),
            impedances=np.array(voltages[self.machines :][:count], complex, order="C"),
            effects=np.array(left * voltages.T, complex, order="C"),
            levels=np.zeros(drive.count),
            system=np.zeros((count, 2 * count), complex),
            drawn=np.zeros(count, complex),
        )
