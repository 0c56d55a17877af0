"""A pandapower net as a case, with the net's own bus indices.

pandapower converts a net to MATPOWER's tables, which it calls the ppc, and in which buses go by
row. This module puts the net's indices back, and adds what those tables have no column for.
"""

import copy
import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._branches import turns_ratios
from qbt.io._case import Case, checked_frequency, first_true, make_case
from qbt.io._extras import (
    Circuit,
    Extras,
    GeneratorRecord,
    Load,
    first_free_number,
    printable,
    tagged,
)
from qbt.io._machine_csv import column_names

# The element behind a row of `gen`: the name of its table in the net, and its index there.
_Element = tuple[str, int]

_ORIGIN = "the pandapower net"
_REFUSED_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
# The options of pandapower's power flow that change the network.
_NETWORK_OPTIONS = ("trafo_model", "calculate_voltage_angles", "switch_rx_ratio")
_MOST_BUSES_LISTED = 8  # A warning stays about a line long.


def is_net(source: object) -> bool:
    """Recognize a net by its class's name, so that other sources need not import pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def read_net(given: Any) -> Case:
    """Return the network that pandapower's `runpp` would solve. The net is not changed."""
    _check_elements(given)
    net, ppc = _converted(given)
    bus = ppc["bus"][:, : c.VMIN + 1].real.copy()
    gen = ppc["gen"][:, : c.PMIN + 1].real.copy()
    branch, circuits = _branches(ppc["branch"].real, net.sn_mva)
    elements = _generator_elements(net)
    _warn_of_unsupplied(net, bus)
    bus, number_of = _renumber(net, elements, bus, gen, branch)

    rating = _element_column(net, elements, "sn_mva")
    _fill_in_ratings(gen, rating, _element_column(net, elements, "max_p_mw"))
    gen_dyn = _machine_data(net, elements, rating)
    fields = {
        "baseMVA": net.sn_mva,
        "bus": bus,
        "gen": tagged(gen, c.GEN_TAG),
        "branch": branch,
        "gen_dyn": None if np.isnan(gen_dyn).all() else gen_dyn,
    }
    name = printable(str(net.name or "")) or "net"
    case = make_case(name, _ORIGIN, fields, None)
    extras = Extras(
        names=_bus_names(net),
        fused={index: number for index, number in number_of.items() if index != number},
        loads=_voltage_dependent_loads(net, case, number_of),
        units=tuple(GeneratorRecord(device=_device(given, element)) for element in elements),
        circuits=circuits,
    )
    return replace(case, frequency=checked_frequency("net.f_hz", net.f_hz), extras=extras)


def _check_elements(net: Any) -> None:
    """Refuse elements that qbt cannot model, and warn of controllers."""
    for key in _REFUSED_TABLES:
        if _any_in_service(net, key):
            raise InputError(f'{_ORIGIN} has "{key}" elements in service, which qbt cannot model')
    if _any_in_service(net, "controller"):
        warn(f"{_ORIGIN} has controllers, which qbt does not run; taps and set-points stay put")


def _any_in_service(net: Any, key: str) -> bool:
    return key in net and len(net[key]) > 0 and bool(net[key]["in_service"].any())


def _converted(given: Any) -> tuple[Any, dict[str, Any]]:
    """Return a copy of the net, and its ppc with the rows that are out of service."""
    auxiliary = importlib.import_module("pandapower.auxiliary")
    to_ppc = importlib.import_module("pandapower.converter.pypower.to_ppc").to_ppc
    user_options = given.get("user_pf_options", {})
    options = {key: value for key, value in user_options.items() if key in _NETWORK_OPTIONS}
    try:
        net = copy.deepcopy(given)
        if len(net.dcline):
            auxiliary._add_dcline_gens(net)
        # This call stores the options in the net. Its result lacks the rows out of service.
        to_ppc(net, init="flat", mode="pf", **options)
        ppc, _ = importlib.import_module("pandapower.pd2ppc")._pd2ppc(net)
    except Exception as error:  # pandapower raises many kinds, and warnings too
        raise InputError(f"pandapower cannot convert this net: {error}") from None
    return net, ppc


