"""The AC power flow, as MATPOWER's `runpf` solves it by default."""

import threading
import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import MatrixRankWarning

from qbt._checks import Array, frozen
from qbt._errors import ConvergenceError, InputError, warn
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._sources import CaseLike, load_case

_ITERATIONS = 20
_TOLERANCE = 1e-8
_filter_lock = threading.Lock()  # `catch_warnings` is not safe to interleave


@dataclass(frozen=True)
class Topology:
    """The energised part of a case, with its buses numbered from zero."""

    buses: Array  # rows of case.bus
    gens: Array  # rows of case.gen
    branches: Array  # rows of case.branch
    gen_at: Array
    ends: Array  # (branches, 2)
    island: Array  # one label a bus


def islands(buses: int, ends: Array) -> Array:
    """The connected component of each bus."""
    graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))
    return connected_components(graph, directed=False)[1]


def topology(case: Case) -> Topology:
    """Leave out what is switched off, marked isolated, or a bare bus that nothing touches."""
    gen_at = case._rows(case.gen[:, c.GEN_BUS])
    ends = case._rows(case.branch[:, [c.F_BUS, c.T_BUS]])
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
    bus, branch = case.bus[grid.buses], case.branch[grid.branches]
    bus[:, c.BUS_I] = np.arange(len(bus))
    branch[:, [c.F_BUS, c.T_BUS]] = grid.ends
    with np.errstate(all="ignore"):
        Y, Yf, Yt = makeYbus(case.base_mva, bus, branch)
    return Y.tocsr(), Yf, Yt


def voltages(case: Case, grid: Topology) -> Array:
    """The complex voltages in the bus table."""
    bus = case.bus[grid.buses]
    return bus[:, c.VM] * np.exp(1j * np.deg2rad(bus[:, c.VA]))


def power_flow(case: CaseLike) -> Case:
    """Solve the power flow by Newton's method, without reactive limits.

    Returns the case with its voltages, generation and branch flows filled in.
    """
    case = load_case(case)
    if case._dc_lines:
        warn(f"{case.name}: {case._dc_lines} DC line(s) are ignored, as in MATPOWER's default")
    grid = topology(case)
    kind = _bus_kinds(case, grid)
    Y, Yf, Yt = admittances(case, grid)
    bus, gen = case.bus[grid.buses], case.gen[grid.gens]
    load = bus[:, c.PD] + 1j * bus[:, c.QD]
    injection = -load
    np.add.at(injection, grid.gen_at, gen[:, c.PG] + 1j * gen[:, c.QG])
    magnitude = np.where(bus[:, c.VM] > 0, bus[:, c.VM], 1.0)
    controls = kind[grid.gen_at] != c.PQ
    magnitude[grid.gen_at[controls]] = gen[controls, c.VG]
    start = magnitude * np.exp(1j * np.deg2rad(bus[:, c.VA]))
    V = _newton(case.name, bus[:, c.BUS_I], Y, injection / case.base_mva, start, kind)
    _share_generation(gen, grid.gen_at, kind, V * np.conj(Y @ V) * case.base_mva + load)

    all_bus, all_gen = case.bus.copy(), case.gen.copy()
    all_bus[grid.buses, c.VM], all_bus[grid.buses, c.VA] = np.abs(V), np.angle(V, deg=True)
    all_gen[:, [c.PG, c.QG]] = 0
    all_gen[grid.gens] = gen
    flows = V[grid.ends] * np.conj(np.column_stack([Yf @ V, Yt @ V])) * case.base_mva
    branch = _with_flows(case.branch, grid.branches, flows)
    return replace(case, bus=frozen(all_bus), gen=frozen(all_gen), branch=frozen(branch))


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
            listed = ", ".join(f"{n:.0f}" for n in numbers[members[:8]])
            raise InputError(
                f"{case.name}: the island of bus {listed}{', ...' * (len(members) > 8)} has no "
                "reference bus with a generator in service; give one type 3, or all type 4"
            )
        kind[spare[0]] = c.REF
        warn(
            f"{case.name}: a reference bus has no generator; bus {numbers[spare[0]]:.0f} stands in"
        )
    return kind


def _newton(name: str, numbers: Array, Y: sp.csr_matrix, S: Array, V: Array, kind: Array) -> Array:
    """One step a call, so that a failure can be described at the best iterate."""
    ref, pv, pq = (np.flatnonzero(kind == k) for k in (c.REF, c.PV, c.PQ))
    options = ppoption(PF_MAX_IT=1, PF_TOL=_TOLERANCE, VERBOSE=0)
    best = np.full(len(V), np.inf)
    with np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS + 1):
            gap = V * np.conj(Y @ V) - S
            mismatch = np.maximum(abs(gap.real) * (kind != c.REF), abs(gap.imag) * (kind == c.PQ))
            if mismatch.max() < _TOLERANCE:
                return V
            if not np.isfinite(mismatch).all():
                break
            if mismatch.max() < best.max():
                best = mismatch
            if iteration < _ITERATIONS:
                with _filter_lock, warnings.catch_warnings():
                    warnings.simplefilter("ignore", MatrixRankWarning)
                    V = newtonpf(Y, S, V, ref, pv, pq, options)[0]
    worst = ", ".join(f"bus {numbers[i]:.0f} ({best[i]:.3g})" for i in np.argsort(-best)[:3])
    raise ConvergenceError(
        f"{name}: the power flow did not converge, and may have no solution. The largest "
        f"mismatches at the best iterate, per unit: {worst}. Check loads, impedances and units"
    )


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
