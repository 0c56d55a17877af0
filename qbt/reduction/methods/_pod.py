"""Proper orthogonal decomposition: one Galerkin basis for the whole state."""

import math
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.reduction._bases import Bases, Progress
from qbt.reduction._probes import training_runs
from qbt.systems._system import Reducible


class Pod:
    """Projection on the leading left singular vectors of the training runs' states.

    A model of order r has as many states as a balanced one, which has r for each block of the
    state that shares the basis.
    """

    title = 'method="pod"'
    options = ("training",)
    whole = True

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        """Compute the modes of the user's training runs, or else of the system's."""
        from qbt.linalg import _pymor  # Importing pyMOR is slow, so it waits until it is needed.

        report("snapshots", 0, 1)
        modes, singular_values = _pymor.pod_modes(_snapshots(system, options.get("training")))
        report("snapshots", 1, 1)
        states_per_order = system.layout.copies

        def truncate(order: int) -> tuple[Array, Array]:
            V = np.ascontiguousarray(modes[:, : states_per_order * order])
            return V, system.galerkin(V)

        return Bases(
            singular_values=singular_values,
            lowest=1,
            rank=math.ceil(len(singular_values) / states_per_order),
            full=None,
            cut=truncate,
            source="snapshots",
        )


def _snapshots(system: Reducible, training: Any) -> Array:
    """Return the states of all training runs as columns, measured from the reference point."""
    runs = training_runs(system, training)
    snapshots = np.hstack([run.states for _, run in runs]) - system.origin[:, None]
    if not snapshots.any():
        raise InputError(
            "the training runs never leave the reference point: give them an input, or check B"
        )
    if system.quadratic_output is None and not (system.observed().T @ snapshots).any():
        raise InputError("no input reaches an output in the training runs: check B and C")
    return snapshots
