"""A MATPOWER struct as a case: its version, and the fields beside its three tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array, frozen, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._branches import turns_ratios
from qbt.io._case import (
    Case,
    Locator,
    checked_frequency,
    make_case,
    optional_matrix,
    positive_number,
)
from qbt.io._extras import Extras, printable
from qbt.io.matpower._script import Cell

# What pandapower's converter adds, and MATPOWER's tables cannot express.
_REFUSED_FIELDS = ("svc", "tcsc", "ssc", "vsc", *(f"branch_{part}_asym" for part in "rxgb"))
# The names under which case files state their frequency.
_FREQUENCY_FIELDS = (
    "ref_freq freq frequency f_hz fbase f_base basefreq base_freq base_frequency basfrq"
)
# Tables with which MATPOWER's extensions, MatACDC, PowerModels and pandapower change the network.
_NETWORK_TABLES = (
    "switch breaker storage load shunt sgen trafo transformer facts statcom busdc convdc branchdc "
    "dcbus dcconv dcbranch bus_dc branch_dc source_dc bus3p line3p load3p gen3p xfmr3p shunt3p "
    "buslink"
)
# Tables that qbt reads, and those that only concern costs, limits, results or planning.
_HARMLESS_TABLES = (
    "bus gen branch gen_dyn dcline branch_g gencost dclinecost areas a l u n h cw fparm z0 zl zu "
    "x mu f g dg ne_branch bus_coords bus_geo coords branch_currents bus_name gen_name branch_name"
)
_LEAST_DEVICE_WIDTH = 4  # Narrower tables are mostly lists or coordinates, and not devices.
_DCLINE_STATUS = 2  # The column of `dcline`, from 0.

# The widths of version 1's tables with the results of a power flow, or of an optimal one.
_V1_SOLVED_BRANCH_WIDTH = 15
_V1_OPTIMAL_BRANCH_WIDTH = 17  # Version 2 has this width too, after a plain power flow.
_V1_OPTIMAL_GEN_WIDTH = 14
_V2_NEW_GEN_COLUMNS = 11  # the capability curve, the ramp rates and the participation factor


def read_struct(name: str, origin: str, fields: Mapping[str, Any], line: Locator | None) -> Case:
    """Return the case in a struct, and warn of whatever else in it may change the network."""
    for key in _REFUSED_FIELDS:
        if np.any(optional_matrix(origin, fields, key)):
            raise InputError(f'{origin} has "{key}" data, which qbt cannot model')
    case = make_case(name, origin, fields, line)
    if "bus_dc" in fields or {"internal", "svc"} <= fields.keys():
        warn(
            f"{origin} comes from pandapower's converter: its bus numbers are not the net's, and "
            "the net's frequency is lost. Pass the net itself"
        )
    _warn_of_other_tables(origin, fields, line)
    conductance = optional_matrix(origin, fields, "branch_g")
    if conductance.size:
        case = _with_conductance(case, conductance.ravel())
    if _has_version_1_results(case, fields.get("version")):
        case = _as_version_2(case)
    return replace(
        case,
        frequency=_frequency(origin, fields),
        dc_lines=_dc_lines_in_service(origin, fields),
        extras=Extras(names=_bus_names(case, fields.get("bus_name"))),
    )


def _dc_lines_in_service(origin: str, fields: Mapping[str, Any]) -> int:
    table = optional_matrix(origin, fields, "dcline")
    if table.shape[1] <= _DCLINE_STATUS:
        return 0
    return int(np.count_nonzero(table[:, _DCLINE_STATUS]))


def _may_change_network(name: str, value: Any, has_version: bool) -> bool:
    """Tell whether a field has data that belong to the network, by its name or by its shape."""
    is_network_table = name in _NETWORK_TABLES.split()
    try:
        table = real_array(name, value, finite=False)
    except InputError:
        return is_network_table and isinstance(value, Mapping | list | Cell) and bool(value)
    if not table.size:
        return False
    if is_network_table:
        return True
    # Loose variables, which have no version, may be any script's scratch work.
    if not has_version or name in _HARMLESS_TABLES.split():
        return False
    return table.ndim == 2 and table.shape[1] >= _LEAST_DEVICE_WIDTH


def _warn_of_other_tables(origin: str, fields: Mapping[str, Any], line: Locator | None) -> None:
    """Warn of the tables that qbt leaves out although they may change the network."""
    found = []
    for key, value in fields.items():
        if _may_change_network(str(key).lower(), value, has_version="version" in fields):
            first_line = line(key, 0) if line else None
            found.append(f'"{key}" (line {first_line})' if first_line else f'"{key}"')
    if found:
        warn(
            f"{origin}: qbt does not model the table(s) {', '.join(found)}; the results are for "
            "the grid without them. Write their effect into bus, gen and branch"
        )


def _frequency(origin: str, fields: Mapping[str, Any]) -> float | None:
    """Return the frequency in Hz that the struct states, if any. `ref_freq` comes first."""
    stated = {
        key: positive_number(origin, key, fields[key])
        for key in fields
        if str(key).lower() in _FREQUENCY_FIELDS.split() and _is_one_number(fields[key])
    }
    if not stated:
        return None
    key = "ref_freq" if "ref_freq" in stated else next(iter(stated))
    if len(set(stated.values())) > 1:
        listed = " and ".join(f"{name} = {hertz:g}" for name, hertz in stated.items())
        warn(f"{origin} has {listed}; {key} is used")
    return checked_frequency(f"{origin}: {key}", stated[key])


def _is_one_number(value: Any) -> bool:
    try:
        return value is not None and real_array("", value, finite=False).size == 1
    except InputError:
        return False


def _bus_names(case: Case, value: Any) -> dict[int, str]:
    """Return the names in the field `bus_name` by bus number, if it has one for each bus."""
    if isinstance(value, np.ndarray):  # A .mat file's cell array holds an array for each text.
        texts = ["".join(map(str, np.ravel(item))) for item in value.ravel()]
    elif isinstance(value, Cell):
        texts = list(value.texts)
    elif isinstance(value, list | tuple):
        texts = list(value)
    else:
        return {}
    if len(texts) != len(case.bus):
        return {}
    names = (printable(str(text)) for text in texts)
    return {int(bus): name for bus, name in zip(case.bus[:, c.BUS_I], names, strict=True) if name}


def _has_version_1_results(case: Case, version: Any) -> bool:
    """Tell whether `branch` has flows where version 2 has its two angle limits."""
    stated = str(np.ravel(version)[0]).strip() if np.size(version) == 1 else ""
    width = case.branch.shape[1]
    if stated in ("2", "2.0") or width not in (_V1_SOLVED_BRANCH_WIDTH, _V1_OPTIMAL_BRANCH_WIDTH):
        return False
    if stated in ("1", "1.0") or width == _V1_SOLVED_BRANCH_WIDTH:
        return True
    low, high = case.branch[:, [c.ANGMIN, c.ANGMAX]].T
    look_like_limits = np.all((low >= -360) & (low <= 0) & (high >= 0) & (high <= 360))
    return not look_like_limits


def _as_version_2(case: Case) -> Case:
    """Insert the columns that version 2 has before the results, with values that limit nothing."""
    branch = np.insert(case.branch, [c.ANGMIN, c.ANGMIN], [-360, 360], axis=1)
    gen = case.gen
    if gen.shape[1] == _V1_OPTIMAL_GEN_WIDTH:
        gen = np.insert(gen, [c.PMIN + 1] * _V2_NEW_GEN_COLUMNS, 0, axis=1)
    return replace(case, gen=frozen(gen), branch=frozen(branch))


def _with_conductance(case: Case, conductance: Array) -> Case:
    """Turn the transformers' iron losses, which pandapower keeps apart, into bus shunts."""
    bus = case.bus.copy()
    branch = case.branch
    conductance = real_array("branch_g", conductance, (len(branch),))
    half = conductance * branch[:, c.BR_STATUS] * case.base_mva / 2
    np.add.at(bus[:, c.GS], case.rows(branch[:, c.F_BUS]), half / turns_ratios(branch) ** 2)
    np.add.at(bus[:, c.GS], case.rows(branch[:, c.T_BUS]), half)
    return replace(case, bus=frozen(bus))
