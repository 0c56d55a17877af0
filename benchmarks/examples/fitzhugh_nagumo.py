"""ε v_t = ε² v_xx + v (v − 0.1)(1 − v) − w + 0.05 u₂ and w_t = 0.5 v − 2 w + 0.05 u₂ on (0, 0.3).

With ε = 0.015, the current v_x(0) = −10 u₁, v_x(0.3) = 0, and the outputs v(0) and w(0). The
customary problem has u₂ = 1. With z = v² the discretised equations are quadratic-bilinear.
"""

import numpy as np
import scipy.sparse as sp

LENGTH, EPSILON, SOURCE, CURRENT = 0.3, 0.015, 0.05, 10.0
SIZES, ORDERS, DURATION = (100, 400), (10, 14, 20, 26, 30), 4.0
INPUTS = (
    lambda t: (5e3 * t**3 * np.exp(-15 * t), 1.0),
    lambda t: (0.5 * np.sin(2 * t) ** 2, 1.0),
    lambda t: (0.3 * (1 - np.cos(7 * t)) * np.exp(-t / 2), 0.5),
)


def matrices(n: int = 400) -> tuple:
    """A, H, B, C and N for the state (v, w, z) on n points."""
    k, eye = EPSILON * ((n - 1) / LENGTH) ** 2, sp.eye_array(n)
    ends = np.append(np.ones(n - 2), 2)
    neighbours = sp.coo_array(k * sp.diags_array([ends, ends[::-1]], offsets=[-1, 1]))
    own = -(2 * k + 0.1 / EPSILON) * eye
    A = sp.block_array(
        [
            [neighbours + own, -eye / EPSILON, 1.1 / EPSILON * eye],
            [0.5 * eye, -2 * eye, None],
            [None, None, 2 * own],
        ]
    )
    H = []
    for v, w, z in np.arange(3 * n).reshape(3, n).T:
        H += [(v, v, z, -1 / EPSILON), (z, v, z, 2.2 / EPSILON)]
        H += [(z, z, z, -2 / EPSILON), (z, v, w, -2 / EPSILON)]
    links = zip(*neighbours.coords, neighbours.data, strict=True)
    H += [(2 * n + i, i, j, 2 * value) for i, j, value in links]
    B, C = np.zeros((3 * n, 2)), np.zeros((2, 3 * n))
    B[0, 0], B[:n, 1], B[n : 2 * n, 1] = (
        2 * EPSILON * (n - 1) / LENGTH * CURRENT,
        SOURCE / EPSILON,
        SOURCE,
    )
    C[0, 0] = C[1, n] = 1
    N = [sp.diags_array(2 * force, offsets=-2 * n, shape=A.shape) for force in B[:n].T]
    return A, H, B, C, N
