"""The classical model's governors: the traced block diagrams, linearized at the dispatch.

Speed and power are per unit on each machine's base.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.devices._blocks import Unit, minimum
from qbt.grid.devices._cramer import solved_by_cramer
from qbt.grid.devices._graph import Node, Value, evaluated, free_jacobian, variable
from qbt.grid.devices._start import Started, start
from qbt.grid.devices._tracing import parameters_of, trace
from qbt.grid.devices.governors._table import GOVERNORS
from qbt.grid.devices.governors._valve import Valve, WatchedUnit
from qbt.io._machine_data import GovernorRecord


def droop(unit: Unit, R: Node, T: Node) -> Node:
    """The governor of a machine table: a droop and a lag, with no limits."""
    return Valve(unit, -np.inf, np.inf).follow((unit.reference() - unit.speed) / R, T)


MODELS: dict[str, Callable[..., Node]] = {"DROOP": droop, **GOVERNORS}

#: The features that a linear governor cannot have, by the value that turns each on.
_LEFT_OUT = {"IEEEG1": {"JBUS": "second shaft"}, "GGOV1": {"db": "dead band"}}
#: The gains of limiters. These are idle at the dispatch, so their states need not be started.
_LIMITERS = {"GGOV1": ("Ka", "Kpload")}


class Rotors(NamedTuple):
    """The dispatch, inertia constant and damping of each governor's machine."""

    P: Array
    H: Array
    D: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearGovernors:
    """The governors of one model. A unit whose values cannot be right has NaN throughout."""

    polynomials: Array
    """Of shape (units, 3, powers of s): the denominator, and the numerators of the transfer
    functions from the speed to the power and to the valve's position."""
    position: Array
    low: Array
    high: Array
    """Each valve stands at `position`, between `low` and `high`."""
    gain: Array
    """The power that a unit of the valve's travel gives."""
    omitted: Mapping[str, Array]
    """The features that are left out, and which units have them."""


def linearized(model: str, records: Sequence[GovernorRecord], machines: Rotors) -> LinearGovernors:
    """Start the governors of one model at their dispatch, and find their transfer functions."""
    names = [parameter.name for parameter in parameters_of(MODELS[model])]
    values = _values(model, records)
    left_out = _LEFT_OUT.get(model, {})
    omitted = {feature: values[:, names.index(name)] != 0 for name, feature in left_out.items()}
    values[:, [names.index(name) for name in (*left_out, *_LIMITERS.get(model, ()))]] = 0
    constants = {
        "rating": np.array([record.base_mva for record in records]),
        "base_load": np.array([record.base_load for record in records]),
    }

    valves = {name: np.full(len(records), np.nan) for name in ("position", "low", "high", "gain")}
    parts = []
    for units, rest in _at_rest(model, values, constants, machines.P, np.arange(len(records))):
        parts.append((units, _polynomials(rest, machines.H[units], machines.D[units])))
        for name, array in valves.items():
            array[units] = rest.outputs[name]
    width = max((part.shape[2] for _, part in parts), default=1)
    polynomials = np.full((len(records), 3, width), np.nan)
    for units, part in parts:
        polynomials[units] = np.pad(part, ((0, 0), (0, 0), (0, width - part.shape[2])))
    return LinearGovernors(polynomials=polynomials, omitted=omitted, **valves)


def _values(model: str, records: Sequence[GovernorRecord]) -> Array:
    """Return the records as rows, with the defaults of the values that they leave out."""
    parameters = parameters_of(MODELS[model])
    defaults = [parameter.default for parameter in parameters]
    needed = sum(parameter.default is parameter.empty for parameter in parameters)
    count = len(parameters)
    for record in records:
        if len(record.values) < needed:
            raise InputError(
                f"{record.place}: {model} has {count} values, not {len(record.values)}"
            )
    rows = [(*record.values[:count], *defaults[len(record.values) :]) for record in records]
    return np.array(rows, dtype=float)


def _at_rest(
    model: str, values: Array, constants: Mapping[str, Array], power: Array, units: Array
) -> Iterator[tuple[Array, Started]]:
    """Trace and start these units, in groups of one structure. Those that fail are passed over."""
    places = [""] * len(units)  # The messages are not shown.
    function = _with_valve(MODELS[model])
    own = {name: array[units] for name, array in constants.items()}
    groups = []
    try:
        for device in trace(model, function, WatchedUnit(), values[units], own, places):
            group = units[device.units]
            inputs = dict.fromkeys(device.inputs, np.zeros(1)) | {"power": power[group]}
            groups.append((group, start(device, inputs, {"power": power[group]}, places)))
    except InputError:
        if len(units) > 1:
            for half in np.array_split(units, 2):
                yield from _at_rest(model, values, constants, power, half)
    else:
        yield from groups


@functools.cache
def _with_valve(governor: Callable[..., Node]) -> Callable[..., dict[str, Value]]:
    """Give a governor more outputs, which describe its valve."""

    @functools.wraps(governor)
    def outputs(unit: WatchedUnit, *values: Node) -> dict[str, Value]:
        power = governor(unit, *values)
        valve = unit.valve
        low, high = valve.limits
        if valve.load_limit is not None:
            high = minimum(high, valve.load_limit)
        travel = {"position": valve.position, "low": low, "high": high, "gain": valve.gain}
        return {"power": power, **travel}

    return outputs


def _polynomials(rest: Started, H: Array, D: Array) -> Array:
    """Return the denominator and the numerators of the power and the valve, for a rise in speed.

    The unknowns are the states, the turbine's power, the valve's position and the electrical power.
    That is the turbine's power less (2H s + D) times the speed, so the speed is the only input.
    """
    device = rest.device
    n = len(device.states)
    power, position, electrical = n, n + 1, n + 2
    point = dict(zip(device.states, rest.states, strict=True))
    point |= {node: rest.inputs[name] for name, node in device.inputs.items()}
    roots = [*device.derivatives, device.outputs["power"], device.outputs["position"]]
    inputs = [device.inputs.get(name, variable()) for name in ("power", "speed")]
    values = evaluated(roots, point, limits=False)
    jacobian = free_jacobian(roots, values, [*device.states, *inputs], len(H))

    # The equations are (M₀ + s M₁) z = b₀ + s b₁, and b is the last column.
    system = np.zeros((n + 3, n + 4, 2, len(H)))
    system[: n + 2, [*range(n), electrical], 0] = -jacobian[:, :, :-1].transpose(1, 2, 0)
    system[: n + 2, -1, 0] = jacobian[:, :, -1].T
    for row in power, position, electrical:
        system[row, row, 0] = 1
    system[electrical, power, 0] = -1
    system[electrical, -1] = -D, -2 * H
    # A state that reaches no output, such as a limiter's, is set to zero and so adds no pole.
    matters = _observed(jacobian, n)
    for row in range(n):
        system[row] *= matters[:, row]
        system[row, row, 0] += ~matters[:, row]
        system[row, row, 1] = matters[:, row]
    return solved_by_cramer(system, (power, position))


def _observed(jacobian: Array, n: int) -> Array:
    """Return for each unit which of its n states the outputs depend on, directly or not."""
    depends = jacobian[:, :, :n] != 0
    found = depends[:, n:].any(axis=1)
    for _ in range(n):
        found |= (found[:, :, None] & depends[:, :n]).any(axis=1)
    return found
