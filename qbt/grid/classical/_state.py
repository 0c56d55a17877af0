"""The blocks of a classical grid's state. No other file counts rows.

The *trigonometric* state is (δ − δ₀, ω, g): the angles against the reference point, the speeds and
the governors' states. The *lifted* state is (δ − δ₀, ω, sin(δ − δ₀), cos(δ − δ₀) − 1, g).
"""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.simulation._runs import Run
from qbt.systems._layout import Layout

#: The blocks that have a row for each oscillator, in the lifted and in the trigonometric state.
LIFTED, TRIGONOMETRIC = 4, 2


@dataclass(frozen=True)
class StateBlocks:
    """The rows of each block, in a full state or in a reduced one of the same structure."""

    oscillators: int
    governors: int
    count: int = LIFTED

    @classmethod
    def of_lifted(cls, oscillators: int, size: int) -> "StateBlocks":
        """The blocks of a lifted state of this length."""
        return cls(oscillators, size - LIFTED * oscillators)

    @property
    def size(self) -> int:
        return self.count * self.oscillators + self.governors

    @property
    def angle(self) -> slice:
        return self._block(0)

    @property
    def speed(self) -> slice:
        return self._block(1)

    @property
    def sine(self) -> slice:
        """The block that the network's stiffness acts on: without sines, the angles."""
        return self._block(2) if self.count == LIFTED else self.angle

    @property
    def cosine(self) -> slice:
        return self._block(3)

    @property
    def governor(self) -> slice:
        return slice(self.count * self.oscillators, self.size)

    def leading(self, count: int) -> list[slice]:
        """The first few of the blocks that have a row for each oscillator."""
        return [self._block(k) for k in range(count)]

    def rows_of(self, oscillator: int) -> Array:
        """The rows that belong to one oscillator."""
        return oscillator + self.oscillators * np.arange(self.count)

    def layout(self) -> Layout:
        """A lifted state as reduction sees it: the basis of the speeds serves all four blocks."""
        sizes = dict.fromkeys(("angle", "speed", "sine", "cosine"), self.oscillators)
        return Layout(sizes | {"governor": self.governors}, "speed", copies=LIFTED)

    def lifted(self, angles: Array, speeds: Array | None = None) -> Array:
        """The lifted state with these angles and speeds, and the governors at rest."""
        speeds = np.zeros(self.oscillators) if speeds is None else speeds
        return self.lift(np.concatenate([angles, speeds, np.zeros(self.governors)]))

    def lift(self, X: Array) -> Array:
        """The lifted states for trigonometric ones, which are vectors or columns."""
        angles = X[self.angle]
        cosines = -2 * np.sin(angles / 2) ** 2  # cos − 1, without cancellation
        governors = X[self.speed.stop :]
        return np.concatenate([angles, X[self.speed], np.sin(angles), cosines, governors])

    def without_trigonometry(self, rows: Array) -> Array:
        """Drop the sines and cosines from the last axis, which runs over a lifted state."""
        return np.delete(rows, slice(self.sine.start, self.cosine.stop), axis=-1)

    def _block(self, index: int) -> slice:
        return slice(index * self.oscillators, (index + 1) * self.oscillators)


def identity_error(run: Run) -> Array:
    """Measure how far a grid's run breaks the identity sin² + cos² = 1.

    A reduced model in quadratic form has the sines s and the cosines c as states of their own, so
    this shows how far it has drifted from the original model.

    Parameters
    ----------
    run : Run
        The run of a classical grid, from ``simulate(..., states=True)``.

    Returns
    -------
    ndarray of shape (oscillators, samples)
        s² + c² − 1.

    Raises
    ------
    InputError
        If the run has no states, or is not a grid's.
    """
    if not isinstance(run, Run) or run.states is None or run.angles is None:
        raise InputError("identity_error needs a grid's run from simulate(..., states=True)")
    blocks = StateBlocks.of_lifted(len(run.angles), len(run.states))
    return run.states[blocks.sine] ** 2 + run.states[blocks.cosine] ** 2 - 1
