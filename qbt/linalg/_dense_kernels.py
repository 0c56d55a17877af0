"""Aligned storage, and products of a few rows with a dense matrix."""

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel

UNPACKED = 1_000_000  # multiply-adds up to which OpenBLAS skips its packing, a third of the time


@kernel
def aligned(rows: int, columns: int) -> Array:
    """Zeros that start on a cache line, so that wide loads do not straddle two."""
    space = np.zeros(rows * columns + 8)
    first = (8 - np.int64(space.ctypes.data) // 8 % 8) % 8
    return space[first : first + rows * columns].reshape(rows, columns)


@kernel
def _multiply_one(f: Array, C: Array, out: Array) -> None:
    """Eight rows of C at a time, since reading C bounds the speed. The last row may repeat."""
    last = len(C) - 1
    for k in range(0, len(C), 8):
        a, b, c, d = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        e, g, h, i = min(k + 4, last), min(k + 5, last), min(k + 6, last), min(k + 7, last)
        sa = sb = sc = sd = se = sg = sh = si = 0.0
        for j in range(len(f)):
            sa, sb = sa + C[a, j] * f[j], sb + C[b, j] * f[j]
            sc, sd = sc + C[c, j] * f[j], sd + C[d, j] * f[j]
            se, sg = se + C[e, j] * f[j], sg + C[g, j] * f[j]
            sh, si = sh + C[h, j] * f[j], si + C[i, j] * f[j]
        out[a], out[b], out[c], out[d] = sa, sb, sc, sd
        out[e], out[g], out[h], out[i] = se, sg, sh, si


@kernel
def _multiply_two(F: Array, C: Array, out: Array) -> None:
    """Two rows of features by four of C at a time."""
    last = len(C) - 1
    for k in range(0, len(C), 4):
        a, b, c, d = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        sa = sb = sc = sd = ta = tb = tc = td = 0.0
        for j in range(F.shape[1]):
            s, t = F[0, j], F[1, j]
            sa, sb, sc, sd = sa + C[a, j] * s, sb + C[b, j] * s, sc + C[c, j] * s, sd + C[d, j] * s
            ta, tb, tc, td = ta + C[a, j] * t, tb + C[b, j] * t, tc + C[c, j] * t, td + C[d, j] * t
        out[0, a], out[0, b], out[0, c], out[0, d] = sa, sb, sc, sd
        out[1, a], out[1, b], out[1, c], out[1, d] = ta, tb, tc, td


@kernel
def multiply(features: Array, coefficients: Array, out: Array) -> None:
    """out = features · coefficientsᵀ; by BLAS only for a batch, as it is slow on a row or two."""
    if len(features) == 1:
        _multiply_one(features[0], coefficients, out[0])
    elif len(features) == 2:
        _multiply_two(features, coefficients, out)
    else:
        rows = UNPACKED // coefficients.size // 6 * 6 or len(features)
        for first in range(0, len(features), rows):
            np.dot(features[first : first + rows], coefficients.T, out[first : first + rows])
