"""The Taylor model of a detailed grid: its matrices, its quadratic term and its limits."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt.grid.detailed._derivatives import TapeLimits, tape_limits
from qbt.grid.detailed._expansion import Expansion, output_slots, with_frames
from qbt.grid.detailed._plant import Drive, Plant
from qbt.grid.detailed._ports import DetailedOutputs
from qbt.grid.detailed._state_matrix import DetailedStateMatrix
from qbt.grid.devices._graph import AT_LIMIT
from qbt.systems._factored import FactoredTerm

#: The direction in which a unit moves is that of its mean over about the first 1 / this seconds.
_FIRST_SECONDS = 0.3

#: The shift, in 1/s, of the solve for the steady state. A slower mode counts as never settling.
_SETTLING_SHIFT = 1e-4

_NO_BUSES = np.zeros(0, int)


def free_state_matrix(plant: Plant) -> DetailedStateMatrix:
    """The state matrix while no limit acts, without the frames."""
    held = np.zeros(len(tape_limits(plant.tape).sign), bool)
    return _linear_part(Expansion(plant, plant.no_drive(), held, _NO_BUSES), frames=0)[0]


class Margins(NamedTuple):
    """The limits of a reduced model. One is passed when `rest` + `rows` · z is negative."""

    rest: Array
    rows: Array
    machines: Array
    held: Array
    """Whether the model takes the limit to act. Then it is passed when the unit would leave it."""


class GridTaylorModel:
    """A detailed grid to second order, for the inputs of a drive.

    A limit that is met at the operating point is taken to act if raising all inputs would press the
    unit against it. All other limits are left out.

    `rotor_rows` gives the outputs that are sums over rotors, on a state with this many `frames`.
    """

    def __init__(
        self, plant: Plant, drive: Drive, outputs: DetailedOutputs, rotor_rows: Array, frames: int
    ) -> None:
        self._limits = tape_limits(plant.tape)
        self._outputs = outputs
        self._frames = frames
        free = Expansion(plant, drive, np.zeros(len(self._limits.sign), bool), outputs.buses)
        self.held = _pressed_limits(free, self._limits)
        self._expansion = free
        if self.held.any():
            self._expansion = Expansion(plant, drive, self.held, outputs.buses)

        self.A, self.B = _linear_part(self._expansion, frames)
        size = len(self.B)
        of_slots = self._expansion.first_order(output_slots(outputs))
        others = with_frames(self._expansion.outputs(outputs, of_slots), size - frames, frames)
        _memory.require(4 * size * len(rotor_rows), "the output matrix", "use fewer outputs")
        rows = others.apply_transposed(np.eye(len(rotor_rows))).T
        self.C = rotor_rows + rows[:, :size]
        self.D = np.ascontiguousarray(rows[:, size:])

    @functools.cached_property
    def term(self) -> FactoredTerm:
        """All that is of second order: from the state and the inputs, to x′ and the outputs."""
        return self._expansion.second_order(self._outputs, self._frames)

    @functools.cached_property
    def settling(self) -> Array:
        """The speed at which each island settles after a unit step of each input, to first order.

        It is NaN if nothing stops the island.
        """
        plant, solve = self._expansion.plant, self.A.factorize(_SETTLING_SHIFT)
        # These are the first two terms of −A⁻¹B, as a series in the shift.
        first = -solve(self.B, False).real
        second = -_SETTLING_SHIFT * solve(first, False).real
        speed, rest = (plant.fleet.centres() @ term[plant.speeds] for term in (first, second))
        return np.where(abs(rest) <= abs(speed) / 2, speed + rest, np.nan)

    def margins(self, Z: Array) -> Margins:
        """The margins of the limits that can be passed, for z in the span of the columns of Z."""
        expansion, limits = self._expansion, self._limits
        rows = with_frames(expansion.margin_rows(limits, self.held), expansion.states, self._frames)
        moving = np.flatnonzero(np.diff(rows.direct.indptr) + np.diff(rows.by_voltage.indptr))
        rest = np.where(self.held, 0.0, limits.margins(expansion.space))
        moving = moving[np.isfinite(rest[moving])]
        tape = expansion.plant.tape
        return Margins(
            rest=rest[moving],
            rows=rows.rows(moving).apply(Z),
            machines=tape.slot_owners[limits.result[moving]],
            held=self.held[moving],
        )

    def held_machines(self) -> Array:
        """The machines that have a limit which is taken to act."""
        return np.unique(self._expansion.plant.tape.slot_owners[self._limits.result[self.held]])


@dataclass(frozen=True, eq=False)
class BilinearTerm:
    """The matrix N of one input, or its transpose, for a `FactoredTerm` on z = (x, u)."""

    term: FactoredTerm
    direction: Array
    """The vector z that has a one for the input, as a column."""
    size: int
    outputs: int
    transposed: bool = False

    @property
    def T(self) -> "BilinearTerm":
        return BilinearTerm(self.term, self.direction, self.size, self.outputs, not self.transposed)

    def __matmul__(self, X: Array) -> Array:
        columns = X.reshape(self.size, -1)
        if self.transposed:
            padded = np.pad(columns, ((0, self.outputs), (0, 0)))
            found = self.term.adjoint_products(self.direction, padded)
        else:
            padded = np.pad(columns, ((0, len(self.direction) - self.size), (0, 0)))
            found = self.term.products(self.direction, padded)
        return 2 * found[: self.size].reshape(X.shape)

    def __rmul__(self, factor: float) -> Array:
        """A multiple of the matrix, written out, as a dense Jacobian needs it."""
        return factor * (self @ np.eye(self.size))


def _linear_part(expansion: Expansion, frames: int) -> tuple[DetailedStateMatrix, Array]:
    """A and B."""
    plant, states = expansion.plant, expansion.states
    found = expansion.first_order(plant.tape.derivative_slots)
    A = DetailedStateMatrix(plant, found.columns(slice(states)), expansion.buses, frames)
    B = np.zeros((states + frames, expansion.drive.count))
    if B.size:
        B[:states] = found.columns(slice(states, None)).apply(np.eye(B.shape[1]))
    return A, B


def _pressed_limits(free: Expansion, limits: TapeLimits) -> Array:
    """The limits that are met, and that the units press against when all inputs rise."""
    met = np.flatnonzero(limits.margins(free.space) < AT_LIMIT)
    pressed = np.zeros(len(limits.sign), bool)
    if not len(met):
        return pressed
    A, B = _linear_part(free, frames=0)
    x = -A.factorize(_FIRST_SECONDS)(B.sum(axis=1, keepdims=True), False).real
    z = np.vstack([x, np.ones((B.shape[1], 1))])
    watched, bound = np.split(
        free.first_order(np.r_[limits.watched[met], limits.bound[met]]).apply(z), 2
    )
    pressed[met] = limits.sign[met] * (watched - bound)[:, 0] > 0
    return pressed
