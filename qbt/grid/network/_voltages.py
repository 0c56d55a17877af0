"""The search for a power flow's voltages: where to start, and which solution to believe."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError, warn
from qbt.grid.network._newton import PowerBalance, fit_to_drops, newton
from qbt.io import _columns as c

# The equations also have solutions of low voltage, at which no grid is operated. A load fed through
# a reactance reaches the nose of its PV curve at 0.71 per unit, and one fed through a resistance
# at 0.5. These limits apply to the lowest voltage of a solution, per unit.
_LOW = 0.7  # Below this, the other starting point is tried too.
_DOUBTFUL = 0.5  # Below this, there is a warning.
COLLAPSED = 0.3  # Below this, the solution is refused.
#: Two solutions whose lowest voltages are closer than this, per unit, count as the same one.
_SAME_SOLUTION = 1e-3
#: Set-points that are closer than this, per unit, differ only by a file's rounding.
SAME_SET_POINT = 1e-4
#: This is the cosine of 26°: less than the 30° of a wye-delta transformer, more than most flows.
_COS_LARGE_ANGLE = 0.9
#: Generation less load, as a fraction of the load, in a solved dispatch. Losses are a few per cent.
_PLAUSIBLE_SURPLUS = (-0.02, 0.06)
#: A message lists at most this many buses, so that it stays readable.
_LISTED_BUSES = 8


@dataclass(frozen=True)
class LiveTables:
    """The rows of a case that are in service, and their connections as `Topology` gives them."""

    name: str
    bus: Array
    gen: Array
    branch: Array
    gen_at: Array
    ends: Array
    island: Array


def solve_voltages(tables: LiveTables, equations: PowerBalance, bus_type: Array) -> Array:
    """Return the complex bus voltages, from the first starting point that gives sound ones."""
    set_points = _set_points(tables, bus_type)
    free = np.isnan(set_points)
    starts = [_stored_start, _no_load_start]
    if _angles_ignore_phase_shifts(tables):
        starts.reverse()

    low_solutions = []
    mismatches = []
    for start in starts:
        with np.errstate(all="ignore"):
            V, mismatch = newton(equations, start(tables, bus_type, set_points))
        mismatches.append(mismatch)
        if V is None:
            continue
        if _lowest(V, free) >= _LOW:
            return V
        low_solutions.append(V)
    if not low_solutions:
        raise _not_converged(tables, min(mismatches, key=np.max))

    V = low_solutions[0]
    if _lowest(low_solutions[-1], free) > _lowest(V, free) + _SAME_SOLUTION:
        V = low_solutions[-1]
    if _lowest(V, free) < COLLAPSED:
        check_for_collapse(tables, V, free)
    return V


def list_buses(numbers: Array) -> str:
    """Write the first few bus numbers for a message."""
    listed = ", ".join(f"{number:.0f}" for number in numbers[:_LISTED_BUSES])
    return f"{listed}, ..." if len(numbers) > _LISTED_BUSES else listed


def _set_points(tables: LiveTables, bus_type: Array) -> Array:
    """Return the voltage magnitude that each bus holds, or NaN for a PQ bus."""
    regulating = bus_type[tables.gen_at] != c.PQ
    at = tables.gen_at[regulating]
    wanted = tables.gen[regulating, c.VG]
    set_points = np.full(len(bus_type), np.nan)
    set_points[at] = wanted
    conflicts = np.unique(at[abs(wanted - set_points[at]) > SAME_SET_POINT])
    if len(conflicts):
        numbers = tables.bus[conflicts, c.BUS_I]
        warn(
            f"{tables.name}: the generators at bus {list_buses(numbers)} have different voltage "
            f"set-points; the last one's is used ({set_points[conflicts[0]]:g} at "
            f"bus {numbers[0]:.0f})"
        )
    return set_points


def _stored_start(tables: LiveTables, bus_type: Array, set_points: Array) -> Array:
    """Return the voltages of the bus table, with the set-points where there are any."""
    stored = np.where(tables.bus[:, c.VM] > 0, tables.bus[:, c.VM], 1)
    magnitude = np.where(np.isnan(set_points), stored, set_points)
    return magnitude * np.exp(1j * np.deg2rad(tables.bus[:, c.VA]))


def _no_load_start(tables: LiveTables, bus_type: Array, set_points: Array) -> Array:
    """Return the voltages of the grid without load, which only taps and phase shifts change."""
    branch = tables.branch
    admittance = 1 / np.hypot(branch[:, c.BR_R], branch[:, c.BR_X])
    ratio = np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])
    log_magnitude = fit_to_drops(
        tables.ends,
        np.log(abs(ratio)),
        weight=admittance,
        fixed=~np.isnan(set_points),
        given=np.log(set_points),
    )
    angle = fit_to_drops(
        tables.ends,
        np.deg2rad(branch[:, c.SHIFT]),
        weight=admittance,
        fixed=bus_type == c.REF,
        given=np.deg2rad(tables.bus[:, c.VA]),
    )
    return np.exp(log_magnitude + 1j * angle)


def _angles_ignore_phase_shifts(tables: LiveTables) -> bool:
    """Tell whether the stored angles fail to follow a large phase shift, as a flat start does."""
    angle = np.deg2rad(tables.bus[:, c.VA])
    shift = np.deg2rad(tables.branch[:, c.SHIFT])
    across = angle[tables.ends[:, 0]] - angle[tables.ends[:, 1]] - shift
    return bool(np.any((np.cos(across) < _COS_LARGE_ANGLE) & (np.cos(shift) < _COS_LARGE_ANGLE)))


def _lowest(V: Array, free: Array) -> float:
    """Return the lowest magnitude among the buses that hold no set-point, or 1 if that is less."""
    return float(abs(V[free]).min(initial=1))


def check_for_collapse(tables: LiveTables, V: Array, free: Array) -> None:
    """Refuse a solution with collapsed voltages, and warn of one that may have them."""
    doubtful = np.flatnonzero(free & (abs(V) < _DOUBTFUL))
    if not len(doubtful):
        return
    lowest_first = doubtful[np.argsort(abs(V[doubtful]))]
    buses = list_buses(tables.bus[lowest_first, c.BUS_I])
    finding = f"voltages down to {_lowest(V, free):.2g} per unit, at bus {buses}"
    if _lowest(V, free) < COLLAPSED:
        raise ConvergenceError(
            f"{tables.name}: the power flow found only a collapsed solution, with {finding}. "
            f"{_advice(tables)}"
        )
    warn(f"{tables.name}: the power flow has {finding}; this may be a collapsed solution")


def _not_converged(tables: LiveTables, mismatch: Array) -> ConvergenceError:
    worst = np.argsort(-mismatch)[:3]
    listed = ", ".join(f"bus {tables.bus[i, c.BUS_I]:.0f} ({mismatch[i]:.3g})" for i in worst)
    return ConvergenceError(
        f"{tables.name}: the power flow did not converge, and may have no solution. The largest "
        f"mismatches at the best iterate, per unit: {listed}. {_advice(tables)}"
    )


def _advice(tables: LiveTables) -> str:
    """Say what to try, judging by the island whose generation and load differ most.

    Cases for optimal power flow come with a dispatch that is only a first guess.
    """
    loads = np.bincount(tables.island, tables.bus[:, c.PD])
    generations = np.bincount(tables.island[tables.gen_at], tables.gen[:, c.PG], len(loads))
    worst = np.argmax(abs(generations - loads))
    load = loads[worst]
    surplus = generations[worst] - load
    totals = f"Generation is {generations[worst]:,.6g} MW and load {load:,.6g} MW"
    if len(loads) > 1:
        totals += " in one island"
    remedy = "solve an optimal power flow and save its result, or scale PG to the load"
    least, most = _PLAUSIBLE_SURPLUS
    if least * abs(load) <= surplus <= most * abs(load):
        return f"{totals}. Check loads, impedances and units; if the dispatch is a guess, {remedy}"
    return (
        f"{totals}, which leaves {abs(surplus):,.6g} MW to the reference bus, so the dispatch is "
        f"not a solved one: {remedy}. Otherwise check loads, impedances and units"
    )
