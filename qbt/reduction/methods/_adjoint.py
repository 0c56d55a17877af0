"""The adjoint of a system along one of its runs: what the nonlinear terms let the outputs see."""

import itertools
from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._state_matrix import Solve
from qbt.systems._output_terms import output_slopes
from qbt.systems._system import Reducible

#: The steps along one run. Between the two bounds, steps times states is `_STEP_BUDGET`, so that a
#: large system takes fewer. `benchmarks/constants/reduction.py` measures the error for others.
_MAX_STEPS = 120
_MIN_STEPS = 20
_STEP_BUDGET = 2e6
#: The periods of each test signal in one run: a constant, a slow and a faster cosine.
_PERIODS = np.array([0, 2, 5])
#: An adjoint of this norm is refused, well before its square could overflow.
_OVERFLOW = 1e100
#: A step is solved loosely, and in bounded work, because only the span of the results matters.
_GMRES_RESIDUAL = 1e-3
_GMRES_ITERATIONS = 30


class Adjoint:
    """The equation −λ′ = (J(t) − αI)ᵀ λ + Cᵀ w(t), solved backwards for a few test signals w.

    J(t) is the Jacobian along a run, and J − A is the part of it that the nonlinear terms make.
    Arrays of λ have one column for each test signal.
    """

    def __init__(self, system: Reducible, alpha: float) -> None:
        self._system = system
        self._alpha = alpha
        self._C_transposed = system.observed()
        self._factorizations: dict[float, Solve] = {}

    def columns(self, t: Array, X: Array, U: Array) -> Array:
        """Return G, such that GGᵀ is the mean of (J − A)ᵀλ λᵀ(J − A) along a run.

        X holds the run's states and U its inputs, with a column for each of the times t.
        """
        n = len(X)
        samples = _backward_samples(len(t), n)
        steps = len(samples) - 1
        phases = _phases(outputs=self._C_transposed.shape[1])
        adjoint = np.zeros((n, len(_PERIODS)))
        G = np.zeros((n, steps, len(_PERIODS)))
        norms = np.zeros((steps, len(_PERIODS)))
        for step, (later, now) in enumerate(itertools.pairwise(samples)):
            x, u = X[:, [now]], U[:, now]
            # The first output's signals start at the phase zero.
            w = np.cos(2 * np.pi * _PERIODS * now / len(t) + phases - phases[0])
            source = self._output_gradients(x, u) @ w
            adjoint = self._implicit_euler_step(
                adjoint, source=source, h=t[later] - t[now], x=x, u=u
            )
            G[:, step] = self._apply_nonlinear_part(adjoint, x, u)
            norms[step] = np.linalg.norm(adjoint, axis=0)
            if not norms[step].max() < _OVERFLOW:  # This also catches NaN.
                raise ConvergenceError(
                    "the adjoint of a training run overflows", advice="use shorter runs"
                )
        if norms.any():
            G *= _sample_weights(norms)
        return G.reshape(n, -1)

    def _output_gradients(self, x: Array, u: Array) -> Array:
        """Return Cᵀ, with what a quadratic term of the outputs adds to it at x and u."""
        term = self._system.quadratic_output
        if term is None:
            return self._C_transposed
        return self._C_transposed + output_slopes(term, np.append(x, u)).T[: len(x)]

    def _apply_nonlinear_part(self, adjoint: Array, x: Array, u: Array) -> Array:
        """Return (J − A)ᵀλ, for the Jacobian at the state x and the input u."""
        total = 2 * self._system.tensor.apply_mode2(x, adjoint)
        for N, input_value in zip(self._system.bilinear, u, strict=False):
            if input_value:
                total = total + input_value * (N.T @ adjoint)
        return total

    def _implicit_euler_step(
        self, later: Array, *, source: Array, h: float, x: Array, u: Array
    ) -> Array:
        """Return λ at the time h before `later`, from (J − αI − I/h)ᵀ λ = −later/h − source.

        GMRES solves this, preconditioned with (A − αI − σI)ᵀ. As σ is the power of four nearest
        to 1/h, one factorization serves all steps within a factor of two of the length 1/σ.
        """
        sigma = 4.0 ** np.round(np.log2(1 / h) / 2)
        if sigma not in self._factorizations:
            self._factorizations[sigma] = self._system.linear.factorize(self._alpha + sigma)
        solve = self._factorizations[sigma]

        def precondition(B: Array) -> Array:
            return solve(B, True).real  # True asks for the transpose.

        def operator(Y: Array) -> Array:
            return Y + precondition(self._apply_nonlinear_part(Y, x, u) + (sigma - 1 / h) * Y)

        rhs = -precondition(later / h + source)
        return _gmres(operator, rhs, guess=later)


def _backward_samples(samples: int, states: int) -> Array:
    """Return the indices of the samples between which the adjoint steps, from last to first."""
    affordable = max(_MIN_STEPS, int(_STEP_BUDGET / states))
    steps = min(_MAX_STEPS, affordable, samples // 2)
    return np.linspace(samples - 1, 0, steps + 1).round().astype(int)


def _phases(outputs: int) -> Array:
    """Return a fixed random phase for each output and test signal, which tells outputs apart."""
    return np.random.default_rng(0).uniform(0, 2 * np.pi, (outputs, len(_PERIODS)))


def _sample_weights(norms: Array) -> Array:
    """Return the weights of a mean over the samples, in which no λ counts above the median norm.

    Where a run is unstable, λ grows in a burst, which must not drown all other times.
    """
    median = np.median(norms[norms > 0])
    return median / np.maximum(norms, median) / np.sqrt(norms.size)


def _gmres(operator: Callable[[Array], Array], rhs: Array, guess: Array) -> Array:
    """Solve operator(x) ≈ rhs, for arrays of any shape and an operator near the identity.

    Unlike in SciPy's GMRES, the last residual is added to x. That sets right the tiny entries of
    fast states, which no norm notices, but which a stiff quadratic term magnifies.
    """
    residual = rhs - operator(guess)
    initial_norm = np.linalg.norm(residual)
    goal = _GMRES_RESIDUAL * np.linalg.norm(rhs)
    if not initial_norm > goal:
        return guess + residual

    basis = [residual / initial_norm]
    hessenberg = np.zeros((_GMRES_ITERATIONS + 1, _GMRES_ITERATIONS))
    for j in range(_GMRES_ITERATIONS):
        hessenberg[: j + 2, j] = _arnoldi_step(operator, basis)
        projected = hessenberg[: j + 2, : j + 1]
        target = np.zeros(j + 2)
        target[0] = initial_norm
        solution = np.linalg.lstsq(projected, target)[0]
        remainder = target - projected @ solution
        if np.linalg.norm(remainder) <= goal or hessenberg[j + 1, j] == 0:
            break

    x = guess
    for weight, vector in zip(np.append(solution, 0) + remainder, basis, strict=True):
        x = x + weight * vector
    return x


def _arnoldi_step(operator: Callable[[Array], Array], basis: list[Array]) -> Array:
    """Append a vector to an orthonormal Krylov basis, and return its Hessenberg column."""
    vector = operator(basis[-1])
    column = np.zeros(len(basis) + 1)
    for i, earlier in enumerate(basis):
        column[i] = np.vdot(earlier, vector)
        vector = vector - column[i] * earlier
    column[-1] = np.linalg.norm(vector)
    basis.append(vector / (column[-1] or 1.0))
    return column
