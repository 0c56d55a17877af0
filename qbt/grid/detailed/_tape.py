"""The *tape*: the graphs of all devices as one list of vector operations on one work space.

An instruction does one operation for all units of a group, so its cost is shared among them. One
kernel runs any tape, so a new model compiles nothing. A place in the work space is a *slot*.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.grid.detailed._units import CONTROL_SIGNALS, Group, RestingUnits
from qbt.grid.devices._graph import Node, Op, in_order
from qbt.grid.devices._tracing import OUTPUT

#: The signals that come from outside the devices. Each has a slot for every machine.
EXTERNAL = "i_real", "i_imag", "reference_step", "power_step"

#: The columns of an instruction. `Op.VARIABLE` copies the slots that `gathered[A:]` lists.
OP, TARGET, A, B, C, LENGTH = range(6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tape:
    """The devices of a grid. The states are the angles, then the speeds, and then all others."""

    instructions: Array
    gathered: Array
    network_at: int
    """The instructions before this one give the internal voltages. The others need the currents."""
    space: Array
    """The work space, with the constants in their slots."""
    signals: dict[str, Array]
    """The slot of each machine's value of a signal."""
    rest: Array
    """The value of each state at the operating point."""
    state_slots: Array
    derivative_slots: Array
    state_owners: Array
    """The machine that each state belongs to."""
    slot_owners: Array
    """The machine that each slot belongs to."""


def record_tape(units: RestingUnits, machines: int) -> Tape:
    """Lay out the work space, and list the instructions in an order in which they can run."""
    writer = _Writer(machines)
    for name in EXTERNAL:
        writer.signals[name] = writer.reserve(np.zeros(machines)) + np.arange(machines)
    for name in CONTROL_SIGNALS.values():  # a unit without the control holds the signal
        writer.signals[name] = writer.reserve(units.signals[name]) + np.arange(machines)

    emitters = [_Emitter(writer, group) for group in units.groups]
    rotors = [emitter for emitter in emitters if emitter.group.kind == "machine"]
    controls = [emitter for emitter in emitters if emitter.group.kind != "machine"]
    for rotor in rotors:
        rotor.publish("e_real")
        rotor.publish("e_imag")
    network_at = len(writer.instructions)

    wanted = {"power"} | {name for control in controls for name in control.device.inputs}
    for rotor in rotors:
        for name in sorted(wanted & rotor.device.outputs.keys()):
            rotor.publish(name)
    for control in controls:
        control.publish(OUTPUT, CONTROL_SIGNALS[control.group.kind])
        control.finish()
    for rotor in rotors:
        rotor.finish()

    # Columns: the rank in the order of states, the owner, the slot, the derivative's slot.
    table = np.vstack([np.zeros((0, 4), int), *(e.state_table for e in emitters)])
    rest = np.concatenate([emitter.group.started.states.ravel() for emitter in emitters])
    order = np.lexsort((table[:, 1], table[:, 0]))
    return Tape(
        instructions=np.array(writer.instructions, np.uint64),
        gathered=np.concatenate([np.zeros(0, int), *writer.gathered]).astype(np.uint32),
        network_at=network_at,
        space=np.concatenate(writer.space),
        signals=dict(writer.signals),
        rest=rest[order],
        state_slots=table[order, 2],
        derivative_slots=table[order, 3],
        state_owners=table[order, 1],
        slot_owners=np.concatenate(writer.owners).astype(np.int32),
    )


