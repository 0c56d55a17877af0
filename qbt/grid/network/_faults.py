"""What can happen to a grid: short circuits, outages, the loss of a unit, and steps of load."""

import cmath
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from qbt._checks import Array, integer, number
from qbt._errors import InputError
from qbt.grid.network._fleet import USUAL_BASE
from qbt.simulation._signals import Signal, Steps, as_signal


class _OnUsualBase(complex):
    """An impedance per unit on 100 MVA, and so the same in ohms whatever the base of the case."""


#: The default impedance is small beside any line's, yet leaves the network well conditioned.
_BOLTED = _OnUsualBase(1e-4j)
#: A smaller impedance counts as zero, because products of its inverse could overflow.
_SMALLEST_IMPEDANCE = 1e-100


# The constructor is written out because it accepts more spellings than the fields keep.
@dataclass(frozen=True, init=False)
class Fault:
    """A short circuit, lasting changes to a grid, or both.

    The lasting changes are `trip`, `generator` and `load`. They are made when the short circuit
    clears, or at once if there is no `bus`. The duration of the short circuit is not part of the
    fault: it is the argument `clear` of a simulation.

    Parameters
    ----------
    bus : int, optional
        The number of the bus that is short-circuited.
    impedance : complex, optional
        The impedance of the short circuit, per unit on the case's base. The default is a bolted
        fault of 1e-4j per unit on 100 MVA.
    trip : int or tuple, optional
        The branch that opens: ``(from bus, to bus)``, ``(from bus, to bus, circuit)`` to choose
        among parallel branches, or its row in ``case.branch``, counted from 0.
        ``(bus, bus, bus, circuit)`` opens all windings of a three-winding transformer.
    generator : int or tuple, optional
        The unit that trips: ``(bus, id)``, or only the bus if it has one unit.
    load : tuple of (int, float), optional
        ``(bus, MW)``, a load that is connected as a constant admittance. Negative MW shed load.

    Raises
    ------
    InputError
        If nothing is to happen, an argument has the wrong form, or the impedance is zero, not
        finite or of negative resistance. Whether a grid has the bus, branch or unit is checked
        when the fault is applied to it.

    See Also
    --------
    critical_clearing_time : How long a short circuit may last.
    frequency_response : What the loss of a unit or a step of load does to the frequency.

    Examples
    --------
    >>> import qbt
    >>> print(qbt.Fault(bus=8, trip=(8, 9)))
    short circuit at bus 8 and trip of branch (8, 9)
    >>> print(qbt.Fault(generator=(102, "G1")))
    loss of unit 102/G1
    >>> print(qbt.Fault(load=(5, 40)))
    load step of 40 MW at bus 5
    """

    bus: int | None = None
    _: KW_ONLY
    impedance: complex = _BOLTED
    trip: int | tuple[Any, ...] | None = None
    generator: tuple[Any, ...] | None = None
    load: tuple[int, float] | None = None

    def __init__(
        self,
        bus: int | None = None,
        *,
        impedance: complex = _BOLTED,
        trip: int | Sequence[int | str] | None = None,
        generator: int | Sequence[int | str] | None = None,
        load: tuple[int, float] | None = None,
    ) -> None:
        if bus is None and trip is None and generator is None and load is None:
            raise InputError("a Fault needs a bus, a trip, a generator or a load")
        impedance = _checked_impedance(impedance)
        object.__setattr__(self, "bus", _optional(_checked_bus, bus))
        object.__setattr__(self, "impedance", impedance)
        object.__setattr__(self, "trip", _optional(_checked_trip, trip))
        object.__setattr__(self, "generator", _optional(_checked_generator, generator))
        object.__setattr__(self, "load", _optional(_checked_load, load))

    def __str__(self) -> str:
        """Describe the fault in words."""
        parts = []
        if self.bus is not None:
            through = "" if self.impedance == _BOLTED else f" through {self.impedance:g}"
            parts.append(f"short circuit at bus {self.bus}{through}")
        if self.trip is not None:
            what = "transformer" if has_three_windings(self.trip) else "branch"
            parts.append(f"trip of {what} {self.trip}")
        if self.generator is not None:
            parts.append(f"loss of unit {'/'.join(map(str, self.generator))}")
        if self.load is not None:
            bus, megawatts = self.load
            parts.append(f"load step of {megawatts:g} MW at bus {bus}")
        return " and ".join(parts)


def _optional(check: Callable[[Any], Any], value: object) -> Any:
    """Check an argument unless it is None. An array is read as a list."""
    if value is None:
        return None
    return check(value.tolist() if isinstance(value, np.ndarray) else value)


def _checked_impedance(z: complex) -> complex:
    if not (isinstance(z, numbers.Complex) and cmath.isfinite(z) and z.real >= 0):
        raise InputError(f"impedance must be a finite number with real part ≥ 0, not {z!r}")
    if abs(z) < _SMALLEST_IMPEDANCE:
        raise InputError("impedance must not be zero; 1e-6j is as good as a bolted fault")
    return z if isinstance(z, _OnUsualBase) else complex(z)


