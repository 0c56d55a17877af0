"""A pandapower net as a case, with the net's own bus indices."""

import copy
import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._case import Case, checked_frequency, make_case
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

_ORIGIN = "the pandapower net"
_REFUSED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")


def is_net(source: object) -> bool:
    """Told by the class's name, so that pandapower is not imported for other sources."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def read_net(given: Any) -> Case:
    """The network that pandapower's `runpp` would solve. The net is not changed."""
    for key in _REFUSED:
        if _in_service(given, key):
            raise InputError(f'{_ORIGIN} has "{key}" elements in service, which qbt cannot model')
    if _in_service(given, "controller"):
        warn(f"{_ORIGIN} has controllers, which qbt does not run; taps and set-points stay put")
    net, ppc = _converted(given)
    lookup = net["_pd2ppc_lookups"]["bus"]
    bus, gen = ppc["bus"][:, :13].real.copy(), ppc["gen"][:, : c.PMIN + 1].real.copy()
    branch, circuits = _branches(ppc["branch"].real, net.sn_mva)
    elements = [
        (kind, index)
        for kind in net["_gen_order"]
        for index in net[kind].index[net["_is_elements"][kind]]
    ]
    _warn_of_unsupplied(net, bus, lookup)

    indices = net.bus.index.to_numpy()
    numbers = np.full(len(bus), -1)
    numbers[lookup[indices[::-1]]] = indices[::-1]
    for kind, index in elements[::-1]:  # of fused buses, one with a generator gives the number
        numbers[lookup[net[kind].bus[index]]] = net[kind].bus[index]
    added = numbers < 0
    numbers[added] = first_free_number(indices) + np.arange(added.sum())
    for table, columns in (bus, [c.BUS_I]), (gen, [c.GEN_BUS]), (branch, [c.F_BUS, c.T_BUS]):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    bus = bus[~added | (bus[:, c.BUS_TYPE] != c.ISOLATED) | np.isin(numbers, branch[:, :2])]

    dyn = _machine_data(net, elements, gen)
    devices = [
        "xward" if kind == "xward" else "dcline" * (kind == "gen" and index not in given.gen.index)
        for kind, index in elements
    ]
    fields = {"baseMVA": net.sn_mva, "bus": bus, "gen": tagged(gen, c.GEN_TAG), "branch": branch}
    fields["gen_dyn"] = None if np.isnan(dyn).all() else dyn
    case = make_case(printable(str(net.name or "")) or "net", _ORIGIN, fields, None)
    stands_for = dict(zip(indices.tolist(), numbers[lookup[indices]].tolist(), strict=True))
    names = {int(n): printable(str(name)) for n, name in net.bus.name.dropna().items()}
    extras = Extras(
        names={n: name for n, name in names.items() if name},
        fused={n: other for n, other in stands_for.items() if n != other},
        loads=_varying_loads(net, case, stands_for),
        units=tuple(GeneratorRecord(device=device) for device in devices),
        circuits=circuits,
    )
    return replace(case, frequency=checked_frequency("net.f_hz", net.f_hz), extras=extras)


def _in_service(net: Any, key: str) -> bool:
    return key in net and len(net[key]) > 0 and bool(net[key]["in_service"].any())


def _converted(given: Any) -> tuple[Any, dict[str, Any]]:
    """A copy of the net, and pandapower's own tables for it with their rows out of service."""
    auxiliary = importlib.import_module("pandapower.auxiliary")
    to_ppc = importlib.import_module("pandapower.converter.pypower.to_ppc").to_ppc
    known = ("trafo_model", "calculate_voltage_angles", "switch_rx_ratio")
    options = {k: v for k, v in given.get("user_pf_options", {}).items() if k in known}
    try:
        net = copy.deepcopy(given)
        if len(net.dcline):
            auxiliary._add_dcline_gens(net)
        to_ppc(net, init="flat", mode="pf", **options)  # sets the options, and cuts the tables
        return net, importlib.import_module("pandapower.pd2ppc")._pd2ppc(net)[0]
    except Exception as error:  # pandapower raises many kinds, and warnings too
        raise InputError(f"pandapower cannot convert this net: {error}") from None


