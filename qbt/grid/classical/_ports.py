"""The inputs and outputs of a grid, which the user gives as arrays of weights or by name."""

import functools
import numbers
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbt._checks import Array, columns, real_array
from qbt._errors import InputError, warn
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._fleet import USUAL_BASE, match_identifier

# A name is [KIND:]BUS[/ID]. Eighteen digits always fit a 64-bit integer. Messages and labels quote
# the identifier, so it is short and printable.
_NAME = re.compile(
    r"(?:(?P<kind>[a-z_]+):)?(?P<bus>\d{1,18})(?:/(?P<id>[ -~]{1,30}))?",
    re.ASCII,
)
# The kinds of input and output at a bus. A name without a kind has the first.
_INPUTS_AT_A_BUS = ("power",)
_OUTPUTS_AT_A_BUS = ("angle", "relative_angle", "frequency")
_OUTPUTS_OF_THE_GRID = ("mean_angle", "mean_frequency", "coi_angle", "coi_frequency")
# Only a detailed grid has these. They stand here so that a classical grid can point to that model.
DETAILED_INPUTS = "load:BUS", "vref:BUS/ID"
DETAILED_OUTPUTS = "voltage:BUS", "field:BUS/ID", "power:BUS/ID"
_DETAILED_KINDS = tuple(name.partition("BUS")[0] for name in DETAILED_INPUTS + DETAILED_OUTPUTS)
# An error suggests this many buses, which is few enough to read at a glance.
_SUGGESTED_BUSES = 5


class Outputs(NamedTuple):
    """The outputs of a grid.

    Attributes
    ----------
    matrix : callable
        `matrix(tripped)` is the (outputs, 2 · oscillators) matrix on the angles and then the
        speeds. It leaves out the oscillator `tripped`, unless that is None.
    labels : tuple of str
        The label of each output.
    """

    matrix: Callable[[int | None], Array]
    labels: tuple[str, ...]


class _Port(NamedTuple):
    """An input or output that was given by name."""

    kind: str
    #: The oscillators that it acts on or measures.
    oscillators: Array | slice
    #: Where those are, in the words of a label. It is empty for the whole grid.
    place: str


def read_inputs(grid: SwingModel, inputs: object) -> tuple[Array, tuple[str, ...], float]:
    """Read the `inputs` of `lift`. The machines of one bus share its input by their inertia.

    Returns
    -------
    matrix : (oscillators, inputs) array
        The per-unit power that each oscillator gets when an input is 1.
    labels : tuple of str
        The label of each input.
    scale : float
        A value of the inputs that means the same power whatever the case's base.
    """
    if inputs is None:
        return grid.power[:, None].copy(), ("relative change of every net power F",), 1.0

    n = len(grid.bus)
    names = as_names(grid, inputs, weight_lengths=(n,))
    if names is None:
        matrix = columns("inputs", inputs, n)
        if not matrix.size:
            raise InputError("inputs must have at least one column")
        return matrix, tuple(f"u{k + 1}" for k in range(matrix.shape[1])), 1.0

    ports = [port_at_bus(grid, name, _INPUTS_AT_A_BUS) for name in names]
    matrix = np.column_stack([_shares(grid.fleet.weight, port.oscillators) for port in ports])
    labels = tuple(f"power at {port.place} [pu]" for port in ports)
    return matrix, labels, USUAL_BASE / grid.fleet.base_mva


def read_outputs(grid: SwingModel, outputs: object, other_names: tuple[str, ...] = ()) -> Outputs:
    """Read the `outputs` of `lift`, by default the mean angle. Errors list `other_names` too."""
    if outputs is None:
        outputs = "mean_angle"
    n = len(grid.bus)
    names = as_names(grid, outputs, weight_lengths=(n, 2 * n))

    # Partial functions can be pickled with their system, which closures cannot.
    if names is not None:
        ports = [_output_port(grid, name, other_names) for name in names]
        labels = tuple(_output_label(port) for port in ports)
        return Outputs(functools.partial(_named_rows, grid.fleet.weight, ports), labels)

    matrix = np.atleast_2d(real_array("outputs", outputs))
    if matrix.ndim != 2 or matrix.shape[1] not in (n, 2 * n) or not matrix.size:
        raise InputError(f"outputs must have shape (p, {n}) or (p, {2 * n}), not {matrix.shape}")
    padded = np.pad(matrix, ((0, 0), (0, 2 * n - matrix.shape[1])))
    labels = tuple(f"y{k + 1}" for k in range(len(matrix)))
    return Outputs(functools.partial(_given_rows, padded), labels)


def as_names(grid: SwingModel, given: object, weight_lengths: tuple[int, ...]) -> list[str] | None:
    """Return names and bus numbers as a list of names, or None if `given` holds weights.

    A vector of weights has one of the `weight_lengths`.
    """
    if isinstance(given, np.ndarray) and given.dtype.kind in "iuUf" and given.ndim <= 1:
        given = given.tolist()
    entries: list = list(given) if isinstance(given, list | tuple | range) else [given]
    if not entries:
        raise InputError("inputs and outputs must not be empty")
    if all(isinstance(entry, str | numbers.Integral) for entry in entries):
        return [str(entry).strip().lower() for entry in entries]

    # A case's tables hold bus numbers as floats, so whole floats may be buses too.
    if not all(isinstance(entry, numbers.Real) and float(entry).is_integer() for entry in entries):
        return None
    if len(entries) not in weight_lengths:
        return [str(int(entry)) for entry in entries]
    all_ones = set(entries) == {1}  # a plain sum, and not bus 1 over and over
    if np.isin(entries, grid.bus).all() and not all_ones:
        raise InputError(
            "these inputs or outputs could be buses or weights: "
            "pass integers for buses, or a two-dimensional array for weights"
        )
    return None


