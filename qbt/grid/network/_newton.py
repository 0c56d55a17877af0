"""Newton's method for the power flow in polar form, and voltages to start it from."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt.io import _columns as c

_ITERATIONS = 20


@dataclass(frozen=True)
class Equations:
    """V conj(Y V) + d₀ + d₁|V| + d₂|V|² = 0 per unit, but for the power that a bus's kind frees."""

    Y: sp.csr_matrix
    demand: Array  # (3, buses)
    kind: Array
    tolerance: float


def newton(equations: Equations, V: Array) -> tuple[Array | None, Array]:
    """The solution or None, and each bus's mismatch at the best iterate."""
    Y, d = equations.Y, equations.demand
    turns, floats = equations.kind != c.REF, equations.kind == c.PQ
    unknown = np.flatnonzero(np.r_[turns, floats])
    # Beside a tiny impedance, rounding alone leaves more than the tolerance.
    rounding = 4 * np.finfo(float).eps * (abs(Y) @ np.ones(len(V)))
    best = np.full(len(V), np.inf)
    for _ in range(_ITERATIONS + 1):
        size, S = abs(V), V * np.conj(Y @ V)
        gap = S + d[0] + d[1] * size + d[2] * size**2
        mismatch = np.maximum(abs(gap.real) * turns, abs(gap.imag) * floats)
        if not np.isfinite(mismatch).all():
            break
        if np.all(mismatch < np.maximum(equations.tolerance, rounding)):
            return V, mismatch
        best = min(best, mismatch, key=np.max)
        flows = sp.diags(V) @ (Y @ sp.diags(V)).conj()
        by_angle = 1j * (sp.diags(S) - flows)
        by_size = flows @ sp.diags(1 / size) + sp.diags(S / size + d[1] + 2 * d[2] * size)
        J = sp.bmat([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]], "csr")
        step = np.zeros(2 * len(V))
        try:
            step[unknown] = splu(J[unknown].tocsc()[:, unknown]).solve(
                np.r_[gap.real, gap.imag][unknown]
            )
        except RuntimeError:  # singular
            break
        V = (size - step[len(V) :]) * np.exp(1j * (np.angle(V) - step[: len(V)]))
    return None, best


def follow_steps(ends: Array, step: Array, strength: Array, fixed: Array, given: Array) -> Array:
    """Angles or log-magnitudes that fall by `step` along each branch, and are `given` if `fixed`.

    A spanning tree adds up the steps, whatever their multiples of 2π. Least squares then spreads
    what is left around each loop.
    """
    n, roots = len(fixed), np.flatnonzero(fixed)
    edges = np.vstack([ends, ends[:, ::-1], np.c_[np.full(len(roots), n), roots]])
    turn = dict(zip(map(tuple, edges.tolist()), np.r_[-step, step, given[roots]], strict=True))
    graph = sp.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (n + 1, n + 1))
    order, parent = breadth_first_order(graph, n)
    value = np.zeros(n + 1)
    for k in order[1:]:
        value[k] = value[parent[k]] + turn[parent[k], k]
    value = value[:n]

    signs = np.tile([1.0, -1.0], len(ends)), (np.repeat(np.arange(len(ends)), 2), ends.ravel())
    incidence = sp.csc_matrix(signs, (len(ends), n))
    left = np.angle(np.exp(1j * (incidence @ value - step)))
    A = incidence[:, np.flatnonzero(~fixed)]
    if A.shape[1] and left.any():
        with suppress(RuntimeError):  # singular: the tree's values will do
            value[~fixed] -= splu((A.T @ sp.diags(strength) @ A).tocsc()).solve(
                A.T @ (strength * left)
            )
    return value
