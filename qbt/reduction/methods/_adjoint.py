"""The adjoint of a system along one of its runs: what the nonlinear terms let the outputs see."""

import itertools
from collections.abc import Callable

import numpy as np

from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt.linalg._state_matrix import Solve
from qbt.systems._system import Reducible

_STEPS, _FEWEST = 120, 20  # along one run; between the two, they go by the size of the system
_WORK = 2e6  # steps times states
_CYCLES = np.array([0, 2, 5])  # of the test signals, over a run
_RESIDUAL, _ITERATIONS = 1e-3, 30  # of a step: only the span of the results matters


def _gmres(apply: Callable[[Array], Array], b: Array, guess: Array) -> Array:
    """apply(x) ≈ b, for arrays of any shape and an `apply` near the identity.

    The last residual is added to x. That sets right the tiny entries of fast states, which no
    norm notices, but which a stiff quadratic term magnifies.
    """
    residual = b - apply(guess)
    size, goal = np.linalg.norm(residual), _RESIDUAL * np.linalg.norm(b)
    if not size > goal:
        return guess + residual
    Q, H = [residual / size], np.zeros((_ITERATIONS + 1, _ITERATIONS))
    for j in range(_ITERATIONS):
        w = apply(Q[j])
        for i, q in enumerate(Q):
            H[i, j] = np.vdot(q, w)
            w = w - H[i, j] * q
        H[j + 1, j] = np.linalg.norm(w)
        target = size * np.eye(j + 2)[0]
        y = np.linalg.lstsq(H[: j + 2, : j + 1], target)[0]
        left = target - H[: j + 2, : j + 1] @ y
        Q.append(w / (H[j + 1, j] or 1.0))
        if np.linalg.norm(left) <= goal or not H[j + 1, j]:
            break
    return sum((weight * q for weight, q in zip(np.append(y, 0) + left, Q, strict=True)), guess)


class Adjoint:
    """−λ′ = (J(t) − αI)ᵀ λ + Cᵀ w(t), with J the Jacobian on a run, and a few test signals w."""

    def __init__(self, system: Reducible, alpha: float) -> None:
        self.system, self.alpha, self.observed = system, alpha, system.observed()
        self._solves: dict[float, Solve] = {}

    def columns(self, t: Array, X: Array, U: Array) -> Array:
        """G, whose GGᵀ is the mean of (J − A)ᵀλ λᵀ(J − A) along the states X and the inputs U."""
        steps = min(_STEPS, max(_FEWEST, int(_WORK / len(X))), len(t) // 2)
        stops = np.linspace(len(t) - 1, 0, steps + 1).round().astype(int)
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (self.observed.shape[1], 3))
        L, G = np.zeros((len(X), 3)), np.zeros((len(X), len(stops) - 1, 3))
        sizes = np.zeros(G.shape[1:])
        for step, (later, k) in enumerate(itertools.pairwise(stops)):
            signals = np.cos(2 * np.pi * _CYCLES * k / len(t) + phases - phases[0])
            L = self._step(L, self.observed @ signals, t[later] - t[k], X[:, [k]], U[:, k])
            G[:, step], sizes[step] = self._bend(L, X[:, [k]], U[:, k]), np.linalg.norm(L, axis=0)
            if not sizes[step].max() < 1e100:
                raise ConvergenceError("the adjoint of a training run overflows; use shorter runs")
        if sizes.any():  # where a run is unstable λ bursts, which must not drown all other times
            usual = np.median(sizes[sizes > 0])
            G *= usual / np.maximum(sizes, usual) / np.sqrt(sizes.size)
        return G.reshape(len(X), -1)

    def _bend(self, L: Array, x: Array, u: Array) -> Array:
        """(J − A)ᵀ L"""
        total = 2 * self.system.tensor.apply_mode2(x, L)
        for N, level in zip(self.system.bilinear, u, strict=False):
            total = total + level * (N.T @ L)
        return total

    def _step(self, L: Array, source: Array, h: float, x: Array, u: Array) -> Array:
        """Implicit Euler. One factorization of A − σI serves all steps of about this length."""
        near = 4.0 ** np.round(np.log2(1 / h) / 2)
        if near not in self._solves:
            self._solves[near] = self.system.linear.factorize(self.alpha + near)

        def solve(B: Array) -> Array:
            return self._solves[near](B, True).real

        def apply(Y: Array) -> Array:
            return Y + solve(self._bend(Y, x, u) + (near - 1 / h) * Y)

        return _gmres(apply, -solve(L / h + source), L)
