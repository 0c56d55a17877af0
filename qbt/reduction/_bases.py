"""What a method of reduction is: a way from a system to ranked bases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dgemm

from qbt._checks import Array
from qbt._errors import InputError
from qbt.systems._system import Probe, Reducible

#: progress(stage, done, total)
Progress = Callable[[str, int, int], None]

_NOISE = 1e-14  # singular values below this share of the largest are rounding error


def silent(stage: str, done: int, total: int) -> None:
    """The default progress callback."""


@dataclass(frozen=True)
class Bases:
    """Nested bases: `cut(order)` gives V and W from `lowest` to `rank`, and at `full` if given.

    `source` says in a word what bounds the rank, and `settings` go into the model's. A model of a
    given order should survive the runs `trials`; if it does not, the `variants` are tried in turn.
    """

    singular_values: Array
    lowest: int
    rank: int
    full: int | None
    cut: Callable[[int], tuple[Array, Array]]
    source: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    trials: tuple[Probe, ...] = ()
    variants: tuple[Callable[[], "Bases"], ...] = ()


class Method(Protocol):
    """One recipe. `_methods.py` lists them by name."""

    @property
    def title(self) -> str:
        """What a message calls it."""

    @property
    def options(self) -> tuple[str, ...]:
        """The arguments of `reduce` that it takes."""

    @property
    def whole(self) -> bool:
        """Whether its bases span the whole state, and not the balanced block."""

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        """The bases, for those options that the user gave."""


def balance(R: Array, S: Array, kept: tuple[Array, Array] | None = None) -> Bases:
    """Square-root balancing of two factors, beside the vectors `kept` in V and in W."""
    V0, W0 = kept or (R[:, :0], S[:, :0])
    n, count = V0.shape
    if not (R.any() and S.any()) and not count:
        raise InputError("the inputs or the outputs are all zero, so there is nothing to reduce")
    scale = np.linalg.norm(R) * np.linalg.norm(S)
    if count and R.size and S.size:  # with no temporaries, as these arrays are among the largest
        R, S = (dgemm(-1.0, X, Y.T @ Z, 1.0, Z) for X, Y, Z in ((V0, W0, R), (W0, V0, S)))
    left, values, right = np.linalg.svd(S.T @ R, full_matrices=False)
    floor = max(_NOISE * values.max(initial=0), 1e-17 * scale)
    values = values[values > floor][: n - count]
    if not count + len(values):
        raise InputError("no input reaches an output, so there is nothing to reduce: check B and C")

    def cut(order: int) -> tuple[Array, Array]:
        if order == n:
            return np.eye(n), np.eye(n)
        V = np.hstack([V0, R @ right[: order - count].T])
        return biorthogonal(V, np.hstack([W0, S @ left[:, : order - count]]))

    return Bases(values, max(count, 1), count + len(values), n, cut, "Gramians", {"kept": count})


def biorthogonal(V: Array, W: Array) -> tuple[Array, Array]:
    """The same spans with VᵀV = WᵀV = I: states keep the scale that tolerances refer to."""
    V, W = (scipy.linalg.qr(basis, mode="economic", check_finite=False)[0] for basis in (V, W))
    return np.ascontiguousarray(V), np.ascontiguousarray(W @ np.linalg.inv(V.T @ W))
