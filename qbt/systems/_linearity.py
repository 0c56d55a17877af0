"""Whether a full model is linear, so that the theory of linear systems applies to it."""

from typing import Protocol, runtime_checkable

from qbt.systems._system import Reducible


@runtime_checkable
class _MayBeLinear(Protocol):
    """A system that can be linear, unlike a grid."""

    def is_linear(self) -> bool:
        """Whether the state equation is known to be linear in the state."""


def is_linear(system: Reducible) -> bool:
    """Tell whether the state equation and the outputs are known to be linear."""
    if not isinstance(system, _MayBeLinear) or system.quadratic_output is not None:
        return False
    return system.is_linear()