def _branches(table: Array, base: float) -> tuple[Array, tuple[Circuit, ...]]:
    """MATPOWER's columns, with the conductances and uneven susceptances as shunts at the ends."""
    p = importlib.import_module("pandapower.pypower.idx_brch")
    if table[:, [p.BR_R_ASYM, p.BR_X_ASYM]][table[:, c.BR_STATUS] != 0].any():
        raise InputError(f"{_ORIGIN} has an impedance that differs by direction; qbt has none such")
    tap = np.where(table[:, c.TAP] == 0, 1, table[:, c.TAP])
    near = table[:, p.BR_G] / tap**2
    far = table[:, p.BR_G] + table[:, p.BR_G_ASYM] + 1j * table[:, p.BR_B_ASYM]
    circuits = (Circuit("", a * base / 2, b * base / 2) for a, b in zip(near, far, strict=True))
    return tagged(table[:, : c.ANGMAX + 1], c.BRANCH_TAG), tuple(circuits)


def _warn_of_unsupplied(net: Any, bus: Array, lookup: Array) -> None:
    used = [net[key].bus[net[key].in_service] for key in ("load", "gen", "sgen")]
    wanted = np.intersect1d(np.concatenate(used), net.bus.index[net.bus.in_service]).astype(int)
    if len(lost := wanted[bus[lookup[wanted], c.BUS_TYPE] == c.ISOLATED]):
        listed = ", ".join(map(str, lost[:8])) + ", ..." * (len(lost) > 8)
        warn(f"{_ORIGIN}: bus {listed} has load or generation but no path to a slack; left out")


def _varying_loads(net: Any, case: Case, stands_for: dict[int, int]) -> dict[int, Load]:
    load = net.load[net["_is_elements"]["load"]]

    def part(kind: str) -> Array:
        P, Q = (
            load[power]
            * load.get(f"const_{kind}_{axis}_percent", load.get(f"const_{kind}_percent", 0))
            for axis, power in (("p", "p_mw"), ("q", "q_mvar"))
        )
        return np.nan_to_num(np.asarray((P + 1j * Q) * load.scaling / 100, complex))

    parts: dict[int, Array] = {}
    for index, both in zip(load.bus, np.c_[part("i"), part("z")], strict=True):
        if both.any():
            parts[stands_for[index]] = parts.get(stands_for[index], 0) + both
    totals = case.bus[case.rows(np.array(list(parts)))][:, [c.PD, c.QD]] @ np.array([1, 1j])
    return {n: Load(i, z, S, 1.0) for (n, (i, z)), S in zip(parts.items(), totals, strict=True)}


def _machine_data(net: Any, elements: list[tuple[str, int]], gen: Array) -> Array:
    """x′d, H and D on the system base. Fills in MBASE and PMAX, in place."""

    def column(key: str | None, kinds: tuple[str, ...] = ("gen", "ext_grid")) -> Array:
        found = np.full(len(elements), np.nan)
        for kind in (kind for kind in kinds if key in net[kind]):
            rows = [k for k, element in enumerate(elements) if element[0] == kind]
            values = net[kind][key].loc[[elements[k][1] for k in rows]].to_numpy(na_value=np.nan)
            found[rows] = real_array(f"net.{kind}.{key}", values, finite=False)
        return found

    rating, most = column("sn_mva"), column("max_p_mw")
    gen[:, c.MBASE] = np.where(rating > 0, rating, 0)
    gen[:, c.PMAX] = np.where(np.isfinite(most), most, np.where(rating > 0, rating, np.inf))
    keys = [key for key in dict.fromkeys([*net.gen, *net.ext_grid]) if isinstance(key, str)]
    named = dict(zip(column_names(keys), keys, strict=True))
    x, H, D = (column(named.get(name)) for name in ("x_d", "H", "D"))
    for k in np.flatnonzero(~(rating > 0) & ~np.isnan([x, H, D]).all(axis=0))[:1]:
        kind, index = elements[k]
        raise InputError(f"{_ORIGIN}: {kind} {index} has machine data, but no sn_mva as their base")
    subtransient = column("xdss_pu")
    if (stands_in := np.isnan(x) & (subtransient > 0) & (rating > 0)).any():
        x = np.where(stands_in, subtransient, x)
        warn(
            f"{_ORIGIN}: for {stands_in.sum()} generator(s) the subtransient xdss_pu stands in for "
            "x′d, which is larger, so clearing times come out long; add a column x_d to net.gen"
        )
    ratio = np.where(rating > 0, rating, np.nan) / net.sn_mva
    short = column("s_sc_max_mva", ("ext_grid",))
    x = np.where(np.isnan(x), net.sn_mva / np.where(short > 0, short, np.nan), x / ratio)
    return np.column_stack([x, H * ratio, D * ratio])
