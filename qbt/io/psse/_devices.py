"""DC lines, FACTS devices and induction machines, as fixed injections at their buses."""

from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import warn
from qbt.io.psse._fields import Buses, Table, on_lines
from qbt.io.psse._network import Branches, branches
from qbt.io.psse._sections import Sections


class Terminal(NamedTuple):
    """Where a device meets the grid."""

    kind: str
    name: str
    line: int
    bus: int  # a row of the bus table
    draws: complex  # MVA by its schedule; NaN if only a solution can tell


def read_devices(file: Sections, buses: Buses) -> list[Terminal]:
    """The terminals of the devices in service; what is left out gets a warning."""
    gne, switches, nodes = file["GNE device"], file["substation switch"], file["substation node"]
    if gne.rows:
        names = ", ".join(gne.texts(0)[:5])
        warn(f"{on_lines(file.origin, gne.lines)}: qbt leaves out GNE devices ({names})")
    kept = "; qbt follows the bus and branch records, and splits no bus"
    switches.warn(switches.numbers(5, "STATUS", 1) == 0, "a switch in a substation is open" + kept)
    nodes.warn(nodes.numbers(3, "STATUS", 1) == 0, "a node in a substation is off" + kept)
    readers = _dc_lines, _vsc_lines, _multi_terminal_lines, _facts, _induction_machines
    return [terminal for read in readers for terminal in read(file, buses)]


def _terminals(t: Table, rows: Array, draws: Array) -> list[Terminal]:
    each = zip(t.texts(0), t.lines, rows.tolist(), draws.tolist(), strict=True)
    return [Terminal(t.kind, *values) for values in each]


def _links(file: Sections, kind: str, converter: str) -> tuple[Table, Table, Table]:
    """The two-terminal links in service, and their first and second converters."""
    on = np.flatnonzero(file[kind].codes(1, "MDC", (0, 1, 2), int(kind == "VSC line")))
    return file[kind].select(on), file[converter].select(2 * on), file[converter].select(2 * on + 1)


def _with_reactive(converters: Table, P: Array, kv: Array, amperes: Array) -> Array:
    """A thyristor bridge draws reactive power; this is that at its least angle. Units: kV, kA."""
    bridges, angle = converters.numbers(1, "NB", 1), converters.numbers(3, "the least angle")
    drop = 3 / np.pi * bridges * converters.numbers(5, "XC") * abs(amperes)
    factor = np.clip(np.cos(np.deg2rad(angle)) * kv / (kv + abs(drop)), 0.5, 1)
    return P + 1j * abs(P) * np.tan(np.arccos(factor))


def _dc_lines(file: Sections, buses: Buses) -> list[Terminal]:
    t, rectifier, inverter = _links(file, "DC line", "DC converter")
    R, wanted, V = t.numbers(2, "RDC"), t.numbers(3, "SETVL"), t.numbers(4, "VSCHD")
    t.refuse(V <= 0, lambda _: "has a scheduled voltage VSCHD that is not positive")
    compounding = t.numbers(6, "RCOMP")  # the inverter's voltage is VSCHD − RCOMP·I
    slope = np.where(wanted > 0, R, 0) - compounding  # SETVL < 0 is the inverter's power
    by_power, root = t.numbers(1, "MDC") == 1, V**2 + 4 * slope * abs(wanted)
    current = np.where(by_power, 2 * abs(wanted) / (V + np.sqrt(abs(root))), abs(wanted) / 1e3)
    low = V - compounding * current
    high = low + R * current
    t.refuse((by_power & (root < 0)) | (np.minimum(low, high) <= 0), lambda _: "cannot carry SETVL")
    sent = _with_reactive(rectifier, high * current, high, current)
    received = _with_reactive(inverter, -low * current, low, current)
    return _terminals(t, buses.rows(rectifier, 0), sent) + _terminals(
        t, buses.rows(inverter, 0), received
    )


