"""DC lines, FACTS devices and induction machines, as fixed injections at their buses.

Powers are in MW and Mvar, voltages in kV, currents in kA and resistances in Ω.
"""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import warn
from qbt.io.psse._fields import MOST_LISTED, Buses, Table, on_lines
from qbt.io.psse._lines import Branches, branches
from qbt.io.psse._sections import Sections

_KILO = 1e3
#: A converter's estimated power factor is kept above this. Real ones are near 0.9.
_LEAST_POWER_FACTOR = 0.5
# These values of MODE tell what the series element of a FACTS device does.
_OUT_OF_SERVICE = 0
_BYPASSED = 2
_FIXED_IMPEDANCE = 3
_HOLDS_ITS_FLOW = (1, 5, 7)


class Terminal(NamedTuple):
    """Where a device meets the grid."""

    kind: str
    name: str
    line: int
    bus: int  # a row of the bus table
    draws: complex  # the MVA of its schedule, or NaN if only a solution can tell


def read_devices(file: Sections, buses: Buses) -> list[Terminal]:
    """Return the terminals of the devices in service, and warn of what is left out."""
    _warn_of_omissions(file)
    return [
        *_dc_lines(file, buses),
        *_vsc_lines(file, buses),
        *_multi_terminal_lines(file, buses),
        *_facts_terminals(file, buses),
        *_induction_machines(file, buses),
    ]


def facts_branches(file: Sections, buses: Buses) -> Branches:
    """Return as branches the series elements that are bypassed or hold an impedance."""
    mode, has_series = _facts_modes(file["FACTS device"])
    rows = np.flatnonzero(has_series & np.isin(mode, (_BYPASSED, _FIXED_IMPEDANCE)))
    devices = file["FACTS device"].select(rows)
    return branches(
        devices,
        ids=devices.identifiers(0),
        ends=(buses.numbers_in(devices, 1), buses.numbers_in(devices, 2)),
        impedance=np.where(mode[rows] == _FIXED_IMPEDANCE, devices.pairs(16, "SET1", "SET2"), 0),
        status=np.ones(len(devices)),
    )


def _warn_of_omissions(file: Sections) -> None:
    gne = file["GNE device"]
    if gne.rows:
        names = ", ".join(gne.texts(0)[:MOST_LISTED])
        warn(f"{on_lines(file.origin, gne.lines)}: qbt leaves out GNE devices ({names})")
    consequence = "qbt follows the bus and branch records, and splits no bus"
    switches = file["substation switch"]
    is_open = switches.numbers(5, "STATUS", default=1) == 0
    switches.warn(is_open, f"a switch in a substation is open; {consequence}")
    nodes = file["substation node"]
    is_off = nodes.numbers(3, "STATUS", default=1) == 0
    nodes.warn(is_off, f"a node in a substation is off; {consequence}")


def _terminals(devices: Table, bus_rows: Array, draws: Array) -> list[Terminal]:
    """Make one terminal for each device."""
    each = zip(devices.texts(0), devices.lines, bus_rows.tolist(), draws.tolist(), strict=True)
    return [
        Terminal(kind=devices.kind, name=name, line=line, bus=bus, draws=power)
        for name, line, bus, power in each
    ]


def _links_in_service(
    links: Table, converters: Table, default_mode: int
) -> tuple[Table, Table, Table]:
    """Return the two-terminal links in service, and their first and second converters."""
    rows = np.flatnonzero(links.codes(1, "MDC", allowed=(0, 1, 2), default=default_mode))
    return links.select(rows), converters.select(2 * rows), converters.select(2 * rows + 1)


def _with_reactive_power(converters: Table, P: Array, kv: Array, current: Array) -> Array:
    """Add to P the reactive power that a thyristor converter draws at its least firing angle."""
    bridges = converters.numbers(1, "NB", default=1)
    angle = np.deg2rad(converters.numbers(3, "the least angle"))
    commutation_drop = 3 / np.pi * bridges * converters.numbers(5, "XC") * abs(current)
    power_factor = np.cos(angle) * kv / (kv + abs(commutation_drop))
    power_factor = np.clip(power_factor, _LEAST_POWER_FACTOR, 1)
    return P + 1j * abs(P) * np.tan(np.arccos(power_factor))


def _dc_lines(file: Sections, buses: Buses) -> list[Terminal]:
    """Return the terminals of the two-terminal lines with thyristor converters."""
    links, rectifier, inverter = _links_in_service(
        file["DC line"], file["DC converter"], default_mode=0
    )
    R = links.numbers(2, "RDC")
    setting = links.numbers(3, "SETVL")
    scheduled_kv = links.numbers(4, "VSCHD")
    links.refuse(scheduled_kv <= 0, "has a scheduled voltage VSCHD that is not positive")
    compounding = links.numbers(6, "RCOMP")  # The inverter's voltage is VSCHD − RCOMP·I.

    # With MDC = 1, SETVL is the rectifier's power, or the inverter's if it is negative. The current
    # then solves (VSCHD + resistance·I) I = |SETVL|. Otherwise SETVL is the current in amperes.
    holds_power = links.numbers(1, "MDC") == 1
    resistance = np.where(setting > 0, R, 0) - compounding
    discriminant = scheduled_kv**2 + 4 * resistance * abs(setting)
    current_for_power = 2 * abs(setting) / (scheduled_kv + np.sqrt(abs(discriminant)))
    current = np.where(holds_power, current_for_power, abs(setting) / _KILO)

    inverter_kv = scheduled_kv - compounding * current
    rectifier_kv = inverter_kv + R * current
    impossible = (holds_power & (discriminant < 0)) | (np.minimum(inverter_kv, rectifier_kv) <= 0)
    links.refuse(impossible, "cannot carry SETVL")
    sent = _with_reactive_power(rectifier, rectifier_kv * current, rectifier_kv, current)
    received = _with_reactive_power(inverter, -inverter_kv * current, inverter_kv, current)
    return [
        *_terminals(links, buses.rows(rectifier, 0), sent),
        *_terminals(links, buses.rows(inverter, 0), received),
    ]


