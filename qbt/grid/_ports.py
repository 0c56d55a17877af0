"""Inputs and outputs of a grid, as arrays or by name."""

import numbers
import re
from typing import Any

import numpy as np

from qbt._checks import Array, columns, real_array
from qbt._errors import InputError
from qbt.grid._swing import SwingModel

_NAME = re.compile(r"(?:([a-z_]+):)?(\d{1,18})(?:/(\d{1,9}))?", re.ASCII)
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
    found = np.flatnonzero(grid.bus == bus)
    if not len(found):
        buses = np.unique(grid.bus)
        near = ", ".join(str(b) for b in np.sort(buses[np.argsort(abs(buses - bus))[:5]]))
        raise InputError(
            f"{grid.name} has no oscillator at bus {bus}; the nearest numbers with one are {near}"
            + ". Loads are oscillators only in the SM model" * (grid.recipe.get("model") == "en")
        )
    if match[3] is None:
        return kind, found, f"bus {bus}"
    if not 1 <= int(match[3]) <= len(found):
        raise InputError(f'cannot read "{name}": bus {bus} has {len(found)} oscillator(s)')
    return kind, found[[int(match[3]) - 1]], f"bus {bus}/{match[3]}"


def _shares(grid: SwingModel, oscillators: Array | slice) -> Array:
    weights = np.zeros(len(grid.bus))
    weights[oscillators] = grid.inertia[oscillators] / grid.inertia[oscillators].sum()
    return weights


def read_inputs(grid: SwingModel, inputs: Any) -> tuple[Array, tuple[str, ...]]:
    """(oscillators, m) power for u = 1, and labels. Machines of one bus share by inertia."""
    if inputs is None:
        return grid.power[:, None].copy(), ("relative change of every net power F",)
    if (names := _names(grid, inputs, (len(grid.bus),))) is None:
        matrix = columns("inputs", inputs, len(grid.bus))
        if not matrix.size:
            raise InputError("inputs must have at least one column")
        return matrix, tuple(f"u{k + 1}" for k in range(matrix.shape[1]))
    places = [_locate(grid, name, ("power",)) for name in names]
    matrix = np.column_stack([_shares(grid, found) for _, found, _ in places])
    return matrix, tuple(f"power at {place} [pu]" for _, _, place in places)


def read_outputs(grid: SwingModel, outputs: Any) -> tuple[Array, tuple[str, ...]]:
    """(p, 2 · oscillators) on angles then frequencies, and labels."""
    n = len(grid.bus)
    names = _names(grid, "mean_angle" if outputs is None else outputs, (n, 2 * n))
    if names is not None:
        rows, labels = zip(*(_output(grid, name) for name in names), strict=True)
        return np.array(rows), labels
    matrix = np.atleast_2d(real_array("outputs", outputs))
    if matrix.ndim != 2 or matrix.shape[1] not in (n, 2 * n) or not matrix.size:
        raise InputError(f"outputs must have shape (p, {n}) or (p, {2 * n}), not {matrix.shape}")
    padded = np.pad(matrix, ((0, 0), (0, 2 * n - matrix.shape[1])))
    return padded, tuple(f"y{k + 1}" for k in range(len(matrix)))


def _output(grid: SwingModel, name: str) -> tuple[Array, str]:
    n = len(grid.bus)
    if name in _WHOLE_GRID:
        weights = np.full(n, 1 / n) if name.startswith("mean") else _shares(grid, slice(None))
        kind, label = name, name.replace("coi", "centre-of-inertia").replace("_", " ")
    else:
        kind, found, place = _locate(grid, name, _AT_A_BUS)
        weights = _shares(grid, found) - (kind == "relative_angle") / n
        label = f"{kind.replace('_', ' ')} at {place}"
    if kind.endswith("angle"):
        return np.append(weights, np.zeros(n)), f"{label} [rad]"
    return np.append(np.zeros(n), weights), f"{label} [rad/s]"
