"""Inputs and outputs of a grid, as arrays or by name."""

import functools
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array, columns, real_array
from qbt._errors import InputError, warn
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._fleet import USUAL_BASE, pick

_NAME = re.compile(r"(?:([a-z_]+):)?(\d{1,18})(?:/([ -~]{1,30}))?", re.ASCII)
_WHOLE_GRID = ("mean_angle", "mean_frequency", "coi_angle", "coi_frequency")
_AT_A_BUS = ("angle", "relative_angle", "frequency")


def _names(grid: SwingModel, given: Any, lengths: tuple[int, ...]) -> list[str] | None:
    """The entries of a list of names or bus numbers; None for weights, which have `lengths`."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "iuUf" and given.ndim <= 1:
        given = given.tolist()
    entries = list(given) if isinstance(given, list | tuple | range) else [given]
    if not entries:
        raise InputError("inputs and outputs must not be empty")
    if all(isinstance(entry, str | numbers.Integral) for entry in entries):
        return [str(entry).strip().lower() for entry in entries]
    # A case's tables hold bus numbers as floats.
    if not all(isinstance(entry, numbers.Real) and float(entry).is_integer() for entry in entries):
        return None
    if len(entries) not in lengths:
        return [str(int(entry)) for entry in entries]
    if np.isin(entries, grid.bus).all() and set(entries) != {1}:
        raise InputError(
            "these inputs or outputs could be buses or weights: "
            "pass integers for buses, or a two-dimensional array for weights"
        )
    return None


def _locate(grid: SwingModel, name: str, kinds: tuple[str, ...]) -> tuple[str, Array, str]:
    """The kind of a name (by default the first), its oscillators, and their place in words."""
    match = _NAME.fullmatch(name)
    if match is None or (match[1] or kinds[0]) not in kinds:
        known = [f"{kind}:BUS" for kind in kinds] + [*_WHOLE_GRID] * (kinds == _AT_A_BUS)
        raise InputError(f'cannot read "{name}": expected a bus number or {", ".join(known)}')
    kind, bus = match[1] or kinds[0], int(match[2])
    case = grid.network.case if grid.network else None
    found = np.flatnonzero(grid.bus == (case.bus_number(bus) if case else bus))
    if not len(found):
        buses = np.unique(grid.bus)
        near = ", ".join(str(b) for b in np.sort(buses[np.argsort(abs(buses - bus))[:5]]))
        raise InputError(
            f"{grid.name} has no oscillator at bus {bus}; the nearest numbers with one are {near}"
            + ". Loads are oscillators only in the SM model"
            * (grid.provenance.recipe.get("model") == "en")
        )
    # MATPOWER's identifiers are only places, and its names stay out of the labels.
    own_ids = case is not None and case.circuits() is not None
    title = f" ({called})" if own_ids and (called := grid.bus_names.get(bus)) else ""
    if (wanted := match[3]) is None:
        return kind, found, f"bus {bus}{title}"
    ids = [grid.fleet.ids[i] for i in found.tolist()]
    chosen = pick(ids, wanted)
    if not own_ids and wanted.isdecimal() and 1 <= int(wanted) <= len(found):
        if chosen and chosen != [int(wanted) - 1]:
            warn(
                f'"{name}" counts the units in service, so it means the one with the id '
                f"{ids[int(wanted) - 1]}; the one with the id {wanted} is {bus}/{chosen[0] + 1}"
            )
        chosen = [int(wanted) - 1]
    if len(chosen) != 1:
        raise InputError(
            f'cannot read "{name}": bus {bus} has {len(found)} oscillator(s), '
            f"with the ids {', '.join(ids)}"
        )
    return kind, found[chosen], f"bus {bus}/{ids[chosen[0]] if own_ids else wanted}{title}"


def _shares(weights: Array, oscillators: Array | slice) -> Array:
    shares = np.zeros(len(weights))
    shares[oscillators] = weights[oscillators] / (weights[oscillators].sum() or 1.0)
    return shares


def read_inputs(grid: SwingModel, inputs: Any) -> tuple[Array, tuple[str, ...], float]:
    """(oscillators, m) power for u = 1, labels, and a u that is the same on every base.

    Machines of one bus share by inertia.
    """
    if inputs is None:
        return grid.power[:, None].copy(), ("relative change of every net power F",), 1.0
    if (names := _names(grid, inputs, (len(grid.bus),))) is None:
        matrix = columns("inputs", inputs, len(grid.bus))
        if not matrix.size:
            raise InputError("inputs must have at least one column")
        return matrix, tuple(f"u{k + 1}" for k in range(matrix.shape[1])), 1.0
    places = [_locate(grid, name, ("power",)) for name in names]
    matrix = np.column_stack([_shares(grid.fleet.weight, found) for _, found, _ in places])
    labels = tuple(f"power at {place} [pu]" for _, _, place in places)
    return matrix, labels, USUAL_BASE / grid.fleet.base_mva


class Outputs(NamedTuple):
    """`matrix(tripped)` is (p, 2 · oscillators), on angles then speeds, without that machine."""

    matrix: Callable[[int | None], Array]
    labels: tuple[str, ...]


def read_outputs(grid: SwingModel, outputs: Any) -> Outputs:
    n = len(grid.bus)
    names = _names(grid, "mean_angle" if outputs is None else outputs, (n, 2 * n))
    if names is not None:
        kinds, places, labels = zip(*(_output(grid, name) for name in names), strict=True)
        return Outputs(functools.partial(_named_rows, grid.fleet.weight, kinds, places), labels)
    matrix = np.atleast_2d(real_array("outputs", outputs))
    if matrix.ndim != 2 or matrix.shape[1] not in (n, 2 * n) or not matrix.size:
        raise InputError(f"outputs must have shape (p, {n}) or (p, {2 * n}), not {matrix.shape}")
    padded = np.pad(matrix, ((0, 0), (0, 2 * n - matrix.shape[1])))
    labels = tuple(f"y{k + 1}" for k in range(len(matrix)))
    return Outputs(functools.partial(_given_rows, padded), labels)


def _output(grid: SwingModel, name: str) -> tuple[str, Array | slice, str]:
    """The kind of an output, its oscillators and its label."""
    unit = "[rad/s]" if "frequency" in name.partition(":")[0] else "[rad]"
    if name in _WHOLE_GRID:
        title = name.replace("coi", "centre-of-inertia").replace("_", " ")
        return name, slice(None), f"{title} {unit}"
    kind, found, place = _locate(grid, name, _AT_A_BUS)
    return kind, found, f"{kind.replace('_', ' ')} at {place} {unit}"


def _named_rows(weight: Array, kinds: tuple[str, ...], places: Any, tripped: int | None) -> Array:
    running = np.arange(len(weight)) != tripped
    mean, rows = running / running.sum(), np.zeros((len(kinds), 2, len(weight)))
    for row, kind, found in zip(rows, kinds, places, strict=True):
        shares = mean if kind.startswith("mean") else _shares(weight * running, found)
        row[int(kind.endswith("frequency"))] = (
            shares - mean * (kind == "relative_angle") * shares.any()
        )
    return rows.reshape(len(kinds), -1)


def _given_rows(matrix: Array, tripped: int | None) -> Array:
    return matrix * np.tile(np.arange(matrix.shape[1] // 2) != tripped, 2)
