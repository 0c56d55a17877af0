"""The lifted Hessian's products, an oscillator at a time. The coupling is applied beforehand.

X and Y are (4, oscillators, columns) in the order δ, ω, s, c; `out` is (4, oscillators, a, b).
P and Q are (2, oscillators, columns): real and imaginary parts of products with M or Mᵀ.
"""

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel
from qbt.linalg._dense_kernels import aligned
from qbt.linalg._sparse_kernels import PANEL, Sandwich, add_row, prefetch, solve_panels


@kernel
def product(
    X: Array, Y: Array, P: Array, Q: Array, m: Array, first: int, last: int, out: Array
) -> None:
    """H(X⊗Y), where P = M z₁ and Q = M z₂."""
    for i in range(first, last):
        out[0, i] = 0.0
        w2, s2, c2, re2, im2 = Y[1, i], Y[2, i], Y[3, i], Q[0, i], Q[1, i]
        for a in range(X.shape[2]):
            w1, s1, c1 = X[1, i, a] / 2, X[2, i, a] / 2, X[3, i, a] / 2
            re1, im1, gain = P[0, i, a] / 2, P[1, i, a] / 2, -m[i]
            for b in range(len(w2)):
                out[1, i, a, b] = gain * (c1 * re2[b] + s1 * im2[b] + c2[b] * re1 + s2[b] * im1)
            for b in range(len(w2)):
                out[2, i, a, b] = c1 * w2[b] + c2[b] * w1
            for b in range(len(w2)):
                out[3, i, a, b] = -s1 * w2[b] - s2[b] * w1


@kernel
def _mode2_upper(X: Array, Y: Array, i: int, first: int, last: int, out: Array) -> None:
    """One oscillator's δ and ω rows of H⁽²⁾(X⊗Y), for a range of X's columns."""
    for a in range(first, last):
        s1, c1 = X[2, i, a] / 2, X[3, i, a] / 2
        for b in range(Y.shape[2]):
            out[0, i, a, b] = 0.0
        for b in range(Y.shape[2]):
            out[1, i, a, b] = Y[2, i, b] * c1 - Y[3, i, b] * s1


@kernel
def _mode2_lower(
    X: Array, Y: Array, P: Array, m: Array, i: int, a: int, q: Array, out: Array
) -> None:
    """Its s and c rows for X[:, a], where P = M z₁ and q holds ½ Re q and ½ Im q."""
    w1, re, im = X[1, i, a] / 2, m[i] * P[0, i, a] / 2, m[i] * P[1, i, a] / 2
    for b in range(Y.shape[2]):
        out[2, i, a, b] = q[1, b] - im * Y[1, i, b] - Y[3, i, b] * w1
    for b in range(Y.shape[2]):
        out[3, i, a, b] = Y[2, i, b] * w1 - re * Y[1, i, b] - q[0, b]


@kernel
def mode2_by_rows(
    X: Array, Y: Array, P: Array, m: Array, q: Array, first: int, last: int, out: Array
) -> None:
    """H⁽²⁾(X⊗Y) for a range of oscillators, given ½ q as (oscillators, a, 2, b)."""
    for i in range(first, last):
        _mode2_upper(X, Y, i, 0, X.shape[2], out)
        for a in range(X.shape[2]):
            _mode2_lower(X, Y, P, m, i, a, q[i, a], out)


@kernel
def mode2_by_network(
    X: Array, Y: Array, P: Array, m: Array, M: Sandwich, first: int, last: int, out: Array
) -> None:
    """H⁽²⁾(X⊗Y) for a range of X's columns, solving for q = Mᵀ(m ω₂ conj(z₁)) on the way.

    All of Y's columns go through each solve together, which hides the latency of its updates.
    """
    n, panels = len(m), (Y.shape[2] + PANEL - 1) // PANEL
    weights, x = aligned(n * panels, 2 * PANEL), aligned(len(M.pivots) * panels, 2 * PANEL)
    q, row, flat = aligned(panels, 2 * PANEL), np.empty((2, panels * PANEL)), x.ravel()
    for i in range(n):
        _mode2_upper(X, Y, i, first, last, out)
        for b in range(Y.shape[2]):
            weights[i * panels + b // PANEL, b % PANEL] = m[i] * Y[1, i, b] / 2
    for a in range(first, last):
        for j in range(len(flat)):
            flat[j] = 0.0
        for i in range(n):
            inward, node = M.left[0, i] * complex(X[3, i, a], -X[2, i, a]), M.exits[0, i] * panels
            for p in range(panels):
                add_row(x, node + p, weights, i * panels + p, inward, 1.0)
        solve_panels(M, np.bool_(True), x)
        for i in range(n):
            for block in range(
                2, 4
            ):  # these short rows lie too far apart for the hardware to guess
                ahead = ((block * n + i + 2) * X.shape[2] + a) * Y.shape[2]
                for p in range(panels + 1):
                    prefetch(out, ahead + p * PANEL)
            own, node = M.diagonal[i] * complex(X[3, i, a], -X[2, i, a]), M.entries[0, i] * panels
            for p in range(panels):
                add_row(q, p, weights, i * panels + p, own, 0.0)
                add_row(q, p, x, node + p, M.right[0, i], 1.0)
            for p in range(panels):
                for b in range(PANEL):
                    row[0, p * PANEL + b], row[1, p * PANEL + b] = q[p, b], q[p, PANEL + b]
            _mode2_lower(X, Y, P, m, i, a, row, out)
