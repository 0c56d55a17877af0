"""Voltage control in the power flow: reactive limits, and plants that regulate another bus.

A plant is all the units of one bus. The plants that regulate one bus give reactive power in fixed
proportions, as far as their limits allow. Once all of them are at a limit, the voltage is let go.
"""

from dataclasses import dataclass, replace

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError, warn
from qbt.grid.network._dispatch import Units
from qbt.grid.network._newton import PowerBalance, Sharing, newton
from qbt.grid.network._voltages import COLLAPSED, SAME_SET_POINT, LiveTables, list_buses
from qbt.io import _columns as c
from qbt.io._branches import islands

#: A plant leaves a limit at most this often, so that plants cannot take turns for ever.
_MOST_RELEASES = 3
#: Grids of thousands of plants settle in about ten rounds.
_MOST_ROUNDS = 100
#: The parts of a change that are tried in turn. Where the last fails, the grid is at its nose.
_STEPS = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64)
#: A voltage must pass its set-point by this, per unit, to count as being on the other side.
_VOLTAGE_MARGIN = 1e-8


@dataclass(frozen=True)
class Plants:
    """The buses whose units regulate a voltage. Values are per unit."""

    bus: Array
    target: Array  # the bus that each regulates
    set_point: Array  # the voltage of that bus
    weight: Array  # its part of the reactive power of the plants with that target
    scheduled: Array  # the sum of QG, which the demand of the equations includes
    q_min: Array  # infinite where no limit is enforced
    q_max: Array


def find_plants(
    tables: LiveTables, units: Units, bus_type: Array, *, q_limits: bool, base_mva: float
) -> Plants:
    """Gather the units of each regulating bus. Its last unit says what the plant regulates."""
    last_unit = np.full(len(bus_type), -1)
    last_unit[units.at] = np.arange(len(units.at))
    bus = np.flatnonzero(bus_type != c.PQ)
    last = last_unit[bus]

    place_of = {number: place for place, number in enumerate(tables.bus[:, c.BUS_I].tolist())}
    named = [units.records[unit].regulated_bus for unit in last]
    target = np.array([place_of.get(n, own) for n, own in zip(named, bus, strict=True)])
    target = _reachable_targets(tables, bus, np.where(bus_type[bus] == c.REF, bus, target))

    def plant_total(values: Array) -> Array:
        return units.bus_total(values)[last] / base_mva

    is_limited = q_limits & (bus_type[bus] == c.PV)
    return Plants(
        bus=bus,
        target=target,
        set_point=_agreed_set_points(tables, bus, target, units.gen[last, c.VG]),
        weight=np.array([units.records[unit].reactive_weight for unit in last]),
        scheduled=plant_total(units.gen[:, c.QG]),
        q_min=np.where(is_limited, plant_total(units.q_min), -np.inf),
        q_max=np.where(is_limited, plant_total(units.q_max), np.inf),
    )


def _reachable_targets(tables: LiveTables, bus: Array, target: Array) -> Array:
    """Let a plant regulate its own bus if every path to its target has a regulated bus on it."""
    wanted = target
    while (target != bus).any():
        is_held = np.isin(np.arange(len(tables.bus)), target)
        region = islands(len(is_held), tables.ends[~is_held[tables.ends].any(axis=1)])
        near, far = np.vstack([tables.ends, tables.ends[:, ::-1]]).T
        borders = set(zip(region[near].tolist(), far.tolist(), strict=True))
        touches = np.array([pair in borders for pair in zip(region[bus], target, strict=True)])
        cut_off = (target != bus) & (is_held[bus] | ~touches)
        if not cut_off.any():
            break
        target = np.where(cut_off, bus, target)
    if (target != wanted).any():
        warn(
            f"{tables.name}: the generators at bus "
            f"{list_buses(tables.bus[bus[target != wanted], c.BUS_I])} cannot move the voltage of "
            "the bus that they are to regulate, which lies behind another regulated bus or in "
            "another island; they hold their own bus at the set-point"
        )
    return target


def _agreed_set_points(tables: LiveTables, bus: Array, target: Array, wanted: Array) -> Array:
    """Give all plants of a target one set-point: that of the plant there, or else of the last."""
    of_bus = np.zeros(len(tables.bus))
    of_bus[target] = wanted
    of_bus[target[bus == target]] = wanted[bus == target]
    conflicts = np.unique(target[abs(of_bus[target] - wanted) > SAME_SET_POINT])
    if len(conflicts):
        numbers = tables.bus[conflicts, c.BUS_I]
        warn(
            f"{tables.name}: the generators that regulate bus {list_buses(numbers)} have different "
            f"set-points; one is used ({of_bus[conflicts[0]]:g} at bus {numbers[0]:.0f})"
        )
    return of_bus[target]


