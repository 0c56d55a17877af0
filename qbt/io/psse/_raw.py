"""A RAW file of version 29 to 35 as a case."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._case import Case, make_case
from qbt.io._extras import TIE_REACTANCE, Extras, GeneratorRecord, Load, tagged
from qbt.io._files import read_text
from qbt.io.psse._devices import facts_branches, read_devices
from qbt.io.psse._fields import Buses, on_lines, quoted
from qbt.io.psse._network import read_lines, read_transformers
from qbt.io.psse._sections import Sections, read_sections
from qbt.io.psse._stored import Balance, device_loads, star_voltages, stored_balance


def read_raw(path: Path) -> Case:
    """The case, with the stored voltages as set-points if the file was saved solved."""
    file = read_sections(str(path), read_text(path))
    for kind in ("bus", "generator"):
        if not file[kind].rows:
            raise InputError(
                f"{path} has no {kind} data; is it a whole case of version {file.version}?"
            )
    with np.errstate(all="ignore"):  # `make_case` refuses what overflows
        return _case(path.stem, file)


def _case(name: str, file: Sections) -> Case:
    buses = Buses(file["bus"])
    bus = _bus_table(file, buses)
    power, current, admittance = _loads(file, buses)
    gen, units = _generators(file, buses, bus)
    transformers, stars = read_transformers(file, buses)
    network = read_lines(file, buses) + transformers + facts_branches(file, buses)
    terminals = [t for t in read_devices(file, buses) if bus[t.bus, c.BUS_TYPE] != c.ISOLATED]

    voltage = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1)
    load = power + current * voltage + admittance * voltage**2
    bus[:, c.PD], bus[:, c.QD] = load.real, load.imag
    bus = np.vstack([bus, np.tile([0, c.PQ, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9], (len(stars), 1))])
    bus[len(load) :, [c.BUS_I, c.VM, c.VA]] = stars
    branch = tagged(network.table, c.BRANCH_TAG)
    ties = _make_ties(file, bus, branch)

    lines = {"bus": file["bus"].lines, "gen": file["generator"].lines, "branch": network.lines}
    fields = {"baseMVA": file.base_mva, "bus": bus, "gen": gen, "branch": branch}
    case = make_case(
        name, file.origin, fields, lambda key, k: lines[key][k] if k < len(lines[key]) else None
    )
    names = zip(buses.numbers.tolist(), file["bus"].texts(1), strict=True)
    extras = Extras(
        names={int(n): text for n, text in names if text},
        units=units,
        circuits=tuple(network.circuits),
        keeps_dispatch=True,
    )
    case = replace(case, frequency=file.frequency, extras=extras)

    bus[len(load) :, [c.VM, c.VA]] = star_voltages(case, len(stars))
    balance = stored_balance(replace(case, bus=bus), ties)
    load += device_loads(file.origin, terminals, balance)[: len(load)]
    bus[: len(load), c.PD], bus[: len(load), c.QD] = load.real, load.imag
    gen[:, c.VG] = _set_points(file, case, balance)
    varying = {
        int(buses.numbers[k]): Load(current[k], admittance[k], load[k], voltage[k])
        for k in np.flatnonzero((current != 0) | (admittance != 0))
    }
    return replace(case, bus=frozen(bus), gen=frozen(gen), extras=replace(extras, loads=varying))


def _bus_table(file: Sections, buses: Buses) -> Array:
    t, old = file["bus"], file.version <= 30
    shunt = t.pairs(4, "GL", "BL") if old else np.zeros(len(t), complex)
    fixed = file["fixed shunt"]
    rows = buses.rows(fixed, 0)
    fixed.warn_of_repeats(rows, fixed.texts(1, "1"))
    np.add.at(shunt, rows, fixed.pairs(3, "GL", "BL") * fixed.codes(2, "STATUS"))
    np.add.at(shunt, buses.rows(file["switched shunt"], 0), 1j * _switched_shunts(file))
    area, vm = (6, 8) if old else (4, 7)
    magnitude, none = t.numbers(vm, "VM", 1), np.zeros(len(t))
    kind = t.codes(3, "type IDE", (1, 2, 3, 4))
    t.refuse(
        (kind != c.ISOLATED) & ((magnitude < 0) | (magnitude > 3)),
        lambda k: (
            f"has VM = {magnitude[k]:g}, which is not per unit; is this version {file.version}?"
        ),
    )
    limits = (
        (none + 1.1, none + 0.9) if old else (t.numbers(9, "NVHI", 1.1), t.numbers(10, "NVLO", 0.9))
    )
    return np.column_stack(
        [buses.numbers, kind, none, none, shunt.real, shunt.imag, t.numbers(area, "AREA", 1),
         magnitude, t.numbers(vm + 1, "VA"), buses.kv, t.numbers(area + 1, "ZONE", 1), *limits]
    )  # fmt: skip


def _switched_shunts(file: Sections) -> Array:
    """Each stays at BINIT, in Mvar."""
    t, version = file["switched shunt"], file.version
    column = 11 if version >= 35 else 9 if version >= 32 else 7
    # BINIT follows the quoted RMIDNT, and writers disagree on the version that added each field.
    for name in (5, 6, 8) if version < 35 else ():
        if any(map(quoted, t.cells(name))):
            column = name + 1
    on = t.codes(4 if column == 11 else 3, "STAT") if column >= 9 else 1
    return t.numbers(column, "BINIT") * on


def _loads(file: Sections, buses: Buses) -> Array:
    """The loads of constant power, current and admittance at each bus, in MVA at 1 per unit."""
    t = file["load"]
    rows, power = buses.rows(t, 0), t.pairs(5, "PL", "QL")
    t.warn_of_repeats(rows, t.texts(1, "1"))
    if file.version >= 34:
        power -= t.pairs(14, "DGENP", "DGENQ") * t.codes(16, "DGENM", default=0)
    parts = np.c_[power, t.pairs(7, "IP", "IQ"), t.pairs(9, "YP", "YQ").conj()]
    total = np.zeros((len(buses.numbers), 3), complex)
    np.add.at(total, rows, parts * t.codes(2, "STATUS")[:, None])
    return total.T


def _generators(
    file: Sections, buses: Buses, bus: Array
) -> tuple[Array, tuple[GeneratorRecord, ...]]:
    t, k = file["generator"], 9 if file.version >= 35 else 8  # the column of MBASE
    rows, ids, on = buses.rows(t, 0), t.texts(1, "1"), t.codes(k + 6, "STAT")
    t.warn_of_repeats(rows, ids)
    t.warn(
        (on == 1) & (bus[rows, c.BUS_TYPE] == c.PQ),
        "a generator in service is at a bus of type 1; it feeds in its PG and QG",
    )
    gen = np.column_stack(
        [buses.numbers[rows], t.numbers(2, "PG"), t.numbers(3, "QG"), t.numbers(4, "QT", 9999),
         t.numbers(5, "QB", -9999), t.numbers(6, "VS", 1), t.numbers(k, "MBASE", file.base_mva),
         on, t.numbers(k + 8, "PT", 9999), t.numbers(k + 9, "PB", -9999)]
    )  # fmt: skip
    source = t.numbers(k + 1, "ZR") + 1j * t.numbers(k + 2, "ZX", 1)
    data = source, t.pairs(k + 3, "RT", "XT"), t.numbers(k + 5, "GTAP", 1)
    return tagged(gen, c.GEN_TAG), tuple(
        map(GeneratorRecord, ids, *(column.tolist() for column in data))
    )


def _make_ties(file: Sections, bus: Array, branch: Array) -> Array:
    """Give a tiny reactance to the branches that have no impedance, and mark the plain ones.

    PSS/E also takes a line as such if R = 0 and X is below a threshold; other programs do not.
    Equal stored voltages at its ends tell which is meant.
    """
    order = np.argsort(bus[:, c.BUS_I])
    ends = order[np.searchsorted(bus[order, c.BUS_I], branch[:, [c.F_BUS, c.T_BUS]])]
    stored = bus[:, [c.VM, c.VA]][ends]
    plain, X = branch[:, c.TAP] == 0, abs(branch[:, c.BR_X])
    level = plain & (file.tie_threshold >= X) & (stored[:, 0] == stored[:, 1]).all(axis=1)
    none = (branch[:, c.BR_R] == 0) & ((X == 0) | level)
    branch[none, c.BR_X] = TIE_REACTANCE * file.base_mva / 100
    return none & plain


def _set_points(file: Sections, case: Case, balance: Balance) -> Array:
    t, at = file["generator"], case.rows(case.gen[:, c.GEN_BUS])
    stored, wanted = case.bus[at, c.VM], case.gen[:, c.VG].copy()
    if balance.solved:
        return np.where(stored > 0, stored, wanted)
    holds = (case.gen[:, c.GEN_STATUS] > 0) & np.isin(case.bus[at, c.BUS_TYPE], (c.PV, c.REF))
    remote = t.numbers(7, "IREG")
    t.warn(
        holds & (remote != 0) & (remote != case.gen[:, c.GEN_BUS]),
        "the file is not solved, and a generator regulates another bus; it holds its own at VS",
    )
    last = np.zeros(len(case.bus), int)
    last[balance.node[at[holds]]] = np.flatnonzero(holds)
    leader = last[balance.node[at]]
    tied = holds & (at != at[leader]) & (wanted != wanted[leader])
    if tied.any():
        place = on_lines(file.origin, np.array(t.lines)[tied].tolist())
        warn(f"{place}: buses joined without impedance have different VS; the last one is used")
    return np.where(tied, wanted[leader], wanted)