def _bus_rows(net: Any) -> Array:
    """Return the array that maps a converted net's bus indices to the rows of its ppc."""
    return net["_pd2ppc_lookups"]["bus"]


def _generator_elements(net: Any) -> list[_Element]:
    """List the element behind each row of the ppc's `gen`."""
    return [
        (kind, index)
        for kind in net["_gen_order"]
        for index in net[kind].index[net["_is_elements"][kind]]
    ]


def _device(given: Any, element: _Element) -> str:
    """Name what a generator stands for, or return "" if it is a machine."""
    kind, index = element
    if kind == "xward":
        return "xward"
    if kind == "gen" and index not in given.gen.index:  # The conversion added it.
        return "dcline"
    return ""


def _renumber(
    net: Any, elements: list[_Element], bus: Array, gen: Array, branch: Array
) -> tuple[Array, dict[int, int]]:
    """Replace the ppc's bus rows by the net's indices in the three tables, in place.

    Returns the bus table without the added buses that nothing uses, and the bus number that
    stands for each of the net's indices.
    """
    rows = _bus_rows(net)
    indices = net.bus.index.to_numpy()
    # Fused buses share a row, and take the index of the first that has a generator, or else of
    # the first. The last assignment wins, so both passes run backwards.
    numbers = np.full(len(bus), -1)
    numbers[rows[indices[::-1]]] = indices[::-1]
    for kind, index in reversed(elements):
        bus_index = net[kind].bus[index]
        numbers[rows[bus_index]] = bus_index
    added = numbers < 0
    numbers[added] = first_free_number(indices) + np.arange(added.sum())

    ends = [c.F_BUS, c.T_BUS]
    bus[:, c.BUS_I] = numbers[bus[:, c.BUS_I].astype(int)]
    gen[:, c.GEN_BUS] = numbers[gen[:, c.GEN_BUS].astype(int)]
    branch[:, ends] = numbers[branch[:, ends].astype(int)]

    unused = added & (bus[:, c.BUS_TYPE] == c.ISOLATED) & ~np.isin(numbers, branch[:, ends])
    number_of = dict(zip(indices.tolist(), numbers[rows[indices]].tolist(), strict=True))
    return bus[~unused], number_of


def _bus_names(net: Any) -> dict[int, str]:
    names = {int(index): printable(str(name)) for index, name in net.bus.name.dropna().items()}
    return {index: name for index, name in names.items() if name}


def _branches(table: Array, base_mva: float) -> tuple[Array, tuple[Circuit, ...]]:
    """Split the ppc's branches into MATPOWER's columns and shunts at their ends.

    The shunts hold pandapower's conductances, and any susceptance that differs between the ends.
    """
    extra = importlib.import_module("pandapower.pypower.idx_brch")
    in_service = table[table[:, c.BR_STATUS] != 0]
    if in_service[:, [extra.BR_R_ASYM, extra.BR_X_ASYM]].any():
        raise InputError(f"{_ORIGIN} has an impedance that differs by direction; qbt has none such")
    conductance = table[:, extra.BR_G]
    from_admittance = conductance / turns_ratios(table) ** 2
    to_admittance = conductance + table[:, extra.BR_G_ASYM] + 1j * table[:, extra.BR_B_ASYM]
    circuits = tuple(
        Circuit(from_shunt=at_from * base_mva / 2, to_shunt=at_to * base_mva / 2)
        for at_from, at_to in zip(from_admittance, to_admittance, strict=True)
    )
    return tagged(table[:, : c.ANGMAX + 1], c.BRANCH_TAG), circuits


def _warn_of_unsupplied(net: Any, bus: Array) -> None:
    """Warn of buses with load or generation that pandapower found to be isolated."""
    used = np.concatenate([net[key].bus[net[key].in_service] for key in ("load", "gen", "sgen")])
    active = np.intersect1d(used, net.bus.index[net.bus.in_service]).astype(int)
    isolated = active[bus[_bus_rows(net)[active], c.BUS_TYPE] == c.ISOLATED]
    if not len(isolated):
        return
    listed = ", ".join(map(str, isolated[:_MOST_BUSES_LISTED]))
    if len(isolated) > _MOST_BUSES_LISTED:
        listed += ", ..."
    warn(f"{_ORIGIN}: bus {listed} has load or generation but no path to a slack; left out")