def regulate(
    tables: LiveTables, equations: PowerBalance, plants: Plants, V: Array, *, releases: bool
) -> Array:
    """Go from voltages at which each plant holds its own bus to those under the plants' control.

    Each round fixes the plants that are beyond a limit at that limit, and solves again. With
    `releases`, a plant also leaves its limit once the voltage calls for that. A change that
    Newton's method cannot follow is made in parts, with the limits checked after each.
    """
    side = np.zeros(len(plants.bus), int)  # +1 at the upper limit, −1 at the lower one
    releases_left = np.full(len(side), _MOST_RELEASES if releases else 0)
    if (plants.target == plants.bus).all():
        is_solved = True
    else:
        V, is_solved = _advance(tables, equations, plants, side, V)

    for _ in range(_MOST_ROUNDS):
        Q = _reactive_output(equations, plants, V)
        margin = equations.tolerance
        too_high = (side == 0) & (plants.q_max + margin < Q)
        too_low = (side == 0) & (plants.q_min - margin > Q)
        released = _wants_release(plants, side, Q, V) & (releases_left > 0)
        if is_solved and not (too_high | too_low | released).any():
            return V
        side = np.select([too_high, too_low, released], [1, -1, 0], side)
        releases_left[released] -= 1
        V, is_solved = _advance(tables, equations, plants, side, V)
    raise _no_solution(tables, plants, side, V)


def _reactive_output(equations: PowerBalance, plants: Plants, V: Array) -> Array:
    return equations.residual(V).imag[plants.bus] + plants.scheduled


def _wants_release(plants: Plants, side: Array, Q: Array, V: Array) -> Array:
    """Tell which plants at a limit would move away from it.

    While other plants hold its target, a plant follows their output. Otherwise it follows the
    voltage: it leaves its upper limit if that is too high, and its lower limit if it is too low.
    """
    is_free = side == 0
    level = np.full(len(V), np.nan)
    level[plants.target[is_free]] = (Q / plants.weight)[is_free]
    share = level[plants.target] * plants.weight
    too_far = side * (abs(V[plants.target]) - plants.set_point) > _VOLTAGE_MARGIN
    has_range = plants.q_max > plants.q_min
    return has_range & np.where(np.isnan(share), too_far, side * (Q - share) > 0)


def _advance(
    tables: LiveTables, equations: PowerBalance, plants: Plants, side: Array, V: Array
) -> tuple[Array, bool]:
    """Move toward the solution with the plants on these sides, and say whether it was reached."""
    is_free = side == 0
    held = plants.target[is_free]
    holds_voltage = np.isin(np.arange(len(V)), held)
    sharing = Sharing.among(len(V), plants.bus[is_free], held, plants.weight[is_free])
    Q = _reactive_output(equations, plants, V)
    # What a free plant gives is its residual, which `sharing` puts in proportion to the others'.
    final_Q = np.select([side > 0, side < 0], [plants.q_max, plants.q_min], 0)

    for step in _STEPS:
        demand = equations.demand.copy()
        demand[0, plants.bus] += 1j * (plants.scheduled - (Q + step * (final_Q - Q)))
        magnitude = abs(V)
        magnitude[held] += step * (plants.set_point[is_free] - magnitude[held])
        changed = replace(equations, demand=demand, holds_voltage=holds_voltage, reactive=sharing)
        with np.errstate(all="ignore"):
            found, _ = newton(changed, magnitude * np.exp(1j * np.angle(V)))
        if found is not None and abs(found).min() >= COLLAPSED:
            return found, step == 1
    raise _no_solution(tables, plants, side, V)


def _no_solution(tables: LiveTables, plants: Plants, side: Array, V: Array) -> ConvergenceError:
    numbers = tables.bus[:, c.BUS_I]
    if not side.any():
        remote = numbers[plants.target[plants.target != plants.bus]]
        return ConvergenceError(
            f"{tables.name}: the power flow found no solution in which generators elsewhere hold "
            f"bus {list_buses(np.unique(remote))} at its set-point",
            advice="check their set-points and regulated buses (VS and IREG)",
        )
    limited = plants.bus[side != 0]
    lowest_first = limited[np.argsort(abs(V[limited]))]
    return ConvergenceError(
        f"{tables.name}: the power flow found no solution within the generators' reactive limits. "
        f"Those at bus {list_buses(numbers[lowest_first])} are at a limit, and the voltage is "
        f"lowest at bus {numbers[np.argmin(abs(V))]:.0f}",
        advice="add reactive support, or lift the limits with q_limits=False (--no-q-limits)",
    )
