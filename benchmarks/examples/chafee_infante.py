"""v_t = v_xx + v − v³ on (0, 1), with v(0) = u, v_x(1) = 0 and the output v(1).

With w = v² the discretised equation is quadratic-bilinear:
v′ = D v + v − v w + e₁ u/h², and w′ = 2 v v′ with v_i² written as w_i.
"""

import numpy as np
import scipy.sparse as sp

import qbt
from benchmarks.examples.comparison import compare

SIZES, ORDERS, DURATION = (100, 500), (6, 8, 10, 14, 20), 4.0
INPUTS = (
    lambda t: (1 - np.cos(3 * t)) * np.exp(-t / 4),
    lambda t: np.sin(t) ** 2 + np.sin(2.3 * t) ** 2,
    lambda t: (1 + np.sin(np.pi * t)) * np.exp(-t / 5),
)


def matrices(n: int = 500) -> tuple:
    """A, H, B, C and N for the state (v, w) on n points."""
    k = n**2  # 1/h²
    neighbours = sp.diags_array([np.append(np.ones(n - 2), 2), np.ones(n - 1)], offsets=[-1, 1])
    neighbours = sp.coo_array(k * neighbours)
    own = (1 - 2 * k) * sp.eye_array(n)
    A = sp.block_diag([neighbours + own, 2 * own])
    H = [(i, i, n + i, -1.0) for i in range(n)] + [(n + i, n + i, n + i, -2.0) for i in range(n)]
    H += [(n + i, i, j, 2 * v) for i, j, v in zip(*neighbours.coords, neighbours.data, strict=True)]
    B, C = k * np.eye(2 * n, 1), np.eye(1, 2 * n, n - 1)
    return A, H, B, C, [sp.coo_array(([2.0 * k], ([n], [0])), shape=A.shape)]


def errors(n: int = 500, orders: tuple[int, ...] = ORDERS) -> dict:
    return compare(qbt.QuadraticSystem(*matrices(n)), DURATION, INPUTS, orders)
