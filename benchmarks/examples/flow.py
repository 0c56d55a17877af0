"""Navier–Stokes in a driven cavity, by scikit-fem's Taylor–Hood triangles: a system of index 2.

The lid moves at the speed 16 x²(1 − x)², and the states are the velocities inside and all
pressures, measured from the steady flow. The pressure's constant is free. The inputs are forces in
both directions near the floor. The outputs are both velocities in two patches under the lid, and
the difference of the pressures in those.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, mass

import qbt

REYNOLDS = 400
#: The squares along each side that give about 5,000 and 50,000 unknowns.
SIZES = 24, 75
ORDERS = 10, 20, 30
DURATION = 20.0
INPUTS = (
    lambda t: np.array([np.sin(0.2 * np.pi * t), np.cos(0.2 * np.pi * t)]),
    lambda t: np.array([4 * t * np.exp(-t / 2) / 3, -(np.sin(1.3 * t) ** 2)]),
    lambda t: np.array([np.sin(2 * t), (1 - np.cos(0.5 * t)) / 2]),
)


def system(squares: int) -> qbt.QuadraticSystem:
    """The system of about 9 squares² unknowns."""
    return qbt.QuadraticSystem(**arguments(squares))


def arguments(squares: int) -> dict[str, Any]:
    """A, H, B, C and E, with H as parallel arrays. The pressures come last."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, squares + 1)] * 2)
    speeds = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=5)
    pressures = speeds.with_element(skfem.ElementTriP1())
    size = 2 * speeds.N + pressures.N

    # The unknowns are all horizontal speeds, all vertical ones, and all pressures.
    friction = -laplace.assemble(speeds) / REYNOLDS
    Jx, Jy = (
        skfem.BilinearForm(lambda v, q, _, axis=axis: v.grad[axis] * q).assemble(speeds, pressures)
        for axis in (0, 1)
    )
    A = sp.block_array([[friction, None, Jx.T], [None, friction, Jy.T], [Jx, Jy, None]]).tocsr()
    M = mass.assemble(speeds)
    E = sp.block_diag([M, M, sp.csr_array((pressures.N, pressures.N))], format="csr")
    i, j, k, values = _convection(speeds)

    def jacobian(x: np.ndarray) -> sp.csr_array:
        halves = (sp.csr_array((values * x[b], (i, a)), A.shape) for a, b in [(j, k), (k, j)])
        return A + sum(halves)

    walls = speeds.get_dofs().all()
    free = np.setdiff1d(np.arange(size), [walls, speeds.N + walls])
    x, y = speeds.doflocs
    steady = np.zeros(size)
    steady[: speeds.N] = np.where(y == 1, 16 * x**2 * (1 - x) ** 2, 0)
    solved = free[:-1]  # One pressure stays at zero.
    for _ in range(20):  # Newton's method
        J = jacobian(steady)
        step = spsolve(J[solved][:, solved].tocsc(), ((A + J) @ steady / 2)[solved])
        steady[solved] -= step
        if abs(step).max() < 1e-6:  # The next step would be about the square of this.
            break
    else:
        raise RuntimeError("the steady flow was not found")

    def patch(basis: skfem.Basis, first: int, x: float, y: float) -> np.ndarray:
        """The weights of a mean around (x, y), for the unknowns from `first` on."""
        bell = skfem.LinearForm(
            lambda v, w: v * np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / 0.01)
        ).assemble(basis)
        return np.pad(bell / bell.sum(), (first, size - first - basis.N))[free]

    inputs = [0.01 * patch(speeds, first, 0.5, 0.25) for first in (0, speeds.N)]
    outputs = [patch(speeds, first, x, 0.7) for x in (0.3, 0.7) for first in (0, speeds.N)]
    left, right = (patch(pressures, 2 * speeds.N, x, 0.7) for x in (0.3, 0.7))
    place = np.full(size, -1, np.int32)
    place[free] = np.arange(len(free))
    inside = (place[i] >= 0) & (place[j] >= 0) & (place[k] >= 0)
    return {
        "A": jacobian(steady)[free][:, free],
        "H": (place[i[inside]], place[j[inside]], place[k[inside]], values[inside]),
        "B": np.transpose(inputs),
        "C": np.array([*outputs, left - right]),
        "E": E[free][:, free],
    }


def _convection(speeds: skfem.Basis) -> tuple[np.ndarray, ...]:
    """The entries of −(v·∇)v, as parallel arrays."""
    n = speeds.N
    parts = []
    for axis in 0, 1:
        form = skfem.TrilinearForm(lambda u, v, w, _, axis=axis: -u * v.grad[axis] * w)
        elemental = form.elemental(speeds)
        tested, carried, carrying = elemental.indices.astype(np.int64)
        summed = sp.coo_array((elemental.data, (tested, carried * n + carrying)), (n, n * n))
        summed.sum_duplicates()
        kept = abs(summed.data) > 1e-12 * abs(summed.data).max()  # The rest cancels exactly.
        i, (j, k) = summed.row[kept], np.divmod(summed.col[kept], n)
        parts += [(first + i, first + j, axis * n + k, summed.data[kept]) for first in (0, n)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
