"""A pandapower net as a case, with the net's own bus indices.

pandapower converts a net to MATPOWER's tables, which it calls the ppc, and in which buses go by
row. This module puts the net's indices back, and adds what those tables have no column for.
"""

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
    Dispatch,
    Extras,
    GeneratorRecord,
    Load,
    first_free_number,
    printable,
    tagged,
)
from qbt.io._machine_csv import column_names
from qbt.io._pandapower_options import ORIGIN, converted, converted_with_limits, dc_start

# The element behind a row of `gen`: the name of its table in the net, and its index there.
_Element = tuple[str, int]

_REFUSED_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
# An impedance counts as the same in both directions if they differ by less than this part of it.
# Grid equivalents come from inverting a matrix, which leaves far less, and data has fewer digits.
_ROUNDING = 1e-6
_MOST_BUSES_LISTED = 8  # A warning stays about a line long.


def is_net(source: object) -> bool:
    """Recognize a net by its class's name, so that other sources need not import pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def read_net(given: Any) -> Case:
    """Return the network that pandapower's `runpp` would solve. The net is not changed."""
    _check_elements(given)
    net, ppc = converted(given)
    bus = ppc["bus"][:, : c.VMIN + 1].real.copy()
    gen = ppc["gen"][:, : c.PMIN + 1].real.copy()
    branch, circuits = _branches(ppc["branch"].real, net.sn_mva)
    elements = _generator_elements(net)
    _warn_of_unsupplied(net, bus)
    numbers, number_of = _renumber(net, elements, bus, gen, branch)
    bus = _without_unused_buses(net, bus, branch)
    slack_weight, is_slack = _slack_weights(given, net, elements, gen)
    clipped, capabilities = _effects_of_limits(net, ppc, numbers, gen)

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
    case = make_case(name, ORIGIN, fields, None)
    units = tuple(
        GeneratorRecord(
            device=_device(given, element),
            is_slack=bool(is_slack[row]),
            slack_weight=float(slack_weight[row]),
            capability=capabilities.get(row),
        )
        for row, element in enumerate(elements)
    )
    extras = Extras(
        names=_bus_names(net),
        fused={index: number for index, number in number_of.items() if index != number},
        loads=_voltage_dependent_loads(ppc["bus"].real, numbers, gen),
        units=units,
        circuits=circuits,
        dispatch=Dispatch.PANDAPOWER,
        q_limits=bool(net["_options"]["enforce_q_lims"]),
        distributed_slack=bool(net["_options"]["distributed_slack"]),
        clipped=clipped,
    )
    return replace(case, frequency=checked_frequency("net.f_hz", net.f_hz), extras=extras)


def _check_elements(net: Any) -> None:
    """Refuse elements that qbt cannot model, and warn of controllers."""
    for key in _REFUSED_TABLES:
        if _any_in_service(net, key):
            raise InputError(f'{ORIGIN} has "{key}" elements in service, which qbt cannot model')
    if _any_in_service(net, "controller"):
        warn(f"{ORIGIN} has controllers, which qbt does not run; taps and set-points stay put")


def _any_in_service(net: Any, key: str) -> bool:
    return key in net and len(net[key]) > 0 and bool(net[key]["in_service"].any())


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

    Returns the bus number that stands for each row of the ppc, and for each of the net's indices.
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

    return numbers, dict(zip(indices.tolist(), numbers[rows[indices]].tolist(), strict=True))


def _without_unused_buses(net: Any, bus: Array, branch: Array) -> Array:
    """Drop the buses that the conversion added and that nothing uses."""
    known = np.r_[net.bus.index.to_numpy(), branch[:, c.F_BUS], branch[:, c.T_BUS]]
    return bus[(bus[:, c.BUS_TYPE] != c.ISOLATED) | np.isin(bus[:, c.BUS_I], known)]


