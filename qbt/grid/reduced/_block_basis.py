"""The basis of the quadratic and the sampled form, which keeps the blocks of the state apart."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.grid.classical._scenario import ClassicalModel, Event
from qbt.grid.classical._state import LIFTED, StateBlocks
from qbt.grid.classical._statics import WEAK_LEAK, WEAK_SPRING, Statics
from qbt.grid.reduced._form import Reading
from qbt.grid.reduced._saved_grid import MACHINE_SHAPES
from qbt.systems._stored import COMMON_SHAPES, Header, check_arrays, require_agreement

_SHAPES = {
    **COMMON_SHAPES,
    **MACHINE_SHAPES,
    "V": "oscillators r",
    "W": "oscillators r",
    "governor_basis": "governors g",
    "fault_p": "terms r extended",
    "fault_q": "terms extended",
    "fault_C": "trips outputs states",
}


class BlockBasis:
    """One pair of bases V and W serves each block of oscillators, and the governors have their own.

    The reduced state has all four blocks, or the angles and the speeds alone. A run reads the bases
    only to set full states or to give them back.
    """

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        oscillators, order = arrays["V"].shape
        governors, reduced_governors = arrays["governor_basis"].shape
        count = (len(arrays["A"]) - reduced_governors) // order
        self.full = StateBlocks(oscillators, governors)
        self.reduced = StateBlocks(order, reduced_governors, count)
        self.size = self.reduced.size
        self._arrays = arrays

    def angles(self) -> Reading:
        return Reading(self._arrays["V"], self.reduced.angle)

    def speeds(self) -> Reading:
        return Reading(self._arrays["V"], self.reduced.speed)

    def test_speeds(self) -> Reading:
        return Reading(self._arrays["W"], self.reduced.speed)

    def restrict(self, x: Array) -> Array:
        blocks = np.array([x[rows] for rows in self.full.leading(self.reduced.count)])
        governors = x[self.full.governor] @ self._arrays["governor_basis"]
        return np.append(blocks @ self._arrays["W"], governors)

    def expand(self, X: Array) -> Array:
        found = self.expand_blocks(X)
        return found if self.reduced.count == LIFTED else self.full.lift(found)

    def expand_blocks(self, X: Array) -> Array:
        """The full values of those blocks that the reduced state has."""
        parts = [self._arrays["V"] @ X[rows] for rows in self.reduced.leading(self.reduced.count)]
        return np.concatenate([*parts, self._arrays["governor_basis"] @ X[self.reduced.governor]])

    def whole(self, name: str) -> Array:
        pattern = np.eye(LIFTED, self.reduced.count)
        if name == "V" and self.reduced.count < LIFTED:
            pattern[2, 0] = 1  # to first order, the sines are the angles
        blocks = np.kron(pattern, self._arrays[name])
        return scipy.linalg.block_diag(blocks, self._arrays["governor_basis"])


def check_block_arrays(
    header: Header,
    arrays: Mapping[str, Array],
    count: int,
    shapes: Mapping[str, str],
    complex_arrays: tuple[str, ...] = (),
) -> dict[str, int]:
    """Check the arrays of a form whose state has `count` blocks, with its own `shapes` too."""
    complex_arrays = ("fault_p", "fault_q", *complex_arrays)
    sizes = check_arrays(header, arrays, {**_SHAPES, **shapes}, complex_arrays)
    require_agreement(
        sizes["r"] == header.order,
        sizes["r"] > 0,
        sizes["states"] == StateBlocks(sizes["r"], sizes["g"], count).size,
        sizes["full"] == StateBlocks(sizes["oscillators"], sizes["governors"]).size,
    )
    return sizes


def fault_terms(arrays: Mapping[str, Array], event: Event | None) -> tuple[Array, Array]:
    """The event's p, as pairs of doubles, and its q, as the kernels take them."""
    if event is None:
        p, q = arrays["fault_p"][:0], arrays["fault_q"][:0]
    else:
        p, q = event.change.p, event.change.q
    return np.array(p, order="C").view(float), np.array(q, order="C")


def block_statics(
    model: ClassicalModel,
    arrays: Mapping[str, Array],
    island: int,
    falling: bool,
    tripped: int | None,
) -> Statics:
    """What the search for a steady state needs of a model in such a basis."""
    basis = BlockBasis(arrays)
    A, blocks = arrays["A"], basis.reduced
    speeds, governors = blocks.speed, blocks.governor
    rigid = model.fleet.rigid_rotations()[:, island] @ arrays["W"]
    rhs = A[:, speeds] @ rigid
    if len(arrays["one_way"]):
        rhs += arrays["one_way"][2 * island + falling]
    leaking = WEAK_LEAK * np.eye(blocks.governors) - A[governors, governors]
    settled = np.linalg.solve(leaking, rhs[governors])
    compliance = np.linalg.inv(WEAK_SPRING * np.eye(blocks.oscillators) - A[speeds, blocks.sine])

    def state(angles: Array) -> Array:
        if blocks.count == LIFTED:
            return basis.restrict(basis.full.lifted(arrays["V"] @ angles))
        return np.pad(angles, (0, blocks.size - len(angles)))

    return Statics(
        state=state,
        speeds=speeds,
        drag=rhs[speeds] + A[speeds, governors] @ settled,
        rigid=rigid,
        centre=model.centre_speeds(tripped)[island, speeds],
        solve=lambda accelerations: compliance @ accelerations,
    )