def _voltage_dependent_loads(net: Any, case: Case, number_of: dict[int, int]) -> dict[int, Load]:
    """Sum the loads of constant current and of constant impedance at each bus that has some."""
    loads = net.load[net["_is_elements"]["load"]]
    parts = np.column_stack([_load_part(loads, "i"), _load_part(loads, "z")])
    sums: dict[int, Array] = {}
    for index, pair in zip(loads.bus, parts, strict=True):
        if pair.any():
            number = number_of[index]
            sums[number] = sums.get(number, 0) + pair
    bus = case.bus[case.rows(np.array(list(sums)))]
    totals = bus[:, c.PD] + 1j * bus[:, c.QD]
    return {
        number: Load(current=current, admittance=admittance, total=total, voltage=1.0)
        for (number, (current, admittance)), total in zip(sums.items(), totals, strict=True)
    }


def _load_part(loads: Any, kind: str) -> Array:
    """Return each load's part of constant current ("i") or impedance ("z"), in MVA."""
    shared_percent = loads.get(f"const_{kind}_percent", 0)  # Older nets have one for P and Q.
    P = loads["p_mw"] * loads.get(f"const_{kind}_p_percent", shared_percent)
    Q = loads["q_mvar"] * loads.get(f"const_{kind}_q_percent", shared_percent)
    return np.nan_to_num(np.asarray((P + 1j * Q) * loads.scaling / 100, complex))


def _element_column(
    net: Any,
    elements: list[_Element],
    key: str | None,
    kinds: tuple[str, ...] = ("gen", "ext_grid"),
) -> Array:
    """Gather a column of the net's tables `kinds` for each generator, with NaN if it has none."""
    column = np.full(len(elements), np.nan)
    for kind in kinds:
        if key not in net[kind]:
            continue
        indices = {row: index for row, (table, index) in enumerate(elements) if table == kind}
        values = net[kind][key].loc[list(indices.values())].to_numpy(na_value=np.nan)
        column[list(indices)] = real_array(f"net.{kind}.{key}", values, finite=False)
    return column


def _fill_in_ratings(gen: Array, rating: Array, max_power: Array) -> None:
    """Set MBASE and PMAX in place. Without a limit, the rating serves as PMAX."""
    gen[:, c.MBASE] = np.where(rating > 0, rating, 0)
    fallback = np.where(rating > 0, rating, np.inf)
    gen[:, c.PMAX] = np.where(np.isfinite(max_power), max_power, fallback)


def _machine_data(net: Any, elements: list[_Element], rating: Array) -> Array:
    """Return x′d, H and D on the system base, from columns that the user added to the net."""
    keys = [key for key in dict.fromkeys([*net.gen, *net.ext_grid]) if isinstance(key, str)]
    key_of = dict(zip(column_names(keys), keys, strict=True))
    x, H, D = (_element_column(net, elements, key_of.get(name)) for name in ("x_d", "H", "D"))
    has_rating = rating > 0
    has_data = ~np.isnan([x, H, D]).all(axis=0)
    if (row := first_true(has_data & ~has_rating)) is not None:
        kind, index = elements[row]
        raise InputError(f"{_ORIGIN}: {kind} {index} has machine data, but no sn_mva as their base")

    subtransient = _element_column(net, elements, "xdss_pu")
    stands_in = np.isnan(x) & (subtransient > 0) & has_rating
    if stands_in.any():
        x = np.where(stands_in, subtransient, x)
        warn(
            f"{_ORIGIN}: for {stands_in.sum()} generator(s) the subtransient xdss_pu stands in for "
            "x′d, which is larger, so clearing times come out long; add a column x_d to net.gen"
        )

    base_ratio = np.where(has_rating, rating, np.nan) / net.sn_mva
    short_circuit_mva = _element_column(net, elements, "s_sc_max_mva", kinds=("ext_grid",))
    grid_reactance = net.sn_mva / np.where(short_circuit_mva > 0, short_circuit_mva, np.nan)
    x = np.where(np.isnan(x), grid_reactance, x / base_ratio)
    return np.column_stack([x, H * base_ratio, D * base_ratio])