def _slack_weights(
    given: Any, net: Any, elements: list[_Element], gen: Array
) -> tuple[Array, Array]:
    """Return each generator's part of the slack, and whether it is a slack itself.

    Slacks at one bus that have no weights end with equal outputs. With unequal weights they share
    only what `runpp`'s start leaves over. `gen` gets the outputs to start from, in place.
    """
    is_slack = np.array(
        [kind == "ext_grid" or (kind == "gen" and net.gen.slack[k]) for kind, k in elements], bool
    )
    weight = np.nan_to_num(_element_column(net, elements, "slack_weight"))
    if net["_options"]["distributed_slack"]:
        of_wards = _element_column(net, elements, "slack_weight", kinds=("xward",))
        if np.nan_to_num(of_wards).any():
            warn(f"{ORIGIN}: extended wards take no part in the distributed slack, unlike in runpp")
        return weight, is_slack

    weight[~is_slack] = 0
    for number in np.unique(gen[is_slack, c.GEN_BUS]):
        here = is_slack & (gen[:, c.GEN_BUS] == number)
        if weight[here].sum() <= 0:
            weight[here] = 1
            gen[here, c.PG] = gen[here, c.PG].mean()
        elif np.ptp(weight[here]) > 0 and (start := dc_start(given, net)) is not None:
            for row in np.flatnonzero(here):
                kind, index = elements[row]
                gen[row, c.PG] = start[f"res_{kind}"].p_mw[index]
    return weight, is_slack


def _effects_of_limits(
    net: Any, ppc: dict[str, Any], numbers: Array, gen: Array
) -> tuple[dict[int, float], dict[int, tuple[float, float]]]:
    """Find what enforcing reactive limits changes in the tables, so that it can be switched later.

    Returns the Mvar by which it raises each bus's load, and the limits of the rows of `gen` that
    have a capability curve. `gen` itself gets the limits that hold without curves, in place.
    """
    has_static_limits = len(net.sgen) and {"min_q_mvar", "max_q_mvar"} & set(net.sgen)
    if not (has_static_limits or "q_capability_characteristic" in net):
        return {}, {}
    if net["_options"]["enforce_q_lims"]:
        free, limited = converted_with_limits(net, False), ppc
    else:
        free, limited = ppc, converted_with_limits(net, True)
    rise = (limited["bus"][:, c.QD] - free["bus"][:, c.QD]).real
    columns = [c.QMIN, c.QMAX]
    gen[:, columns] = free["gen"][:, columns].real
    by_curve = limited["gen"][:, columns].real
    has_curve = (by_curve != gen[:, columns]).any(axis=1)
    clipped = {int(numbers[row]): float(rise[row]) for row in np.flatnonzero(rise)}
    return clipped, {int(row): tuple(by_curve[row]) for row in np.flatnonzero(has_curve)}


def _bus_names(net: Any) -> dict[int, str]:
    names = {int(index): printable(str(name)) for index, name in net.bus.name.dropna().items()}
    return {index: name for index, name in names.items() if name}


def _branches(table: Array, base_mva: float) -> tuple[Array, tuple[Circuit, ...]]:
    """Split the ppc's branches into MATPOWER's columns and shunts at their ends.

    The shunts hold pandapower's conductances, and any susceptance that differs between the ends.
    """
    extra = importlib.import_module("pandapower.pypower.idx_brch")
    in_service = table[table[:, c.BR_STATUS] != 0]
    _check_directions(in_service, in_service[:, [extra.BR_R_ASYM, extra.BR_X_ASYM]] @ [1, 1j])
    conductance = table[:, extra.BR_G]
    from_admittance = conductance / turns_ratios(table) ** 2
    to_admittance = conductance + table[:, extra.BR_G_ASYM] + 1j * table[:, extra.BR_B_ASYM]
    circuits = tuple(
        Circuit(from_shunt=at_from * base_mva / 2, to_shunt=at_to * base_mva / 2)
        for at_from, at_to in zip(from_admittance, to_admittance, strict=True)
    )
    return tagged(table[:, : c.ANGMAX + 1], c.BRANCH_TAG), circuits


