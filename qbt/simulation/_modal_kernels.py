"""The exact flow of a diagonal linear system under a polynomial force.

`_adams_kernels.py` gives the formula, and the layout of a modal vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from qbt._checks import Array
from qbt._jit import part

#: Up to this |x|, φₚ(x) comes from its series, and beyond it from exp(x). Each loses two digits.
_SERIES_RADIUS = 4.0
#: These suffice for an input of degree 21, as products of inputs have, and for the series beyond.
FACTORIALS = np.array([float(math.factorial(j)) for j in range(64)])


class ModalSystem(NamedTuple):
    """The linear part of a model, for modal vectors of `width` entries."""

    rates: Array  # (2, width / 2): the real and the imaginary parts of λ
    sizes: Array  # (1 + width,): the largest |λ|, and then that of each entry
    forcing: Array  # (inputs + 1, width): what each input adds to z′, and then the constant
    coupling: Array  # (k, k): what is not diagonal, among the k entries from `first_coupled` on
    first_coupled: int
    basis: Array  # (width, states): the state for each entry of z
    squares: Array  # (states, width): the squares of the same numbers


@intrinsic
def _out_of_line(typing_context: Any) -> Any:
    """Keep the calling function from being copied into its callers, which is slow to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate


#: Compiled code calls it with no argument.
never_inline: Any = _out_of_line


@part
def add_scaled(factor: float, source: Array, target: Array) -> None:
    """Add a multiple of a vector to another."""
    never_inline()
    for i in range(len(target)):
        target[i] += factor * source[i]


@part
def set_scaled(factor: float, source: Array, target: Array) -> None:
    """Set a vector to a multiple of another."""
    never_inline()
    for i in range(len(target)):
        target[i] = factor * source[i]


@part
def write_phi(system: ModalSystem, h: float, terms: int, precision: float, out: Array) -> None:
    """Write φₚ(hλ) for p up to `terms`, by φₚ(x) = 1/p! + x φₚ₊₁(x)."""
    never_inline()
    real, imag = system.rates[0], system.rates[1]
    largest = h * system.sizes[0]
    last, term = terms, 1.0
    while term > precision:
        last += 1
        term *= min(largest, _SERIES_RADIUS) / last
    a, b = out[terms, 0], out[terms, 1]
    for i in range(len(a)):
        a[i], b[i] = 0.0, 0.0
    for p in range(last - 1, terms - 1, -1):
        first = 1 / FACTORIALS[p]
        for i in range(len(a)):
            x, y = h * real[i], h * imag[i]
            a[i], b[i] = first + x * a[i] - y * b[i], x * b[i] + y * a[i]
    for p in range(terms - 1, -1, -1):
        first = 1 / FACTORIALS[p]
        c, d = out[p, 0], out[p, 1]
        for i in range(len(a)):
            x, y = h * real[i], h * imag[i]
            c[i], d[i] = first + x * a[i] - y * b[i], x * b[i] + y * a[i]
        a, b = c, d
    if largest > _SERIES_RADIUS:
        for i in range(len(a)):
            x, y = h * real[i], h * imag[i]
            square = x * x + y * y
            if square > _SERIES_RADIUS**2:
                size = math.exp(x)
                v, w = size * math.cos(y), size * math.sin(y)
                for p in range(terms + 1):
                    out[p, 0, i], out[p, 1, i] = v, w
                    v -= 1 / FACTORIALS[p]
                    v, w = (v * x + w * y) / square, (w * x - v * y) / square


@part
def flow(z: Array, G: Array, terms: int, phi: Array, h: float, s: float, out: Array) -> None:
    """Write z at the fraction s of a step, where `phi` holds φₚ(shλ)."""
    never_inline()
    modes = phi.shape[2]
    real, imag = out[:modes], out[modes:]
    for i in range(len(out)):
        out[i] = 0.0
    factor = 1.0
    for p in range(terms + 1):
        source = G[p - 1] if p else z
        a, b, c, d = phi[p, 0], phi[p, 1], source[:modes], source[modes:]
        for i in range(modes):
            v, w = a[i] * c[i] - b[i] * d[i], a[i] * d[i] + b[i] * c[i]
            real[i] += factor * v
            imag[i] += factor * w
        factor *= s * (p if p else h)