class _Writer:
    """The tape while it grows."""

    def __init__(self, machines: int) -> None:
        self.instructions: list[list[int]] = []
        self.gathered: list[Array] = []
        self.gathered_count = 0
        self.space: list[Array] = []
        self.owners: list[Array] = []
        self.signals: dict[str, Array] = defaultdict(lambda: np.zeros(machines, int))
        self._size = 0
        self._machines = machines
        self._numbers: dict[float, tuple[int, int]] = {}

    def reserve(self, values: Array, owners: Array | None = None) -> int:
        """New slots with these values. Returns the first."""
        self.space.append(values)
        self.owners.append(np.arange(len(values)) if owners is None else owners)
        self._size += len(values)
        return self._size - len(values)

    def constant(self, values: Array, owners: Array) -> int:
        """Slots with these constants. A number that all units have is shared among the groups."""
        values = np.broadcast_to(values, len(owners))
        if (values != values[0]).any():
            return self.reserve(values, owners)
        first, length = self._numbers.get(values[0], (0, 0))
        if length < len(values):
            first = self.reserve(values, owners)
            self._numbers[values[0]] = first, len(values)
        return first


class _Emitter:
    """Writes the instructions of one group, each when it is first needed."""

    def __init__(self, writer: _Writer, group: Group) -> None:
        self.group = group
        self.device = group.started.device
        self.state_table = np.zeros((0, 4), int)
        self._writer = writer
        self._count = len(group.machines)
        self._slots = {
            state: writer.reserve(values, group.machines)
            for state, values in zip(self.device.states, group.started.states, strict=True)
        }
        roots = self.device.roots
        self._uses = Counter([*roots, *(arg for node in in_order(roots) for arg in node.args)])

    def publish(self, output: str, name: str | None = None) -> None:
        """Compute an output, and make it the signal `name` of the group's units."""
        first = self._slot(self.device.outputs[output])
        self._writer.signals[name or output][self.group.machines] = first + np.arange(self._count)

    def finish(self) -> None:
        """Compute the derivatives of the states."""
        within = np.arange(self._count)
        parts = [self.state_table]
        for state, derivative in zip(self.device.states, self.device.derivatives, strict=True):
            ranks = {"angle": 0, "speed": 1} if self.group.kind == "machine" else {}
            rank = np.full(self._count, ranks.get(state.name, 2))
            slots = self._slots[state] + within, self._slot(derivative) + within
            parts.append(np.column_stack([rank, self.group.machines, *slots]))
        self.state_table = np.vstack(parts)

    def _slot(self, node: Node) -> int:
        """The first slot of a node's values."""
        if node not in self._slots:
            if node.is_constant:
                self._slots[node] = self._writer.constant(node.value, self.group.machines)
            elif node.op is Op.VARIABLE:
                self._slots[node] = self._input(node.name)
            else:
                op, args = self._fused(node)
                self._slots[node] = self._instruction(op, [self._slot(arg) for arg in args])
        return self._slots[node]

    def _input(self, name: str) -> int:
        if name == "reference_step" and self.group.kind != "exciter":
            return self._writer.constant(np.zeros(()), self.group.machines)
        slots = self._writer.signals[name][self.group.machines]
        if (np.diff(slots) == 1).all():
            return int(slots[0])
        self._writer.gathered.append(slots)
        self._writer.gathered_count += len(slots)
        return self._instruction(Op.VARIABLE, [self._writer.gathered_count - len(slots)])

    def _fused(self, node: Node) -> tuple[Op, tuple[Node, ...]]:
        """Join two operations if nothing else needs the first one's result."""

        def is_only(arg: Node, op: Op) -> bool:
            return arg.op is op and self._uses[arg] == 1

        if len(node.args) == 2:
            for first, second in node.args, node.args[::-1]:
                if node.op is Op.ADD and is_only(first, Op.MULTIPLY):
                    return Op.MULTIPLY_ADD, (*first.args, second)
                if node.op is Op.MULTIPLY and is_only(first, Op.SUBTRACT):
                    return Op.SCALED_DIFFERENCE, (*first.args, second)
            if node.op is Op.SUBTRACT and is_only(node.args[1], Op.MULTIPLY):
                return Op.MULTIPLY_SUBTRACT, (*node.args[1].args, node.args[0])
        return node.op, node.args

    def _instruction(self, op: Op, operands: list[int]) -> int:
        target = self._writer.reserve(np.zeros(self._count), self.group.machines)
        padding = [0] * (3 - len(operands))
        self._writer.instructions.append([op, target, *operands, *padding, self._count])
        return target
