"""Compiled right-hand sides of the full trigonometric model.

The state is x = (θ, ω, g): the angles from the reference point, the speeds, and the governors'
states. With z = exp(iθ), m = ω_R/2J and d = D/2J, the swing equation is

    θ′ = ω,    ω′ = −d ω + m (F − Re(conj(z) · Mz) + inputs · u) + the governors' part.

The kernels work with ζ = z − 1 in place of z. Then the large powers that balance at the reference
point never enter a sum, and a grid at rest stays exactly at rest.

A fault adds terms p qᵀ to M. Each is switched by one more input, after the model's own.
"""

import math
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.linalg._dense_kernels import multiply
from qbt.linalg._sparse_kernels import Sandwich, apply_vector
from qbt.simulation._runge_kutta_kernels import derivative_of

# On [−π/2, π/2], this is the fewest terms of Taylor's series that leave less than rounding error:
# the first term left out is at most (π/2)²² / 22! = 2e-17.
_TERMS = 11
# The coefficients of sin(x) / x and of cos(x) in powers of x², the highest first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(_TERMS)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(_TERMS)))


@part
def _phasor(theta: float) -> tuple[float, float]:
    """Return the real and imaginary parts of ζ = exp(iθ) − 1.

    They are −2 sin²(θ/2) and 2 sin(θ/2) cos(θ/2), which lose no digits at small angles. The sine
    and cosine come from their series, since a loop that calls the C library is not vectorised.
    """
    half = theta / 2
    # Taking away a multiple of π changes both signs or neither, so the products stay the same.
    half -= np.pi * np.rint(half / np.pi)
    sine = 0.0
    cosine = 0.0
    for k in range(len(_SINE)):
        sine = sine * (half * half) + _SINE[k]
        cosine = cosine * (half * half) + _COSINE[k]
    sine *= half
    return -2 * sine * sine, 2 * sine * cosine


