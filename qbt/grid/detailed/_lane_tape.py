"""A tape rewritten for vector lanes, in which each slot holds one value for each of several runs.

Merely widening all slots would push the work space out of the cache. So only the slots through
which devices meet each other, the network and the integrator are *kept*. The instructions of a
group run on a few units at a time. Their intermediate results share a small scratch space, and a
constant stays a single number until it is copied there.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.grid.detailed._detailed_kernels import CODES, GATHER_LANES, WIDEN
from qbt.grid.detailed._tape import LENGTH, OP, TARGET, A, Tape
from qbt.grid.devices._graph import Op
from qbt.linalg._lane_kernels import LANES, in_lanes

#: The units that an instruction takes at a time. Each operand then has 2 kB, so that those in use
#: stay in the first cache, while the cost of decoding is shared by 256 numbers.
_TILE = 32

_UNARY = Op.SQRT, Op.SIN, Op.COS, Op.EXP, Op.LOG
_TERNARY = (
    Op.MULTIPLY_ADD,
    Op.SCALED_DIFFERENCE,
    Op.MULTIPLY_SUBTRACT,
    Op.STOP_RISING,
    Op.STOP_FALLING,
    Op.SELECT,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class LaneTape:
    """Instructions for a work space of kept rows, then scratch rows, and then the scalar slots."""

    instructions: Array
    gathered: Array
    network_at: int
    rows: Array
    """The row of each slot that is kept."""
    kept: Array
    """The first value of each kept row."""
    scalars: Array
    """The original work space, from which constants are read."""
    scalars_row: int

    def space(self) -> Array:
        """A fresh work space, as one vector."""
        space = in_lanes(self.scalars_row + len(self.scalars) // LANES + 1)
        space[: len(self.kept)] = self.kept[:, None]
        vector = space.reshape(-1)
        vector[self.scalars_row * LANES :][: len(self.scalars)] = self.scalars
        return vector


def lane_tape(tape: Tape, given: Array, wanted: Array) -> LaneTape:
    """Rewrite a tape of which the slots `given` are written from outside, and `wanted` are read."""
    instructions = tape.instructions.astype(np.int64)
    passages = _passages(tape, instructions)
    is_constant = np.ones(len(tape.space), bool)
    is_constant[given] = False
    for target, count in instructions[:, [TARGET, LENGTH]]:
        is_constant[target : target + count] = False

    is_kept = np.zeros(len(tape.space), bool)
    is_kept[np.concatenate([given, wanted, tape.gathered])] = True
    for passage in passages:
        own = set(instructions[passage, TARGET].tolist())
        for instruction in instructions[passage].tolist():
            for first in _operands(instruction):
                slots = slice(first, first + instruction[LENGTH])
                if first not in own and not is_constant[slots].all():
                    is_kept[slots] = True
    for target, count in instructions[:, [TARGET, LENGTH]]:
        is_kept[target : target + count] = is_kept[target : target + count].any()

    rows = np.cumsum(is_kept) - 1
    kept_rows = int(is_kept.sum())
    writers = [_Passage(instructions[part], is_kept, rows, kept_rows) for part in passages]
    scalars_row = kept_rows + _TILE * max(writer.scratch_tiles for writer in writers)
    parts = [writer.tiled(scalars_row) for writer in writers]
    pairs = zip(parts, passages, strict=True)
    return LaneTape(
        instructions=np.vstack(parts).astype(np.uint64),
        gathered=rows[tape.gathered].astype(np.uint32),
        network_at=sum(len(part) for part, own in pairs if own.stop <= tape.network_at),
        rows=rows,
        kept=tape.space[is_kept],
        scalars=tape.space,
        scalars_row=scalars_row,
    )


def _passages(tape: Tape, instructions: Array) -> list[slice]:
    """Cut the tape at the network, and wherever it turns to other units."""
    spans = instructions[:, [TARGET, LENGTH]]
    units = [tape.slot_owners[first : first + count].tobytes() for first, count in spans]
    turns = [k for k in range(1, len(units)) if units[k] != units[k - 1]]
    edges = sorted({0, tape.network_at, len(units), *turns})
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def _operands(instruction: list[int]) -> list[int]:
    """The first slot of each operand. Those of a gathering instruction are listed elsewhere."""
    op = instruction[OP]
    if op == Op.VARIABLE:
        return []
    if op in _UNARY:
        return instruction[A : A + 1]
    return instruction[A : A + (3 if op in _TERNARY else 2)]


class _Passage:
    """Instructions that all work on the same units, with their places in the new work space.

    A place is a row, and the number of rows by which it moves from one unit's tile to the next: one
    for each unit if it is kept, and none in the scratch space.
    """

    def __init__(self, instructions: Array, is_kept: Array, rows: Array, scratch_row: int) -> None:
        self.scratch_tiles = 0
        self._count = int(instructions[0, LENGTH])
        self._scratch_row = scratch_row
        self._free: list[int] = []
        self._written: list[tuple[int, list[tuple[int, int]]]] = []

        listed = instructions.tolist()
        last_use = {first: k for k, each in enumerate(listed) for first in _operands(each)}
        scratch: dict[int, int] = {}

        def place(first: int) -> tuple[int, int]:
            if is_kept[first : first + self._count].all():
                return int(rows[first]), 1
            if first not in scratch:
                scratch[first] = self._allocate()
            return scratch[first], 0

        for k, instruction in enumerate(listed):
            operands = _operands(instruction)
            for first in operands:
                if first not in scratch and not is_kept[first : first + self._count].all():
                    self._written.append((WIDEN, [place(first), (first, 1)]))
            # The target comes before operands are freed: a loop in place would not be vectorised.
            target = place(instruction[TARGET])
            if instruction[OP] == Op.VARIABLE:
                self._written.append((GATHER_LANES, [target, (instruction[A], 1)]))
            else:
                self._written.append((CODES[Op(instruction[OP])], [target, *map(place, operands)]))
            for first in operands:
                if last_use[first] == k and first in scratch:
                    self._free.append(scratch.pop(first))

    def tiled(self, scalars_row: int) -> Array:
        """The kernel's instructions for one tile after another."""
        codes = np.array([code for code, _ in self._written])
        places = np.zeros((len(codes), 4, 2), np.int64)
        for own, (_, given) in zip(places, self._written, strict=True):
            own[: len(given)] = given
        places[codes == WIDEN, 1, 0] += scalars_row * LANES
        # Arithmetic counts in doubles, and the two instructions that copy count in rows.
        unit = np.where(np.isin(codes, [WIDEN, GATHER_LANES]), 1, LANES)[:, None]
        tiles = []
        for first in range(0, self._count, _TILE):
            starts = places[..., 0] + first * places[..., 1]
            count = min(_TILE, self._count - first)
            tiles.append(np.column_stack([codes, unit * starts, unit * count]))
        return np.vstack(tiles)

    def _allocate(self) -> int:
        """The first row of a tile of scratch space. The one freed last is still in the cache."""
        if self._free:
            return self._free.pop()
        self.scratch_tiles += 1
        return self._scratch_row + _TILE * (self.scratch_tiles - 1)
