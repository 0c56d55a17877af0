"""v_t + v v_x = 0.05 v_xx on (0, 1), with v(0) = u, v_x(1) = 0 and the output v(1).

Central differences. At the first point, v v_x holds the boundary value: a bilinear term.
"""

import numpy as np
import scipy.sparse as sp

import qbt
from benchmarks.examples.comparison import compare

VISCOSITY = 0.05
SIZES, ORDERS, DURATION = (300, 1500), (6, 8, 10, 14, 20), 8.0
INPUTS = (
    lambda t: 0.5 * (1 - np.cos(2 * t)) * np.exp(-t / 8),
    lambda t: 0.5 * (np.sin(0.4 * t) ** 2 + np.sin(1.3 * t) ** 2),
    lambda t: 2 * t * np.exp(-t),
)


def matrices(n: int = 1500) -> tuple:
    """A, H, B, C and N on n points."""
    k = VISCOSITY * n**2
    below = np.append(np.ones(n - 2), 2)
    A = k * sp.diags_array([below, np.full(n, -2.0), np.ones(n - 1)], offsets=[-1, 0, 1])
    H = [(i, i, i + 1, -n / 2) for i in range(n - 1)]
    H += [(i, i, i - 1, n / 2) for i in range(1, n - 1)]
    N = sp.coo_array(([n / 2], ([0], [0])), shape=(n, n))
    return A, H, k * np.eye(n, 1), np.eye(1, n, n - 1), [N]


def errors(n: int = 1500, orders: tuple[int, ...] = ORDERS) -> dict:
    return compare(qbt.QuadraticSystem(*matrices(n)), DURATION, INPUTS, orders)
