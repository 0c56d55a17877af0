"""The least damped modes of any model."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array, integer, real_array
from qbt._errors import InputError, warn
from qbt._threads import parallel_map, serial_blas
from qbt.grid._contract import GridModel, grid_model_of
from qbt.grid._lift import lift
from qbt.grid.classical._swing import SwingModel
from qbt.linalg._eigenvalues import noise_floor
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import SparseStateMatrix
from qbt.modal._participation import eigenspace
from qbt.modal._results import Mode, Modes
from qbt.modal._selection import Selection
from qbt.modal._sweep import swept_eigenvalues
from qbt.reduction._bases import Progress, silent
from qbt.systems._model import core_of
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

#: The frequencies in Hz at which rotors swing: from areas against each other to single units.
_ELECTROMECHANICAL = 0.1, 3.0
#: Up to this many states, all eigenvalues take a second or two, which a sweep would not beat.
_DENSE_STATES = 1200
#: A mode names this many machines at most, and after the first only those with this share.
_NAMED_MACHINES, _NAMED_SHARE = 10, 0.01


def modes(
    system: System | ReducedModel | SwingModel,
    count: int = 10,
    *,
    band: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Modes:
    """List the least damped oscillations of a model, and the machines that take part in them.

    The modes are those of the linearization, A or E⁻¹A. Growing modes come first, the fastest at
    the top, and all of them are listed whatever `count` and `band` are. Then come the swings in the
    band, by rising damping ratio up to 0.9. A repeated eigenvalue is listed once.

    Parameters
    ----------
    system : LiftedSystem, QuadraticSystem, ReducedModel or SwingModel
        A full or a reduced model. A large one stays sparse.
    count : int
        The number of modes. There are fewer if the band has no more.
    band : tuple of float, optional
        The lowest and the highest frequency in Hz, which may be infinite. The default is (0.1, 3)
        for a grid, and all frequencies for any other system.
    progress : callable, optional
        It is called with (stage, done, total). The total grows as the search goes on.

    Returns
    -------
    Modes
        A sequence that prints as a table, and has ``to_csv(path)`` and ``plot(path)``. Each item
        has ``eigenvalue``, ``frequency`` in Hz, ``damping`` as a ratio, ``grows``, and
        ``machines``: a dict of the shares that the speeds have of the participation factors.

    Raises
    ------
    InputError
        If an argument is wrong.
    ConvergenceError
        If A is so badly conditioned that its eigenvalues cannot be told apart.

    Examples
    --------
    >>> import qbt
    >>> weakest = qbt.modes(qbt.swing_model("case39"), count=3)[0]
    >>> 0.1 < weakest.frequency < 3 and weakest.damping > 0
    True
    """
    model = lift(system) if isinstance(system, SwingModel) else system
    if not isinstance(model, System | ReducedModel):
        raise InputError(f"modes takes a full or a reduced model, not {type(system).__name__}")
    count = integer("count", count)
    grid = grid_model_of(model)
    lowest, highest = _checked_band(band, is_grid=grid is not None)
    if grid is not None and not grid.about_equilibrium:
        warn(
            "the model's reference point is not the operating point, so these are not the grid's "
            'modes. Lift it with about="equilibrium"'
        )

    with serial_blas():
        A = _state_matrix(model)
        is_dense = isinstance(model, ReducedModel) or len(A.core) <= _DENSE_STATES
        spectrum = np.linalg.eigvals(A.dense_core()) + 0j if is_dense else A.spectrum()
        selection = Selection(
            count=count,
            lowest=math.tau * lowest,
            highest=math.tau * highest,
            noise=noise_floor(spectrum),
        )
        if not is_dense:
            spectrum = swept_eigenvalues(A, selection, progress or silent)
        eigenvalues = selection.of(spectrum)
        machines = _machines(A, grid, eigenvalues)
    found = (
        Mode(complex(value), shares, grows=bool(value.real > selection.noise))
        for value, shares in zip(eigenvalues, machines, strict=True)
    )
    return Modes(tuple(found), name=_name(model), band=(lowest, highest))


def _checked_band(band: Any, is_grid: bool) -> tuple[float, float]:
    if band is None:
        return _ELECTROMECHANICAL if is_grid else (0.0, math.inf)
    lowest, highest = real_array("band", band, (2,), finite=False).tolist()
    if not 0 <= lowest < highest:
        raise InputError(
            f"band must be two rising frequencies in Hz, from 0 up, not {lowest:g} and {highest:g}"
        )
    return lowest, highest


def _state_matrix(model: System | ReducedModel) -> StateMatrix:
    if isinstance(model, ReducedModel):
        return SparseStateMatrix(sp.csr_array(model.A))
    return core_of(model).linear


def _name(model: System | ReducedModel) -> str:
    if isinstance(model, ReducedModel):
        case = model.settings.get("case")
        return f"{case} at order {model.order}" if case else ""
    grid = getattr(model, "grid", None)
    return "" if grid is None else grid.name


def _machines(A: StateMatrix, grid: GridModel | None, eigenvalues: Array) -> list[dict[str, float]]:
    """Name the machines that take most part in each mode, with their shares."""
    if grid is None:
        return [{} for _ in eigenvalues]
    rows, columns = grid.speed_rows(), grid.speed_columns()

    def leading(eigenvalue: complex) -> dict[str, float]:
        shares = eigenspace(A, eigenvalue).shares(rows, columns)
        order = np.argsort(-shares, kind="stable")[:_NAMED_MACHINES]
        least = min(_NAMED_SHARE, shares.max())
        return {grid.fleet.name(i): float(shares[i]) for i in order if shares[i] >= least > 0}

    return parallel_map(leading, eigenvalues)
