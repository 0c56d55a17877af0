"""What full and reduced models share: the quadratic right-hand side, and running it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, choice, real_array
from qbt._errors import InputError
from qbt.simulation._integrators import (
    ATOL,
    RTOL,
    SCIPY_METHODS,
    Trajectories,
    at_own_scale,
    runge_kutta,
    tolerances,
    with_scipy,
)
from qbt.simulation._runge_kutta_kernels import derivative
from qbt.simulation._runs import Run
from qbt.simulation._signals import Signal, as_signal, increasing

_NO_FAULTS = "faults need a grid: the lifted system, or its balanced truncation"
_STIFF = 1e5  # ‖A‖ times the duration, beyond which an implicit method is the default


class Model(ABC):
    """x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + constant, with x = 0 at the reference point."""

    A: Any
    B: Array
    C: Array
    N: tuple[Any, ...]
    constant: Array
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    _origin: Array  # the reference point, in the full model's original coordinates
    _offset: Array  # the outputs there
    _is_grid = False

    def rhs(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """x′, with the signature that `solve_ivp` calls."""
        return self._rhs(*self._point(x, u))

    def jacobian(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Any:
        """∂x′/∂x: sparse for a `QuadraticSystem`, else dense."""
        return self._jacobian(*self._point(x, u))

    def simulate(
        self,
        t: ArrayLike,
        u: Any = None,
        *,
        angles: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        fault: Any = None,
        clear: float | None = None,
        states: bool = False,
        rtol: float = RTOL,
        atol: float | None = None,
        integrator: str | None = None,
    ) -> Run:
        """Run from `t[0]`, and sample at `t`.

        `u` is a constant vector, `Steps`, or samples of shape (inputs, len(t)). A grid starts at
        its reference point or at `angles` (rad) and `frequencies` (rad/s); another system at its
        `x0` or at `initial`. A `fault` begins at `t[0]` and lasts `clear` seconds. `states` asks
        for the full state too. `integrator` is "dopri5", "bdf" or "radau"; by default, "bdf" for
        a stiff system that is no grid. `atol` is 1e-10, or less if such a system's states are tiny.
        """
        times, tolerance = increasing("t", t), tolerances(rtol, atol)
        start = self._start(angles, frequencies, initial)
        signal = as_signal(u, times, self.B.shape[1])
        if fault is not None:
            signal = signal.beside(self._switches(fault, clear, times))
        elif clear is not None:
            raise InputError("clear is the duration of a fault, but there is no fault")
        if states:
            _memory.require(
                3 * len(self._origin) * len(times), "states=True", "ask for fewer times"
            )
        observer = None if states else self._observer()

        def run(tolerance: tuple[float, float]) -> Trajectories:
            return self._advance(start, times, signal, fault, tolerance, integrator, observer)

        gauge = slice(0 if observer is None else len(self.C), None)
        X = self._integrate(run, *tolerance, gauge).single()
        if observer is not None:
            return Run(times, X[: len(self.C)] + self._offset[:, None], self.output_labels)
        outputs, drift = self._outputs(X), self._checked_drift(X, times)
        if not states:
            return Run(times, outputs, self.output_labels, drift=drift)
        full = self._expand(X) + self._origin[:, None]
        parts = np.split(full, 4)[:2] if self._is_grid else (None, None)
        return Run(times, outputs, self.output_labels, full, parts[0], parts[1], drift)

    def _integrate(
        self,
        run: Callable[[tuple[float, float]], Trajectories],
        rtol: float,
        atol: float | None,
        gauge: slice = slice(None),
    ) -> Trajectories:
        """`run` at the user's atol, or else at the default: a grid's states have a known scale."""
        if atol is None and not self._is_grid:
            return at_own_scale(run, rtol, gauge)
        return run((rtol, atol or ATOL))

    def _advance(
        self,
        start: Array,
        t: Array,
        signal: Signal,
        fault: Any,
        tolerance: tuple[float, float],
        integrator: str | None = None,
        observer: sp.coo_array | None = None,
    ) -> Trajectories:
        if integrator is None:
            integrator = "bdf" if self._is_stiff(t) else "dopri5"
        method = choice("integrator", integrator, SCIPY_METHODS)
        compiled, bounds = self._compiled(1, fault), self._bounds(len(start))
        if method == "dopri5" and compiled is not None:
            return runge_kutta(compiled, start[None], t, [signal], bounds, tolerance, observer)
        rhs = self._rhs if compiled is None else lambda x, u: evaluate(compiled, x, u)
        return with_scipy(
            method, rhs, self._run_jacobian, start, t, signal, bounds, tolerance, observer
        )

    def _is_stiff(self, t: Array) -> bool:
        return not self._is_grid and abs(self.A).sum(axis=1).max() * (t[-1] - t[0]) > _STIFF

    def _point(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        n, m = self.B.shape
        inputs = np.zeros(m) if u is None else real_array("u", np.atleast_1d(u), (m,))
        return real_array("x", x, (n,)), inputs

    def _rhs(self, x: Array, u: Array) -> Array:
        return self._state_terms(x, u) + self.B @ u + self.constant

    def _state_terms(self, x: Array, u: Array) -> Array:
        rate = self.A @ x + self._quadratic(x)
        return sum((level * (N @ x) for N, level in zip(self.N, u, strict=False)), rate)

    def _jacobian(self, x: Array, u: Array) -> Any:
        total = self._matrix() + self._quadratic_jacobian(x)
        return sum((level * N for N, level in zip(self.N, u, strict=False)), total)

    def _start(self, angles: Any, frequencies: Any, initial: Any) -> Array:
        if not self._is_grid:
            if angles is not None or frequencies is not None:
                raise InputError("angles and frequencies are a grid's; this system takes initial")
            given = self._origin if initial is None else initial
            return self._restrict(real_array("initial", given, self._origin.shape) - self._origin)
        if initial is not None:
            raise InputError("a grid starts from angles and frequencies, not from initial")
        if angles is None and frequencies is None:
            return self._restrict(None)
        n = len(self._origin) // 4
        theta, omega = np.zeros(n), np.zeros(n)
        if angles is not None:
            theta = real_array("angles", angles, (n,)) - self._origin[:n]
        if frequencies is not None:
            omega = real_array("frequencies", frequencies, (n,))
        return self._restrict(lifted_state(theta, omega))

    # What subclasses supply. The integrator's state need not be x: a full grid runs on angles.

    @abstractmethod
    def _quadratic(self, x: Array) -> Array:
        """H(x⊗x)"""

    @abstractmethod
    def _quadratic_jacobian(self, x: Array) -> Any:
        """2 H(I⊗x)"""

    @abstractmethod
    def _compiled(self, lanes: int, fault: Any) -> Any:
        """The arrays for `derivative`, with fresh work space; None if there is no kernel."""

    @abstractmethod
    def _restrict(self, x: Array | None) -> Array:
        """The integrator's state for a full-size x; None stands for zero."""

    @abstractmethod
    def _expand(self, X: Array) -> Array:
        """Full-size x for each column of integrator's states."""

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """What the model was made from."""

    def _matrix(self) -> Any:
        return self.A

    def _run_jacobian(self, x: Array, u: Array) -> Any:
        return self._jacobian(x, u)

    def _outputs(self, X: Array) -> Array:
        return self.C[:, : X.shape[-2]] @ X + self._offset[:, None]

    def _observer(self) -> sp.coo_array | None:
        """The outputs as a map of the integrator's state, if recording all of it costs more.

        Unless the model is a grid, further rows gauge the size of the state.
        """
        return None

    def _bounds(self, size: int) -> Array:
        return np.full(size, 1e100)

    def _checked_drift(self, X: Array, t: Array) -> float | None:
        return None

    def _slipped(self, X: Array) -> bool:
        """Whether an oscillator has lost synchronism in any column of integrator's states."""
        raise InputError(_NO_FAULTS)

    def _switches(self, fault: Any, clear: float | None, t: Array) -> Signal:
        raise InputError(_NO_FAULTS)


def evaluate(compiled: Any, x: Array, u: Array) -> Array:
    """One call of a compiled right-hand side."""
    out = np.empty((1, len(x)))
    derivative(compiled, np.array([x]), np.array([u]), out)
    return out[0]


def lifted_state(theta: Array, omega: Array) -> Array:
    """(δ, ω, s, c), less its value at the reference point, for angles `theta` from there."""
    return np.concatenate([theta, omega, np.sin(theta), -2 * np.sin(theta / 2) ** 2])
