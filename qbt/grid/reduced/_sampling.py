"""The fit of the sampled form: the choice of oscillators, and least squares."""

from typing import TYPE_CHECKING

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.grid.classical._swing_kernels import phasors_and_rest, remainders, rest_of_phasors
from qbt.grid.reduced._reduced_grid import qdeim_rows

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem

_RIDGE = 1e-9
_BLOCK = 32  # states at a time
_SENTINELS = 12


def sample_count(n: int, r: int) -> int:
    """All oscillators if they are few. Else a multiple of 8, to which the kernel pads anyway."""
    return n if n <= 2 * r + 20 else max(2 * r - 20, 3 * r // 2, r + 14) // 8 * 8


def rest(a: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of ρ = exp(ia) − 1 − ia."""
    real, imag = np.empty((2, *a.shape))
    rest_of_phasors(np.ascontiguousarray(a).ravel(), real.ravel(), imag.ravel())
    return real, imag


def _least_squares(gram: Array, right: Array) -> Array:
    """X with X · gram ≈ right, under a ridge in proportion to each unknown's own size."""
    scale = np.sqrt(gram.diagonal() + 1e-12 * gram.diagonal().max() + 1e-200)
    unit = gram / scale / scale[:, None] + _RIDGE * np.eye(len(gram))
    return right @ (np.linalg.inv(unit) / scale / scale[:, None])


def fit(
    system: "LiftedSystem", V: Array, MV: Array, W: Array, states: Array, count: int
) -> tuple[dict[str, Array], Array]:
    """The arrays of the remainder, and U with ρ ≈ U ρ[sampled]. V is against the centres."""
    n, linear = len(V), system.linear
    mW, LV = linear.m[:, None] * W, linear.stiffness(V, MV)[0]
    if count == n:  # nothing is left to fit
        M = linear.coupling.dense()
        own = M + np.diag(linear.M1.conj())
        remainder = -mW.T @ np.hstack([own.real, -own.imag, np.eye(n)])
        return _arrays(V, MV, M, remainder, np.eye(n), np.arange(n), np.arange(0))

    def evaluate(X: Array) -> tuple[Array, Array, Array]:
        """For each state: ρ as two rows and the remainder g, both scaled by the weight."""
        a, rho = X @ V.T, np.empty((2, len(X), n))
        weight = 1 / np.maximum(a.max(axis=1), -a.min(axis=1)).clip(1e-3, 1) ** 1.5
        zeta = np.empty(a.shape, complex)
        phasors_and_rest(a, weight, zeta, rho)
        g = np.matmul(X, LV.T, out=a)
        remainders(zeta, linear.coupling.apply(zeta.T).T, np.array(linear.M1), g)
        g *= weight[:, None]
        return rho, g, weight

    blocks = np.array_split(states, -(-len(states) // _BLOCK))
    head = parallel_map(evaluate, blocks[: -(-2 * count // _BLOCK)])
    forces = np.vstack([g for _, g, _ in head])
    sketch = forces.T @ np.random.default_rng(0).standard_normal(
        (len(forces), count + _SENTINELS + 8)
    )
    sketch *= np.sqrt(linear.m)[:, None]
    ranked = qdeim_rows(sketch, min(n, count + _SENTINELS))
    sampled, sentinels = ranked[:count], ranked[count:]

    def reduced(part: range) -> tuple[Array, ...]:
        """Σ ρ ρ[sampled]ᵀ over some blocks, and each state's ρ[sampled], Wᵀ m g and weight."""
        total, rows = np.zeros((n, count)), []
        for k in part:
            rho, g, weight = head[k] if k < len(head) else evaluate(blocks[k])
            total += rho.reshape(-1, n).T @ rho.reshape(-1, n)[:, sampled]
            rows.append((rho[0][:, sampled] + 1j * rho[1][:, sampled], g @ mW, weight))
        return total, *map(np.concatenate, zip(*rows, strict=True))

    halves = range(len(blocks) // 2), range(len(blocks) // 2, len(blocks))
    totals, *parts = zip(*parallel_map(reduced, filter(None, halves)), strict=True)
    total, (rho, force, weight) = np.sum(totals, axis=0), map(np.concatenate, parts)
    U = _least_squares(total[sampled], total)
    U[sampled] = np.eye(count)
    MU = linear.coupling.apply(U)[sampled]
    plain = rho / weight[:, None]
    zeta = plain + 1j * states @ V[sampled].T
    h = (zeta.conj() * (1j * states @ MV[sampled].T + plain @ MU.T)).real * weight[:, None]
    F = np.hstack([rho.real, rho.imag, h])
    return _arrays(V, MV, MU, _least_squares(F.T @ F, force.T @ F), U, sampled, sentinels)


def _arrays(
    V: Array, MV: Array, MU: Array, remainder: Array, U: Array, sampled: Array, sentinels: Array
) -> tuple[dict[str, Array], Array]:
    arrays = {"angles": V[sampled], "by_angles": MV[sampled], "by_rest": MU, "remainder": remainder}
    return arrays | {"check_angles": V[sentinels], "check_rest": U[sentinels]}, U
