"""Faults as they are written on the command line."""

import re
from typing import Any

import qbt

#: A number has at most 18 digits, so that it fits in a 64-bit integer. `(?(bus):)` asks for a colon
#: only after a bus.
_FAULT = re.compile(
    r"""
    (?P<bus>\d{1,18})?                                  # a short circuit at BUS
    (?:
        :(?P<from_bus>\d{1,18})-(?P<to_bus>\d{1,18})    # a trip of :FROM-TO, perhaps of one circuit
        (?:-(?P<third_bus>\d{1,18})(?=[-/]))?           # a third bus, if a circuit follows it
        (?:-(?P<circuit_number>\d{1,18})|/(?P<circuit>.+))?
      | (?(bus):)unit:(?P<unit_bus>\d{1,18})            # the loss of unit:BUS, perhaps with /ID
        (?:/(?P<unit_id>.+))?
      | (?(bus):)load:(?P<load_bus>\d{1,18})            # a change of load:BUS=MW
        =(?P<megawatts>[-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:mw)?
    )?
    """,
    re.ASCII | re.VERBOSE | re.IGNORECASE,
)


def parse_fault(text: str) -> "qbt.Fault":
    """Read a short circuit at BUS, a lasting change, or both with a colon between."""
    match = _FAULT.fullmatch(text)
    if match is None:
        raise qbt.InputError(
            f'cannot read the fault "{text}": write BUS, BUS:FROM-TO, :FROM-TO/CIRCUIT, '
            ":BUS-BUS-BUS/CIRCUIT for three windings, unit:BUS/ID or load:BUS=MW"
        )
    bus = int(match["bus"]) if match["bus"] else None
    return qbt.Fault(bus, **_lasting_change(match))


def _lasting_change(match: re.Match[str]) -> dict[str, Any]:
    """Return the argument of `Fault` for the trip, unit or load that was matched, if any."""
    if match["from_bus"]:
        ends = tuple(int(bus) for bus in match.group("from_bus", "to_bus", "third_bus") if bus)
        circuit = match["circuit_number"] or match["circuit"]
        return {"trip": (*ends, circuit) if circuit else ends}
    if match["unit_bus"]:
        bus = int(match["unit_bus"])
        return {"generator": (bus, match["unit_id"]) if match["unit_id"] else (bus,)}
    if match["load_bus"]:
        return {"load": (int(match["load_bus"]), float(match["megawatts"]))}
    return {}
