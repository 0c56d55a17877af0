"""The lifted Hessian's products, an oscillator at a time. The coupling is applied beforehand.

X and Y are (4, oscillators, columns) in the order δ, ω, s, c; `out` is (4, oscillators, a, b).
P and Q are (2, oscillators, columns): real and imaginary parts of products with M or Mᵀ.
"""

from qbt._checks import Array
from qbt._jit import kernel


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
def mode2_product(X: Array, Y: Array, P: Array, m: Array, first: int, last: int, out: Array) -> None:
    """H⁽²⁾(X⊗Y), where P = M z₁, and the s and c rows of `out` hold ½ Im q and −½ Re q."""
    for i in range(first, last):
        out[0, i] = 0.0
        w2, s2, c2 = Y[1, i], Y[2, i], Y[3, i]
        for a in range(X.shape[2]):
            w1, s1, c1 = X[1, i, a] / 2, X[2, i, a] / 2, X[3, i, a] / 2
            re, im = m[i] * P[0, i, a] / 2, m[i] * P[1, i, a] / 2
            for b in range(len(w2)):
                out[1, i, a, b] = s2[b] * c1 - c2[b] * s1
            for b in range(len(w2)):
                out[2, i, a, b] -= im * w2[b] + c2[b] * w1
            for b in range(len(w2)):
                out[3, i, a, b] += s2[b] * w1 - re * w2[b]
