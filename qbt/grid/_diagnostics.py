"""The diagnostics that a grid's run can carry."""

from collections.abc import Sequence
from dataclasses import dataclass

from qbt._checks import Array
from qbt.simulation._diagnostics import Diagnostic

#: The drift up to which a reduced run is trusted. docs/performance.md relates it to the error,
#: which benchmarks/accuracy.py measures.
TRUSTED_DRIFT = 0.3

_NAMED = 5  # The machines that a message names; more would not fit a line or two.


def first_few(names: Sequence[str], count: int = _NAMED) -> str:
    """A list for a message, cut short if it is long."""
    text = ", ".join(names[:count])
    return f"{text}, ..." if len(names) > count else text


@dataclass(frozen=True)
class OutOfStep(Diagnostic):
    """By this `time`, the `machine` has moved more than π against its centre of inertia."""

    kind = "synchronism"
    note = "loses synchronism"

    time: float
    machine: str

    def __str__(self) -> str:
        return (
            f"the run loses synchronism: by t = {self.time:.3g}, the oscillator "
            f"{self.machine} has moved more than π against the centre of inertia"
        )

    def in_ensemble(self) -> str:
        return "lose synchronism"


@dataclass(frozen=True)
class ValvesPastLimits(Diagnostic):
    """The linear governors of these `units` pass their limits by these `megawatts`, worst first."""

    kind = "valves"
    note = "valves pass their limits"

    units: tuple[str, ...]
    megawatts: tuple[float, ...]

    def __str__(self) -> str:
        pairs = zip(self.units, self.megawatts, strict=True)
        listed = first_few([f"{unit} ({excess:,.1f} MW)" for unit, excess in pairs])
        return (
            f"the valves of {len(self.units)} unit(s) would pass their limits, by "
            f"{sum(self.megawatts):,.1f} MW in all: {listed}. Limits are not "
            "modelled, so the real frequency would move further"
        )

    def in_ensemble(self) -> str:
        return "would take valves past their limits"


@dataclass(frozen=True)
class LimitsMet(Diagnostic):
    """From this `time` on, `units` would meet a limit, and others would be `leaving` theirs."""

    kind = "limits"
    note = "limits are met"

    time: float
    units: tuple[str, ...]
    leaving: tuple[str, ...]

    def __str__(self) -> str:
        findings = []
        if self.units:
            findings.append(
                f"{len(self.units)} unit(s) would meet a limit ({first_few(self.units)})"
            )
        if self.leaving:
            names = first_few(self.leaving)
            findings.append(f"{len(self.leaving)} held at a limit would leave it ({names})")
        return (
            f"from t = {self.time:.3g}, {' and '.join(findings)}. A reduced model does not follow "
            "that: check with the full one"
        )

    def in_ensemble(self) -> str:
        return "would take units to their limits, or off them"


@dataclass(frozen=True)
class BeyondHorizon(Diagnostic):
    """A run's `duration` is far above the `horizon` over which the reduced model was judged."""

    kind = "horizon"
    note = "outlasts the probes"

    duration: float
    horizon: float

    def __str__(self) -> str:
        return (
            f"the run lasts {self.duration:g} s, but the reduced model was made for "
            f"{self.horizon:g} s and may be far off later; reduce again with longer probes, or run "
            "the full model"
        )


class Untrusted(Diagnostic):
    """A run has left the range in which its reduced model can be trusted."""

    kind = "drift"
    note = "left the trusted range"


@dataclass(frozen=True)
class Drifted(Untrusted):
    """From this `time` on, the form's `sign` of distrust passes its limit, up to `peak`."""

    time: float
    sign: str
    peak: float

    def __str__(self) -> str:
        return (
            f"the run left the range in which the reduced model can be trusted: from t = "
            f"{self.time:.3g}, {self.sign} by up to {self.peak:.2g}; raise the order, or run the "
            "full model"
        )


def drifted(drift: Array, t: Array, sign: str) -> list[Diagnostic]:
    """The finding, if any, that a run's drift at the times t passes its limit."""
    if not drift.max() > TRUSTED_DRIFT:
        return []
    first = (drift > TRUSTED_DRIFT).argmax()
    return [Drifted(time=t[first], sign=sign, peak=float(drift.max()))]


@dataclass(frozen=True)
class TrippedFarOut(Untrusted):
    """A machine that trips stays in the reduced basis, and was far out of step when it did."""

    def __str__(self) -> str:
        return (
            "the run left the range in which the reduced model can be trusted: the machine "
            "that tripped had swung too far; run the full model"
        )
