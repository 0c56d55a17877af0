"""What full and reduced models share: the quadratic right-hand side, and running it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array, choice, frozen, real_array
from qbt._errors import InputError
from qbt.linalg._mass import Mass
from qbt.simulation._integrators import (
    INTEGRATORS,
    RTOL,
    Sampling,
    Trajectories,
    at_own_scale,
    runge_kutta,
    tolerances,
)
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS, derivative
from qbt.simulation._runs import Run
from qbt.simulation._signals import Signal, as_signal, increasing, sampled
from qbt.simulation._stepping import Equation, stepped

_STIFF = 1e5  # ‖A‖ times the duration, beyond which an implicit method is the default
PATIENCE = {"dopri5": 300_000, "bdf": 5000}  # steps, before a default run turns to Rosenbrock's


class Model(ABC):
    """E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u + constant, with x = 0 at the reference point.

    The integrator's state need not be x: `restrict` and `expand` go between the two.
    """

    A: Any
    B: Array
    C: Array
    N: tuple[Any, ...]
    constant: Array
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    origin: Array  # the reference point, in the full model's original coordinates
    offset: Array  # the outputs there
    mass: Mass | None = None
    feedthrough: Array | None = None
    exact_jacobian = False  # whether `run_jacobian` is, as Rosenbrock's method needs

    @property
    def E(self) -> Any:
        """The sparse mass matrix; None stands for the identity."""
        return None if self.mass is None else self.mass.matrix

    @property
    def D(self) -> Array:
        """The feed-through: y = C x + D u."""
        if self.feedthrough is None:
            return frozen(np.zeros((len(self.C), self.B.shape[1])))
        return self.feedthrough

    def rhs(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """x′, with the signature that `solve_ivp` calls."""
        return self.explicit(self.rate(*self._point(x, u)))

    def jacobian(self, t: float, x: ArrayLike, u: ArrayLike | None = None) -> Any:
        """∂x′/∂x: sparse for a `QuadraticSystem` without E, else dense."""
        slope = self.slope(*self._point(x, u))
        if self.mass is None:
            return slope
        _memory.require(3 * len(self.B) ** 2, "the dense Jacobian E⁻¹J", "use simulate instead")
        return self.mass.solve(slope.toarray())

    def explicit(self, X: Array, transpose: bool = False) -> Array:
        """E⁻¹ X or E⁻ᵀ X."""
        return X if self.mass is None else self.mass.solve(X, transpose)

    def simulate(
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
        """Run from `t[0]`, at `x0` or at `initial`, and sample at `t`.

        `u` is a constant vector, `Steps`, a function of time, or samples of shape
        (inputs, len(t)). `states` asks for the full state too. `integrator` is "dopri5",
        "rosenbrock", "bdf" or "radau"; by default it goes by the stiffness. `atol` is 1e-10, or
        less if the states are tiny.
        """
        times, tolerance = increasing("t", t), tolerances(rtol, atol)
        start = self.start(initial=initial, **others)
        signal = as_signal(u, times, self.B.shape[1], rtol)
        observer = self.observer_for(states, times)

        def run(tolerance: tuple[float, float]) -> Trajectories:
            return self.advance(start, Sampling(times, observer), signal, tolerance, integrator)

        gauge = slice(0 if observer is None else len(self.C), None)
        X = self.integrate(run, *tolerance, gauge).single()
        outputs = self.outputs(X) if observer is None else X[: len(self.C)] + self.offset[:, None]
        if self.feedthrough is not None:
            outputs += self.feedthrough @ sampled(u, times, self.B.shape[1])
        full = self.expand(X) + self.origin[:, None] if states else None
        return Run(times, outputs, self.output_labels, full)

    def start(self, *, initial: Any = None, **others: Any) -> Array:
        """The integrator's state for the arguments of `simulate` that say where a run begins."""
        for name in (name for name, value in others.items() if value is not None):
            raise InputError(f"this system has no argument {name}; it starts from initial")
        given = self.origin if initial is None else initial
        return self.restrict(real_array("initial", given, self.origin.shape) - self.origin)

    def integrate(
        self,
        run: Callable[[tuple[float, float]], Trajectories],
        rtol: float,
        atol: float | None,
        gauge: slice = slice(None),
    ) -> Trajectories:
        """`run` at the user's atol, or else at one that suits the states."""
        return at_own_scale(run, rtol, gauge) if atol is None else run((rtol, atol))

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: tuple[float, float],
        integrator: str | None = None,
        compiled: Any = None,
    ) -> Trajectories:
        """One run, on the right-hand side `compiled` if that is not the model's usual one."""
        compiled, bounds = compiled or self.compiled(1), self.bounds(len(start))
        force = self.rate if compiled is None else lambda x, u: evaluate(compiled, x, u)

        def run(method: str, **limit: int) -> Trajectories:
            if method == "dopri5" and compiled is not None and self.mass is None:
                return runge_kutta(
                    compiled, start[None], sampling, [signal], bounds, tolerance, **limit
                )
            equation = Equation(force, self.run_jacobian, self.mass)
            return stepped(method, equation, start, sampling, signal, bounds, tolerance, **limit)

        if integrator is not None:
            method = choice("integrator", integrator, INTEGRATORS)
            if method == "rosenbrock" and not self.exact_jacobian:
                raise InputError('this model has no exact Jacobian for "rosenbrock": use "radau"')
            return run(method)
        method = "bdf" if self.is_stiff(sampling.t) else "dopri5"
        if not self.exact_jacobian:
            return run(method)
        # BDF is the cheapest on a large model, but rounding or little damping can bring it to a
        # crawl. And the quadratic term can make a run stiff though A is not.
        in_python = compiled is None or self.mass is not None
        first = run(method, limit=PATIENCE["bdf" if in_python else method])
        if first.status[0] != TOO_MANY_STEPS:
            return first
        second = run("rosenbrock")
        return second if second.status[0] != TOO_MANY_STEPS or method == "bdf" else run(method)

    def is_stiff(self, t: Array) -> bool:
        return abs(self.A).sum(axis=1).max() * (t[-1] - t[0]) > _STIFF

    def judge_duration(self, t: Array) -> None:  # noqa: B027
        """Warn if a run over these times is too long for the model."""

    def observer_for(self, states: bool, t: Array) -> sp.coo_array | None:
        """What a run records; None stands for the integrator's whole state."""
        self.judge_duration(t)
        if not states:
            return self.observer()
        _memory.require(3 * len(self.origin) * len(t), "states=True", "ask for fewer times")
        return None

    def _point(self, x: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array]:
        n, m = self.B.shape
        inputs = np.zeros(m) if u is None else real_array("u", np.atleast_1d(u), (m,))
        return real_array("x", x, (n,)), inputs

    def rate(self, x: Array, u: Array) -> Array:
        """E x′, without the checks of `rhs`."""
        return self.state_terms(x, u) + self.B @ u + self.constant

    def state_terms(self, x: Array, u: Array) -> Array:
        rate = self.A @ x + self.quadratic(x)
        return sum((level * (N @ x) for N, level in zip(self.N, u, strict=False)), rate)

    def slope(self, x: Array, u: Array) -> Any:
        """The Jacobian of `rate`."""
        total = self.matrix() + self.quadratic_jacobian(x)
        return sum((level * N for N, level in zip(self.N, u, strict=False)), total)

    @abstractmethod
    def quadratic(self, x: Array) -> Array:
        """H(x⊗x)"""

    @abstractmethod
    def quadratic_jacobian(self, x: Array) -> Any:
        """2 H(I⊗x)"""

    @abstractmethod
    def compiled(self, batch: int) -> Any:
        """The arrays for `derivative`, with fresh work space; None if there is no kernel."""

    @abstractmethod
    def restrict(self, x: Array | None) -> Array:
        """The integrator's state for a full-size x; None stands for zero."""

    @abstractmethod
    def expand(self, X: Array) -> Array:
        """Full-size x for each column of integrator's states."""

    def description(self) -> dict[str, Any]:
        """What the model was made from."""
        return {}

    def matrix(self) -> Any:
        """A, stored."""
        return self.A

    def run_jacobian(self, x: Array, u: Array) -> Any:
        """The Jacobian for the integrator's state."""
        return self.slope(x, u)

    def outputs(self, X: Array) -> Array:
        """The outputs for integrator's states X (..., states, times)."""
        return self.C @ X + self.offset[:, None]

    def observer(self) -> sp.coo_array | None:
        """The outputs as a map of the integrator's state, if recording all of it costs more.

        Further rows may gauge the size of the state.
        """
        return None

    def bounds(self, size: int) -> Array:
        """A state beyond these has blown up."""
        return np.full(size, 1e100)


def evaluate(compiled: Any, x: Array, u: Array) -> Array:
    """One call of a compiled right-hand side."""
    out = np.empty((1, len(x)))
    derivative(compiled, np.array([x]), np.array([u]), out)
    return out[0]