def _vsc_lines(file: Sections, buses: Buses) -> list[Terminal]:
    t, *ends = _links(file, "VSC line", "VSC converter")
    kinds = np.array([end.codes(1, "TYPE", (0, 1, 2)) for end in ends])
    on = np.flatnonzero(kinds.all(axis=0))
    t, ends, holds = t.select(on), [end.select(on) for end in ends], kinds[:, on] == 1
    t.refuse(holds.sum(axis=0) != 1, lambda _: "needs one converter of TYPE 1 and one of TYPE 2")
    setting = np.array([end.numbers(3, "DCSET") for end in ends])
    kv, fed = (setting * holds).sum(axis=0), (setting * ~holds).sum(axis=0)
    t.refuse(kv <= 0, lambda _: "has a DC voltage DCSET that is not positive")
    current = abs(fed) / kv
    loss = t.numbers(2, "RDC") * current**2
    for end in ends:
        kilowatts = end.numbers(5, "ALOSS") + end.numbers(6, "BLOSS") * current * 1e3
        loss += np.maximum(kilowatts, end.numbers(7, "MINLOSS")) / 1e3
    found = []
    for end, slack in zip(ends, holds, strict=True):
        P, factor = np.where(slack, fed + loss, -fed), end.numbers(4, "ACSET", 1)
        fixed = (end.numbers(2, "MODE", 1) == 2) & (factor != 0)
        Q = -abs(P) * np.sign(factor) * np.tan(np.arccos(np.minimum(abs(factor), 1))) * fixed
        found += _terminals(t, buses.rows(end, 0), P + 1j * Q)
    return found


def _multi_terminal_lines(file: Sections, buses: Buses) -> list[Terminal]:
    """Without losses: the converter that holds each pole's voltage takes up the others' power."""
    t, found = file["multi-terminal DC line"], []
    bounds = np.r_[0, np.cumsum(t.numbers(1, "NCONV"))].astype(int)
    modes = t.codes(4, "MDC", (0, 1, 2), 0)
    holders = np.c_[t.numbers(5, "VCONV"), t.numbers(7, "VCONVN")]
    for k in np.flatnonzero(modes).tolist():
        ends = file["multi-terminal converter"].select(range(bounds[k], bounds[k + 1]))
        rows, setting = buses.rows(ends, 0), ends.numbers(12, "SETVL")
        pole = (ends.numbers(15, "CNVCOD", 1) < 0).astype(int)
        holds = buses.numbers[rows] == holders[k, pole]
        kv = np.bincount(pole, abs(setting) * holds, 2)[pole]
        ends.refuse(kv <= 0, lambda _: "is on a pole whose voltage no converter holds (VCONV)")
        P = np.where(holds, 0, setting * (1 if modes[k] == 1 else kv / 1e3))
        P = np.where(holds, -np.bincount(pole, P, 2)[pole], P)
        found += _terminals(t.select([k] * len(ends)), rows, _with_reactive(ends, P, kv, P / kv))
    return found


def _facts_modes(t: Table) -> tuple[Array, Array]:
    return t.codes(3, "MODE", range(9)), t.numbers(2, "J") != 0


def facts_branches(file: Sections, buses: Buses) -> Branches:
    """Series elements that are bypassed or hold an impedance."""
    mode, series = _facts_modes(file["FACTS device"])
    chosen = np.flatnonzero(series & np.isin(mode, (2, 3)))
    t = file["FACTS device"].select(chosen)
    ends = buses.numbers[buses.rows(t, 1)], buses.numbers[buses.rows(t, 2)]
    Z = t.pairs(16, "SET1", "SET2") * (mode[chosen] == 3)
    return branches(t, t.texts(0, "1"), ends, Z, np.ones(len(t)))


def _facts(file: Sections, buses: Buses) -> list[Terminal]:
    t = file["FACTS device"]
    mode, series = _facts_modes(t)
    carries = series & ~np.isin(mode, (0, 2, 3))
    flow = (
        np.where(np.isin(mode, (1, 5, 7)), t.pairs(4, "PDES", "QDES"), np.nan) if len(t) else mode
    )
    flow = np.where(carries, flow, 0j)
    on, far = np.flatnonzero(mode), np.flatnonzero(carries)
    sending, receiving = t.select(on), t.select(far)
    return _terminals(sending, buses.rows(sending, 1), flow[on]) + _terminals(
        receiving, buses.rows(receiving, 2), -flow[far]
    )


def _induction_machines(file: Sections, buses: Buses) -> list[Terminal]:
    t = file["induction machine"]
    t = t.select(np.flatnonzero(t.codes(2, "STAT")))
    return _terminals(t, buses.rows(t, 0), t.numbers(13, "PSET") + 0j)
