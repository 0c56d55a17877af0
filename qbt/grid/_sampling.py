"""The fit of the sampled form: training states, the choice of oscillators, and least squares."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.grid import _forcing
from qbt.grid._reduced_grid import telling_rows
from qbt.grid._swing_kernels import remainders, rest_of_phasors

if TYPE_CHECKING:
    from qbt.grid._lifted import LiftedSystem

_SAMPLES = 1.5  # oscillators for each order
_STATES = 12  # training states for each sampled oscillator
_RIDGE = 1e-9
_BLOCK = 32  # states at a time
_STEP, _STEPS = 0.05, 80  # of the linear runs, in seconds
_FARTHEST = 3.0  # rad against the centre, in any training state
_SENTINELS = 12


def sample_count(n: int, r: int) -> int:
    return min(n, max(round(_SAMPLES * r), r + 10))


def rest(a: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of ρ = exp(ia) − 1 − ia."""
    real, imag = np.empty((2, *a.shape))
    rest_of_phasors(np.ascontiguousarray(a).ravel(), real.ravel(), imag.ravel())
    return real, imag


def training_states(system: "LiftedSystem", V: Array, W: Array, A: Array, effort: float) -> Array:
    """Random sums of states from linear runs under the inputs and the faults, as rows."""
    (n, r), rng = V.shape, np.random.default_rng(0)
    inputs = system.inputs * _forcing.input_sizes(system)[0]
    faults = [-part.real for f in system.faults for part in _forcing.fault_power(system, f)]
    power = np.column_stack([inputs, system.net, *faults])
    force = W.T @ (system.linear.m[:, None] * power[:, power.any(axis=0)])
    whole = np.block([[A, np.eye(2 * r, r, -r)], [np.zeros((r, 3 * r))]])
    advance = scipy.linalg.expm(_STEP * whole)[: 2 * r]
    x, pushed, steps = np.zeros((2 * r, force.shape[1])), advance[:, 2 * r :] @ force, []
    for _ in range(_STEPS):
        steps.append(x[:r].T)
        x = advance[:, : 2 * r] @ x + pushed
    step = np.array(steps) if force.size else np.zeros((_STEPS, 1, r))
    count = round(effort * _STATES * max(sample_count(n, r), 30))

    def drawn() -> Array:
        """Pulses of any length, which are steps until they end."""
        time = 1 + ((_STEPS - 1) * rng.random(count) ** 2).astype(int)
        length = np.round(np.exp(rng.uniform(0.5, 3.2, count))).astype(int)
        column = rng.integers(step.shape[1], size=count)
        return step[time, column] - step[np.maximum(time - length, 0), column]

    first = drawn() * rng.choice([-1, 1], (count, 1), p=[0.25, 0.75])
    others = sum(rng.standard_normal((count, 1)) * drawn() for _ in range(2))
    states = first + others * rng.uniform(0, 0.7, (count, 1))
    # A little of every direction keeps the fit tame where the linear runs do not go.
    noise = rng.standard_normal((count, r)) / np.sqrt(r)
    rows = V[np.argsort(-np.einsum("ij,ij->i", V, V), kind="stable")[: 10 * r]]
    size = abs(states @ rows.T).max(axis=1, keepdims=True)
    states += (
        0.02 * np.maximum(size, 0.01) * noise / max(abs(noise @ rows.T).max(axis=1).mean(), 1e-3)
    )
    return states / np.maximum(size / (_FARTHEST * rng.uniform(0.3, 1, (count, 1))), 1)


def _least_squares(gram: Array, right: Array) -> Array:
    """X with X · gram ≈ right, under a ridge in proportion to each unknown's own size."""
    scale = np.sqrt(gram.diagonal() + 1e-12 * gram.diagonal().max() + 1e-200)
    unit = gram / scale / scale[:, None] + _RIDGE * np.eye(len(gram))
    return right @ (np.linalg.inv(unit) / scale / scale[:, None])


def fit(
    system: "LiftedSystem", V: Array, MV: Array, W: Array, K: Array, states: Array
) -> tuple[dict[str, Array], Array]:
    """The arrays of the remainder, and U with ρ ≈ U ρ[sampled]. V is against the centres."""
    (n, r), linear = V.shape, system.linear
    count, mW = sample_count(n, r), linear.m[:, None] * W
    LV = linear.stiffness(V, MV)[0]

    def evaluate(X: Array) -> tuple[Array, Array, Array]:
        """For each state: ρ as two rows and the remainder g, both scaled by the weight."""
        a, rho = X @ V.T, np.empty((2, len(X), n))
        rest_of_phasors(a.ravel(), rho[0].ravel(), rho[1].ravel())
        zeta = np.empty(a.shape, complex)
        zeta.real, zeta.imag = rho[0], rho[1] + a
        g = X @ LV.T
        remainders(zeta, linear.coupling.apply(zeta.T).T, np.array(linear.M1), g)
        size = np.maximum(abs(a).max(axis=1), 1e-3)
        weight = 1 / np.minimum(size, 1) ** 1.5
        rho *= weight[:, None]
        return rho, g * weight[:, None], weight

    blocks = np.array_split(states, -(-len(states) // _BLOCK))
    head = parallel_map(evaluate, blocks[: -(-2 * count // _BLOCK)])
    sketch = np.vstack([g for _, g, _ in head]).T * np.sqrt(linear.m)[:, None]
    mixed = np.random.default_rng(0).standard_normal((sketch.shape[1], count + _SENTINELS + 8))
    ranked = telling_rows(sketch @ mixed, min(n, count + _SENTINELS))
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
    total, (rho, force, weight) = sum(totals), map(np.concatenate, parts)
    U = _least_squares(total[sampled], total)
    U[sampled] = np.eye(count)
    MU = linear.coupling.apply(U)[sampled]
    plain = rho / weight[:, None]
    zeta = plain + 1j * states @ V[sampled].T
    h = (zeta.conj() * (1j * states @ MV[sampled].T + plain @ MU.T)).real * weight[:, None]
    F = np.hstack([rho.real, rho.imag, h])
    arrays = {
        "angles": V[sampled],
        "by_angles": MV[sampled],
        "by_rest": MU,
        "remainder": _least_squares(F.T @ F, force.T @ F),
        "check_angles": V[sentinels],
        "check_rest": U[sentinels],
    }
    if count == n:  # nothing is left to fit
        M = linear.coupling.dense() + np.diag(linear.M1.conj())
        arrays["remainder"] = -np.hstack(
            [mW.T @ X[:, sampled] for X in (M.real, -M.imag, np.eye(n))]
        )
    return arrays, U
