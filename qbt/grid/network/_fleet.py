"""The names and islands of a grid's oscillators, and their centres of inertia."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qbt._checks import Array

#: An oscillator has lost synchronism once it has moved this far against its centre of inertia.
OUT_OF_STEP = np.pi
#: The base in MVA on which defaults and estimates are stated.
USUAL_BASE = 100.0
#: The D/2H, in 1/s, below which a swing needs about three seconds or more to decay by a factor e.
LIGHT_DAMPING = 0.7
#: An infinite bus weighs this many times all finite inertia, which then vanishes in rounding.
_INFINITE_WEIGHT = 1e20


@dataclass(frozen=True, eq=False)
class Fleet:
    """The oscillators of a grid. Each array has one value for each of them.

    Attributes
    ----------
    weight
        The weight in the centre of inertia; see `weights`.
    island
        The island, numbered from zero without gaps.
    bus, ids
        The bus number and the unit's identifier. The bus is negative where it is not known.
    omega_r
        The nominal angular frequency in rad/s.
    base_mva
        The base of the per-unit values.
    """

    weight: Array
    island: Array
    bus: Array
    ids: Sequence[str]
    omega_r: float
    base_mva: float

    @staticmethod
    def weights(inertia: Array) -> Array:
        """Return the inertias, with a huge but finite value for each infinite bus."""
        total = inertia[np.isfinite(inertia)].sum()
        ceiling = _INFINITE_WEIGHT * total if total else 1.0
        return np.minimum(inertia, ceiling)

    @functools.cached_property
    def islands(self) -> int:
        """The number of islands."""
        return int(self.island.max()) + 1

    @property
    def typical(self) -> float:
        """The median inertia."""
        return float(np.quantile(self.weight, 0.5, method="lower"))

    def rigid_rotations(self) -> Array:
        """Return each island's rigid rotation: ones and zeros of shape (oscillators, islands)."""
        return (self.island[:, None] == np.arange(self.islands)).astype(float)

    def centres(self, tripped: int | None = None) -> Array:
        """Return the matrix (islands, oscillators) that maps angles to centres of inertia."""
        weights = self.rigid_rotations().T * self.weight
        if tripped is not None:
            weights[:, tripped] = 0
        return weights / weights.sum(axis=1, keepdims=True)

    def relative(self, angles: Array, tripped: int | None = None) -> Array:
        """Measure each column of angles from the centres of inertia. A tripped machine gets 0."""
        centres = self.centres(tripped) @ angles
        relative = angles - (centres if len(centres) == 1 else centres[self.island])
        if tripped is not None:
            relative[tripped] = 0
        return relative

    def name(self, i: int) -> str:
        """Name oscillator i by its bus, or as BUS/ID where the bus has several."""
        bus = self.bus[i]
        if bus < 0:  # Old saved models do not know their buses.
            return f"number {i + 1}"
        if np.sum(self.bus == bus) > 1:
            return f"{bus}/{self.ids[i]}"
        return f"{bus}"


def match_identifier(ids: Sequence[str], wanted: str | int) -> list[int]:
    """Return the indices of the identifiers that equal `wanted`, in either letter case.

    If no identifier is a number, a wanted number is a position, counted from 1.
    """
    text = str(wanted).strip().upper()
    matches = [k for k, name in enumerate(ids) if name.upper() == text]
    if matches or not text.isdecimal() or any(name.isdecimal() for name in ids):
        return matches
    position = int(text)
    return [position - 1] if 1 <= position <= len(ids) else []
