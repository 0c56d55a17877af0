"""Newton's method for the power flow in polar form, and voltages to start it from."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt.io import _columns as c

#: This is twice MATPOWER's limit. Near a solution, Newton's method needs only a few steps.
_MAX_ITERATIONS = 20


@dataclass(frozen=True)
class PowerBalance:
    """The equations V conj(Y V) + d₀ + d₁|V| + d₂|V|² = 0, per unit.

    The real part must hold at all but the reference buses, and the imaginary part at PQ buses.
    """

    Y: sp.csr_matrix
    demand: Array  # d, of shape (3, buses): load less generation
    bus_type: Array  # PQ, PV or REF
    tolerance: float


def newton(equations: PowerBalance, V: Array) -> tuple[Array | None, Array]:
    """Iterate from V. Return the solution or None, and each bus's mismatch at the best iterate."""
    Y = equations.Y
    d = equations.demand
    free_angle = equations.bus_type != c.REF
    free_magnitude = equations.bus_type == c.PQ
    unknown = np.flatnonzero(np.r_[free_angle, free_magnitude])
    # Beside a tiny impedance, a few roundings in Y V leave more than the tolerance.
    rounding = 4 * np.finfo(float).eps * (abs(Y) @ np.ones(len(V)))
    tolerance = np.maximum(equations.tolerance, rounding)
    best = np.full(len(V), np.inf)
    for _ in range(_MAX_ITERATIONS + 1):
        magnitude = abs(V)
        S = V * np.conj(Y @ V)
        residual = S + d[0] + d[1] * magnitude + d[2] * magnitude**2
        mismatch = np.maximum(abs(residual.real) * free_angle, abs(residual.imag) * free_magnitude)
        if not np.isfinite(mismatch).all():
            break
        if np.all(mismatch < tolerance):
            return V, mismatch
        best = min(best, mismatch, key=np.max)
        jacobian = _jacobian(equations, V, S)[unknown].tocsc()[:, unknown]
        step = np.zeros(2 * len(V))
        try:
            step[unknown] = splu(jacobian).solve(np.r_[residual.real, residual.imag][unknown])
        except RuntimeError:  # The Jacobian is singular.
            break
        angle_step, magnitude_step = np.split(step, 2)
        V = (magnitude - magnitude_step) * np.exp(1j * (np.angle(V) - angle_step))
    return None, best


def _jacobian(equations: PowerBalance, V: Array, S: Array) -> sp.csr_matrix:
    """Differentiate all residuals (P, Q) by all (angles, magnitudes). S is V conj(Y V)."""
    d = equations.demand
    magnitude = abs(V)
    flows = sp.diags(V) @ (equations.Y @ sp.diags(V)).conj()
    by_angle = 1j * (sp.diags(S) - flows)
    diagonal = S / magnitude + d[1] + 2 * d[2] * magnitude
    by_magnitude = flows @ sp.diags(1 / magnitude) + sp.diags(diagonal)
    return sp.bmat([[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], "csr")


def fit_to_drops(ends: Array, drop: Array, *, weight: Array, fixed: Array, given: Array) -> Array:
    """Return bus angles or log-magnitudes that fall by `drop` along each branch.

    The buses marked `fixed` keep their `given` values. A spanning tree adds up the drops,
    whatever their multiples of 2π. Least squares, with a `weight` for each branch, then spreads
    what is left around each loop.
    """
    values = _sum_along_tree(ends, drop, fixed, given)
    signs = np.tile([1.0, -1.0], len(ends))
    branch = np.repeat(np.arange(len(ends)), 2)
    incidence = sp.csc_matrix((signs, (branch, ends.ravel())), shape=(len(ends), len(fixed)))
    residual = np.angle(np.exp(1j * (incidence @ values - drop)))  # wrapped into (−π, π]
    A = incidence[:, np.flatnonzero(~fixed)]
    if A.shape[1] and residual.any():
        laplacian = (A.T @ sp.diags(weight) @ A).tocsc()
        with suppress(RuntimeError):  # If it is singular, the tree's values will do.
            values[~fixed] -= splu(laplacian).solve(A.T @ (weight * residual))
    return values


def _sum_along_tree(ends: Array, drop: Array, fixed: Array, given: Array) -> Array:
    """Add up the drops along a spanning tree, whose root is an extra node above the fixed buses."""
    root = len(fixed)
    fixed_buses = np.flatnonzero(fixed)
    from_root = np.column_stack([np.full(len(fixed_buses), root), fixed_buses])
    edges = np.vstack([ends, ends[:, ::-1], from_root])
    rises = np.r_[-drop, drop, given[fixed_buses]]
    rise_along = dict(zip(map(tuple, edges.tolist()), rises, strict=True))
    graph = sp.csr_matrix((np.ones(len(edges)), tuple(edges.T)), shape=(root + 1, root + 1))
    order, parent = breadth_first_order(graph, root)
    values = np.zeros(root + 1)
    for bus in order[1:]:
        values[bus] = values[parent[bus]] + rise_along[parent[bus], bus]
    return values[:root]
