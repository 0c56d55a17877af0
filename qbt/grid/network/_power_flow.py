"""The AC power flow, as MATPOWER's `runpf` solves it by default."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, frozen
from qbt._errors import ConvergenceError, InputError, warn
from qbt.grid.network._newton import Equations, follow_steps, newton
from qbt.io import _columns as c
from qbt.io._branches import islands, two_ports
from qbt.io._case import Case
from qbt.io._extras import Load
from qbt.io._sources import CaseLike, load_case

# Per unit: below these a better solution is sought, a warning is given, and none is accepted.
_LOW, _DOUBTFUL, _COLLAPSED = 0.7, 0.5, 0.3


@dataclass(frozen=True)
class Topology:
    """The energised part of a case, with its buses numbered from zero."""

    buses: Array  # rows of case.bus
    gens: Array  # rows of case.gen
    branches: Array  # rows of case.branch
    gen_at: Array
    ends: Array  # (branches, 2)
    island: Array  # one label a bus


def topology(case: Case) -> Topology:
    """Leave out what is switched off, marked isolated, or a bare bus that nothing touches."""
    gen_at = case.rows(case.gen[:, c.GEN_BUS])
    ends = case.rows(case.branch[:, [c.F_BUS, c.T_BUS]])
    live = case.bus[:, c.BUS_TYPE] != c.ISOLATED
    gens = np.flatnonzero((case.gen[:, c.GEN_STATUS] > 0) & live[gen_at])
    branches = np.flatnonzero((case.branch[:, c.BR_STATUS] != 0) & live[ends].all(axis=1))
    used = (case.bus[:, c.PD] != 0) | (case.bus[:, c.QD] != 0)
    used[gen_at[gens]] = used[ends[branches]] = True
    live &= used
    if not len(gens):
        raise InputError(f"{case.name} has no generator in service")
    index = np.cumsum(live) - 1
    ends = index[ends[branches]]
    buses = np.flatnonzero(live)
    return Topology(buses, gens, branches, index[gen_at[gens]], ends, islands(len(buses), ends))


def admittances(case: Case, grid: Topology) -> tuple[sp.csr_matrix, sp.csr_matrix, sp.csr_matrix]:
    """The bus admittance matrix, and the two that give the currents into each branch's ends."""
    bus, ports = case.bus[grid.buses], two_ports(case, grid.branches)
    n, m, rows = len(bus), len(ports), np.repeat(np.arange(len(ports)), 2)
    Yf, Yt = (
        sp.csr_matrix((ports[:, end].ravel(), (rows, grid.ends.ravel())), (m, n)) for end in (0, 1)
    )
    at = np.repeat(grid.ends, 2, axis=1).ravel(), np.tile(grid.ends, 2).ravel()
    shunts = sp.diags((bus[:, c.GS] + 1j * bus[:, c.BS]) / case.base_mva)
    return sp.csr_matrix(sp.csr_matrix((ports.ravel(), at), (n, n)) + shunts), Yf, Yt


def voltages(case: Case, grid: Topology) -> Array:
    """The complex voltages in the bus table."""
    bus = case.bus[grid.buses]
    return bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))


def power_flow(case: CaseLike) -> Case:
    """Solve the power flow by Newton's method, without reactive limits.

    Returns the case with its voltages, generation and branch flows filled in.
    """
    case = load_case(case)
    if case.dc_lines:
        warn(f"{case.name}: {case.dc_lines} DC line(s) are ignored, as in MATPOWER's default")
    grid = topology(case)
    kind = _bus_kinds(case, grid)
    Y, Yf, Yt = admittances(case, grid)
    bus, gen = case.bus[grid.buses], case.gen[grid.gens]
    parts = _load_parts(case, bus)
    demand = parts.copy()
    np.subtract.at(demand[0], grid.gen_at, gen[:, c.PG] + 1j * gen[:, c.QG])
    size = min(abs(demand).sum(), 100) or 100  # MVA, so that the base does not matter
    equations = Equations(Y, demand / case.base_mva, kind, 1e-8 * size / case.base_mva)
    V = _solve(case, grid, equations)
    load = parts[0] + parts[1] * abs(V) + parts[2] * abs(V) ** 2
    share = _share_difference if case.extras.keeps_dispatch else _share_generation
    share(gen, grid.gen_at, kind, V * np.conj(Y @ V) * case.base_mva + load)

    all_bus, all_gen = case.bus.copy(), case.gen.copy()
    solution = np.column_stack([load.real, load.imag, abs(V), np.angle(V, deg=True)])
    all_bus[grid.buses[:, None], [c.PD, c.QD, c.VM, c.VA]] = solution
    all_gen[:, [c.PG, c.QG]] = 0
    all_gen[grid.gens] = gen
    flows = V[grid.ends] * np.conj(np.column_stack([Yf @ V, Yt @ V])) * case.base_mva
    branch = _with_flows(case.branch, grid.branches, flows)
    loads = case.extras.loads | {
        int(bus[k, c.BUS_I]): Load(parts[1, k], parts[2, k], load[k], abs(V[k]))
        for k in np.flatnonzero(parts[1:].any(axis=0))
    }
    extras = replace(case.extras, loads=loads)
    return replace(
        case, bus=frozen(all_bus), gen=frozen(all_gen), branch=frozen(branch), extras=extras
    )


