"""A local basis: Galerkin projection on one reachability Gramian, for a few given forces.

It suits a study in which every state matters, so that there is no output to balance against. It
takes one rough Lyapunov solve, so a screening can afford a basis for each of its faults.
"""

from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt.linalg._compression import TAU
from qbt.linalg._lyapunov import Lyapunov
from qbt.systems._system import Reducible

#: The residual of the Lyapunov equation. Only the factor's leading directions are used.
_RESIDUAL = 1e-2

#: The columns of the factor for each order of the basis, so that the truncation has a choice.
_RANK = 4

#: The weight of the steady states beside the Gramian. It puts them first in the basis, since a run
#: stays in them for far longer than the Gramian remembers.
_STEADY_WEIGHT = 3

_NOISE = 1e-14  # Eigenvalues of a Gram matrix below this share of the largest are rounding error.


def local_bases(
    system: Reducible,
    forcing: Array,
    order: int,
    *,
    alpha: float,
    weights: Array,
    without_kept: Callable[[Array], Array],
    steady_states: Array | None = None,
) -> tuple[Array, Array]:
    """Find V and W for the system's balanced block, with VᵀV = WᵀV = I.

    Parameters
    ----------
    forcing
        The columns that drive the whole state.
    order
        The most columns, including the system's kept vectors.
    alpha
        The shift of the Lyapunov equation.
    weights
        The diagonal of the inner product in which the projection is orthogonal.
    without_kept
        Takes the part along the kept vectors out of columns of the balanced block.
    steady_states
        Columns of the balanced block in which runs end, if there are any.
    """
    layout = system.layout
    lyapunov = Lyapunov(system.linear, alpha, "adi", TAU, layout.blocks)
    rows = layout.rows(layout.balanced)
    factor = lyapunov.solve(forcing, False, _RESIDUAL, _RANK * order, rows)[0]

    root = np.sqrt(weights)[:, None]
    directions = unit_longest(without_kept(factor), root)
    if steady_states is not None:
        steady = _STEADY_WEIGHT * unit_longest(without_kept(steady_states), root)
        directions = np.hstack([directions, steady])

    kept_V, kept_W = system.kept()
    weighted = root * directions
    values, vectors = np.linalg.eigh(weighted.T @ weighted)
    count = max(order - kept_V.shape[1], 0)
    leading = np.flatnonzero(values > _NOISE * values[-1])[::-1][:count]
    modes = directions @ (vectors[:, leading] / np.sqrt(values[leading]))

    V = np.hstack([kept_V, modes])
    W = np.hstack([kept_W, root**2 * modes])
    V = V @ np.linalg.inv(np.linalg.cholesky(V.T @ V).T)
    return V, W @ np.linalg.inv(V.T @ W)


def unit_longest(columns: Array, scale: Array | float = 1.0) -> Array:
    """Scale all columns alike, so that the longest has the norm one once its rows are scaled."""
    return columns / np.linalg.norm(scale * columns, axis=0).max(initial=1e-300)
