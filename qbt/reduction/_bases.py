"""Nested bases from which models of any order are cut: by balancing, or by POD."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import InputError
from qbt.reduction._gramians import Gramians
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

_NOISE = 1e-14  # singular values below this share of the largest are rounding error


@dataclass(frozen=True)
class Bases:
    """`model(order)` works from `lowest` to `rank`, and at `full` if that is not None."""

    singular_values: Array
    lowest: int
    rank: int
    full: int | None
    model: Callable[[int], ReducedModel]


def balance(system: System, factors: Gramians) -> Bases:
    """Square-root balancing of the system's chosen rows, beside the vectors that it keeps."""
    R, S = factors._sum(False, factors._rows), factors._sum(True, factors._rows)
    V0, W0 = system._kept() if factors.method == "balanced" else (R[:, :0], S[:, :0])
    n, kept = V0.shape
    if not (R.any() and S.any()) and not kept:
        raise InputError("the inputs or the outputs are all zero, so there is nothing to reduce")
    scale = np.linalg.norm(R) * np.linalg.norm(S)
    R -= V0 @ (W0.T @ R)
    S -= W0 @ (V0.T @ S)
    left, values, right = np.linalg.svd(S.T @ R, full_matrices=False)
    floor = max(_NOISE * values.max(initial=0), 1e-17 * scale)
    values = values[values > floor][: n - kept]

    def model(order: int) -> ReducedModel:
        if order == n:
            return system._project_blocks(np.eye(n), np.eye(n))
        V = np.hstack([V0, R @ right[: order - kept].T])
        W = np.hstack([W0, S @ left[:, : order - kept]])
        return system._project_blocks(*_biorthogonal(V, W))

    return Bases(values, max(kept, 1), kept + len(values), n, model)


def _biorthogonal(V: Array, W: Array) -> tuple[Array, Array]:
    """The same spans with VᵀV = WᵀV = I: states keep the scale that tolerances refer to."""
    V, W = (scipy.linalg.qr(basis, mode="economic", check_finite=False)[0] for basis in (V, W))
    return np.ascontiguousarray(V), np.ascontiguousarray(W @ np.linalg.inv(V.T @ W))


def proper_orthogonal(system: System, snapshots: Array) -> Bases:
    """One Galerkin basis for the whole shifted state: a grid of order r has 4r of its vectors."""
    from qbt.reduction import _pymor

    if not snapshots.any():
        raise InputError("the training runs never leave the reference point: give them an input")
    modes, values = _pymor.proper_modes(snapshots)

    def model(order: int) -> ReducedModel:
        V = np.ascontiguousarray(modes[:, : system._blocks * order])
        return system._project(V, V)

    return Bases(values, 1, -(-len(values) // system._blocks), None, model)
