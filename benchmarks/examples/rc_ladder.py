"""A ladder of unit capacitors, joined by resistors and diodes with g(v) = exp(40 v) + v − 1.

The current u enters at the first node, whose voltage is the output. With x the voltages across
the links and z = exp(40 x) − 1, the equations are quadratic-bilinear: z′ = 40 (z + 1) x′.
"""

import numpy as np
import scipy.sparse as sp

SIZES, ORDERS, DURATION = (50, 200), (6, 8, 10, 14, 20), 4.0
INPUTS = (
    lambda t: np.exp(-t),
    lambda t: (1 + np.cos(np.pi * t)) / 2,
    lambda t: np.sin(5 * t) ** 2 * np.exp(-t / 3),
)


def matrices(n: int = 200) -> tuple:
    """A, H, B, C and N for the state (x, z) of n nodes."""
    signs = np.append(1.0, -np.ones(n - 1))
    links = sp.diags_array([signs, np.ones(n - 1)], offsets=[0, -1])  # x from the nodes' voltages
    K, b = sp.coo_array(-links @ links.T), links @ np.eye(n, 1)
    A = sp.block_array([[K, K], [40 * K, 40 * K]])
    entries = list(zip(*K.coords, K.data, strict=True))
    H = [(n + i, n + i, j + half, 40 * value) for i, j, value in entries for half in (0, n)]
    N = sp.diags_array(np.append(np.zeros(n), 40 * b))
    return A, H, np.vstack([b, 40 * b]), np.eye(1, 2 * n), [N]
