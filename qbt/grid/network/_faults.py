"""What can happen to a grid: short circuits, outages, the loss of a unit, and steps of load."""

import cmath
import math
import numbers
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from qbt._checks import Array, integer, number
from qbt._errors import InputError
from qbt.grid.network._fleet import USUAL_BASE
from qbt.simulation._signals import Signal, Steps, as_signal


class _OnUsualBase(complex):
    """The default impedance, which is the same in ohms whatever the base of the case."""


_BOLTED = _OnUsualBase(1e-4j)


@dataclass(frozen=True)
class Fault:
    """A short circuit at `bus` through `impedance` (per unit; by default 1e-4j on 100 MVA).

    The other fields are lasting changes, made as it clears, or at once if there is no `bus`.
    `trip` opens a branch: (from bus, to bus), with its circuit to pick among parallel ones, or
    its row in `case.branch` (from 0). `generator` trips a unit: (bus, id), or the bus of a lone
    one. `load` is (bus, MW), connected as an admittance; a negative one sheds load.
    """

    bus: int | None = None
    _: KW_ONLY
    impedance: complex = _BOLTED
    trip: int | tuple[Any, ...] | None = None
    generator: Any = None
    load: tuple[int, float] | None = None

    def __post_init__(self) -> None:
        if (self.bus, self.generator, self.load).count(None) == 3 and self.trip is None:
            raise InputError("a Fault needs a bus, a trip, a generator or a load")
        z = self.impedance
        if not (isinstance(z, numbers.Complex) and cmath.isfinite(z) and z.real >= 0):
            raise InputError(f"impedance must be a finite number with real part ≥ 0, not {z!r}")
        if abs(z) < 1e-100:
            raise InputError("impedance must not be zero; 1e-6j is as good as a bolted fault")
        object.__setattr__(self, "impedance", z if isinstance(z, _OnUsualBase) else complex(z))
        for name, read in _READERS.items():
            if (value := getattr(self, name)) is not None:
                listed = value.tolist() if isinstance(value, np.ndarray) else value
                object.__setattr__(self, name, read(listed))

    def __str__(self) -> str:
        parts = [] if self.bus is None else [f"short circuit at bus {self.bus}"]
        if self.bus is not None and self.impedance != _BOLTED:
            parts[0] += f" through {self.impedance:g}"
        if self.trip is not None:
            parts.append(f"trip of branch {self.trip}")
        if self.generator is not None:
            parts.append(f"loss of unit {'/'.join(map(str, self.generator))}")
        if self.load is not None:
            parts.append(f"load step of {self.load[1]:g} MW at bus {self.load[0]}")
        return " and ".join(parts)


def _bus_number(value: Any, name: str = "bus") -> int:
    """A case's tables hold bus numbers as floats."""
    whole = isinstance(value, float) and value.is_integer()
    return integer(name, int(value) if whole else value, 0)


def _identifier(name: str, value: Any) -> str:
    text = value.strip().upper() if isinstance(value, str) else str(_bus_number(value, name))
    if not text or not text.isprintable():
        raise InputError(f"{name} must be a number or a printable text, not {value!r}")
    return text


def _branch(trip: Any) -> int | tuple[Any, ...]:
    if not (isinstance(trip, tuple | list) and len(trip) in (2, 3)):
        return integer("trip, unless it is (from bus, to bus),", trip, 0)
    ends = sorted(_bus_number(end, "a bus of trip") for end in trip[:2])
    circuit = [_identifier("the circuit of trip", name) for name in trip[2:]]
    return *ends, *(int(k) if k.isdecimal() and str(int(k)) == k else k for k in circuit)


def _unit(generator: Any) -> tuple[Any, ...]:
    given = generator if isinstance(generator, tuple | list) else [generator]
    if len(given) not in (1, 2):
        raise InputError(f"generator must be (bus, id), not {generator!r}")
    ids = (_identifier("the id of generator", name) for name in given[1:])
    return _bus_number(given[0], "the bus of generator"), *ids


def _step(load: Any) -> tuple[int, float]:
    pair = isinstance(load, tuple | list) and len(load) == 2
    if not (pair and isinstance(load[1], numbers.Real) and math.isfinite(load[1]) and load[1]):
        raise InputError(f"load must be (bus, MW), with a finite MW that is not zero, not {load!r}")
    return _bus_number(load[0], "the bus of load"), float(load[1])


_READERS: dict[str, Any] = {"bus": _bus_number, "trip": _branch, "generator": _unit, "load": _step}


def checked(fault: Any) -> Fault:
    if not isinstance(fault, Fault):
        raise InputError(f"expected a Fault, such as Fault(bus=89), not {fault!r}")
    return fault


def on_base(fault: Any, base_mva: float) -> Fault:
    """The fault with its impedance per unit of this base."""
    if not isinstance(checked(fault).impedance, _OnUsualBase):
        return fault
    return replace(fault, impedance=fault.impedance * (base_mva / USUAL_BASE))


def to_json(fault: Fault) -> dict[str, Any]:
    z = fault.impedance
    return vars(fault) | {"impedance": None if isinstance(z, _OnUsualBase) else [z.real, z.imag]}


def from_json(fields: dict[str, Any]) -> Fault:
    impedance: Any = _BOLTED if fields["impedance"] is None else complex(*fields["impedance"])
    return Fault(**fields | {"impedance": impedance})


def stages(fault: Fault) -> Array:
    """For each rank-one term, whether it acts after clearing (else before)."""
    lasting = 2 * (fault.trip is not None) + bool(fault.load) + bool(fault.generator)
    return np.array([False] * (fault.bus is not None) + [True] * lasting)


def switches(fault: Fault, clear: float | None, t: Array) -> Signal:
    """The inputs that turn the fault's terms on and off."""
    if clear is None and fault.bus is not None:
        raise InputError("a short circuit needs clear, its duration in seconds")
    after = stages(fault)
    cleared = t[0] + (0.0 if clear is None else number("clear", clear, zero=True))
    steps = Steps([t[0], cleared], [~after, after]) if cleared > t[0] else Steps(t[:1], [after])
    return as_signal(steps, t, len(after))
