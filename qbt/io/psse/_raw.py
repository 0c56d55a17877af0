"""A RAW file of version 29 to 36, or a RAWX file, as a case."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._branches import islands
from qbt.io._case import Case, make_case
from qbt.io._extras import TIE_REACTANCE, Dispatch, Extras, Load, tagged
from qbt.io._files import read_text
from qbt.io.psse._buses import bus_table, read_generators, read_loads, star_bus_table
from qbt.io.psse._devices import facts_branches, read_devices
from qbt.io.psse._fields import Buses
from qbt.io.psse._lines import read_lines
from qbt.io.psse._operation import settle_units_at_load_buses, with_voltage_control
from qbt.io.psse._rawx import read_rawx
from qbt.io.psse._sections import Sections, read_sections
from qbt.io.psse._stored import device_loads, star_voltages
from qbt.io.psse._transformers import read_transformers


def read_raw(path: Path) -> Case:
    """Read a case. If it was saved solved, its stored voltages become the set-points."""
    text = read_text(path)
    is_json = path.suffix.lower() == ".rawx" or text.lstrip().startswith("{")
    file = (read_rawx if is_json else read_sections)(str(path), text)
    with file.explaining_errors():
        for kind in ("bus", "generator"):
            if not file[kind].rows:
                raise InputError(
                    f"{path} has no {kind} data; is it a whole case of version {file.version}?"
                )
        with np.errstate(all="ignore"):  # `make_case` refuses what overflows.
            case = _case(path.stem, file)
        if file.marked_as_change:
            _check_is_whole(file, case)
    return case


def _check_is_whole(file: Sections, case: Case) -> None:
    """Refuse a case in which a load or generator has no path to a reference bus.

    Only a stored solution proves that nothing is missing, so any other case gets a warning.
    """
    bus = case.bus
    in_service = case.branch[case.branch[:, c.BR_STATUS] != 0]
    island = islands(len(bus), case.rows(in_service[:, [c.F_BUS, c.T_BUS]]))
    in_use = (bus[:, c.PD] != 0) | (bus[:, c.QD] != 0)
    in_use[case.rows(case.gen[case.gen[:, c.GEN_STATUS] > 0, c.GEN_BUS])] = True
    has_reference = np.isin(island, island[bus[:, c.BUS_TYPE] == c.REF])
    stranded = in_use & ~has_reference & (bus[:, c.BUS_TYPE] != c.ISOLATED)
    file["bus"].refuse(stranded, lambda k: f"{bus[k, c.BUS_I]:.0f} has no path to a reference bus")
    if case.extras.dispatch != Dispatch.STORED:
        warn(
            f"{file.origin}: IC is 1, which marks a change to another case, but the file is read "
            "as a whole one; if it is whole, write 0 as the header's first field"
        )


def _case(name: str, file: Sections) -> Case:
    """Convert the records to tables, and complete those from the stored voltages."""
    buses = Buses(file["bus"])
    bus = bus_table(file, buses)
    power, current, admittance = read_loads(file, buses)
    gen, units = read_generators(file, buses)
    transformers, stars = read_transformers(file, buses)
    network = read_lines(file, buses) + transformers + facts_branches(file, buses)
    terminals = [t for t in read_devices(file, buses) if bus[t.bus, c.BUS_TYPE] != c.ISOLATED]

    voltage = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1)
    load = power + current * voltage + admittance * voltage**2
    first_star = len(bus)
    bus = np.vstack([bus, star_bus_table(stars)])
    _set_loads(bus, load)
    branch = tagged(network.table, c.BRANCH_TAG)
    ties = _make_ties(file, bus, branch)

    case = _checked_case(name, file, {"bus": bus, "gen": gen, "branch": branch}, network.lines)
    extras = Extras(
        names=_bus_names(file, buses),
        units=units,
        circuits=tuple(network.circuits),
    )
    case = replace(case, frequency=file.frequency, extras=extras)

    bus[first_star:, [c.VM, c.VA]] = star_voltages(case, len(stars))
    case, balance = settle_units_at_load_buses(file, replace(case, bus=bus), ties)
    load += device_loads(file.origin, terminals, balance)[:first_star]
    _set_loads(bus, load)
    varying_loads = {
        int(buses.numbers[k]): Load(
            current=current[k], admittance=admittance[k], total=load[k], voltage=voltage[k]
        )
        for k in np.flatnonzero((current != 0) | (admittance != 0))
    }
    extras = replace(extras, loads=varying_loads)
    return with_voltage_control(file, replace(case, bus=frozen(bus), extras=extras), balance)


def _set_loads(bus: Array, load: Array) -> None:
    """Write the loads of the file's own buses, which come before the star buses."""
    bus[: len(load), c.PD] = load.real
    bus[: len(load), c.QD] = load.imag


def _bus_names(file: Sections, buses: Buses) -> dict[int, str]:
    names = zip(buses.numbers.tolist(), file["bus"].texts(1), strict=True)
    return {int(number): name for number, name in names if name}


def _checked_case(
    name: str, file: Sections, tables: dict[str, Array], branch_lines: list[int]
) -> Case:
    """Make a case of the tables. An error in a row names that row's line in the file."""
    lines = {"bus": file["bus"].lines, "gen": file["generator"].lines, "branch": branch_lines}

    def line_of(table: str, row: int) -> int | None:
        return lines[table][row] if row < len(lines[table]) else None  # A star bus has no line.

    return make_case(name, file.origin, {"baseMVA": file.base_mva, **tables}, line_of)


def _make_ties(file: Sections, bus: Array, branch: Array) -> Array:
    """Give a tiny reactance to the branches without impedance, and return which are no transformer.

    PSS/E also takes a line as such if R = 0 and X is below a threshold; other programs do not.
    Equal stored voltages at its ends tell which is meant. `branch` is changed in place.
    """
    order = np.argsort(bus[:, c.BUS_I])
    ends = order[np.searchsorted(bus[order, c.BUS_I], branch[:, [c.F_BUS, c.T_BUS]])]
    stored = bus[:, [c.VM, c.VA]]
    same_voltage = (stored[ends[:, 0]] == stored[ends[:, 1]]).all(axis=1)
    is_line = branch[:, c.TAP] == 0
    reactance = abs(branch[:, c.BR_X])
    solved_as_tie = is_line & (reactance <= file.tie_threshold) & same_voltage
    no_impedance = (branch[:, c.BR_R] == 0) & ((reactance == 0) | solved_as_tie)
    branch[no_impedance, c.BR_X] = TIE_REACTANCE * file.base_mva / 100
    return no_impedance & is_line