def _checked_bus(value: Any, name: str = "bus") -> int:
    """Return a bus number. A whole float will do, since a case's tables hold floats."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return integer(name, value, 0)


def _checked_identifier(value: Any, name: str) -> str:
    """Return the identifier of a unit or circuit as text in upper case."""
    text = value.strip().upper() if isinstance(value, str) else str(_checked_bus(value, name))
    if not text or not text.isprintable():
        raise InputError(f"{name} must be a number or a printable text, not {value!r}")
    return text


def _checked_trip(trip: Any) -> int | tuple[Any, ...]:
    """Return one spelling for each branch, so that equal faults compare equal."""
    if not (isinstance(trip, tuple | list) and len(trip) in (2, 3, 4)):
        return integer("trip, unless it is (from bus, to bus),", trip, 0)
    buses = trip if len(trip) == 2 else trip[:-1]
    ends = sorted(_checked_bus(end, "a bus of trip") for end in buses)
    if len(trip) == 2:
        return tuple(ends)
    if len(ends) == 3 and len(set(ends)) < 3:
        raise InputError(f"a three-winding transformer has three different buses, not {trip!r}")
    circuit = _checked_identifier(trip[-1], "the circuit of trip")
    is_plain_number = circuit.isdecimal() and str(int(circuit)) == circuit  # "1", but not "01"
    return (*ends, int(circuit) if is_plain_number else circuit)


def has_three_windings(trip: object) -> bool:
    """Tell whether a fault's trip names a three-winding transformer."""
    return isinstance(trip, tuple) and len(trip) == 4


def _checked_generator(generator: Any) -> tuple[Any, ...]:
    """Return (bus,) or (bus, id)."""
    given = generator if isinstance(generator, tuple | list) else [generator]
    if len(given) not in (1, 2):
        raise InputError(f"generator must be (bus, id), not {generator!r}")
    bus = _checked_bus(given[0], "the bus of generator")
    if len(given) == 1:
        return (bus,)
    return bus, _checked_identifier(given[1], "the id of generator")


def _checked_load(load: Any) -> tuple[int, float]:
    is_pair = isinstance(load, tuple | list) and len(load) == 2
    megawatts: Any = load[1] if is_pair else None
    if not (isinstance(megawatts, numbers.Real) and math.isfinite(megawatts) and megawatts != 0):
        raise InputError(f"load must be (bus, MW), with a finite MW that is not zero, not {load!r}")
    return _checked_bus(load[0], "the bus of load"), float(megawatts)


def checked(fault: object) -> Fault:
    """Return the argument if it is a `Fault`, and refuse anything else."""
    if not isinstance(fault, Fault):
        raise InputError(f"expected a Fault, such as Fault(bus=89), not {fault!r}")
    return fault


def on_base(fault: object, base_mva: float) -> Fault:
    """Return the fault with its impedance per unit on this base."""
    fault = checked(fault)
    if not isinstance(fault.impedance, _OnUsualBase):
        return fault
    return replace(fault, impedance=fault.impedance * (base_mva / USUAL_BASE))


def to_json(fault: Fault) -> dict[str, Any]:
    """Return the fields as JSON can hold them. The default impedance is written as None."""
    z = fault.impedance
    impedance = None if isinstance(z, _OnUsualBase) else [z.real, z.imag]
    return vars(fault) | {"impedance": impedance}


def from_json(fields: dict[str, Any]) -> Fault:
    """Rebuild the fault that `to_json` wrote."""
    impedance: Any = _BOLTED if fields["impedance"] is None else complex(*fields["impedance"])
    return Fault(**fields | {"impedance": impedance})


def stages(fault: Fault) -> Array:
    """Tell for each of the fault's rank-one terms whether it acts after clearing, or before.

    A fault changes the coupling matrix by a sum of such terms; `Network.change` computes them.
    """
    after_clearing = []
    if fault.bus is not None:
        after_clearing.append(False)
    if has_three_windings(fault.trip):
        after_clearing += [True] * 4  # These are for the windings' buses and the star bus.
    elif fault.trip is not None:
        after_clearing += [True, True]  # A branch has a term for each end.
    if fault.load is not None:
        after_clearing.append(True)
    if fault.generator is not None:
        after_clearing.append(True)
    return np.array(after_clearing)


def switches(fault: Fault, clear: float | None, t: Array) -> Signal:
    """Return the inputs that turn the fault's terms on and off, `clear` seconds after `t[0]`."""
    if clear is None and fault.bus is not None:
        raise InputError("a short circuit needs clear, its duration in seconds")
    after_clearing = stages(fault)
    duration = 0.0 if clear is None else number("clear", clear, zero=True)
    cleared_at = t[0] + duration
    if cleared_at > t[0]:
        steps = Steps([t[0], cleared_at], [~after_clearing, after_clearing])
    else:
        steps = Steps(t[:1], [after_clearing])
    return as_signal(steps, t, len(after_clearing))
