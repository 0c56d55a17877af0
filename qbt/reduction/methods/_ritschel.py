"""Balanced truncation as Ritschel, Weiß, Baumann and Grundel state it."""

from collections.abc import Mapping

from qbt._checks import Array
from qbt.reduction.methods._balanced import Balanced
from qbt.systems._system import Reducible


class Ritschel(Balanced):
    """The constant terms apart, a tiny shift, the terms summed as they are, and nothing kept."""

    name, rough = "ritschel", False

    def forcing(self, system: Reducible) -> Array:
        return system.forcing(apart=True)

    def alpha(self, system: Reducible) -> float | None:
        return system.defaults.alpha and 5e-3

    def weights(self, norms: Mapping[int, float]) -> dict[int, float]:
        return dict.fromkeys(norms, 1.0)

    def kept(self, system: Reducible) -> None:
        return None
