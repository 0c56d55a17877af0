"""The diagnostics that a frequency response can carry, beside those of its run."""

from dataclasses import dataclass

from qbt.grid.network._faults import Fault
from qbt.simulation._diagnostics import Diagnostic


@dataclass(frozen=True)
class NoSteadyState(Diagnostic):
    """The network cannot carry the powers that the event leaves."""

    kind = "steady state"
    note = "no steady state"

    event: Fault

    def __str__(self) -> str:
        return (
            f"the grid has no steady state after the {self.event}, so the frequency does not settle"
        )


@dataclass(frozen=True)
class Unbraked(Diagnostic):
    """The frequency moves on for ever."""

    kind = "unbraked"
    note = "nothing stops the frequency"

    event: Fault
    duration: float

    def __str__(self) -> str:
        return (
            f"after the {self.event}, no governor and no damping stops the frequency, so the nadir "
            f"is only where it is after {self.duration:g} s. Give governors, or the droops R"
        )


@dataclass(frozen=True)
class WrongSide(Diagnostic):
    """The frequency settles above nominal after a loss of generation, or the other way round."""

    kind = "wrong side"
    note = "the voltage drop sheds more load than the unit gave"

    event: Fault

    def __str__(self) -> str:
        return (
            f"after the {self.event}, the frequency settles on the other side of nominal: the "
            "change of voltage moves the loads by more than the event itself"
        )


@dataclass(frozen=True)
class LoadRelief(Diagnostic):
    """The machines take up only the `felt` part of the event's `megawatts`."""

    kind = "load relief"
    note = "the voltage drop sheds most of it: too hopeful"

    event: Fault
    felt: float
    megawatts: float

    def __str__(self) -> str:
        return (
            f"the machines feel only {self.felt:,.0f} MW of the {self.megawatts:,.0f} MW of the "
            f"{self.event}: with no exciters, the change of voltage moves the loads by the rest. "
            "The real frequency would move much further"
        )


@dataclass(frozen=True)
class GrowingSwings(Diagnostic):
    """The frequency changes fastest late in the run."""

    kind = "growing swings"
    note = "the swings grow"

    event: Fault

    def __str__(self) -> str:
        return f"the swings grow after the {self.event}, so the figures depend on the duration"


@dataclass(frozen=True)
class StillFalling(Diagnostic):
    """The run ends before the nadir."""

    kind = "still falling"
    note = "still falling"

    duration: float

    def __str__(self) -> str:
        return (
            f"the frequency has not reached its nadir after {self.duration:g} s: raise the duration"
        )
