"""The result of a run, and the measures that compare two."""

from dataclasses import dataclass, field

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io._files import PathLike
from qbt.io._tables import write_csv


@dataclass(frozen=True, eq=False)
class Run:
    """A model's response, with time along the last axis.

    `states` (full size, also from a reduced model) is there after `simulate(..., states=True)`.
    The fields after it are None unless the model has such a thing.
    """

    t: Array = field(repr=False)
    outputs: Array = field(repr=False)
    labels: tuple[str, ...]
    states: Array | None = field(default=None, repr=False)
    angles: Array | None = field(default=None, repr=False)
    frequencies: Array | None = field(default=None, repr=False)
    drift: float | None = None

    def to_csv(self, path: PathLike) -> None:
        """Write time and outputs, one row a sample."""
        write_csv(path, ("time [s]", *self.labels), np.vstack([self.t, self.outputs]).T.tolist())


def _difference(run: Run, reference: Run) -> Array:
    if not (isinstance(run, Run) and isinstance(reference, Run)):
        raise InputError("an error is measured between two runs, as simulate returns them")
    if run.outputs.shape != reference.outputs.shape or not np.array_equal(run.t, reference.t):
        raise InputError("the two runs must have the same times and the same outputs")
    if run.labels != reference.labels and sorted(run.labels) == sorted(reference.labels):
        raise InputError("the two runs have their outputs in different orders")
    return run.outputs - reference.outputs


def _norm(values: Array, t: Array) -> float:
    return float(np.sqrt(np.trapezoid((values**2).sum(axis=0), t)))


def l2_error(run: Run, reference: Run, *, relative: bool = True) -> float:
    """‖ŷ − y‖ / ‖y‖ over all outputs and samples, or else (∫ |ŷ − y|² dt)^½."""
    difference = _difference(run, reference)
    if not relative:
        return _norm(difference, run.t)
    if not reference.outputs.any():
        raise InputError("the reference's outputs are all zero: pass relative=False")
    return float(np.linalg.norm(difference) / np.linalg.norm(reference.outputs))


def max_error(run: Run, reference: Run) -> float:
    """The largest |ŷ − y| over all outputs and samples."""
    return float(abs(_difference(run, reference)).max())
