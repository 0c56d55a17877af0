"""Proper orthogonal decomposition: one Galerkin basis for the whole state."""

from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.reduction._bases import Bases, Progress
from qbt.reduction._probes import training_runs
from qbt.systems._system import Reducible


class Pod:
    """A model of order r has as many states as a balanced one: r for each block that shares."""

    title, options, whole = 'method="pod"', ("training",), True

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        from qbt.linalg import _pymor

        report("snapshots", 0, 1)
        runs = training_runs(system, options.get("training"))
        snapshots = np.hstack([run.states for _, run in runs]) - system.origin[:, None]
        if not snapshots.any():
            raise InputError(
                "the training runs never leave the reference point: give them an input, or check B"
            )
        if not (system.observed().T @ snapshots).any():
            raise InputError("no input reaches an output in the training runs: check B and C")
        (modes, values), copies = _pymor.proper_modes(snapshots), system.layout.copies
        report("snapshots", 1, 1)

        def cut(order: int) -> tuple[Array, Array]:
            V = np.ascontiguousarray(modes[:, : copies * order])
            return V, system.galerkin(V)

        return Bases(values, 1, -(-len(values) // copies), None, cut, "snapshots")
