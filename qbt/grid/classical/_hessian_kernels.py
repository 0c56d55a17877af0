"""Products with the Hessian of the lifted system, one oscillator at a time.

The quadratic terms are ω′ = −m Re(conj(z) · Mz), s′ = c ω and c′ = −s ω, where z = c + i s. A
product pairs each column a of X, written (δ₁, ω₁, s₁, c₁), with each column b of Y, written
(δ₂, ω₂, s₂, c₂). H is symmetric in the two, which is why every term is halved.

The kernels share these arguments:

X, Y : (4, oscillators, columns) arrays
    The blocks δ, ω, s and c of the two factors.
P, Q : (2, oscillators, columns) arrays
    The real and imaginary parts of M z₁ and of M z₂, which the caller has computed.
m : (oscillators,) array
    ω_R/2J.
first, last : int
    The half-open range that this call fills, so that threads can share one product.
out : (4, oscillators, columns of X, columns of Y) array
    The blocks δ, ω, s and c of the product.

Each innermost loop writes one row of `out`, which keeps it simple enough to be vectorised.
"""

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.linalg._dense_kernels import aligned
from qbt.linalg._sparse_kernels import PANEL, Sandwich, add_row, prefetch, solve_panels

# The blocks along the first axis of X, Y and `out`.
_ANGLE, _SPEED, _SINE, _COSINE = range(4)

# `mode2_by_network` writes short rows that lie too far apart for the hardware to foresee. So it
# asks for those of the oscillator this many places ahead, which can arrive while it works.
_PREFETCH_DISTANCE = 2


@kernel
def product(
    X: Array, Y: Array, P: Array, Q: Array, m: Array, first: int, last: int, out: Array
) -> None:
    """Write H(X⊗Y) for a range of oscillators.

    The δ rows are zero, and the others are

        ω:  −m Re(conj(z₁) · Mz₂ + conj(z₂) · Mz₁) / 2
        s:  (c₁ ω₂ + c₂ ω₁) / 2
        c:  −(s₁ ω₂ + s₂ ω₁) / 2
    """
    for i in range(first, last):
        out[_ANGLE, i] = 0.0
        omega2, s2, c2 = Y[_SPEED, i], Y[_SINE, i], Y[_COSINE, i]
        real2, imag2 = Q[0, i], Q[1, i]
        for a in range(X.shape[2]):
            # The values from X carry the factor ½.
            omega1, s1, c1 = X[_SPEED, i, a] / 2, X[_SINE, i, a] / 2, X[_COSINE, i, a] / 2
            real1, imag1 = P[0, i, a] / 2, P[1, i, a] / 2
            gain = -m[i]
            for b in range(len(omega2)):
                power = c1 * real2[b] + s1 * imag2[b] + c2[b] * real1 + s2[b] * imag1
                out[_SPEED, i, a, b] = gain * power
            for b in range(len(omega2)):
                out[_SINE, i, a, b] = c1 * omega2[b] + c2[b] * omega1
            for b in range(len(omega2)):
                out[_COSINE, i, a, b] = -s1 * omega2[b] - s2[b] * omega1


@part
def _mode2_upper(X: Array, Y: Array, i: int, first: int, last: int, out: Array) -> None:
    """Write oscillator i's δ and ω rows of H⁽²⁾(X⊗Y), for a range of X's columns.

    The δ row is zero, and the ω row is (s₂ c₁ − c₂ s₁) / 2.
    """
    for a in range(first, last):
        s1, c1 = X[_SINE, i, a] / 2, X[_COSINE, i, a] / 2
        for b in range(Y.shape[2]):
            out[_ANGLE, i, a, b] = 0.0
        for b in range(Y.shape[2]):
            out[_SPEED, i, a, b] = Y[_SINE, i, b] * c1 - Y[_COSINE, i, b] * s1


