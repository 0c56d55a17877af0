"""Opening a saved model of any kind."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._state import LIFTED
from qbt.grid.detailed._reduced import ReducedDetailed
from qbt.grid.network._fleet import USUAL_BASE
from qbt.grid.reduced._dense_form import DenseForm
from qbt.grid.reduced._forms import SAVED_FORMS
from qbt.grid.reduced._grid import ReducedGrid
from qbt.io._archive import read_archive
from qbt.io._files import PathLike
from qbt.systems._dense import DenseModel
from qbt.systems._reduced import ReducedCore, ReducedModel
from qbt.systems._stored import Header

#: For each kind of saved model, the function that checks its data and makes its core.
_KINDS: dict[str, Callable[[Header, Mapping[str, Array]], ReducedCore]] = {
    DenseModel.kind: DenseModel.checked,
    ReducedDetailed.kind: ReducedDetailed.checked,
    **{form.kind: functools.partial(ReducedGrid.checked, form) for form in SAVED_FORMS},
}


def load(path: PathLike) -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : str or path
        The file. Reading it runs no code from it.

    Returns
    -------
    ReducedModel
        The model, which gives the same results as the one that was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged, no saved model, or from a later release.
    """
    content, arrays = read_archive(path)
    try:
        if content["version"] == 1:
            _from_version_1(content, arrays)
        return ReducedModel(_KINDS[content["kind"]](_header(content), arrays))
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing or unknown") from None
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _header(content: dict[str, Any]) -> Header:
    error, errors, growth = content["error"], content["errors"], content["growth"]
    return Header(
        order=int(content["order"]),
        input_labels=tuple(map(str, content["input_labels"])),
        output_labels=tuple(map(str, content["output_labels"])),
        settings=dict(content["settings"]),
        error=None if error is None else float(error),
        errors=None if errors is None else tuple(map(float, errors)),
        growth=(float(growth[0]), float(growth[1])),
        details=dict(content["details"]),
    )


def _from_version_1(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Version 1 had no governors, trips of units, errors by output, or names of oscillators."""
    header |= {"errors": None, "growth": (0.0, 0.0), "details": {}}
    if not len(arrays["sentinels"]):
        del arrays["sentinels"]
        return
    n = len(arrays["origin"]) // LIFTED
    states = len(arrays["A"])
    faults = header["faults"]
    if header["kind"] == "dense":
        header["kind"] = DenseForm.kind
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
