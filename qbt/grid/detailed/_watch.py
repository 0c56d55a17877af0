"""The signs that a run of a reduced detailed grid has left the range of its Taylor model."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from qbt._checks import Array
from qbt.grid._diagnostics import LimitsMet, drifted
from qbt.grid._runs import SNAPSHOTS
from qbt.grid.devices._graph import AT_LIMIT
from qbt.grid.network._fleet import Fleet
from qbt.linalg._qdeim import longest_rows
from qbt.simulation._diagnostics import Diagnostic

#: The rotors that are watched for each state of the model: those that can move furthest.
_WATCHED = 2


class TaylorWatch:
    """Watches the limits and the rotors' angles. It meets `Trust`.

    The drift is the largest change of an angle against its centre of inertia, in rad. At the
    trusted drift of 0.3, the second-order model of a sine is off by 1.5 %.
    """

    def __init__(
        self, fleet: Fleet, arrays: Mapping[str, Array], eigenvalues: Callable[[], Array]
    ) -> None:
        self.eigenvalues = eigenvalues
        self._fleet = fleet
        self._arrays = arrays

    @functools.cached_property
    def speeds(self) -> Array:
        """The rotors' speeds, as rows on the reduced state."""
        machines = len(self._fleet.bus)
        return self._arrays["V"][machines : 2 * machines]

    @functools.cached_property
    def centre_speeds(self) -> Array:
        return self._fleet.centres() @ self.speeds

    def drift(self, X: Array) -> Array:
        return abs(self._watched_angles @ X).max(axis=-2)

    def diagnose_drift(self, drift: Array, t: Array) -> list[Diagnostic]:
        sign = "a rotor's angle in rad moves against the centre of inertia"
        return drifted(drift, t, sign)

    def swing(self, X: Array) -> Array:
        return np.linalg.norm(self._fleet.relative(self.speeds) @ X, axis=0)

    def diagnose_limits(self, X: Array, U: Array, t: Array) -> list[Diagnostic]:
        """Find the units that would meet a limit, or leave one at which they are held.

        The margins are taken to first order. U has all the stored inputs.
        """
        arrays = self._arrays
        if not X.size:
            return []
        Z = np.vstack([X, U])
        suspects = np.flatnonzero(self._reach @ abs(Z).max(axis=1) > arrays["margins"] + AT_LIMIT)
        samples = np.unique(np.linspace(0, len(t) - 1, 2 * SNAPSHOTS).astype(int))
        margins = (
            arrays["margins"][suspects, None] + arrays["margin_rows"][suspects] @ Z[:, samples]
        )
        passed = np.flatnonzero(margins.min(axis=1, initial=0) < -AT_LIMIT)
        if not len(passed):
            return []

        # The units that matter most come first: by the excess times their inertia.
        machines = arrays["margin_machines"][suspects[passed]].astype(int)
        order = np.argsort(margins[passed].min(axis=1) * self._fleet.weight[machines])
        held = arrays["margin_held"][suspects[passed]][order] > 0
        first = (margins[passed] < -AT_LIMIT).any(axis=0).argmax()
        meeting, leaving = (self._names(machines[order][part]) for part in (~held, held))
        return [LimitsMet(time=t[samples[first]], units=meeting, leaving=leaving)]

    def _names(self, machines: Array) -> tuple[str, ...]:
        return tuple(self._fleet.name(machine) for machine in dict.fromkeys(machines.tolist()))

    @functools.cached_property
    def _reach(self) -> Array:
        return abs(self._arrays["margin_rows"])

    @functools.cached_property
    def _watched_angles(self) -> Array:
        angles = self._arrays["V"][: len(self._fleet.bus)]
        return angles[longest_rows(angles, _WATCHED * angles.shape[1])]
