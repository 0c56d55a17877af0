"""The adjoint of a system along one of its runs: what the nonlinear terms let the outputs see."""

from collections.abc import Callable, Iterator

import numpy as np

from qbt._checks import Array
from qbt.systems._contracts import Solve
from qbt.systems._system import Reducible
import os
_STEPS = int(os.environ.get("STEPS", 64))  # at most, along one run
_RESIDUAL, _ITERATIONS = float(os.environ.get("RES", 1e-3)), 30


def _gmres(apply: Callable[[Array], Array], b: Array, guess: Array) -> Array:
    """apply(x) ≈ b, for arrays of any shape."""
    residual = b - apply(guess)
    size, goal = np.linalg.norm(residual), _RESIDUAL * np.linalg.norm(b)
    if not size > goal:
        return guess
    Q, H = [residual / size], np.zeros((_ITERATIONS + 1, _ITERATIONS))
    for j in range(_ITERATIONS):
        w = apply(Q[j])
        for i, q in enumerate(Q):
            H[i, j] = np.vdot(q, w)
            w = w - H[i, j] * q
        H[j + 1, j] = np.linalg.norm(w)
        target = size * np.eye(j + 2)[0]
        y = np.linalg.lstsq(H[: j + 2, : j + 1], target)[0]
        if np.linalg.norm(H[: j + 2, : j + 1] @ y - target) <= goal or not H[j + 1, j]:
            break
        Q.append(w / H[j + 1, j])
    return sum((weight * q for weight, q in zip(y, Q, strict=False)), guess)


class Adjoint:
    """−λ′ = (J(t) − αI)ᵀ λ + Cᵀ w(t), with J the Jacobian on a run, and a few test signals w."""

    def __init__(self, system: Reducible, alpha: float) -> None:
        self.system, self.alpha, self.observed = system, alpha, system.observed()
        self._solves: dict[float, Solve] = {}

    def sweep(self, t: Array, X: Array, U: Array) -> Iterator[tuple[Array, Array]]:
        """λ and (J − A)ᵀ λ at each step back along the states X and the inputs U."""
        stops = np.unique(np.linspace(0, len(t) - 1, _STEPS + 1).round().astype(int))
        rng = np.random.default_rng(0)
        p = self.observed.shape[1]
        cycles = np.array(eval(os.environ.get("CYC", "[0,2,5]")))
        phases = np.zeros((p, len(cycles))) if p == 1 else rng.uniform(0, 2 * np.pi, (p, len(cycles)))
        state = np.zeros((len(X), len(cycles)))
        for k, later in zip(stops[-2::-1], stops[:0:-1], strict=True):
            h = t[later] - t[k]
            signals = np.cos(2 * np.pi * cycles * k / len(t) + phases)
            state = self._step(state, self.observed @ signals, h, X[:, [k]], U[:, k])
            yield state, self._bend(state, X[:, [k]], U[:, k])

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