def _load_parts(case: Case, bus: Array) -> Array:
    """Constant power, current and admittance. A load that was changed keeps their proportions."""
    parts = np.zeros((3, len(bus)), complex)
    parts[0] = bus[:, c.PD] + 1j * bus[:, c.QD]
    rows = np.flatnonzero(np.isin(bus[:, c.BUS_I], list(case.extras.loads)))
    if len(rows):
        current, admittance, total, at = np.array(
            [case.extras.loads[n] for n in bus[rows, c.BUS_I]]
        ).T
        for axis, unit in (np.real, 1), (np.imag, 1j):
            known = axis(total) != 0
            scale = np.divide(axis(parts[0, rows]), axis(total), np.ones(len(rows)), where=known)
            parts[1:, rows] += unit * scale * axis(np.array([current, admittance]))
        parts[0, rows] -= parts[1, rows] * at + parts[2, rows] * at**2
    return parts


def _listed(numbers: Array) -> str:
    return ", ".join(f"{n:.0f}" for n in numbers[:8]) + ", ..." * (len(numbers) > 8)


def _set_points(case: Case, grid: Topology, kind: Array) -> Array:
    """The voltage that each bus holds, or NaN."""
    holds = kind[grid.gen_at] != c.PQ
    at, wanted = grid.gen_at[holds], case.gen[grid.gens[holds], c.VG]
    held = np.full(len(kind), np.nan)
    held[at] = wanted
    if len(torn := np.unique(at[abs(wanted - held[at]) > 1e-4])):
        warn(
            f"{case.name}: the generators at bus {_listed(case.bus[grid.buses[torn], c.BUS_I])} "
            f"have different voltage set-points; the last one's is used ({held[torn[0]]:g} at "
            f"bus {_listed(case.bus[grid.buses[torn[:1]], c.BUS_I])})"
        )
    return held


def _solve(case: Case, grid: Topology, equations: Equations) -> Array:
    """Start from the stored voltages, and if that fails from those of the grid without load."""
    bus, branch = case.bus[grid.buses], case.branch[grid.branches]
    held = _set_points(case, grid, equations.kind)
    free, angle = np.isnan(held), np.deg2rad(bus[:, c.VA])
    shift = np.deg2rad(branch[:, c.SHIFT])

    def start(unloaded: bool) -> Array:
        if not unloaded:
            stored = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1)
            return np.where(free, stored, held) * np.exp(1j * angle)
        strength = 1 / np.hypot(branch[:, c.BR_R], branch[:, c.BR_X])
        taps = np.log(abs(np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])))
        sizes = follow_steps(grid.ends, taps, strength, ~free, np.log(held))
        angles = follow_steps(grid.ends, shift, strength, equations.kind == c.REF, angle)
        return np.exp(sizes + 1j * angles)

    def lowest(V: Array) -> float:
        return float(abs(V[free]).min(initial=1))

    across = angle[grid.ends[:, 0]] - angle[grid.ends[:, 1]] - shift
    unaware = bool(np.any((np.cos(across) < 0.9) & (np.cos(shift) < 0.9)))
    solutions, mismatches = [], []
    for unloaded in (unaware, not unaware):
        with np.errstate(all="ignore"):
            V, mismatch = newton(equations, start(unloaded))
        mismatches.append(mismatch)
        if V is not None and lowest(V) >= _LOW:
            return V
        solutions += [] if V is None else [V]
    if not solutions:
        best = min(mismatches, key=np.max)
        worst = ", ".join(
            f"bus {bus[i, c.BUS_I]:.0f} ({best[i]:.3g})" for i in np.argsort(-best)[:3]
        )
        raise ConvergenceError(
            f"{case.name}: the power flow did not converge, and may have no solution. The largest "
            f"mismatches at the best iterate, per unit: {worst}. {_advice(case, grid)}"
        )
    V = solutions[-1] if lowest(solutions[-1]) > lowest(solutions[0]) + 1e-3 else solutions[0]
    if not len(low := np.flatnonzero(free & (abs(V) < _DOUBTFUL))):
        return V
    listed = _listed(bus[low[np.argsort(abs(V[low]))], c.BUS_I])
    found = f"voltages down to {lowest(V):.2g} per unit, at bus {listed}"
    if lowest(V) < _COLLAPSED:
        raise ConvergenceError(
            f"{case.name}: the power flow found only a collapsed solution, with {found}. "
            f"{_advice(case, grid)}"
        )
    warn(f"{case.name}: the power flow has {found}; this may be a collapsed solution")
    return V


