"""The diagnostics that a run of any reduced model can carry."""

import math
from dataclasses import dataclass

from qbt.simulation._diagnostics import Diagnostic

#: A mode that grows by less than this share over a run does not matter to it.
GROWTH = 0.1


def grows(exponent: float) -> str:
    """The growth by the factor exp(exponent), in words."""
    if exponent < math.log(2):
        return f"grows by {100 * math.expm1(exponent):.0f} %"
    return f"grows {math.exp(min(exponent, 700)):.3g} times"  # a double ends at exp(709)


@dataclass(frozen=True)
class GrowingMode(Diagnostic):
    """A mode of a reduced model grows by exp(`exponent`) until the run's `end`."""

    kind = "growth"
    note = "a mode grows"

    exponent: float
    end: float

    def __str__(self) -> str:
        return (
            f"the reduced model is unstable, and up to t = {self.end:g} a mode "
            f"{grows(self.exponent)}; compare with the full model, which may be unstable too"
        )


@dataclass(frozen=True)
class StartOutsideBasis(Diagnostic):
    """A `share` of the initial state is lost in the projection."""

    kind = "start"
    note = "starts outside the basis"

    share: float

    def __str__(self) -> str:
        return "part of an initial state lies outside the reduced basis: the run may be far off"
