"""What every model of a grid does, full or reduced: starts, faults, and a look at the result."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt._checks import Array, real_array
from qbt._errors import InputError, warn
from qbt.grid.network import _faults
from qbt.grid.network._faults import Fault
from qbt.grid.network._fleet import Fleet
from qbt.grid.network._network import Change
from qbt.simulation._integrators import ATOL, RTOL, Sampling, Trajectories, tolerances
from qbt.simulation._runs import Run
from qbt.simulation._signals import as_signal, increasing
from qbt.systems._model import Model

#: The drift up to which a reduced run is trusted. docs/security.md relates it to the true error.
TRUSTED_DRIFT = 0.3
_LOOKS = 50  # at the whole state, for lost synchronism and for valves at their limits
_NAMED = 5  # machines in a message


@dataclass(frozen=True, eq=False)
class Event:
    """A fault in a model's own coordinates. `C` gives the outputs once a machine has tripped."""

    change: Change
    C: Array
    megawatts: float  # of generation lost and load gained; zero if not known

    @property
    def tripped(self) -> int | None:
        return self.change.tripped


@dataclass(frozen=True, eq=False)
class Statics:
    """What the search for a steady state needs, in the model's coordinates of the angles."""

    state: Callable[[Array], Array]  # the integrator's, for these angles and no speed
    speeds: slice  # where that has the speeds
    drag: Array  # their rates while the island runs fast by 1 rad/s, and its governors have settled
    rigid: Array  # the island's rotation by 1 rad
    centre: Array  # the island's angle
    solve: Callable[[Array], Array]  # roughly, the angles at which the network absorbs these rates


