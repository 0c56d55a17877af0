"""Burgers' equation on the unit square, v_t + v v_x = 0.2 Δv, by scikit-fem's linear triangles.

The lower half of the left edge is drawn towards the input: 0.2 ∂v/∂n = u − v. Nothing diffuses
through the rest of the boundary. The output is the mean of v on the right edge.
"""

import numpy as np
import skfem
from skfem.models import laplace, mass, unit_load

import qbt


def system(points: int) -> qbt.QuadraticSystem:
    """The system of points² states."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, points)] * 2)
    cells = skfem.Basis(mesh, skfem.ElementTriP1())
    inlet = cells.boundary(lambda x: (x[0] == 0) & (x[1] < 0.5))
    outlet = cells.boundary(lambda x: x[0] == 1)
    convection = skfem.TrilinearForm(lambda u, v, w, _: -u * v.grad[0] * w).elemental(cells)
    return qbt.QuadraticSystem(
        A=-0.2 * laplace.assemble(cells) - mass.assemble(inlet),
        H=(*convection.indices, convection.data),
        B=unit_load.assemble(inlet),
        C=unit_load.assemble(outlet),
        E=mass.assemble(cells),
    )
