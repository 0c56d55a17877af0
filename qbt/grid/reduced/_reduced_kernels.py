"""Compiled right-hand sides of the two reduced forms of a grid.

Each takes a batch of runs: X, U and `out` have one row for each member of the batch. Nearly all of
the work is in products of a matrix of coefficients with a row of features, which are the values
that those coefficients multiply. Rows of features are padded, and start out as ones. So the entry
after the last that a kernel writes is 1, and multiplies the constant term.

The order is r. The inputs are the model's own, and then one switch for each term of the fault.

The exponential integrator takes A x + B u + constant itself. It gets a model that is not `whole`,
whose kernel gives only the remainder, and whose coefficients may be in single precision.

Some loops count with unsigned integers. Numba then leaves out its test for negative indices, which
would keep them from being vectorised.
"""

from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._jit import part
from qbt.grid.classical._swing_kernels import OneWay, phasor_remainders, respond_one_way
from qbt.linalg._dense_kernels import multiply
from qbt.simulation._runge_kutta_kernels import derivative_of
from qbt.systems._tensor_kernels import doubled

#: The coefficients (results, features), and work space for the features (rows, features) and for
#: their products with the coefficients (rows, results).
Product = tuple[Array, Array, Array]


@part
def _copy(source: Array, target: Array) -> None:
    """Copy `source` to the start of `target`, which may be longer."""
    for i in range(len(source)):
        target[i] = source[i]


@part
def _subtract_fault(p: Array, q: Array, s: Array, c: Array, work: Array, omega_rhs: Array) -> None:
    """Subtract one term of a fault, Re(qᵀz · p conj(z)) with z = (1, c + i s), from ω′.

    `q` is a complex vector, and `p` a complex matrix of r rows, viewed as pairs of doubles.
    """
    # These are the two parts of qᵀz.
    real, imag = q[0].real, q[0].imag
    for a in range(len(s)):
        real += q[a + 1].real * c[a] - q[a + 1].imag * s[a]
        imag += q[a + 1].real * s[a] + q[a + 1].imag * c[a]

    # With conj(qᵀz) z as pairs of doubles, each row of the term is a real dot product.
    work[0], work[1] = real, -imag
    for a in range(len(s)):
        work[2 * a + 2], work[2 * a + 3] = real * c[a] + imag * s[a], real * s[a] - imag * c[a]
    for k in range(len(p)):
        total = 0.0
        for a in range(p.shape[1]):
            total += p[k, a] * work[a]
        omega_rhs[k] -= total


@part
def _governor_rhs(governing: Product, r: int, X: Array, out: Array) -> None:
    """Write g′ = coefficients · (ω, g) for the governors' states g, which are the last states."""
    coefficients, features, products = governing
    first = X.shape[1] - len(coefficients)
    for member in range(len(X)):
        _copy(X[member, r : 2 * r], features[member])
        _copy(X[member, first:], features[member, r:])
    multiply(features[: len(X)], coefficients, products[: len(X)])
    for member in range(len(X)):
        _copy(products[member], out[member, first:])


class QuadraticSwing(NamedTuple):
    """The quadratic form, whose right-hand side takes about 2r³ multiply-adds.

    The state is (δ, ω, s, c, g), with r values in each of the first four blocks. With z = c + i s,

        δ′ = ω − steady
        ω′ = force · (the r² features of z, ω, s, c, g, u, 1)
        s′ = ω + turning · pairs(c, ω)
        c′ = −turning · pairs(s, ω)

    Feature (a, b) of z is the real plus the imaginary part of conj(z[a]) z[b]. The real part is
    symmetric in a and b and the imaginary part is antisymmetric, so their sum loses nothing.
    pairs(c, ω) lists c[a] ω[b] + c[b] ω[a] for b = a + k modulo r, with k from 0 to r // 2.

    Attributes
    ----------
    force : (r, features) array
        The coefficients of ω′.
    turning : (r, pairs) array
        The coefficients of the projection of z′ = i ω z.
    steady : (r,) array
        The steady-state adjustment of the speeds. It is zero about an equilibrium.
    p : (terms, r, 2 · (r + 1)) array
        The left factor of each term of the fault, as pairs of doubles. See `_subtract_fault`.
    q : (terms, r + 1) complex array
        The right factor of each term.
    governing : Product
        The map from (ω, g) to g′.
    one_way : OneWay
        The response of governors at a limit, and the damping of a machine that has tripped.
    features : (batch, features) array
        Work space for what `force` multiplies.
    pairs : (2 · batch, pairs) array
        Work space for each member's pairs(c, ω) and pairs(s, ω).
    forces : (batch, r) array
        Work space for the products with `force`.
    turns : (2 · batch, r) array
        Work space for the products with `turning`.
    work : (3, 2 · (r + 1)) array
        Work space for one member at a time.
    whole : bool
        Whether the linear part is included. If not, its columns of `force` are zero.
    """

    force: Array
    turning: Array
    steady: Array
    p: Array
    q: Array
    governing: Product
    one_way: OneWay
    features: Array
    pairs: Array
    forces: Array
    turns: Array
    work: Array
    whole: bool


