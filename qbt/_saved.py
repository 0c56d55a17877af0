"""Opening a saved model of any kind."""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.network._fleet import USUAL_BASE
from qbt.grid.reduced._dense_form import DenseGrid
from qbt.grid.reduced._quadratic_form import QuadraticGrid
from qbt.grid.reduced._sampled_form import SampledGrid
from qbt.io._archive import read_archive
from qbt.io._files import PathLike
from qbt.systems._reduced import Record, ReducedModel

_KINDS = {kind.kind: kind for kind in (ReducedModel, DenseGrid, QuadraticGrid, SampledGrid)}


def load(path: PathLike) -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote."""
    header, arrays = read_archive(path)
    try:
        if header["version"] == 1:
            _from_version_1(header, arrays)
        kind = _KINDS[header["kind"]]
        record = Record(
            int(header["order"]),
            tuple(map(str, header["input_labels"])),
            tuple(map(str, header["output_labels"])),
            dict(header["settings"]),
            None if header["error"] is None else float(header["error"]),
            None if header["errors"] is None else tuple(map(float, header["errors"])),
            (float(header["growth"][0]), float(header["growth"][1])),
            dict(header["details"]),
        )
        kind.check(record, arrays)
        return kind(record, arrays)
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _from_version_1(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """It had no governors, trips of units, errors by output, or names of oscillators."""
    header |= {"errors": None, "growth": (0.0, 0.0), "details": {}}
    if not len(arrays["sentinels"]):
        del arrays["sentinels"]
        return
    n, states, faults = len(arrays["origin"]) // 4, len(arrays["A"]), header["faults"]
    if header["kind"] == "dense":
        header["kind"] = DenseGrid.kind
        arrays |= {"inertia": np.ones(n), "island": np.zeros(n)}
    else:
        arrays["governor_basis"] = np.zeros((0, 0))
        arrays["fault_C"] = np.zeros((0, *arrays["C"].shape))
    islands, island = np.unique(arrays["island"], return_inverse=True)
    arrays |= dict.fromkeys(("governed", "closing", "opening"), np.zeros(0))
    arrays |= {"island": island.astype(float), "bus": np.full(n, -1.0)}
    arrays |= {"valves": np.zeros((0, states + 2 * len(islands))), "one_way": np.zeros((0, states))}
    header["details"] = {
        "ids": ["1"] * n,
        "omega_r": None,
        "base_mva": USUAL_BASE,
        "faults": faults,
        "tripped": [None] * len(faults),
    }
