"""What a reduced form of a classical grid is: a basis, and a right-hand side on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from qbt._checks import Array
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._swing_kernels import OneWay
from qbt.systems._equations import Equations
from qbt.systems._simulate import Coordinates
from qbt.systems._steppers import Stepper
from qbt.systems._stored import Header


@dataclass(frozen=True, eq=False)
class Reading:
    """A quantity of each oscillator, as `matrix` times some of the reduced `states`."""

    matrix: Array
    states: slice

    def on_state(self, size: int) -> Array:
        """The quantity as rows on a whole reduced state of this size."""
        rows = np.zeros((len(self.matrix), size))
        rows[:, self.states] = self.matrix
        return rows


class GridBasis(Coordinates, Protocol):
    """The bases of a reduced grid."""

    def angles(self) -> Reading:
        """How the state gives the angles."""

    def speeds(self) -> Reading:
        """How the state gives the speeds."""

    def test_speeds(self) -> Reading:
        """The speeds' rows of the test basis W."""

    def whole(self, name: str) -> Array:
        """The basis "V" or "W", for the whole lifted state."""


class GridForm(Protocol):
    """One form. `_forms.py` lists them."""

    kind: ClassVar[str]
    """Its name in a saved file."""
    drifting: ClassVar[str]
    """What its drift measures, in words."""

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None: ...

    @staticmethod
    def check(header: Header, arrays: Mapping[str, Array]) -> dict[str, int]:
        """Refuse arrays that do not fit together, and return the named sizes."""

    @property
    def basis(self) -> GridBasis:
        """Its bases."""

    @property
    def equations(self) -> Equations:
        """Its matrices and its nonlinear term."""

    def compiled(self, batch: int, event: Event | None, one_way: OneWay, until_lost: bool) -> Any:
        """The arrays for `derivative`, with fresh work space."""

    def stepper_of(self, compiled: Any) -> Stepper:
        """The stepper for a result of `compiled`."""

    def drift(self, X: Array) -> Array:
        """Its measure of distrust at each time, for states X (..., states, times)."""

    def nonlinear_arrays(self) -> dict[str, Array]:
        """The arrays of its nonlinear term, for an export."""

    def eigenvalues(self) -> Array:
        """The eigenvalues of A that decide stability."""


#: What the drift of a form with sines and cosines measures.
IDENTITY_DRIFTING = "s² + c² drifts from 1"


def identity_drift(sentinels: Array, X: Array) -> Array:
    """The largest |s² + c² − 1| at each time, among a few oscillators: the *sentinels*."""
    sines = sentinels[:, 0] @ X
    cosines = sentinels[:, 1] @ X  # less one
    return np.abs(sines * sines + cosines * (cosines + 2)).max(axis=-2)
