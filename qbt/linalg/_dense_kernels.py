"""Aligned storage, and products of a few rows with a dense matrix."""

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel, part

#: Up to this many multiply-adds, OpenBLAS does not copy its operands into packed buffers.
#: That packing would take a third of the time.
UNPACKED = 1_000_000

_ROW_TILE = 6  # a batch is cut at multiples of this, meant to match the row tiles of BLAS
_DOUBLE_BYTES = 8
_LINE_DOUBLES = 8  # a cache line has 64 bytes


@kernel
def aligned(rows: int, columns: int) -> Array:
    """Return zeros that start on a cache line, so that wide loads do not straddle two lines."""
    space = np.zeros(rows * columns + _LINE_DOUBLES)
    past_line = np.int64(space.ctypes.data) // _DOUBLE_BYTES % _LINE_DOUBLES
    first = (_LINE_DOUBLES - past_line) % _LINE_DOUBLES
    return space[first : first + rows * columns].reshape(rows, columns)


@part
def _multiply_one(f: Array, C: Array, out: Array) -> None:
    """Set out = C f. Reading C bounds the speed, so eight of its rows are read side by side.

    The sums are scalars in order to stay in registers. A short last group repeats the last row.
    """
    last = len(C) - 1
    for k in range(0, len(C), 8):
        r0, r1, r2, r3 = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        r4, r5, r6, r7 = min(k + 4, last), min(k + 5, last), min(k + 6, last), min(k + 7, last)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = C.dtype.type(0)
        for j in range(len(f)):
            s0 += C[r0, j] * f[j]
            s1 += C[r1, j] * f[j]
            s2 += C[r2, j] * f[j]
            s3 += C[r3, j] * f[j]
            s4 += C[r4, j] * f[j]
            s5 += C[r5, j] * f[j]
            s6 += C[r6, j] * f[j]
            s7 += C[r7, j] * f[j]
        out[r0], out[r1], out[r2], out[r3] = s0, s1, s2, s3
        out[r4], out[r5], out[r6], out[r7] = s4, s5, s6, s7


@part
def _multiply_two(F: Array, C: Array, out: Array) -> None:
    """Set out = F Cᵀ for an F of two rows, as `_multiply_one` does but by four rows of C."""
    last = len(C) - 1
    for k in range(0, len(C), 4):
        r0, r1, r2, r3 = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        s0 = s1 = s2 = s3 = C.dtype.type(0)
        t0 = t1 = t2 = t3 = C.dtype.type(0)
        for j in range(F.shape[1]):
            first, second = F[0, j], F[1, j]
            s0 += C[r0, j] * first
            s1 += C[r1, j] * first
            s2 += C[r2, j] * first
            s3 += C[r3, j] * first
            t0 += C[r0, j] * second
            t1 += C[r1, j] * second
            t2 += C[r2, j] * second
            t3 += C[r3, j] * second
        out[0, r0], out[0, r1], out[0, r2], out[0, r3] = s0, s1, s2, s3
        out[1, r0], out[1, r1], out[1, r2], out[1, r3] = t0, t1, t2, t3


@kernel
def multiply(features: Array, coefficients: Array, out: Array) -> None:
    """Set out = features · coefficientsᵀ, for shapes (batch, k) and (m, k).

    BLAS is slow on one or two rows, so it gets only larger batches, in parts that it need not pack.
    """
    if len(features) == 1:
        _multiply_one(features[0], coefficients, out[0])
    elif len(features) == 2:
        _multiply_two(features, coefficients, out)
    else:
        rows = UNPACKED // coefficients.size // _ROW_TILE * _ROW_TILE
        if rows == 0:  # even one tile would be packed
            rows = len(features)
        for first in range(0, len(features), rows):
            np.dot(features[first : first + rows], coefficients.T, out[first : first + rows])