def _check_directions(branch: Array, difference: Array) -> None:
    """Refuse impedances whose `difference` between the two directions is more than rounding.

    A grid equivalent also links buses that hardly interact. The admittance of such a link is all
    rounding, and so is compared with the strongest branch at each of its buses.
    """
    forward = branch[:, c.BR_R] + 1j * branch[:, c.BR_X]
    ends = branch[:, [c.F_BUS, c.T_BUS]].astype(int)
    with np.errstate(all="ignore"):  # `make_case` refuses an impedance of zero.
        admittance = abs(1 / forward)
        error = abs(1 / (forward + difference) - 1 / forward)
    strongest = np.zeros(ends.max(initial=0) + 1)
    np.fmax.at(strongest, ends, admittance[:, None])
    allowed = _ROUNDING * np.maximum(admittance, _ROUNDING * strongest[ends].min(axis=1))
    if np.any(error > allowed):
        raise InputError(f"{ORIGIN} has an impedance that differs by direction; qbt has none such")


def _warn_of_unsupplied(net: Any, bus: Array) -> None:
    """Warn of buses with load or generation that pandapower found to be isolated."""
    used = np.concatenate([net[key].bus[net[key].in_service] for key in ("load", "gen", "sgen")])
    active = np.intersect1d(used, net.bus.index[net.bus.in_service]).astype(int)
    isolated = active[bus[_bus_rows(net)[active], c.BUS_TYPE] == c.ISOLATED]
    if len(isolated):
        listed = _listed(isolated)
        warn(f"{ORIGIN}: bus {listed} has load or generation but no path to a slack; left out")


def _listed(buses: Array) -> str:
    listed = ", ".join(map(str, buses[:_MOST_BUSES_LISTED]))
    return f"{listed}, ..." if len(buses) > _MOST_BUSES_LISTED else listed


def _voltage_dependent_loads(table: Array, numbers: Array, gen: Array) -> dict[int, Load]:
    """Split the load of each of the ppc's buses as `runpp` does.

    It takes the plain mean of the percentages of a bus's loads, and applies it to all that the bus
    draws, static generators included.
    """
    extra = importlib.import_module("pandapower.pypower.idx_bus")
    P, Q = table[:, [c.PD, c.QD]].T
    current = P * table[:, extra.CID_P] + 1j * Q * table[:, extra.CID_Q]
    admittance = P * table[:, extra.CZD_P] + 1j * Q * table[:, extra.CZD_Q]
    rows = np.flatnonzero((current != 0) | (admittance != 0))
    at_generators = np.intersect1d(numbers[rows], gen[:, c.GEN_BUS]).astype(int)
    if len(at_generators):
        warn(
            f"{ORIGIN}: bus {_listed(at_generators)} has a generator and a load that depends on "
            "the voltage. The generator's output differs from runpp's, which takes that load at "
            "1 per unit"
        )
    return {
        int(numbers[row]): Load(
            current=current[row], admittance=admittance[row], total=P[row] + 1j * Q[row], voltage=1
        )
        for row in rows
    }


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
        raise InputError(f"{ORIGIN}: {kind} {index} has machine data, but no sn_mva as their base")

    subtransient = _element_column(net, elements, "xdss_pu")
    stands_in = np.isnan(x) & (subtransient > 0) & has_rating
    if stands_in.any():
        x = np.where(stands_in, subtransient, x)
        warn(
            f"{ORIGIN}: for {stands_in.sum()} generator(s) the subtransient xdss_pu stands in for "
            "x′d, which is larger, so clearing times come out long; add a column x_d to net.gen"
        )

    base_ratio = np.where(has_rating, rating, np.nan) / net.sn_mva
    short_circuit_mva = _element_column(net, elements, "s_sc_max_mva", kinds=("ext_grid",))
    grid_reactance = net.sn_mva / np.where(short_circuit_mva > 0, short_circuit_mva, np.nan)
    x = np.where(np.isnan(x), grid_reactance, x / base_ratio)
    return np.column_stack([x, H * base_ratio, D * base_ratio])
