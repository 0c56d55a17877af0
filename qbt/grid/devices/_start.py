"""The start of a device: the states and set-points at which it rests, found by Newton's method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.devices._graph import (
    AT_LIMIT,
    LIMITS,
    Node,
    apply,
    evaluated,
    free_jacobian,
    rebuilt,
    signal,
    substituted,
)
from qbt.grid.devices._tracing import Device

_ITERATIONS = 40  # Most devices are linear and take one; saturation takes about five.
_HALVINGS = 12  # Of a step that makes the residual worse.

#: The residual of each equation, as a share of its largest derivative, that ends the iteration, and
#: the one above which there is no start.
_CONVERGED, _ACCEPTED = 1e-14, 1e-9


@dataclass(frozen=True)
class MovedLimit:
    """A limit that a unit would pass at the start, and which was moved out to its start value."""

    unit: int
    """The index of the record."""
    name: str
    limit: float
    start: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Started:
    """A device at rest. Its graph has constants in place of all that the start determined."""

    device: Device
    states: Array
    """Of shape (states, units)."""
    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]
    reference: Array | None
    """The set-point, if the device has one."""
    moved: Sequence[MovedLimit]


def start(
    device: Device,
    inputs: Mapping[str, Array],
    targets: Mapping[str, Array],
    places: Sequence[str],
    free: Sequence[str] = (),
) -> Started:
    """Find the state at which a device rests, while none of its limits acts.

    Parameters
    ----------
    inputs, targets
        The values of its inputs, and those that some outputs must have, for each of its units.
    places
        Where each record was written, for messages.
    free
        The inputs that are unknown too. Their entries of `inputs` are first guesses.

    Raises
    ------
    InputError
        If a unit has no such state.
    """
    count = len(device.units)
    point = {node: np.broadcast_to(inputs[name], count) for name, node in device.inputs.items()}
    for node, guess in device.guesses.items():
        point[node] = np.broadcast_to(evaluated([guess], _ZeroIfUnknown(point))[guess], count)
    unknowns = [*device.guesses, *(device.inputs[name] for name in free if name in device.inputs)]
    equations = [*device.derivatives, *device.conditions]
    equations += [device.outputs[name] - signal(value) for name, value in targets.items()]

    residual = _newton(equations, unknowns, point, count)
    if len(failed := np.flatnonzero(~(residual <= _ACCEPTED))):
        raise InputError(
            f"{places[device.units[failed[0]]]}: this {device.model} has no state of rest at the "
            "operating point",
            advice="check its gains, and that its values are in their order",
        )

    values = evaluated(device.roots, point, limits=False)
    roots, moved = _with_limits_moved(device, values)
    states = set(device.states)
    constants = {node: signal(point[node]) for node in device.guesses if node not in states}
    resting = replace(device.with_roots(substituted(roots, constants)), conditions=(), guesses={})
    return Started(
        device=resting,
        states=np.reshape([point[state] for state in device.states], (-1, count)),
        inputs={name: point[node] for name, node in device.inputs.items()},
        outputs={k: np.broadcast_to(values[node], count) for k, node in device.outputs.items()},
        reference=next((point[node] for node in constants if node.name == "reference"), None),
        moved=moved,
    )


class _ZeroIfUnknown(dict[Node, Array]):
    """Values of variables, in which those that are not known yet count as zero."""

    def __missing__(self, key: Node) -> Array:
        return np.zeros(())


def _newton(
    equations: list[Node], unknowns: list[Node], point: dict[Node, Array], count: int
) -> Array:
    """Improve the point in place, for all units at once, and return each unit's residual."""

    def residuals(values: Mapping[Node, Array]) -> Array:
        rows = [np.broadcast_to(values[equation], count) for equation in equations]
        return np.reshape(rows, (-1, count)).T

    size = np.zeros(count)
    for _ in range(_ITERATIONS):
        values = evaluated(equations, point, limits=False)
        jacobian = np.nan_to_num(
            free_jacobian(equations, values, unknowns, count), posinf=0, neginf=0
        )

        # Gains and time constants scale the equations by many powers of ten.
        scale = abs(jacobian).max(axis=2, initial=0)
        scale[scale == 0] = 1
        residual = residuals(values) / scale
        previous, size = size, np.linalg.norm(residual, axis=1)
        stalled = (size <= _ACCEPTED) & (size >= previous / 2) & (previous > 0)
        if ((size <= _CONVERGED) | stalled).all() or not unknowns:
            break

        # The pseudo-inverse copes with states that the equations leave free.
        inverse = np.linalg.pinv(jacobian / scale[:, :, None], rcond=1e-13)
        step = -np.einsum("uij,uj->iu", inverse, np.nan_to_num(residual))
        origin = np.array([point[node] for node in unknowns])
        for _ in range(_HALVINGS):
            point.update(zip(unknowns, origin + step, strict=True))
            trial = residuals(evaluated(equations, point, limits=False)) / scale
            worse = ~(np.linalg.norm(trial, axis=1) <= np.maximum(size, _ACCEPTED))
            if not worse.any():
                break
            step[:, worse] /= 2
    return size


def _with_limits_moved(
    device: Device, values: Mapping[Node, Array]
) -> tuple[list[Node], list[MovedLimit]]:
    """Move each limit that the start would pass out to the start value."""
    count = len(device.units)
    moved: dict[int, MovedLimit] = {}

    def move(node: Node, args: list[Node]) -> Node | None:
        if node.op not in LIMITS:
            return None
        watched, bound, sign = LIMITS[node.op]
        value = np.broadcast_to(values[node.args[watched]], count)
        limit = np.broadcast_to(values[node.args[bound]], count)
        excess = np.maximum(sign * (value - limit), 0)
        if not excess.any():
            return None
        name = node.args[bound].name or "a limit"
        for k in np.flatnonzero(excess > AT_LIMIT).tolist():
            unit = int(device.units[k])
            # A limit that moves also acts on its state's derivative, whose start value is zero.
            if unit not in moved or abs(value[k]) > abs(moved[unit].start):
                moved[unit] = MovedLimit(unit, name, float(limit[k]), float(value[k]))
        args[bound] = args[bound] + signal(sign * excess)
        return apply(node.op, *args)

    return rebuilt(device.roots, move), list(moved.values())
