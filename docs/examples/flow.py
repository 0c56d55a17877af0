"""Reduce a flow from scikit-fem, whose E is singular. Usage: python flow.py FOLDER."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem
from matplotlib.figure import Figure
from skfem.models import laplace, mass

import qbt

folder = Path(sys.argv[1])
VISCOSITY = 0.02

# The Navier-Stokes equations in a closed square, on Taylor-Hood triangles. The unknowns are all
# horizontal speeds, all vertical speeds, and all pressures.
mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 9), np.linspace(0, 1, 9))
speeds = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=5)
pressures = speeds.with_element(skfem.ElementTriP1())
n, size = speeds.N, 2 * speeds.N + pressures.N

friction, M = -VISCOSITY * laplace.assemble(speeds), mass.assemble(speeds)
Jx = skfem.BilinearForm(lambda v, q, _: v.grad[0] * q).assemble(speeds, pressures)
Jy = skfem.BilinearForm(lambda v, q, _: v.grad[1] * q).assemble(speeds, pressures)
A = sp.block_array([[friction, None, Jx.T], [None, friction, Jy.T], [Jx, Jy, None]], format="csr")
E = sp.block_diag([M, M, sp.csr_array((pressures.N, pressures.N))], format="csr")

# The speeds at the walls are zero, so they are no states.
walls = speeds.get_dofs().all()
free = np.setdiff1d(np.arange(size), [walls, n + walls])
state_of = np.full(size, -1)
state_of[free] = np.arange(len(free))

# The convection -(v . grad) v is the quadratic term: each entry adds value * x[j] * x[k] to row i.
entries = []
for axis in 0, 1:
    form = skfem.TrilinearForm(lambda u, v, w, _, axis=axis: -u * v.grad[axis] * w)
    elements = form.elemental(speeds)
    for first in 0, n:
        i, j, k = state_of[elements.indices + np.array([[first], [first], [axis * n]])]
        inside = (i >= 0) & (j >= 0) & (k >= 0)
        entries.append((i[inside], j[inside], k[inside], elements.data[inside]))
H = tuple(np.concatenate(column) for column in zip(*entries, strict=True))


def mean_speed(axis: int, x: float, y: float) -> np.ndarray:
    """The weights that give the mean speed along an axis, around the point (x, y)."""
    bell = skfem.LinearForm(lambda v, w: v * np.exp(-50 * ((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2)))
    weights = np.zeros(size)
    weights[axis * n : (axis + 1) * n] = bell.assemble(speeds)
    return weights[free] / weights.sum()


# A force pushes to the right near the floor, and two sensors measure the vertical speed.
B = 0.1 * mean_speed(0, 0.5, 0.25)[:, None]
C = np.array([mean_speed(1, 0.25, 0.5), mean_speed(1, 0.75, 0.5)])
system = qbt.QuadraticSystem(A[free][:, free], H, B, C, E=E[free][:, free])
rom = qbt.reduce(system, order=10)

t = np.linspace(0, 10, 201)
force = np.sin(t)[None]
full, reduced = system.simulate(t, force, rtol=1e-5), rom.simulate(t, force)
error = qbt.l2_error(reduced, full)
print(f"{len(free)} unknowns, order {rom.order}, error {error:.1e}")
assert error < 0.01

figure = Figure(figsize=(7, 3), layout="constrained")
axes = figure.subplots()
axes.plot(t, full.outputs.T, label=["left sensor", "right sensor"])
axes.plot(t, reduced.outputs.T, "k:", label=[f"order {rom.order}", None])
axes.set(title=f"A stirred cavity of {len(free)} unknowns", xlabel="time", ylabel="vertical speed")
figure.legend(loc="outside right upper")
figure.savefig(folder / "flow.png")
