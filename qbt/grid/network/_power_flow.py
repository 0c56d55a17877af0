"""The AC power flow, by the conventions of the program that a case comes from."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, frozen
from qbt._errors import InputError, warn
from qbt.grid.network._dispatch import Units, share_active_power, share_reactive_power
from qbt.grid.network._newton import PowerBalance, Sharing
from qbt.grid.network._overloads import warn_of_overloads
from qbt.grid.network._regulation import find_plants, regulate
from qbt.grid.network._voltages import LiveTables, check_for_collapse, list_buses, solve_voltages
from qbt.io import _columns as c
from qbt.io._branches import islands, two_ports
from qbt.io._case import Case
from qbt.io._extras import Dispatch, Load
from qbt.io._sources import CaseLike, load_case

#: This is MATPOWER's tolerance on the mismatch, which is per unit on the customary 100 MVA.
_TOLERANCE = 1e-8
_TOLERANCE_BASE = 100


@dataclass(frozen=True)
class Topology:
    """The energised part of a case. Its buses are indexed from zero, in the order of `buses`."""

    buses: Array  # rows of case.bus
    gens: Array  # rows of case.gen
    branches: Array  # rows of case.branch
    gen_at: Array  # the bus index of each generator
    ends: Array  # the bus indices of each branch, of shape (branches, 2)
    island: Array  # the island of each bus


def power_flow(case: CaseLike, *, q_limits: bool | None = None) -> Case:
    """Solve the AC power flow by Newton's method.

    The iteration starts from the voltages stored in the case. If that fails, it starts again
    from those of the grid without load. Each island needs a reference bus.

    The units of one bus share its reactive power by their ranges. In a RAW file that was not
    saved solved, units may regulate another bus. A solved one keeps its stored state.

    Parameters
    ----------
    case : Case, str, path or mapping
        The grid, or anything that `load_case` reads. It is not changed.
    q_limits : bool, optional
        Whether a generator lets go of its voltage when it reaches QMAX or QMIN. A reference bus
        never does. By default the limits are enforced for a RAW file that was not saved solved,
        and for a pandapower net whose `user_pf_options` have `enforce_q_lims`. The result
        remembers the choice, so solving it again changes nothing.

    Returns
    -------
    Case
        A copy with the solution in MATPOWER's columns and the rows of the input. `bus` has the
        voltages VM in per unit and VA in degrees, and the loads PD and QD at those voltages.
        `gen` has PG and QG, and `branch` has PF, QF, PT and QT, all in MW and Mvar.

    Raises
    ------
    InputError
        If the case cannot be read, or an island has no reference bus with a generator in service.
    ConvergenceError
        If no solution is found, none within the reactive limits, or only one with a voltage below
        0.3 per unit.

    Warns
    -----
    QbtWarning
        If DC lines are ignored, the units of a bus have different voltage set-points, another bus
        stands in for a reference bus, a solved voltage is below 0.5 per unit, or a unit ends far
        beyond its reactive limits or its rating.

    Examples
    --------
    The generator at the reference bus takes up the losses:

    >>> import qbt
    >>> solved = qbt.power_flow("case9")
    >>> solved.gen[:, 1].round(1).tolist()
    [71.6, 163.0, 85.0]

    With reactive limits, the generator at bus 103 of the 118-bus grid gives only its 40 Mvar:

    >>> for q_limits in False, True:
    ...     print(qbt.power_flow("case118", q_limits=q_limits).gen[45, [0, 2]].round().tolist())
    [103.0, 75.0]
    [103.0, 40.0]
    """
    if not (q_limits is None or isinstance(q_limits, bool | np.bool_)):
        raise InputError(f"q_limits must be True, False or None, not {q_limits!r}")
    case = load_case(case)
    if q_limits is not None:
        case = _with_limits(case, bool(q_limits))
    if case.dc_lines:
        warn(f"{case.name}: {case.dc_lines} DC line(s) are ignored, as in MATPOWER's default")
    grid = topology(case)
    bus_type = _bus_types(case, grid)
    Y, Yf, Yt = admittances(case, grid)
    tables = _live_tables(case, grid)
    units = _units(case, grid, bus_type)
    load_parts = _load_parts(case, tables.bus)

    demand = load_parts.copy()
    np.subtract.at(demand[0], grid.gen_at, tables.gen[:, c.PG] + 1j * tables.gen[:, c.QG])
    holds_angle, slack = _slack(case, grid, units, bus_type)
    equations = PowerBalance(
        Y=Y,
        demand=demand / case.base_mva,
        holds_angle=holds_angle,
        holds_voltage=bus_type != c.PQ,
        active=slack,
        reactive=Sharing.alone(bus_type != c.PQ),
        tolerance=_tolerance_in_mva(demand) / case.base_mva,
    )
    V = _controlled_voltages(case, tables, units, equations, bus_type)

    load = load_parts[0] + load_parts[1] * abs(V) + load_parts[2] * abs(V) ** 2
    generation = V * np.conj(Y @ V) * case.base_mva + load
    output = _dispatch(case, units, generation, bus_type, takes_slack=slack.ratio != 0)
    flows = V[grid.ends] * np.conj(np.column_stack([Yf @ V, Yt @ V])) * case.base_mva
    varying_loads = {
        int(tables.bus[k, c.BUS_I]): Load(
            current=load_parts[1, k], admittance=load_parts[2, k], total=load[k], voltage=abs(V[k])
        )
        for k in np.flatnonzero(load_parts[1:].any(axis=0))
    }
    return replace(
        case,
        bus=_solved_bus_table(case, grid, V, load),
        gen=_solved_gen_table(case, grid, output),
        branch=_solved_branch_table(case, grid, flows),
        extras=replace(case.extras, loads=case.extras.loads | varying_loads),
    )


def topology(case: Case) -> Topology:
    """Leave out what is switched off, marked isolated, or a bare bus that nothing touches."""
    gen_rows = case.rows(case.gen[:, c.GEN_BUS])
    end_rows = case.rows(case.branch[:, [c.F_BUS, c.T_BUS]])
    live = case.bus[:, c.BUS_TYPE] != c.ISOLATED
    gens = np.flatnonzero((case.gen[:, c.GEN_STATUS] > 0) & live[gen_rows])
    if not len(gens):
        raise InputError(f"{case.name} has no generator in service")
    branches = np.flatnonzero((case.branch[:, c.BR_STATUS] != 0) & live[end_rows].all(axis=1))
    used = (case.bus[:, c.PD] != 0) | (case.bus[:, c.QD] != 0)
    used[gen_rows[gens]] = True
    used[end_rows[branches]] = True
    live &= used
    buses = np.flatnonzero(live)
    index_of_row = np.cumsum(live) - 1
    ends = index_of_row[end_rows[branches]]
    return Topology(
        buses=buses,
        gens=gens,
        branches=branches,
        gen_at=index_of_row[gen_rows[gens]],
        ends=ends,
        island=islands(len(buses), ends),
    )


def admittances(case: Case, grid: Topology) -> tuple[sp.csr_matrix, sp.csr_matrix, sp.csr_matrix]:
    """Return the bus admittance matrix Y, and Yf and Yt, per unit.

    Yf V and Yt V are the currents into each branch at its from bus and at its to bus.
    """
    bus = case.bus[grid.buses]
    ports = two_ports(case, grid.branches)
    branch_and_bus = np.repeat(np.arange(len(ports)), 2), grid.ends.ravel()
    Yf = sp.csr_matrix((ports[:, 0].ravel(), branch_and_bus), shape=(len(ports), len(bus)))
    Yt = sp.csr_matrix((ports[:, 1].ravel(), branch_and_bus), shape=(len(ports), len(bus)))
    rows = np.repeat(grid.ends, 2, axis=1).ravel()
    columns = np.tile(grid.ends, 2).ravel()
    of_branches = sp.csr_matrix((ports.ravel(), (rows, columns)), shape=(len(bus), len(bus)))
    shunts = sp.diags((bus[:, c.GS] + 1j * bus[:, c.BS]) / case.base_mva)
    return sp.csr_matrix(of_branches + shunts), Yf, Yt


def voltages(case: Case, grid: Topology) -> Array:
    """Return the complex voltages that the bus table holds for the buses in service."""
    bus = case.bus[grid.buses]
    return bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))


def _live_tables(case: Case, grid: Topology) -> LiveTables:
    return LiveTables(
        name=case.name,
        bus=case.bus[grid.buses],
        gen=case.gen[grid.gens],
        branch=case.branch[grid.branches],
        gen_at=grid.gen_at,
        ends=grid.ends,
        island=grid.island,
    )


def _with_limits(case: Case, q_limits: bool) -> Case:
    """Return the case with reactive limits on or off, for its static generators too."""
    if q_limits == case.extras.q_limits:
        return case
    bus = case.bus.copy()
    clipped = np.array([case.extras.clipped.get(number, 0) for number in bus[:, c.BUS_I].tolist()])
    bus[:, c.QD] += clipped if q_limits else -clipped
    return replace(case, bus=frozen(bus), extras=replace(case.extras, q_limits=q_limits))


def _units(case: Case, grid: Topology, bus_type: Array) -> Units:
    """Gather the generators in service, and refuse limits that cannot be enforced."""
    records = case.units()
    q_limits = case.extras.q_limits
    units = Units.of(case.gen[grid.gens], grid.gen_at, [records[k] for k in grid.gens], q_limits)
    is_empty = (units.q_min > units.q_max) | (units.q_min == np.inf) | (units.q_max == -np.inf)
    impossible = is_empty & (bus_type[units.at] == c.PV)
    if q_limits and impossible.any():
        raise InputError(
            f"{case.name}: a generator at bus {list_buses(units.gen[impossible, c.GEN_BUS])} has "
            "a lower reactive limit above its upper one",
            advice="correct them, or lift the limits with q_limits=False (--no-q-limits)",
        )
    return units


def _slack(case: Case, grid: Topology, units: Units, bus_type: Array) -> tuple[Array, Sharing]:
    """Return which buses hold their angle, and how buses make up the active power.

    A distributed slack leaves one angle to hold in each island: its first reference bus's.
    """
    is_reference = bus_type == c.REF
    if not case.extras.distributed_slack:
        return is_reference, Sharing.alone(is_reference)
    references = np.flatnonzero(is_reference)
    first = references[np.unique(grid.island[references], return_index=True)[1]]
    weight = np.bincount(units.at, units.slack_weight, len(bus_type))
    weight[first[np.bincount(grid.island, weight) <= 0]] = 1
    suppliers = np.flatnonzero(weight)
    sharing = Sharing.among(len(weight), suppliers, grid.island[suppliers], weight[suppliers])
    return np.isin(np.arange(len(weight)), first), sharing


def _controlled_voltages(
    case: Case, tables: LiveTables, units: Units, equations: PowerBalance, bus_type: Array
) -> Array:
    """Solve with each generator holding its own bus, and then apply limits and remote control."""
    q_limits = case.extras.q_limits
    V = solve_voltages(tables, equations, bus_type)
    plants = find_plants(tables, units, bus_type, q_limits=q_limits, base_mva=case.base_mva)
    # pandapower never takes a generator off a limit again.
    releases = case.extras.dispatch is not Dispatch.PANDAPOWER
    V = regulate(tables, equations, plants, V, releases=releases)
    is_at_set_point = np.zeros(len(V), bool)
    is_at_set_point[plants.target] = np.isclose(abs(V[plants.target]), plants.set_point)
    check_for_collapse(tables, V, ~is_at_set_point)
    return V


def _dispatch(
    case: Case, units: Units, generation: Array, bus_type: Array, *, takes_slack: Array
) -> Array:
    """Share each bus's generation among its units, and warn if that overloads any."""
    rule = case.extras.dispatch
    q_limits = case.extras.q_limits
    P = share_active_power(units, generation.real, takes_slack, rule)
    Q = share_reactive_power(units, generation.imag, bus_type != c.PQ, rule, q_limits)
    at_reference = bus_type[units.at] == c.REF
    warn_of_overloads(case, units, P + 1j * Q, at_reference=at_reference, q_limits=q_limits)
    return P + 1j * Q


