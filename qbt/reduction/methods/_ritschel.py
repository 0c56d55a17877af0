"""Balanced truncation as Ritschel, Weiß, Baumann and Grundel state it."""

from collections.abc import Mapping

from qbt._checks import Array
from qbt.reduction.methods._balanced import Balanced
from qbt.systems._system import Reducible

#: The shift α of the paper's experiments, in 1/s.
_PAPER_ALPHA = 5e-3


class Ritschel(Balanced):
    """The paper's four choices, where they differ from the default method."""

    name = "ritschel"
    rough = False

    def forcing(self, system: Reducible) -> Array:
        """Return the input matrix, with a column for each of the constant terms that cancel."""
        return system.forcing(apart=True)

    def alpha(self, system: Reducible) -> float | None:
        """Return the paper's small shift, for a system that states that it needs one."""
        return _PAPER_ALPHA if system.defaults.alpha else system.defaults.alpha

    def weights(self, norms: Mapping[int, float]) -> dict[int, float]:
        """Sum the terms as they are."""
        return dict.fromkeys(norms, 1.0)

    def kept(self, system: Reducible) -> None:
        """Keep no vectors, so that the bases come from the balancing alone."""
        return
