"""Which of a RAW file's generators run, and how they control the voltage."""

from dataclasses import replace

import numpy as np

from qbt._checks import Array, frozen
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._extras import Dispatch
from qbt.io.psse._fields import Table
from qbt.io.psse._sections import Sections
from qbt.io.psse._stored import StoredBalance, stored_balance

# With these values of WMOD, a unit's power factor WPF gives its reactive limits, or its output.
_LIMITS_BY_POWER_FACTOR = 2
_FIXED_POWER_FACTOR = 3


def settle_units_at_load_buses(
    file: Sections, case: Case, ties: Array
) -> tuple[Case, StoredBalance]:
    """Switch off the units at buses of type 1, unless a stored solution shows that they run.

    PSS/E leaves such units out, but other programs that write the format let them feed in.
    Returns the case, and its balance at the stored voltages.
    """
    at = case.rows(case.gen[:, c.GEN_BUS])
    doubtful = (case.gen[:, c.GEN_STATUS] > 0) & (case.bus[at, c.BUS_TYPE] == c.PQ)
    with_them = stored_balance(case, ties)
    if not doubtful.any():
        return case, with_them

    without_them = stored_balance(_switched_off(case, doubtful), ties)
    fits_better = abs(with_them.surplus) + with_them.rounding < abs(without_them.surplus)
    runs = doubtful & with_them.solved & fits_better[with_them.node[at]]
    records = file["generator"]
    finding = "a generator in service is at a bus of type 1"
    records.warn(runs, f"{finding}; it feeds in its PG and QG, as the stored voltages show")
    records.warn(
        doubtful & ~runs, f"{finding}; it is left out, as in PSS/E. To run it, give the bus type 2"
    )
    case = _switched_off(case, doubtful & ~runs)
    return case, stored_balance(case, ties)


def _switched_off(case: Case, off: Array) -> Case:
    gen = case.gen.copy()
    gen[off, c.GEN_STATUS] = 0
    return replace(case, gen=frozen(gen))


def with_voltage_control(file: Sections, case: Case, balance: StoredBalance) -> Case:
    """Set up the power flow: a solved file keeps its state, and any other follows its schedule."""
    gen = case.gen.copy()
    at = case.rows(gen[:, c.GEN_BUS])
    if balance.solved:
        stored = case.bus[at, c.VM]
        gen[:, c.VG] = np.where(stored > 0, stored, gen[:, c.VG])
        return replace(case, gen=frozen(gen), extras=replace(case.extras, dispatch=Dispatch.STORED))

    records = file["generator"]
    bus_type = case.bus[at, c.BUS_TYPE]
    regulates = (gen[:, c.GEN_STATUS] > 0) & np.isin(bus_type, (c.PV, c.REF))
    target = _regulated_rows(records, case, regulates)
    weight = records.numbers(16 if file.version >= 35 else 15, "RMPCT", default=100)
    weight = np.where(weight > 0, weight, 100)
    _join_tied_plants(records, gen, balance.node, at, target, weight, regulates, bus_type)
    _apply_power_factors(file, gen)

    numbers = case.bus[target, c.BUS_I].astype(int).tolist()
    units = tuple(
        unit._replace(regulated_bus=number if is_remote else None, reactive_weight=share)
        for unit, number, is_remote, share in zip(
            case.extras.units, numbers, target != at, weight.tolist(), strict=True
        )
    )
    extras = replace(case.extras, units=units, dispatch=Dispatch.SCHEDULED, q_limits=True)
    return replace(case, gen=frozen(gen), extras=extras)


def _regulated_rows(records: Table, case: Case, regulates: Array) -> Array:
    """Return the row of the bus that each unit regulates. Only one of type 1 or 2 can be remote."""
    own = case.gen[:, c.GEN_BUS]
    at = case.rows(own)
    named = abs(records.numbers(7, "IREG"))
    is_remote = regulates & (named != 0) & (named != own)
    rows = case.rows(np.where(np.isin(named, case.bus[:, c.BUS_I]), named, own))
    is_valid = (rows != at) & np.isin(case.bus[rows, c.BUS_TYPE], (c.PQ, c.PV))
    is_valid &= case.bus[at, c.BUS_TYPE] == c.PV
    records.warn(
        is_remote & ~is_valid,
        "a generator regulates another bus, but is at the swing bus, or IREG is no bus of type 1 "
        "or 2; it holds its own bus at VS",
    )
    target = np.where(is_remote & is_valid, rows, at)
    of_plant = np.zeros(len(case.bus), int)
    of_plant[at[regulates]] = target[regulates]
    records.warn(
        regulates & (target != of_plant[at]),
        "the generators of one bus regulate different buses; the last one's IREG is used",
    )
    return np.where(regulates, of_plant[at], at)


def _join_tied_plants(
    records: Table,
    gen: Array,
    node: Array,
    at: Array,
    target: Array,
    weight: Array,
    regulates: Array,
    bus_type: Array,
) -> None:
    """Let the units that regulate buses joined by ties regulate one of them, in place.

    Such buses have only one voltage, which the swing bus sets, or else the last unit. Plants that
    are tied to each other act as one, and so share by their ratings.
    """
    last_of_node = np.zeros(len(node), int)
    for chosen in (regulates, regulates & (bus_type == c.REF)):
        last_of_node[node[target[chosen]]] = np.flatnonzero(chosen)
    leader = last_of_node[node[target]]
    moved = regulates & (target != target[leader])
    records.warn(
        moved & (gen[:, c.VG] != gen[leader, c.VG]),
        "buses joined without impedance have different VS; that of the swing bus or the last one "
        "is used",
    )
    gen[moved, c.VG] = gen[leader[moved], c.VG]
    target[moved] = target[leader[moved]]

    is_local = regulates & (node[at] == node[target])
    rating = np.where(is_local & (gen[:, c.MBASE] > 0), gen[:, c.MBASE], 0)
    of_plant = np.bincount(at, rating)[at]
    of_node = np.bincount(node[at], rating)[node[at]]
    is_part = (of_plant > 0) & (of_plant < of_node)
    weight[is_part] = weight[leader[is_part]] * of_plant[is_part] / of_node[is_part]


def _apply_power_factors(file: Sections, gen: Array) -> None:
    """Set the reactive limits of the units whose mode WMOD ties them to PG, in place."""
    if file.version < 31:
        return
    records = file["generator"]
    column = 28 if file.version >= 35 else 26
    mode = records.numbers(column, "WMOD")
    rows = np.flatnonzero(np.isin(mode, (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR)))
    chosen = records.select(rows)
    factor = chosen.numbers(column + 1, "WPF", default=1)
    chosen.refuse((factor == 0) | (abs(factor) > 1), "has a WPF that is no power factor")
    Q = gen[rows, c.PG] * np.sqrt(1 - factor**2) / factor
    is_fixed = mode[rows] == _FIXED_POWER_FACTOR
    gen[rows, c.QMAX] = np.where(is_fixed, Q, abs(Q))
    gen[rows, c.QMIN] = np.where(is_fixed, Q, -abs(Q))