def port_at_bus(
    grid: SwingModel, name: str, kinds: tuple[str, ...], other_names: tuple[str, ...] = ()
) -> _Port:
    """Read a name of the form [KIND:]BUS[/ID]. An error lists the `kinds` and the `other_names`."""
    match = _NAME.fullmatch(name)
    if match is None or match["kind"] not in (None, *kinds):
        known = [f"{kind}:BUS" for kind in kinds] + list(other_names)
        advice = ""
        if name.lower().startswith(_DETAILED_KINDS) and grid.provenance.model != "detailed":
            advice = 'it needs the model "detailed", as with --model detailed'
        raise InputError(
            f'cannot read "{name}": expected a bus number or {", ".join(known)}', advice=advice
        )
    kind = match["kind"] or kinds[0]
    bus = int(match["bus"])

    oscillators = _oscillators_at(grid, bus)
    place = f"bus {bus}"
    if match["id"] is not None:
        ids = [grid.fleet.ids[i] for i in oscillators.tolist()]
        chosen = _choose_machine(grid, name, bus, ids, wanted=match["id"])
        oscillators = oscillators[[chosen]]
        place += f"/{ids[chosen] if _has_own_ids(grid) else match['id']}"
    # The bus names of a MATPOWER case stay out of the labels.
    if _has_own_ids(grid) and (bus_name := grid.bus_names.get(bus)):
        place += f" ({bus_name})"
    return _Port(kind, oscillators, place)


def _has_own_ids(grid: SwingModel) -> bool:
    """Tell whether the case states identifiers. In MATPOWER's they are only places at a bus."""
    return grid.network is not None and grid.network.case.circuits() is not None


def _oscillators_at(grid: SwingModel, bus: int) -> Array:
    """Return the oscillators at a bus, or raise an error that suggests buses that have some."""
    number = grid.network.case.bus_number(bus) if grid.network else bus
    oscillators = np.flatnonzero(grid.bus == number)
    if len(oscillators):
        return oscillators

    buses = np.unique(grid.bus)
    nearest = buses[np.argsort(abs(buses - bus))[:_SUGGESTED_BUSES]]
    listed = ", ".join(str(near) for near in np.sort(nearest))
    message = (
        f"{grid.name} has no oscillator at bus {bus}; the nearest numbers with one are {listed}"
    )
    if grid.provenance.model == "en":
        message += ". Loads are oscillators only in the SM model"
    if grid.provenance.model == "detailed":
        message += f'. Any bus takes the input "load:{bus}" and the output "voltage:{bus}"'
    raise InputError(message)


def _choose_machine(grid: SwingModel, name: str, bus: int, ids: list[str], wanted: str) -> int:
    """Return the place, among the `ids` of the machines at a bus, of the one that is `wanted`.

    Where the case states no identifiers, a number first counts the machines in service.
    """
    matches = match_identifier(ids, wanted)
    if not _has_own_ids(grid) and wanted.isdecimal() and 1 <= int(wanted) <= len(ids):
        counted = int(wanted) - 1
        if matches and matches != [counted]:
            warn(
                f'"{name}" counts the units in service, so it means the one with the id '
                f"{ids[counted]}; the one with the id {wanted} is {bus}/{matches[0] + 1}"
            )
        return counted
    if len(matches) != 1:
        raise InputError(
            f'cannot read "{name}": bus {bus} has {len(ids)} oscillator(s), '
            f"with the ids {', '.join(ids)}"
        )
    return matches[0]


def _output_port(grid: SwingModel, name: str, other_names: tuple[str, ...]) -> _Port:
    """Read the name of an output, which is of the whole grid or at a bus."""
    if name in _OUTPUTS_OF_THE_GRID:
        return _Port(kind=name, oscillators=slice(None), place="")
    return port_at_bus(grid, name, _OUTPUTS_AT_A_BUS, _OUTPUTS_OF_THE_GRID + other_names)


def _output_label(port: _Port) -> str:
    """Put an output in words, with its unit."""
    quantity = port.kind.replace("coi", "centre-of-inertia").replace("_", " ")
    unit = "[rad/s]" if port.kind.endswith("frequency") else "[rad]"
    if port.place:
        return f"{quantity} at {port.place} {unit}"
    return f"{quantity} {unit}"


def _shares(weights: Array, oscillators: Array | slice) -> Array:
    """Scale the weights of some oscillators to sum to one, and give all others zero.

    If those oscillators have no weight, as when the only one has tripped, all shares are zero.
    """
    shares = np.zeros(len(weights))
    total = weights[oscillators].sum()
    if total:
        shares[oscillators] = weights[oscillators] / total
    return shares


def _named_rows(inertia: Array, ports: list[_Port], tripped: int | None) -> Array:
    """Build the matrix of named outputs, in which the oscillator `tripped` has no part."""
    n = len(inertia)
    running = np.arange(n) != tripped
    mean = running / running.sum()
    running_inertia = np.where(running, inertia, 0.0)

    matrix = np.zeros((len(ports), 2 * n))
    for row, port in zip(matrix, ports, strict=True):
        is_mean = port.kind.startswith("mean")
        weights = mean if is_mean else _shares(running_inertia, port.oscillators)
        # The relative angle of a machine that has tripped is zero, like its other outputs.
        if port.kind == "relative_angle" and weights.any():
            weights = weights - mean
        if port.kind.endswith("frequency"):
            row[n:] = weights
        else:
            row[:n] = weights
    return matrix


def _given_rows(matrix: Array, tripped: int | None) -> Array:
    """Copy the user's matrix, with zeros for the angle and speed of the oscillator `tripped`."""
    running = np.arange(matrix.shape[1] // 2) != tripped
    return np.where(np.tile(running, 2), matrix, 0.0)
