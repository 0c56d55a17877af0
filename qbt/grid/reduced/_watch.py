"""Watching all oscillators of a reduced grid, at a cost that hardly grows with their number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._memo import Memo
from qbt.grid._diagnostics import drifted
from qbt.grid.network._fleet import OUT_OF_STEP, Fleet
from qbt.grid.reduced._form import GridBasis, GridForm
from qbt.simulation._diagnostics import Diagnostic

#: Directions whose squared norm is below this share of the largest are rigid rotations.
_RIGID = 1e-12


class _RelativeAngles(NamedTuple):
    """The angles against the centres of inertia, as rows on the state, the longest first."""

    oscillators: Array
    rows: Array
    norms: Array
    row_space: Array
    """An orthonormal basis of the rows' span."""


class Watch:
    """Reads the centres of inertia and the relative angles off a reduced state."""

    def __init__(self, fleet: Fleet, basis: GridBasis) -> None:
        self._fleet = fleet
        self._basis = basis
        self._memo = Memo()

    def centre_speeds(self, tripped: int | None) -> Array:
        """The speed of each island's centre of inertia, as rows on the state."""

        def rows() -> Array:
            speeds = self._basis.speeds()
            found = np.zeros((self._fleet.islands, self._basis.size))
            found[:, speeds.states] = self._fleet.centres(tripped) @ speeds.matrix
            return found

        return self._memo.get("centres", tripped, rows)

    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        """The first column of X in which synchronism is lost, and the oscillator that loses it.

        Oscillators are skipped if the Cauchy-Schwarz inequality shows that they are not far out.
        """
        relative = self._relative_angles(tripped)
        x = X[self._basis.angles().states]
        reach = np.linalg.norm(relative.row_space @ x, axis=0).max()
        suspects = np.count_nonzero(relative.norms * reach > OUT_OF_STEP)
        away = abs(relative.rows[:suspects] @ x)
        lost = np.flatnonzero(away.max(axis=0, initial=0) > OUT_OF_STEP)
        if not len(lost):
            return None
        return lost[0], relative.oscillators[away[:, lost[0]].argmax()]

    def swing(self, X: Array) -> Array:
        """The norm of the speeds against the centres of inertia, at each time."""
        row_space = self._relative_angles(None).row_space
        return np.linalg.norm(row_space @ X[self._basis.speeds().states], axis=0)

    def _relative_angles(self, tripped: int | None) -> _RelativeAngles:
        def sorted_rows() -> _RelativeAngles:
            rows = self._fleet.relative(self._basis.angles().matrix, tripped)
            norms = np.linalg.norm(rows, axis=1)
            order = np.argsort(-norms, kind="stable")
            values, vectors = np.linalg.eigh(rows.T @ rows)
            row_space = vectors[:, values > _RIGID * values[-1]].T
            return _RelativeAngles(order, rows[order], norms[order], row_space)

        return self._memo.get("rows", tripped, sorted_rows)


@dataclass(frozen=True, eq=False)
class FormTrust:
    """The signs of distrust of one form. It meets `Trust`."""

    form: GridForm
    swing: Callable[[Array], Array]

    def drift(self, X: Array) -> Array:
        return self.form.drift(X)

    def diagnose_drift(self, drift: Array, t: Array) -> list[Diagnostic]:
        return drifted(drift, t, self.form.drifting)

    def eigenvalues(self) -> Array:
        return self.form.eigenvalues()
