"""The fit of the sampled form: the choice of oscillators, and least squares."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.grid.classical._operators import SwingStateMatrix
from qbt.grid.classical._swing_kernels import phasor_remainders, phasors_and_remainders, remainders
from qbt.linalg._qdeim import qdeim_rows

#: The ridge of the least squares. It keeps the normal equations' condition well within a double's.
_RIDGE = 1e-9

_BLOCK = 32  # The training states that are evaluated at a time, which bounds the memory.
_SENTINELS = 12  # The oscillators that check the fit: the next ones that Q-DEIM would sample.
_OVERSAMPLING = 8  # The extra columns of a random sketch, as is usual for those.


def sample_count(n: int, r: int) -> int:
    """The oscillators to sample, for n in all and the order r.

    All are taken if they are few. Else the count is a multiple of 8, to which the kernel pads
    anyway. benchmarks/constants/sampled.py shows the error on both sides of this choice.
    """
    if n <= 2 * r + 20:
        return n
    return max(2 * r - 20, 3 * r // 2, r + 14) // 8 * 8


def remainder_parts(angles: Array) -> tuple[Array, Array]:
    """The real and the imaginary part of ρ = exp(ia) − 1 − ia."""
    real, imag = np.empty((2, *angles.shape))
    phasor_remainders(np.ascontiguousarray(angles).ravel(), real.ravel(), imag.ravel())
    return real, imag


class _Evaluated(NamedTuple):
    """The full model's nonlinear parts at a block of training states, each times its weight."""

    rho: Array
    """Real and imaginary parts, of shape (2, states, oscillators)."""
    remainder: Array
    """The network's power less its linear part, of shape (states, oscillators)."""
    weight: Array


def fit(
    linear: SwingStateMatrix, V: Array, MV: Array, W: Array, states: Array, count: int
) -> tuple[dict[str, Array], Array]:
    """Fit the nonlinear force from `count` oscillators, on reduced angles in the rows of `states`.

    V is the basis against the centres of inertia, and MV the coupling applied to it. Returns the
    arrays of the form, and the interpolant U with ρ ≈ U ρ[sampled].
    """
    n = len(V)
    mW = linear.m[:, None] * W
    if count == n:
        return _exact(linear, V, MV, mW), np.eye(n)
    linear_power = linear.stiffness(V, MV)[0]
    blocks = np.array_split(states, math.ceil(len(states) / _BLOCK))

    def evaluate(X: Array) -> _Evaluated:
        return _evaluate(linear, X @ V.T, X, linear_power)

    first_blocks = parallel_map(evaluate, blocks[: math.ceil(2 * count / _BLOCK)])
    sampled, sentinels = _choose_oscillators(linear, first_blocks, count)

    def evaluated(k: int) -> _Evaluated:
        return first_blocks[k] if k < len(first_blocks) else evaluate(blocks[k])

    products, rho, force, weight = _gather(evaluated, len(blocks), sampled, mW)
    interpolant = _least_squares(products[sampled], products)
    interpolant[sampled] = np.eye(count)
    by_rest = linear.coupling.apply(interpolant)[sampled]

    unweighted = rho / weight[:, None]
    zeta = unweighted + 1j * states @ V[sampled].T
    coupled = 1j * states @ MV[sampled].T + unweighted @ by_rest.T
    power = (zeta.conj() * coupled).real * weight[:, None]
    features = np.hstack([rho.real, rho.imag, power])
    arrays = {
        "angles": V[sampled],
        "by_angles": MV[sampled],
        "by_rest": by_rest,
        "remainder": _least_squares(features.T @ features, force.T @ features),
        "check_angles": V[sentinels],
        "check_rest": interpolant[sentinels],
    }
    return arrays, interpolant


def _exact(linear: SwingStateMatrix, V: Array, MV: Array, mW: Array) -> dict[str, Array]:
    """With every oscillator sampled, nothing is left to fit."""
    n = len(V)
    M = linear.coupling.dense()
    with_diagonal = M + np.diag(linear.M1.conj())
    return {
        "angles": V,
        "by_angles": MV,
        "by_rest": M.copy(),
        "remainder": -mW.T @ np.hstack([with_diagonal.real, -with_diagonal.imag, np.eye(n)]),
        "check_angles": V[:0],
        "check_rest": np.zeros((0, n)),
    }


def _evaluate(linear: SwingStateMatrix, angles: Array, X: Array, linear_power: Array) -> _Evaluated:
    # The remainder grows as the square of a small state. The weight lies between a fit of its
    # relative error (the power 2) and of its error relative to the linear force (the power 1).
    largest = np.maximum(angles.max(axis=1), -angles.min(axis=1))
    weight = 1 / largest.clip(1e-3, 1) ** 1.5
    zeta = np.empty(angles.shape, complex)
    rho = np.empty((2, *angles.shape))
    phasors_and_remainders(angles, weight, zeta, rho)

    remainder = np.matmul(X, linear_power.T, out=angles)  # the angles are no longer needed
    remainders(zeta, linear.coupling.apply(zeta.T).T, np.array(linear.M1), remainder)
    remainder *= weight[:, None]
    return _Evaluated(rho, remainder, weight)


def _choose_oscillators(
    linear: SwingStateMatrix, blocks: Sequence[_Evaluated], count: int
) -> tuple[Array, Array]:
    """The sampled oscillators and the sentinels, by Q-DEIM on a random sketch of the remainders."""
    forces = np.vstack([block.remainder for block in blocks])
    shape = len(forces), count + _SENTINELS + _OVERSAMPLING
    sketch = forces.T @ np.random.default_rng(0).standard_normal(shape)
    sketch *= np.sqrt(linear.m)[:, None]
    ranked = qdeim_rows(sketch, min(len(sketch), count + _SENTINELS))
    return ranked[:count], ranked[count:]


def _gather(
    evaluated: Callable[[int], _Evaluated], blocks: int, sampled: Array, mW: Array
) -> tuple[Array, Array, Array, Array]:
    """Σ ρ ρ[sampled]ᵀ over all states; and each state's ρ[sampled], projected force and weight."""
    n = len(mW)

    def gather(part: range) -> tuple[Array, ...]:
        products = np.zeros((n, len(sampled)))
        rows = []
        for k in part:
            rho, remainder, weight = evaluated(k)
            both_parts = rho.reshape(-1, n)
            products += both_parts.T @ both_parts[:, sampled]
            rows.append((rho[0][:, sampled] + 1j * rho[1][:, sampled], remainder @ mW, weight))
        return products, *map(np.concatenate, zip(*rows, strict=True))

    # Always two halves, so that the sum does not depend on the number of threads.
    halves = [half for half in (range(blocks // 2), range(blocks // 2, blocks)) if half]
    products, rho, force, weight = zip(*parallel_map(gather, halves), strict=True)
    total = np.sum(products, axis=0)
    return total, np.concatenate(rho), np.concatenate(force), np.concatenate(weight)


def _least_squares(gram: Array, right: Array) -> Array:
    """X with X · gram ≈ right, under a ridge in proportion to each unknown's own size."""
    diagonal = gram.diagonal()
    scale = np.sqrt(diagonal + 1e-12 * diagonal.max() + 1e-200)  # never zero
    scaled = gram / scale / scale[:, None] + _RIDGE * np.eye(len(gram))
    return right @ (np.linalg.inv(scaled) / scale / scale[:, None])