def _advice(case: Case, grid: Topology) -> str:
    """Cases for optimal power flow come with a dispatch that is only a first guess."""
    load = np.bincount(grid.island, case.bus[grid.buses, c.PD])
    made = np.bincount(grid.island[grid.gen_at], case.gen[grid.gens, c.PG], len(load))
    k = np.argmax(abs(made - load))
    gap, where = made[k] - load[k], " in one island" * (len(load) > 1)
    totals = f"Generation is {made[k]:,.6g} MW and load {load[k]:,.6g} MW{where}"
    remedy = "solve an optimal power flow and save its result, or scale PG to the load"
    if -0.02 * abs(load[k]) <= gap <= 0.06 * abs(load[k]):  # losses take a few per cent
        return f"{totals}. Check loads, impedances and units; if the dispatch is a guess, {remedy}"
    return (
        f"{totals}, which leaves {abs(gap):,.6g} MW to the reference bus, so the dispatch is not a "
        f"solved one: {remedy}. Otherwise check loads, impedances and units"
    )


def _with_flows(branch: Array, rows: Array, flows: Array) -> Array:
    table = np.zeros((len(branch), max(branch.shape[1], c.QT + 1)))
    table[:, [c.ANGMIN, c.ANGMAX]] = -360, 360
    table[:, : branch.shape[1]] = branch
    table[:, c.PF : c.QT + 1] = 0
    table[rows, c.PF : c.QT + 1] = np.ascontiguousarray(flows).view(float)
    return table


def _bus_kinds(case: Case, grid: Topology) -> Array:
    """A bus without a generator in service is PQ, whatever its type."""
    numbers, stated = case.bus[grid.buses][:, [c.BUS_I, c.BUS_TYPE]].T
    kind = np.full(len(numbers), c.PQ)
    kind[grid.gen_at] = stated[grid.gen_at]
    for island in np.setdiff1d(grid.island, grid.island[kind == c.REF]):
        members = np.flatnonzero(grid.island == island)
        spare = members[kind[members] == c.PV]
        if not (len(spare) and c.REF in stated[members]):
            raise InputError(
                f"{case.name}: the island of bus {_listed(numbers[members])} has no "
                "reference bus with a generator in service; give one type 3, or all type 4"
            )
        kind[spare[0]] = c.REF
        warn(
            f"{case.name}: a reference bus has no generator; bus {numbers[spare[0]]:.0f} stands in"
        )
    return kind


def _share_difference(gen: Array, at: Array, kind: Array, needed: Array) -> None:
    """The generators of a bus keep their output, and share equally what more it needs; in place."""
    for column, wanted, free in (
        (c.PG, needed.real, kind == c.REF),
        (c.QG, needed.imag, kind != c.PQ),
    ):
        lacking = wanted[at] - np.bincount(at, gen[:, column])[at]
        gen[:, column] += free[at] * lacking / np.bincount(at)[at]


def _share_generation(gen: Array, at: Array, kind: Array, needed: Array) -> None:
    """Split each bus's generation among its generators, in place."""

    def total(values: Array) -> Array:
        return np.bincount(at, values, len(kind))[at]

    first = np.unique(at, return_index=True)[1]
    slack = first[kind[at[first]] == c.REF]
    gen[slack, c.PG] += (needed.real[at] - total(gen[:, c.PG]))[slack]

    Q, limits = needed.imag[at], gen[:, [c.QMIN, c.QMAX]]
    proxy = (abs(Q) + total(abs(np.where(np.isinf(limits), 0, limits)).sum(axis=1)))[:, None]
    low, high = np.where(np.isinf(limits), np.sign(limits) * proxy, limits).T
    span, count = total(high - low), total(np.ones(len(at)))
    flat = abs(span) < 10 * np.finfo(float).eps
    fraction = np.where(flat, 1 / count, (high - low) / np.where(flat, 1, span))
    shared = np.where(count == 1, Q, low + fraction * (Q - total(low)))
    gen[:, c.QG] = np.where(kind[at] == c.PQ, gen[:, c.QG], shared)