@part
def _phasors(theta: Array, out: Array) -> None:
    """Fill `out`, a complex vector viewed as pairs of doubles, with ζ of the first angles."""
    for i in range(len(out) // 2):
        out[2 * i], out[2 * i + 1] = _phasor(theta[i])


@kernel
def phasor_remainders(theta: Array, real: Array, imag: Array) -> None:
    """Write the two parts of ρ = exp(iθ) − 1 − iθ, which is the nonlinear part of the phasor."""
    for i in range(len(theta)):
        zeta_real, zeta_imag = _phasor(theta[i])
        real[i], imag[i] = zeta_real, zeta_imag - theta[i]


@kernel
def phasors_and_remainders(theta: Array, weight: Array, zeta: Array, rest: Array) -> None:
    """Write ζ = exp(iθ) − 1, and ρ = ζ − iθ times a weight, for a batch of states.

    `theta` and the complex `zeta` are (batch, oscillators), and `weight` is (batch,). `rest` is
    (2, batch, oscillators), and gets the real and the imaginary part of the weighted ρ.
    """
    for k in range(len(theta)):
        angles = theta[k]
        pairs = zeta[k].view(np.float64)
        real, imag = rest[0, k], rest[1, k]
        _phasors(angles, pairs)
        for i in range(len(angles)):
            weighted_real = weight[k] * pairs[2 * i]
            weighted_imag = weight[k] * (pairs[2 * i + 1] - angles[i])
            real[i], imag[i] = weighted_real, weighted_imag


@part
def _extra_power_sent(zeta: complex, M_zeta: complex, M1: complex) -> float:
    """Return what one oscillator's power Re(conj(z) · Mz) gains as z goes from 1 to 1 + ζ."""
    Mz = M_zeta + M1
    return M_zeta.real + zeta.real * Mz.real + zeta.imag * Mz.imag


@kernel
def remainders(zeta: Array, coupled: Array, M1: Array, linear: Array) -> None:
    """Replace the linearized power from the network, in `linear`, by the part that it leaves out.

    `zeta`, `coupled` = Mζ and `linear` are (batch, oscillators). `M1` holds the row sums of M.
    """
    for k in range(len(zeta)):
        for i in range(len(M1)):
            received = -_extra_power_sent(zeta[k, i], coupled[k, i], M1[i])
            linear[k, i] = received - linear[k, i]


class OneWay(NamedTuple):
    """Terms of x′ that are linear in a speed, with one coefficient for each sign of that speed.

    That is how a governor at a limit responds: its valve can move only one way.

    Attributes
    ----------
    centres : (terms, states) array
        Each row gives a speed from the state, usually that of an island's centre of inertia.
    rates : (2 · terms, states) array
        Term k adds its speed times row 2k to x′, or times row 2k + 1 if the speed is negative.
    gated : int
        This many of the last terms act only while the last input is on, which is once the fault
        has tripped a machine.
    """

    centres: Array
    rates: Array
    gated: int = 0


@part
def respond_one_way(one_way: OneWay, x: Array, u: Array, out: Array) -> None:
    """Add the one-way terms at the state x and the input u to the right-hand side `out`."""
    centres, responses, gated = one_way
    active = len(centres)
    if gated and u[-1] == 0:
        active -= gated
    for k in range(active):
        speed = 0.0
        for i in range(len(x)):
            speed += centres[k, i] * x[i]
        side = 1 if speed < 0 else 0
        response = responses[2 * k + side]
        for i in range(len(x)):
            out[i] += speed * response[i]


class Oscillators(NamedTuple):
    """All of the full model but its coupling matrix M.

    Attributes
    ----------
    m : (oscillators,) array
        ω_R/2J, the acceleration for each unit of power.
    d : (oscillators,) array
        D/2J in 1/s, with the governors' direct response to speed included.
    net : (oscillators,) array
        F − Re M1, the power that accelerates each oscillator at the reference point.
    M1 : (oscillators,) complex array
        The row sums of M.
    inputs : three arrays
        The power for each unit of input, as the oscillator, the input and the value of each entry
        that is not zero.
    p, q : (terms, oscillators) complex arrays
        Term k of the fault adds p[k] q[k]ᵀ to M while its switch is on.
    tripped : int
        The machine that stands still once the last term is on, or −1 if there is none.
    governing : four arrays
        The governors' linear part of x′, in compressed sparse rows without the empty ones: the
        rows' numbers, where each starts among the entries, and the entries' columns and values.
    one_way : OneWay
        The response of the governors that stand at a limit.
    z, Mz : (oscillators,) complex arrays
        Work space for ζ = z − 1 and for Mζ.
    """

    m: Array
    d: Array
    net: Array
    M1: Array
    inputs: tuple[Array, Array, Array]
    p: Array
    q: Array
    tripped: int
    governing: tuple[Array, Array, Array, Array]
    one_way: OneWay
    z: Array
    Mz: Array


@part
def _swing_rhs(grid: Oscillators, x: Array, u: Array, out: Array) -> None:
    """Write the right-hand side of the swing equation, once the work space holds ζ and Mζ."""
    n = len(grid.m)
    zeta, M_zeta = grid.z, grid.Mz

    # Each term of the fault that is switched on adds p qᵀ z to the product with M.
    first_switch = len(u) - len(grid.p)
    for k in range(len(grid.p)):
        if u[first_switch + k] != 0:
            current = 0j
            for i in range(n):
                current += grid.q[k, i] * (1 + zeta[i])
            for i in range(n):
                M_zeta[i] += grid.p[k, i] * current

    # The accelerating power is summed in the rows of ω′, where it is then scaled.
    omega = x[n:]
    omega_rhs = out[n:]
    for i in range(n):
        omega_rhs[i] = grid.net[i] - _extra_power_sent(zeta[i], M_zeta[i], grid.M1[i])
    rows, columns, values = grid.inputs
    for entry in range(len(values)):
        omega_rhs[rows[entry]] += values[entry] * u[columns[entry]]
    for i in range(n):
        acceleration = grid.m[i] * omega_rhs[i] - grid.d[i] * omega[i]
        out[i] = omega[i]
        omega_rhs[i] = acceleration

    # The governors drive their own states, and add to ω′.
    out[2 * n :] = 0.0
    targets, starts, sources, weights = grid.governing
    for k in range(len(targets)):
        total = 0.0
        for entry in range(starts[k], starts[k + 1]):
            total += weights[entry] * x[sources[entry]]
        out[targets[k]] += total
    respond_one_way(grid.one_way, x, u, out)

    if grid.tripped >= 0 and u[-1] != 0:
        out[grid.tripped] = 0.0
        omega_rhs[grid.tripped] = 0.0


class SwingByRows(NamedTuple):
    """The full model, with M stored as dense rows.

    Attributes
    ----------
    grid : Oscillators
        Everything else of the model.
    M : (oscillators, 2 · oscillators) array
        The real and imaginary parts of M, interleaved.
    vectors : (2, 2 · oscillators) array
        Work space for the two real vectors whose products with `M` are Re Mζ and Im Mζ.
    products : (2, oscillators) array
        Work space for those products.
    """

    grid: Oscillators
    M: Array
    vectors: Array
    products: Array


@derivative_of(SwingByRows)
def _rows_rhs(model: SwingByRows, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each row of X and U, with Mζ from one pass over the stored rows."""
    grid = model.grid
    vectors = model.vectors
    for member in range(len(X)):
        _phasors(X[member], grid.z.view(np.float64))
        for i, zeta in enumerate(grid.z):
            vectors[0, 2 * i], vectors[0, 2 * i + 1] = zeta.real, -zeta.imag
            vectors[1, 2 * i], vectors[1, 2 * i + 1] = zeta.imag, zeta.real
        multiply(vectors, model.M, model.products)
        for i in range(len(grid.z)):
            grid.Mz[i] = complex(model.products[0, i], model.products[1, i])
        _swing_rhs(grid, X[member], U[member], out[member])


class SwingByNetwork(NamedTuple):
    """The full model, with M applied through the sparse LU of the network.

    Attributes
    ----------
    grid : Oscillators
        Everything else of the model.
    M : Sandwich
        M as a diagonal plus a scaled block of the inverse of the bus admittance matrix.
    voltages : (buses,) complex array
        Work space for the solve.
    """

    grid: Oscillators
    M: Sandwich
    voltages: Array


@derivative_of(SwingByNetwork)
def _network_rhs(model: SwingByNetwork, X: Array, U: Array, out: Array) -> None:
    """Write x′ for each row of X and U, with Mζ from one sparse solve."""
    grid = model.grid
    transpose = np.bool_(False)
    for member in range(len(X)):
        _phasors(X[member], grid.z.view(np.float64))
        apply_vector(model.M, transpose, grid.z, model.voltages, grid.Mz)
        _swing_rhs(grid, X[member], U[member], out[member])
