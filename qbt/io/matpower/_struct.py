"""A MATPOWER struct as a case: its version, and the fields beside its three tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array, frozen, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._case import Case, Locator, checked_frequency, make_case, optional, positive
from qbt.io._extras import Extras, printable
from qbt.io.matpower._script import Cell

# What pandapower's converter adds, and MATPOWER's tables cannot express.
_FOREIGN = ("svc", "tcsc", "ssc", "vsc", *(f"branch_{part}_asym" for part in "rxgb"))
_FREQUENCIES = "ref_freq freq frequency f_hz fbase f_base basefreq base_freq base_frequency basfrq"
# Tables with which MATPOWER's extensions, MatACDC, PowerModels and pandapower change the network.
_NETWORK = (
    "switch breaker storage load shunt sgen trafo transformer facts statcom busdc convdc branchdc "
    "dcbus dcconv dcbranch bus_dc branch_dc source_dc bus3p line3p load3p gen3p xfmr3p shunt3p "
    "buslink"
)
# Tables that qbt reads, and those that only concern costs, limits, results or planning.
_UNDERSTOOD = (
    "bus gen branch gen_dyn dcline branch_g gencost dclinecost areas a l u n h cw fparm z0 zl zu "
    "x mu f g dg ne_branch bus_coords bus_geo coords branch_currents bus_name gen_name branch_name"
)


def read_struct(name: str, origin: str, fields: Mapping[str, Any], line: Locator | None) -> Case:
    """The case in a struct, with a warning for whatever else in it may change the network."""
    for key in _FOREIGN:
        if np.any(optional(origin, fields, key)):
            raise InputError(f'{origin} has "{key}" data, which qbt cannot model')
    case = make_case(name, origin, fields, line)
    if "bus_dc" in fields or {"internal", "svc"} <= fields.keys():
        warn(
            f"{origin} comes from pandapower's converter: its bus numbers are not the net's, and "
            "the net's frequency is lost. Pass the net itself"
        )
    _warn_of_other_tables(origin, fields, line)
    if (conductance := optional(origin, fields, "branch_g")).size:
        case = _with_conductance(case, conductance.ravel())
    if _has_version_1_results(case, fields.get("version")):
        case = _as_version_2(case)
    return replace(
        case,
        frequency=_frequency(origin, fields),
        dc_lines=int(np.count_nonzero(optional(origin, fields, "dcline")[:, 2:3])),
        extras=Extras(names=_names(case, fields.get("bus_name"))),
    )


def _warn_of_other_tables(origin: str, fields: Mapping[str, Any], line: Locator | None) -> None:
    found = []
    for key, value in fields.items():
        word = str(key).lower()
        try:
            table = real_array(word, value, finite=False)
        except InputError:
            table = np.ones(int(isinstance(value, Mapping | list | Cell) and bool(value)))
        unknown = table.ndim == 2 and table.shape[1] > 3 and word not in _UNDERSTOOD.split()
        # Loose variables, which have no version, may be any script's scratch work.
        if table.size and (word in _NETWORK.split() or (unknown and "version" in fields)):
            at = line(key, 0) if line else None
            found.append(f'"{key}"' + (f" (line {at})" if at else ""))
    if found:
        warn(
            f"{origin}: qbt does not model the table(s) {', '.join(found)}; the results are for "
            "the grid without them. Write their effect into bus, gen and branch"
        )


def _frequency(origin: str, fields: Mapping[str, Any]) -> float | None:
    stated = {
        key: positive(origin, key, fields[key])
        for key in fields
        if str(key).lower() in _FREQUENCIES.split() and _is_one_number(fields[key])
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


def _names(case: Case, value: Any) -> dict[int, str]:
    if isinstance(value, np.ndarray):
        value = ["".join(map(str, np.ravel(item))) for item in value.ravel()]
    texts = value.texts if isinstance(value, Cell) else value
    if not isinstance(texts, list | tuple) or len(texts) != len(case.bus):
        return {}
    names = (printable(str(text)) for text in texts)
    return {int(n): name for n, name in zip(case.bus[:, c.BUS_I], names, strict=True) if name}


def _has_version_1_results(case: Case, version: Any) -> bool:
    """Version 1 has no angle limits, so its flows begin two columns earlier."""
    stated = str(np.ravel(version)[0]).strip() if np.size(version) == 1 else ""
    width = case.branch.shape[1]
    if stated in ("2", "2.0") or width not in (15, 17):
        return False
    low, high = case.branch[:, [c.ANGMIN, c.ANGMAX]].T
    limits = np.all((low >= -360) & (low <= 0) & (high >= 0) & (high <= 360))
    return width == 15 or stated in ("1", "1.0") or not limits


def _as_version_2(case: Case) -> Case:
    branch, gen = np.insert(case.branch, [c.ANGMIN] * 2, [-360, 360], axis=1), case.gen
    if gen.shape[1] == 14:  # the multipliers of an optimal power flow
        gen = np.insert(gen, [c.PMIN + 1] * 11, 0, axis=1)
    return replace(case, gen=frozen(gen), branch=frozen(branch))


def _with_conductance(case: Case, conductance: Array) -> Case:
    """pandapower keeps the iron losses of transformers beside the tables: make them shunts."""
    bus, branch = case.bus.copy(), case.branch
    conductance = real_array("branch_g", conductance, (len(branch),))
    half = conductance * branch[:, c.BR_STATUS] * case.base_mva / 2
    tap = np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])
    np.add.at(bus[:, c.GS], case.rows(branch[:, c.F_BUS]), half / tap**2)
    np.add.at(bus[:, c.GS], case.rows(branch[:, c.T_BUS]), half)
    return replace(case, bus=frozen(bus))