@part
def _quadratic_features(x: Array, u: Array, work: Array, features: Array, pairs: Array) -> None:
    """Write one member's features and its two rows of pairs, as `QuadraticSwing` defines them."""
    r = work.shape[1] // 2 - 1
    # Each block is written twice in a row, so that the index a + k needs no modulo.
    omega, s, c = work[0], work[1], work[2]
    doubled(x[r : 2 * r], omega)
    doubled(x[2 * r : 3 * r], s)
    doubled(x[3 * r : 4 * r], c)

    n: Any = np.uint64(r)
    for a in range(n):
        by_cosine = c[a] - s[a]
        by_sine = c[a] + s[a]
        for b in range(n):
            features[a * n + b] = by_cosine * c[b] + by_sine * s[b]
    for k in range(np.uint64(r // 2 + 1)):
        for a in range(n):
            pairs[0, k * n + a] = c[a] * omega[a + k] + c[a + k] * omega[a]
        for a in range(n):
            pairs[1, k * n + a] = s[a] * omega[a + k] + s[a + k] * omega[a]
    _copy(x[r:], features[r * r :])
    _copy(u, features[r * r + len(x) - r :])


@derivative_of(QuadraticSwing)
def _quadratic_rhs(model: QuadraticSwing, X: Array, U: Array, out: Array) -> None:
    """Write x′ of the quadratic form for each row of X and U."""
    batch = len(X)
    r = len(model.force)
    inputs = U.shape[1] - len(model.p)

    for member in range(batch):
        pairs = model.pairs[2 * member : 2 * member + 2]
        u = U[member, :inputs]
        _quadratic_features(X[member], u, model.work, model.features[member], pairs)
    multiply(model.features[:batch], model.force, model.forces[:batch])
    multiply(model.pairs[: 2 * batch], model.turning, model.turns[: 2 * batch])
    if not model.whole:
        out[:] = 0.0
    elif X.shape[1] > 4 * r:
        _governor_rhs(model.governing, r, X, out)

    for member in range(batch):
        # The rows of these two are δ, ω, s and c.
        x = X[member, : 4 * r].reshape(4, r)
        rhs = out[member, : 4 * r].reshape(4, r)
        for a in range(r):
            rhs[1, a] = model.forces[member, a]
            rhs[2, a] = model.turns[2 * member, a]
            rhs[3, a] = -model.turns[2 * member + 1, a]
        if model.whole:
            for a in range(r):
                rhs[0, a] = x[1, a] - model.steady[a]
                rhs[2, a] += x[1, a]
        for k in range(len(model.p)):
            if U[member, inputs + k] != 0:
                _subtract_fault(model.p[k], model.q[k], x[2], x[3], model.work[0], rhs[1])
        respond_one_way(model.one_way, X[member], U[member], out[member])


class SampledSwing(NamedTuple):
    """The sampled form, whose right-hand side takes three matrix products.

    The state is x = (δ, ω, g), with r values in δ and in ω. The nonlinear force is found from n
    sampled oscillators. Their angles are a = Vδ, their phasors are 1 + ζ with ζ = ia + ρ, and their
    coupling is Mζ ≈ i MVδ + MUρ, where U interpolates ρ at the other oscillators. Then

        δ′ = ω − steady
        ω′ = force · (Re ρ, Im ρ, h, x, u, 1),    where h = Re(conj(ζ) · Mζ).

    Attributes
    ----------
    first : Product
        The map from δ to the 3n values (a, Re MVδ, Im MVδ).
    second : Product
        The 2n rows (Re MU, Im MU). Each member has two rows of features, Re ρ and Im ρ.
    force : Product
        The map from the features above to ω′.
    governing : Product
        The map from (ω, g) to g′.
    steady : (r,) array
        The steady-state adjustment of the speeds. It is zero about an equilibrium.
    p : (terms, r, 2 · (1 + r + n)) array
        The left factor of each term of the fault, as pairs of doubles. See `_subtract_fault`,
        whose z is (1, iδ, ρ) here.
    q : (terms, 1 + r + n) complex array
        The right factor of each term.
    one_way : OneWay
        The response of governors at a limit, and the damping of a machine that has tripped.
    limit : two floats
        An angle in radians, and the value that all of x′ takes once a sampled angle is beyond it.
        NaN ends the run as a blow-up, and zero holds the state where it is. For a remainder,
        infinity does that.
    work : array of at least 3 rows and 2 · (1 + r + n) columns
        Work space for the fault of one member at a time.
    whole : bool
        Whether the linear part is included. If not, the features end with h.
    """

    first: Product
    second: Product
    force: Product
    governing: Product
    steady: Array
    p: Array
    q: Array
    one_way: OneWay
    limit: tuple[float, float]
    work: Array
    whole: bool


@part
def _bilinear(linear: Array, real: Array, imag: Array, by: Array, features: Array) -> None:
    """Write one member's nonlinear features (Re ρ, Im ρ, h), as `SampledSwing` defines them.

    `linear` is (a, Re MVδ, Im MVδ), and `real` and `imag` are the parts of ρ. The first row of `by`
    is (Re MU, Im MU) times Re ρ, and the second is the same times Im ρ.
    """
    n: Any = np.uint64(len(linear) // 3)
    for i in range(n):
        features[i] = real[i]
    for i in range(n):
        features[n + i] = imag[i]
    for i in range(n):
        # These are the parts of Mζ. The index n + n stays unsigned, which 2 * n would not.
        coupled_real = by[0, i] - by[1, n + i] - linear[n + n + i]
        coupled_imag = by[1, i] + by[0, n + i] + linear[n + i]
        features[n + n + i] = real[i] * coupled_real + (imag[i] + linear[i]) * coupled_imag


@derivative_of(SampledSwing)
def _sampled_rhs(model: SampledSwing, X: Array, U: Array, out: Array) -> None:
    """Write x′ of the sampled form for each row of X and U."""
    by_angles, angles, linear = model.first
    by_rho, rho, coupled = model.second
    force, features, forces = model.force
    largest_angle, rhs_beyond = model.limit
    batch = len(X)
    r = len(force)
    n = len(by_angles) // 3
    inputs = U.shape[1] - len(model.p)

    # The first product gives all that is linear in δ.
    for member in range(batch):
        _copy(X[member, :r], angles[member])
    multiply(angles[:batch], by_angles, linear[:batch])

    # The second gives MUρ.
    for member in range(batch):
        phasor_remainders(linear[member, :n], rho[2 * member], rho[2 * member + 1])
    multiply(rho[: 2 * batch], by_rho, coupled[: 2 * batch])

    # The third gives ω′.
    for member in range(batch):
        MU_rho = coupled[2 * member : 2 * member + 2]
        _bilinear(linear[member], rho[2 * member], rho[2 * member + 1], MU_rho, features[member])
        if model.whole:
            _copy(X[member], features[member, 3 * n :])
            _copy(U[member, :inputs], features[member, 3 * n + X.shape[1] :])
    multiply(features[:batch], force, forces[:batch])
    if not model.whole:
        out[:] = 0.0
    elif X.shape[1] > 2 * r:
        _governor_rhs(model.governing, r, X, out)

    for member in range(batch):
        x = X[member]
        rhs = out[member]
        if model.whole:
            for a in range(r):
                rhs[a] = x[r + a] - model.steady[a]
        _copy(forces[member], rhs[r:])
        for k in range(len(model.p)):
            if U[member, inputs + k] != 0:
                # c + i s = (iδ, ρ). Nothing writes the first r entries of c, so they stay zero.
                s, c = model.work[0, : r + n], model.work[1, : r + n]
                _copy(x[:r], s)
                _copy(rho[2 * member + 1, :n], s[r:])
                _copy(rho[2 * member, :n], c[r:])
                _subtract_fault(model.p[k], model.q[k], s, c, model.work[2], rhs[r:])
        respond_one_way(model.one_way, x, U[member], rhs)

        # A count can be vectorised, which a loop that stops at the first such angle cannot.
        angles_beyond = 0
        for i in range(n):
            angles_beyond += abs(linear[member, i]) > largest_angle
        if angles_beyond:
            rhs[:] = rhs_beyond
