"""One run of a general system, full or reduced, from the arguments of `simulate`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, real_array
from qbt._errors import InputError
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._integrators import (
    RTOL,
    Sampling,
    Trajectories,
    at_own_scale,
    tolerances,
)
from qbt.simulation._runs import Run
from qbt.simulation._signals import as_signal, increasing, sampled
from qbt.systems._diagnostics import StartOutsideBasis
from qbt.systems._equations import Equations
from qbt.systems._recovery import Recovery
from qbt.systems._steppers import Stepper, Tolerance

#: The share of an initial state that may lie outside a reduced basis without a warning.
_LOST_START = 0.1


class Coordinates(Protocol):
    """How the integrator's state stands for the state of the full system."""

    @property
    def size(self) -> int:
        """The length of the integrator's state."""

    def restrict(self, x: Array) -> Array:
        """The integrator's state for a full state."""

    def expand(self, X: Array) -> Array:
        """The full state for each column of the integrator's states."""


@dataclass(frozen=True)
class SameCoordinates:
    """The integrator runs the full state itself."""

    size: int

    def restrict(self, x: Array) -> Array:
        return x

    def expand(self, X: Array) -> Array:
        return X


@dataclass(frozen=True)
class Start:
    """The integrator's first state, and what was found on the way to it."""

    state: Array
    diagnostics: tuple[Diagnostic, ...] = ()


def projected_start(coordinates: Coordinates, x: Array) -> Start:
    """The start for a full state x, which is measured from the reference point."""
    if not x.any():
        return Start(np.zeros(coordinates.size))
    state = coordinates.restrict(x)
    missed = coordinates.expand(state[:, None])[:, 0] - x
    share = float(np.linalg.norm(missed) / np.linalg.norm(x))
    if share > _LOST_START:
        return Start(state, (StartOutsideBasis(share),))
    return Start(state)


def require_memory_for_states(equations: Equations, t: Array) -> None:
    """Refuse ``states=True`` if the full states would not fit."""
    _memory.require(3 * len(equations.origin) * len(t), "states=True", "ask for fewer times")


def _no_diagnostics(t: Array) -> list[Diagnostic]:
    return []


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator:
    """Runs a general system. Calling it is what `simulate` does."""

    equations: Equations
    coordinates: Coordinates
    stepper: Callable[[int], Stepper]
    """Makes a stepper for a batch of this size."""
    observer: Callable[[], sp.coo_array] | None = None
    """Makes the rows that a run records in place of a large state: C, and a gauge of its size."""
    recovery: Recovery | None = None
    """What a reduced model adds to the algebraic rows of the expanded state."""
    diagnose_duration: Callable[[Array], list[Diagnostic]] = _no_diagnostics
    """What is wrong with a run over these times, whatever its input."""

    def __call__(
        self,
        t: ArrayLike,
        u: Any = None,
        *,
        initial: ArrayLike | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
        **others: Any,
    ) -> Run:
        equations = self.equations
        times = increasing("t", t)
        rtol, atol = tolerances(rtol, atol)
        start = self.start({"initial": initial, **others})
        diagnostics = reported(start.diagnostics)
        signal = as_signal(u, times, equations.input_count, rtol)
        diagnostics += reported(self.diagnose_duration(times))
        if states:
            require_memory_for_states(equations, times)
        needs_states = states or equations.quadratic_output is not None
        observer = None if needs_states or self.observer is None else self.observer()
        sampling = Sampling(times, observer)

        def run(tolerance: Tolerance) -> Trajectories:
            return self.stepper(1).advance(start.state, sampling, signal, tolerance, integrator)

        U = None
        if equations.outputs_read_inputs or self.recovery is not None:
            U = sampled(u, times, equations.input_count)
        output_count = len(equations.C)
        if observer is None:
            X = self.integrate(run, rtol, atol).single()
            outputs = equations.outputs(X, U)
        else:
            X = self.integrate(run, rtol, atol, gauge=slice(output_count, None)).single()
            outputs = X[:output_count] + equations.offset[:, None]
            if U is not None:
                outputs += equations.D @ U
        full = self._full_states(X, U) if states else None
        return Run(times, outputs, equations.output_labels, full, diagnostics=tuple(diagnostics))

    def _full_states(self, X: Array, U: Array | None) -> Array:
        """The states of the full system, in its own coordinates."""
        full = self.coordinates.expand(X) + self.equations.origin[:, None]
        if self.recovery is not None and U is not None:
            full[self.recovery.rows] += self.recovery(X, U)
        return full

    def start(self, arguments: Mapping[str, Any]) -> Start:
        """The start for those arguments of `simulate` that say where a run begins."""
        for name, value in arguments.items():
            if name != "initial" and value is not None:
                raise InputError(f"this system has no argument {name}; it starts from initial")
        if arguments.get("initial") is None:
            return Start(np.zeros(self.coordinates.size))
        origin = self.equations.origin
        initial = real_array("initial", arguments["initial"], origin.shape)
        x = initial - origin
        if self.recovery is not None:
            # The algebraic states follow from the others, so no part of them counts as lost.
            rows = self.recovery.rows
            x[rows] = self.coordinates.expand(self.coordinates.restrict(x)[:, None])[rows, 0]
        return projected_start(self.coordinates, x)

    def integrate(
        self,
        run: Callable[[Tolerance], Trajectories],
        rtol: float,
        atol: float | None,
        gauge: slice = slice(None),
    ) -> Trajectories:
        """Call `run` with the user's atol, or else with one that suits the size of the states."""
        if atol is None:
            return at_own_scale(run, rtol, gauge)
        return run((rtol, atol))

    def drift(self, X: Array) -> Array | None:
        """A general model has no measure of how far a run can be trusted."""
        return None

    def diagnose(
        self, X: Array, t: Array, U: Array | None, drift: Array | None
    ) -> list[Diagnostic]:
        """Nor can it tell from the states that a run has gone wrong."""
        return []