class GridModel(Model):
    """The full state is (δ − δ₀, ω, sin(δ − δ₀), cos(δ − δ₀) − 1), then the governors' states."""

    fleet: Fleet
    governed: Array  # the oscillators that have a governor
    headroom: Array  # the MW by which their valves can close and open

    def simulate(  # type: ignore[override]
        self,
        t: ArrayLike,
        u: Any = None,
        *,
        angles: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        initial: None = None,
        fault: Fault | None = None,
        clear: float | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
    ) -> Run:
        """Run from `t[0]`, and sample at `t`.

        `u` is a constant vector, `Steps`, samples of shape (inputs, len(t)), or a function of
        time. The run starts at the reference point, or at `angles` (rad) and `frequencies`
        (rad/s). A `fault` begins at `t[0]`, and its short circuit lasts `clear` seconds. `states`
        asks for the full state too. `integrator` is "dopri5", "bdf" or "radau".
        """
        times, (rtol, atol) = increasing("t", t), tolerances(rtol, atol)
        start = self.start(angles=angles, frequencies=frequencies, initial=initial)
        signal, event = as_signal(u, times, self.B.shape[1]), None
        if fault is not None:
            event = self.event(fault)
            signal = signal.beside(_faults.switches(fault, clear, times))
        elif clear is not None:
            raise InputError("clear is the duration of a fault, but there is no fault")
        tripped, p = (event.tripped if event else None), len(self.C)
        C = self.C if event is None or tripped is None else np.vstack([self.C, event.C])
        C = self.on_own_states(C)
        observer = None if self.observer_for(states, times) is None else sp.coo_array(C)
        sampling, compiled = Sampling(times, observer, _LOOKS), self.compiled(1, event)
        result = self.advance(start, sampling, signal, (rtol, atol or ATOL), integrator, compiled)
        self.inspected(result, sampling, tripped)
        X, after = result.single(), times >= times[0] + (clear or 0.0)
        seen = C @ X if observer is None else X
        drift = None if observer is not None else self.checked_drift(X, times)
        outputs = np.where(after, seen[-p:], seen[:p])
        if not states:
            return Run(times, outputs, self.output_labels, drift=drift)
        full, n = self.expand(X) + self.origin[:, None], len(self.fleet.bus)
        if tripped is not None:  # it is not followed any further
            rows = tripped + n * np.arange(4)
            full[np.ix_(rows, after)] = full[rows, after.argmax(), None]
        return Run(times, outputs, self.output_labels, full, full[:n], full[n : 2 * n], drift)

    def start(self, *, initial: Any = None, **others: Any) -> Array:
        if initial is not None:
            raise InputError("a grid starts from angles and frequencies, not from initial")
        angles, frequencies = others.get("angles"), others.get("frequencies")
        if angles is None and frequencies is None:
            return self.restrict(None)
        n = len(self.fleet.bus)
        theta, omega = np.zeros(n), np.zeros(n)
        if angles is not None:
            theta = real_array("angles", angles, (n,)) - self.origin[:n]
        if frequencies is not None:
            omega = real_array("frequencies", frequencies, (n,))
        return self.restrict(lifted_state(theta, omega, np.zeros(len(self.origin) - 4 * n)))

    def integrate(
        self,
        run: Callable[[tuple[float, float]], Trajectories],
        rtol: float,
        atol: float | None,
        gauge: slice = slice(None),
    ) -> Trajectories:
        return run((rtol, atol or ATOL))  # angles and speeds have a known scale

    def is_stiff(self, t: Array) -> bool:
        return False

    def inspected(self, result: Trajectories, sampling: Sampling, tripped: int | None) -> Array:
        """Warn of what the looks at a run show, which may explain a blow-up, and give them back."""
        t = sampling.snapshot_times
        if not (X := result.snapshots[0, t <= result.reached[0]].T).size:
            return X
        if lost := self.out_of_step(X, tripped):
            warn(
                f"the run loses synchronism: by t = {t[lost[0]]:.3g}, the oscillator "
                f"{self.fleet.name(lost[1])} has moved more than π against the centre of inertia"
            )
        if len(beyond := np.flatnonzero(excess := self.excess(X, tripped))):
            worst = beyond[np.argsort(-excess[beyond])[:_NAMED]]
            names = (f"{self.fleet.name(self.governed[k])} ({excess[k]:,.1f} MW)" for k in worst)
            more = ", ..." * (len(beyond) > _NAMED)
            warn(
                f"the valves of {len(beyond)} unit(s) would pass their limits, by "
                f"{excess.sum():,.1f} MW in all: {', '.join(names)}{more}. Limits are not "
                "modelled, so the real frequency would move further"
            )
        return X

    def excess(self, X: Array, tripped: int | None) -> Array:
        """The MW by which each valve passes a limit; a thousandth of its travel is noise."""
        if not len(self.governed):
            return np.zeros(0)
        centre = self.centre_speeds(tripped) @ X
        signals = np.stack([np.maximum(centre, 0), np.minimum(centre, 0)], axis=1)
        moved = self.valves() @ np.vstack([X, signals.reshape(-1, X.shape[1])])
        excess = np.maximum(
            moved.max(axis=1) - self.headroom[:, 1], -moved.min(axis=1) - self.headroom[:, 0]
        )
        return np.where(
            (excess > 1e-3 * self.headroom.sum(axis=1)) & (self.governed != tripped), excess, 0
        )

    def checked_drift(self, X: Array, t: Array) -> float | None:
        return None

    def until_lost(self, event: Event | None) -> Any:
        """`compiled` for one run that need not be right once synchronism is lost."""
        return self.compiled(1, event)

    def on_own_states(self, C: Array) -> Array:
        """Rows like those of `C`, for the integrator's state."""
        return C

    @abstractmethod
    def compiled(self, batch: int, event: Event | None = None) -> Any:
        """The arrays for `derivative`. Each term of the event has a switch, after the inputs."""

    @abstractmethod
    def event(self, fault: Fault) -> Event: ...

    @abstractmethod
    def out_of_step(self, X: Array, tripped: int | None) -> tuple[int, int] | None:
        """The first column of X in which synchronism is lost, and the oscillator that loses it."""

    @abstractmethod
    def centre_speeds(self, tripped: int | None) -> Array:
        """Each island's speed, as rows on the integrator's state."""

    @abstractmethod
    def statics(self, island: int, falling: bool, tripped: int | None) -> Statics: ...

    @abstractmethod
    def valves(self) -> Any:
        """The valves in MW, as rows on the integrator's state and the islands' rises and falls."""


def lifted_state(theta: Array, omega: Array, governors: Array) -> Array:
    """The full state, for angles `theta` from the reference point."""
    return np.concatenate([theta, omega, np.sin(theta), -2 * np.sin(theta / 2) ** 2, governors])


def identity_error(run: Run) -> Array:
    """s² + c² − 1 for each oscillator and sample of a grid's run with `states=True`."""
    if not isinstance(run, Run) or run.states is None or run.angles is None:
        raise InputError("identity_error needs a grid's run from simulate(..., states=True)")
    s, c = np.split(run.states[: 4 * len(run.angles)], 4)[2:]
    return s**2 + c**2 - 1