def _tolerance_in_mva(demand: Array) -> float:
    """Return a tolerance that does not depend on the base, and is tighter for a tiny grid."""
    total = abs(demand).sum()
    return _TOLERANCE * (total if 0 < total < _TOLERANCE_BASE else _TOLERANCE_BASE)


def _bus_types(case: Case, grid: Topology) -> Array:
    """Return the type as which each bus is solved. Without a generator in service, it is PQ."""
    numbers = case.bus[grid.buses, c.BUS_I]
    stated = case.bus[grid.buses, c.BUS_TYPE]
    bus_type = np.full(len(numbers), c.PQ)
    bus_type[grid.gen_at] = stated[grid.gen_at]
    without_reference = np.setdiff1d(grid.island, grid.island[bus_type == c.REF])
    for island in without_reference:
        members = np.flatnonzero(grid.island == island)
        candidates = members[bus_type[members] == c.PV]
        if not len(candidates) or c.REF not in stated[members]:
            raise InputError(
                f"{case.name}: the island of bus {list_buses(numbers[members])} has no "
                "reference bus with a generator in service; give one type 3, or all type 4"
            )
        chosen = candidates[0]
        bus_type[chosen] = c.REF
        warn(f"{case.name}: a reference bus has no generator; bus {numbers[chosen]:.0f} stands in")
    return bus_type


