"""Who the oscillators are, and where their centres of inertia lie."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array

#: An oscillator has lost synchronism once it has moved this far against its centre of inertia.
OUT_OF_STEP = np.pi
#: The base in MVA on which defaults and estimates are stated.
USUAL_BASE = 100.0
#: The D/2H, in 1/s, below which swings ring on for seconds.
LIGHT_DAMPING = 0.7


@dataclass(frozen=True, eq=False)
class Fleet:
    """One value an oscillator. An infinite bus has a `weight` that dwarfs all real inertia."""

    weight: Array
    island: Array  # from zero, without gaps
    bus: Array
    ids: Sequence[str]
    omega_r: float
    base_mva: float

    @staticmethod
    def weights(inertia: Array) -> Array:
        return np.minimum(inertia, 1e20 * inertia[np.isfinite(inertia)].sum() or 1.0)

    @functools.cached_property
    def islands(self) -> int:
        return int(self.island.max()) + 1

    @property
    def typical(self) -> float:
        """The inertia of a middling machine."""
        return float(np.quantile(self.weight, 0.5, method="lower"))

    def members(self) -> Array:
        """(oscillators, islands): each island's rigid rotation."""
        return (self.island[:, None] == np.arange(self.islands)).astype(float)

    def centres(self, tripped: int | None = None) -> Array:
        """(islands, oscillators): the weights of each centre of inertia."""
        weights = self.members().T * self.weight
        if tripped is not None:
            weights[:, tripped] = 0
        return weights / weights.sum(axis=1, keepdims=True)

    def relative(self, angles: Array, tripped: int | None = None) -> Array:
        """Each column less its centres of inertia; zero for a machine that has tripped."""
        centres = self.centres(tripped) @ angles
        found = angles - (centres if len(centres) == 1 else centres[self.island])
        if tripped is not None:
            found[tripped] = 0
        return found

    def name(self, i: int) -> str:
        """BUS, or BUS/ID where a bus has several. Old saved models know only the place."""
        if self.bus[i] < 0:
            return f"number {i + 1}"
        return f"{self.bus[i]}" + f"/{self.ids[i]}" * int(np.sum(self.bus == self.bus[i]) > 1)


def pick(ids: Sequence[str], wanted: str | int) -> list[int]:
    """The places that have this identifier. Where none is a number, a number is a place from 1."""
    text = str(wanted).strip().upper()
    found = [k for k, name in enumerate(ids) if name.upper() == text]
    if not found and text.isdecimal() and not any(name.isdecimal() for name in ids):
        return list(range(len(ids)))[int(text) - 1 : int(text)]
    return found
