"""What a method of reduction is, and the square-root balancing that most methods end with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dgemm

from qbt._checks import Array
from qbt._errors import InputError
from qbt.systems._system import Probe, Reducible

#: A callback progress(stage, done, total).
Progress = Callable[[str, int, int], None]

#: Singular values below this share of the largest (45 times machine precision) are rounding error.
_SVD_NOISE = 1e-14
#: So are those below this share of ‖R‖ ‖S‖. This catches an SᵀR in which everything cancels, so
#: that even the largest singular value is rounding error.
_PRODUCT_NOISE = 1e-17


def silent(stage: str, done: int, total: int) -> None:
    """Ignore a report of progress. This is the default callback."""


@dataclass(frozen=True)
class Bases:
    """Nested projection bases, from which a reduced model of any order can be cut.

    Attributes
    ----------
    singular_values
        The importance of each direction, in descending order.
    lowest, rank
        The lowest and the highest order that `cut` accepts.
    full
        The order at which nothing is truncated, if `cut` accepts that too.
    cut
        A function from an order to the bases V and W, with WᵀV = I.
    source
        What the bases were computed from, in the words of a message about their rank.
    settings
        Entries for the reduced model's `settings`.
    trials
        Runs that a model of a given order should get through without blowing up.
    variants
        Functions that make other bases, to be tried in turn if it does not.
    error_bound
        A function from an order to the bound on the model's error, if there is such a bound.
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
    error_bound: Callable[[int], float] | None = None


class Method(Protocol):
    """A way from a system to its bases. `_methods.py` lists the methods by name."""

    @property
    def title(self) -> str:
        """What a message calls the method."""

    @property
    def options(self) -> tuple[str, ...]:
        """The names of the arguments of `reduce` that the method takes."""

    @property
    def whole(self) -> bool:
        """Whether the bases span the whole state, and not just the balanced block."""

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        """Compute the bases. `options` holds only those arguments that the user gave."""


def balance(R: Array, S: Array, kept: tuple[Array, Array] | None = None) -> Bases:
    """Balance the Gramians P = RRᵀ and Q = SSᵀ by the square-root algorithm.

    `kept` holds vectors (V₀, W₀), with W₀ᵀV₀ = I, that belong in the bases of every order. The
    balancing then ranks the directions that these leave out.
    """
    V0, W0 = kept or (R[:, :0], S[:, :0])
    size, kept_count = V0.shape
    if not kept_count and not (R.any() and S.any()):
        raise InputError("the inputs or the outputs are all zero, so there is nothing to reduce")

    noise = _PRODUCT_NOISE * (np.linalg.norm(R) * np.linalg.norm(S))
    if kept_count and R.size and S.size:
        R = _deflate(R, V0, W0)
        S = _deflate(S, W0, V0)
    left, values, right = np.linalg.svd(S.T @ R, full_matrices=False)
    noise = max(noise, _SVD_NOISE * values.max(initial=0))
    values = values[values > noise][: size - kept_count]
    rank = kept_count + len(values)
    if rank == 0:
        raise InputError("no input reaches an output, so there is nothing to reduce: check B and C")

    def truncate(order: int) -> tuple[Array, Array]:
        if order == size:
            return np.eye(size), np.eye(size)
        count = order - kept_count
        V = np.hstack([V0, R @ right[:count].T])
        W = np.hstack([W0, S @ left[:, :count]])
        return biorthogonal(V, W)

    return Bases(
        singular_values=values,
        lowest=max(kept_count, 1),
        rank=rank,
        full=size,
        cut=truncate,
        source="Gramians",
        settings={"kept": kept_count},
    )


def _deflate(Z: Array, V: Array, W: Array) -> Array:
    """Return Z − V WᵀZ. BLAS needs no temporary for it, and Z is among the largest arrays."""
    return dgemm(alpha=-1.0, a=V, b=W.T @ Z, beta=1.0, c=Z)


def biorthogonal(V: Array, W: Array) -> tuple[Array, Array]:
    """Return bases of the same two spans with VᵀV = I and WᵀV = I.

    The textbook scales both bases by Σ^(−1/2) instead, which gives the same reduced model in other
    coordinates. With an orthonormal V, the states keep the scale that tolerances refer to.
    """
    V = scipy.linalg.qr(V, mode="economic", check_finite=False)[0]
    W = scipy.linalg.qr(W, mode="economic", check_finite=False)[0]
    return np.ascontiguousarray(V), np.ascontiguousarray(W @ np.linalg.inv(V.T @ W))