@part
def _mode2_lower(
    X: Array, Y: Array, P: Array, m: Array, i: int, a: int, q: Array, out: Array
) -> None:
    """Write oscillator i's s and c rows of H⁽²⁾(X⊗Y), for column a of X.

    The two rows of `q` are the real and imaginary parts of this oscillator's entry of
    q = Mᵀ(m ω₂ conj(z₁)) / 2, for each column of Y. The rows written are

        s:  Im q − (m ω₂ Im Mz₁ + c₂ ω₁) / 2
        c:  (s₂ ω₁ − m ω₂ Re Mz₁) / 2 − Re q
    """
    omega1 = X[_SPEED, i, a] / 2
    real1, imag1 = m[i] * P[0, i, a] / 2, m[i] * P[1, i, a] / 2
    for b in range(Y.shape[2]):
        out[_SINE, i, a, b] = q[1, b] - imag1 * Y[_SPEED, i, b] - Y[_COSINE, i, b] * omega1
    for b in range(Y.shape[2]):
        out[_COSINE, i, a, b] = Y[_SINE, i, b] * omega1 - real1 * Y[_SPEED, i, b] - q[0, b]


@kernel
def mode2_by_rows(
    X: Array, Y: Array, P: Array, m: Array, q: Array, first: int, last: int, out: Array
) -> None:
    """Write H⁽²⁾(X⊗Y) for a range of oscillators, given q = Mᵀ(m ω₂ conj(z₁)) / 2.

    `q` is (oscillators, columns of X, 2, columns of Y), with the real parts before the imaginary.
    """
    for i in range(first, last):
        _mode2_upper(X, Y, i, 0, X.shape[2], out)
        for a in range(X.shape[2]):
            _mode2_lower(X, Y, P, m, i, a, q[i, a], out)


@kernel
def mode2_by_network(
    X: Array, Y: Array, P: Array, m: Array, M: Sandwich, first: int, last: int, out: Array
) -> None:
    """Write H⁽²⁾(X⊗Y) for a range of X's columns, and find q = Mᵀ(m ω₂ conj(z₁)) / 2 on the way.

    Each column of X takes one sparse solve. All of Y's columns go through it together, which hides
    the latency of its updates. They are held in panels: rows of PANEL real parts and then PANEL
    imaginary parts. Each oscillator or bus has `panels` such rows, one after the other.
    """
    n = len(m)
    panels = (Y.shape[2] + PANEL - 1) // PANEL
    weights = aligned(n * panels, 2 * PANEL)  # m ω₂ / 2
    at_buses = aligned(len(M.pivots) * panels, 2 * PANEL)  # what is solved, in place
    at_buses_flat = at_buses.ravel()
    q_panels = aligned(panels, 2 * PANEL)  # one oscillator's q
    q = np.empty((2, panels * PANEL))  # the same, as `_mode2_lower` reads it
    transpose = np.bool_(True)

    for i in range(n):
        _mode2_upper(X, Y, i, first, last, out)
        for b in range(Y.shape[2]):
            weights[i * panels + b // PANEL, b % PANEL] = m[i] * Y[_SPEED, i, b] / 2

    for a in range(first, last):
        # Inject m ω₂ conj(z₁) / 2 at each oscillator's bus, and solve with the transposed network.
        for j in range(len(at_buses_flat)):
            at_buses_flat[j] = 0.0
        for i in range(n):
            injection = M.left[0, i] * complex(X[_COSINE, i, a], -X[_SINE, i, a])
            bus_row = M.exits[0, i] * panels
            for p in range(panels):
                add_row(at_buses, bus_row + p, weights, i * panels + p, injection, 1.0)
        solve_panels(M, transpose, at_buses)

        for i in range(n):
            for block in range(_SINE, _COSINE + 1):
                ahead = ((block * n + i + _PREFETCH_DISTANCE) * X.shape[2] + a) * Y.shape[2]
                for p in range(panels + 1):
                    prefetch(out, ahead + p * PANEL)

            # q is the part from M's diagonal term, plus the solution at this oscillator's bus.
            diagonal = M.diagonal[i] * complex(X[_COSINE, i, a], -X[_SINE, i, a])
            bus_row = M.entries[0, i] * panels
            for p in range(panels):
                add_row(q_panels, p, weights, i * panels + p, diagonal, 0.0)
                add_row(q_panels, p, at_buses, bus_row + p, M.right[0, i], 1.0)
            for p in range(panels):
                for b in range(PANEL):
                    column = p * PANEL + b
                    q[0, column], q[1, column] = q_panels[p, b], q_panels[p, PANEL + b]
            _mode2_lower(X, Y, P, m, i, a, q, out)