def _vsc_lines(file: Sections, buses: Buses) -> list[Terminal]:
    """Return the terminals of the lines with voltage-source converters.

    The DCSET of one converter is the DC voltage, and that of the other is the power that it feeds
    into the grid. The first one supplies the losses.
    """
    links, *ends = _links_in_service(file["VSC line"], file["VSC converter"], default_mode=1)
    types = np.array([end.codes(1, "TYPE", allowed=(0, 1, 2)) for end in ends])
    both_on = np.flatnonzero(types.all(axis=0))
    links = links.select(both_on)
    ends = [end.select(both_on) for end in ends]
    holds_voltage = types[:, both_on] == 1
    links.refuse(holds_voltage.sum(axis=0) != 1, "needs one converter of TYPE 1 and one of TYPE 2")

    first, second = (end.numbers(3, "DCSET") for end in ends)
    kv = np.where(holds_voltage[0], first, second)
    fed = np.where(holds_voltage[0], second, first)
    links.refuse(kv <= 0, "has a DC voltage DCSET that is not positive")
    current = abs(fed) / kv
    loss = links.numbers(2, "RDC") * current**2
    for end in ends:
        kilowatts = end.numbers(5, "ALOSS") + end.numbers(6, "BLOSS") * current * _KILO
        loss += np.maximum(kilowatts, end.numbers(7, "MINLOSS")) / _KILO

    terminals = []
    for end, supplies_loss in zip(ends, holds_voltage, strict=True):
        P = np.where(supplies_loss, fed + loss, -fed)
        Q = _vsc_reactive_power(end, P)
        terminals += _terminals(links, buses.rows(end, 0), P + 1j * Q)
    return terminals


def _vsc_reactive_power(converters: Table, P: Array) -> Array:
    """Return the Mvar drawn where MODE = 2 makes ACSET a power factor, and elsewhere zero."""
    power_factor = converters.numbers(4, "ACSET", default=1)
    is_fixed = (converters.numbers(2, "MODE", default=1) == 2) & (power_factor != 0)
    angle = np.arccos(np.minimum(abs(power_factor), 1))
    return np.where(is_fixed, -abs(P) * np.sign(power_factor) * np.tan(angle), 0)


def _multi_terminal_lines(file: Sections, buses: Buses) -> list[Terminal]:
    """Return the terminals of the multi-terminal lines, whose losses are neglected.

    The converter that holds a pole's voltage takes up the power of the others on that pole.
    """
    links = file["multi-terminal DC line"]
    starts = np.r_[0, np.cumsum(links.numbers(1, "NCONV"))].astype(int)
    modes = links.codes(4, "MDC", allowed=(0, 1, 2), default=0)
    voltage_buses = np.column_stack([links.numbers(5, "VCONV"), links.numbers(7, "VCONVN")])
    terminals = []
    for k in np.flatnonzero(modes).tolist():
        converters = file["multi-terminal converter"].select(range(starts[k], starts[k + 1]))
        bus_rows = buses.rows(converters, 0)
        setting = converters.numbers(12, "SETVL")
        pole = np.where(converters.numbers(15, "CNVCOD", default=1) < 0, 1, 0)
        holds_voltage = buses.numbers[bus_rows] == voltage_buses[k, pole]
        kv = np.bincount(pole, np.where(holds_voltage, abs(setting), 0), minlength=2)[pole]
        converters.refuse(kv <= 0, "is on a pole whose voltage no converter holds (VCONV)")
        scheduled = setting if modes[k] == 1 else setting * (kv / _KILO)  # from MW, or amperes
        P = np.where(holds_voltage, 0, scheduled)
        P = np.where(holds_voltage, -np.bincount(pole, P, minlength=2)[pole], P)
        draws = _with_reactive_power(converters, P, kv, current=P / kv)
        terminals += _terminals(links.select([k] * len(converters)), bus_rows, draws)
    return terminals


def _facts_modes(devices: Table) -> tuple[Array, Array]:
    """Return each device's MODE, and whether it has a series element."""
    return devices.codes(3, "MODE", allowed=range(9)), devices.numbers(2, "J") != 0


def _facts_terminals(file: Sections, buses: Buses) -> list[Terminal]:
    """Return each device's sending end, and its receiving end unless a branch leads there."""
    devices = file["FACTS device"]
    mode, has_series = _facts_modes(devices)
    controls_flow = has_series & ~np.isin(mode, (_OUT_OF_SERVICE, _BYPASSED, _FIXED_IMPEDANCE))
    desired = np.where(np.isin(mode, _HOLDS_ITS_FLOW), devices.pairs(4, "PDES", "QDES"), np.nan)
    flow = np.where(controls_flow, desired, 0j)
    in_service = mode != _OUT_OF_SERVICE
    sending = devices.select(np.flatnonzero(in_service))
    receiving = devices.select(np.flatnonzero(controls_flow))
    return [
        *_terminals(sending, buses.rows(sending, 1), flow[in_service]),
        *_terminals(receiving, buses.rows(receiving, 2), -flow[controls_flow]),
    ]


def _induction_machines(file: Sections, buses: Buses) -> list[Terminal]:
    machines = file["induction machine"]
    machines = machines.select(np.flatnonzero(machines.codes(2, "STAT")))
    return _terminals(machines, buses.rows(machines, 0), machines.numbers(13, "PSET") + 0j)
