"""Newton's method for the power flow in polar form, and voltages to start it from."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from qbt._checks import Array

#: This is twice MATPOWER's limit. Near a solution, Newton's method needs only a few steps.
_MAX_ITERATIONS = 20


@dataclass(frozen=True)
class Sharing:
    """Which buses supply whatever power of one kind is needed, and in what proportions.

    Each group of suppliers has a leader, whose residual is free. The residual of any other bus
    must be `ratio` times its leader's, and so zero if it supplies nothing.
    """

    leads: Array  # whether each bus is a leader
    leader: Array
    ratio: Array

    @classmethod
    def among(cls, buses: int, suppliers: Array, group: Array, weight: Array) -> "Sharing":
        """Share by weight within each group. The largest leads, so that no ratio exceeds 1."""
        order = np.argsort(weight, kind="stable")
        largest = np.zeros(buses, int)
        largest[group[order]] = order
        leader = np.arange(buses)
        leader[suppliers] = suppliers[largest[group]]
        ratio = np.zeros(buses)
        ratio[suppliers] = weight / weight[largest[group]]
        leads = np.isin(np.arange(buses), leader[suppliers])
        return cls(leads=leads, leader=leader, ratio=ratio)

    @classmethod
    def alone(cls, supplies: Array) -> "Sharing":
        """Let each marked bus supply what it needs to, by itself."""
        return cls(leads=supplies, leader=np.arange(len(supplies)), ratio=supplies.astype(float))

    def matrix(self) -> sp.csr_matrix:
        """Return the map from residuals to what must vanish. A leader's row is zero."""
        buses = len(self.leader)
        of_leader = sp.csr_matrix((self.ratio, (np.arange(buses), self.leader)), (buses, buses))
        return sp.identity(buses, format="csr") - of_leader


@dataclass(frozen=True)
class PowerBalance:
    """The equations V conj(Y V) + d₀ + d₁|V| + d₂|V|² = 0, per unit.

    Their left side is the residual. Where generators supply it, `active` and `reactive` say what
    must hold instead. There is one leader for each angle and each magnitude that is held.
    """

    Y: sp.csr_matrix
    demand: Array  # d, of shape (3, buses): load less generation
    holds_angle: Array
    holds_voltage: Array
    active: Sharing
    reactive: Sharing
    tolerance: float

    def residual(self, V: Array) -> Array:
        """Return the power that each bus needs beyond its scheduled generation."""
        d = self.demand
        return V * np.conj(self.Y @ V) + d[0] + d[1] * abs(V) + d[2] * abs(V) ** 2


def newton(equations: PowerBalance, V: Array) -> tuple[Array | None, Array]:
    """Iterate from V. Return the solution or None, and each bus's mismatch at the best iterate."""
    Y = equations.Y
    unknown = np.flatnonzero(~np.r_[equations.holds_angle, equations.holds_voltage])
    binding = np.flatnonzero(~np.r_[equations.active.leads, equations.reactive.leads])
    combine = sp.block_diag([equations.active.matrix(), equations.reactive.matrix()], "csr")
    # Beside a tiny impedance, a few roundings in Y V leave more than the tolerance.
    rounding = 4 * np.finfo(float).eps * (abs(Y) @ np.ones(len(V)))
    tolerance = np.maximum(equations.tolerance, abs(combine) @ np.tile(rounding, 2))
    best = np.full(len(V), np.inf)
    for _ in range(_MAX_ITERATIONS + 1):
        residual = equations.residual(V)
        if not np.isfinite(residual).all():
            break
        error = combine @ np.r_[residual.real, residual.imag]
        mismatch = abs(error).reshape(2, -1).max(axis=0)
        if np.all(abs(error) < tolerance):
            return V, mismatch
        best = min(best, mismatch, key=np.max)
        jacobian = (combine[binding] @ _jacobian(equations, V)).tocsc()[:, unknown]
        step = np.zeros(2 * len(V))
        try:
            step[unknown] = splu(jacobian).solve(error[binding])
        except RuntimeError:  # The Jacobian is singular.
            break
        angle_step, magnitude_step = np.split(step, 2)
        V = (abs(V) - magnitude_step) * np.exp(1j * (np.angle(V) - angle_step))
    return None, best


def _jacobian(equations: PowerBalance, V: Array) -> sp.csr_matrix:
    """Differentiate all residuals (P, Q) by all (angles, magnitudes)."""
    S = V * np.conj(equations.Y @ V)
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