def _load_parts(case: Case, bus: Array) -> Array:
    """Split each bus's load into constant power, current and admittance: (3, buses), in MVA.

    If PD or QD was changed after the case was read, its parts keep their proportions.
    """
    parts = np.zeros((3, len(bus)), complex)
    parts[0] = bus[:, c.PD] + 1j * bus[:, c.QD]
    rows = np.flatnonzero(np.isin(bus[:, c.BUS_I], list(case.extras.loads)))
    if not len(rows):
        return parts
    as_read = np.array([case.extras.loads[number] for number in bus[rows, c.BUS_I]])
    current, admittance, total, voltage = as_read.T
    for component, direction in (np.real, 1), (np.imag, 1j):
        before = component(total)
        now = component(parts[0, rows])
        scale = np.divide(now, before, out=np.ones(len(rows)), where=before != 0)
        parts[1:, rows] += direction * scale * component(np.array([current, admittance]))
    parts[0, rows] -= parts[1, rows] * voltage + parts[2, rows] * voltage**2
    return parts


def _solved_bus_table(case: Case, grid: Topology, V: Array, load: Array) -> Array:
    table = case.bus.copy()
    table[grid.buses, c.PD] = load.real
    table[grid.buses, c.QD] = load.imag
    table[grid.buses, c.VM] = abs(V)
    table[grid.buses, c.VA] = np.angle(V, deg=True)
    return frozen(table)


def _solved_gen_table(case: Case, grid: Topology, output: Array) -> Array:
    """Write the output of the units in service. The others produce nothing."""
    table = case.gen.copy()
    table[:, [c.PG, c.QG]] = 0
    table[grid.gens, c.PG] = output.real
    table[grid.gens, c.QG] = output.imag
    return frozen(table)


def _solved_branch_table(case: Case, grid: Topology, flows: Array) -> Array:
    """Write the flows into both ends of each branch, and widen the table if it has no room."""
    count, width = case.branch.shape
    table = np.zeros((count, max(width, c.QT + 1)))
    table[:, [c.ANGMIN, c.ANGMAX]] = -360, 360  # This is how MATPOWER writes "no limit".
    table[:, :width] = case.branch
    table[:, c.PF : c.QT + 1] = 0
    at_from, at_to = flows.T
    table[grid.branches, c.PF : c.QT + 1] = np.column_stack(
        [at_from.real, at_from.imag, at_to.real, at_to.imag]
    )
    return frozen(table)
