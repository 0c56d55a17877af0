"""The table of all device models, by their kind and by their name in a DYR file."""

from collections.abc import Callable, Mapping
from typing import Any

from qbt.grid.devices._machines import MACHINE_MODELS
from qbt.grid.devices._stabilizers import STABILIZERS
from qbt.grid.devices.exciters._table import EXCITERS
from qbt.grid.devices.governors._table import GOVERNORS

KINDS: dict[str, Mapping[str, Callable[..., Any]]] = {
    "machine": MACHINE_MODELS,
    "exciter": EXCITERS,
    "stabilizer": STABILIZERS,
    "governor": GOVERNORS,
}


def kind_of(model: str) -> str | None:
    """The kind of a model, or None if qbt does not have it."""
    return next((kind for kind, models in KINDS.items() if model in models), None)
