"""The state matrix A and the Hessian H of the lifted system.

The state is x = (δ, ω, s, c, g), measured from the reference point: the angles, the speeds, the
sines, the cosines less one, and the governors' states. In this module z = c + i s, M is the
coupling in the frame of the reference angles, and M1 is the vector of its row sums.
"""

import functools

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._threads import parallel_map, parallel_ranges
from qbt.grid.classical import _hessian_kernels as kernels
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._coupling import Coupling, NetworkForm
from qbt.linalg._state_matrix import Solve, StateMatrix
from qbt.systems._hessian import BuiltInHessian
from qbt.systems._pairs import project_products

# An island can turn as a whole at no cost, so the synchronising matrix is singular. A spring to the
# ground of this squared frequency, in 1/s², makes it regular. Swings have about 1 or more, so they
# barely feel it.
_WEAK_SPRING = 1e-7
# Each step of inverse iteration shrinks a swing by _WEAK_SPRING over its squared frequency, so two
# steps come near to rounding error.
_INVERSE_ITERATIONS = 2

# The memory allowed for the governors' resolvent, in doubles for each entry of their state matrix.
# Its entries are complex and have indices, and its small blocks fill in.
_RESOLVENT_DOUBLES = 6.0

# The sketch of the spectrum need only cover it roughly, so the numbers below are round choices.
# Oscillators count as alike if their decay and frequency fall in the same bins, which are an eighth
# of a natural logarithm (13%) wide. That bounds the size of the sketch on a large grid.
_BINS_PER_LOG = 8
# This is added before the logarithm, in 1/s, so that a decay or frequency of zero has a bin too.
_BIN_OFFSET = 1e-3
# Modes of the whole grid range from rigid rotation to somewhat above the frequency of an oscillator
# whose neighbours are held still. These fractions of that frequency are 2.5% apart.
_FREQUENCY_FRACTIONS = np.linspace(0, 1.1, 45)
# The governors' poles are sketched from this rate in 1/s, which is a slow lag of 20 s, up to a
# bound on the fastest. They span a few decades, so this many points give several to each.
_SLOWEST_GOVERNOR = 0.05
_GOVERNOR_POINTS = 20


def _blocks(X: Array, n: int) -> Array:
    """Return δ, ω, s and c as a (4, n, columns) view of X, whatever its order in memory."""
    return X[: 4 * n].reshape(4, n, X.shape[1])


class SwingStateMatrix(StateMatrix):
    """The linear part of the lifted system, about the reference phasors `z0`.

        δ′ = ω
        ω′ = −d ω − m Re(conj(z) M1 + Mz) + C_g g
        s′ = ω
        c′ = 0
        g′ = A_g g + B_g ω

    Attributes
    ----------
    coupling : Coupling
        M.
    M1 : (oscillators,) complex array
        The row sums of M.
    m : (oscillators,) array
        ω_R/2J, the acceleration for each unit of power. It is zero at an infinite bus.
    mass : (oscillators, 1) array
        1/m, except that it is huge but finite at an infinite bus.
    d : (oscillators,) array
        D/2J in 1/s, with the governors' direct response to speed included.
    A_g, B_g, C_g : sparse arrays
        The governors' matrices. C_g gives accelerations, so it includes the factor m.
    """

    factors_are_arrays = True

    def __init__(self, grid: SwingModel, z0: Array) -> None:
        n = len(z0)
        controls = grid.controls
        super().__init__(4 * n + controls.size)
        # δ acts on nothing and c stays constant, so ω, s and g decide stability.
        self.core = np.r_[n : 3 * n, 4 * n : self.shape[0]]
        self.fleet = grid.fleet
        self.coupling = grid.coupling.rotated(z0)
        self.M1 = self.coupling.apply(np.ones((n, 1), complex))[:, 0]
        self.m = grid.omega_r / (2 * grid.inertia)
        self.mass = 2 * grid.fleet.weight[:, None] / grid.omega_r
        self.d = grid.damping / (2 * grid.inertia) - self.m * controls.D.diagonal()
        self.controls = controls
        self.A_g = controls.A
        self.B_g = controls.B[:, :n]
        self.C_g = sp.csr_array(sp.diags_array(self.m) @ controls.C)

    @functools.cached_property
    def governing(self) -> tuple[Array, Array, Array, Array]:
        """The governors' part of A on the states (δ, ω, g), as `Oscillators.governing` holds it."""
        n = len(self.m)
        zero = sp.csr_array((n, n))
        blocks = [
            [zero, None, None],
            [None, zero, self.C_g],
            [None, self.B_g, self.A_g],
        ]
        A = sp.block_array(blocks, format="csr")
        rows = np.flatnonzero(np.diff(A.indptr))
        starts = np.append(A.indptr[rows], A.nnz)
        return (
            rows.astype(np.uint32),
            starts.astype(np.uint32),
            A.indices.astype(np.uint32),
            A.data.astype(float),
        )

    def stiffness(self, X: Array, MX: Array) -> tuple[Array, Array]:
        """Return the power that the network gives if real X holds sines, and if it holds cosines.

        These are −Re(conj(z) M1 + Mz) for z = iX and for z = X. The caller supplies the product MX.
        With MᵀX in its place, the result is that of the two transposed maps.
        """
        M1 = self.M1[:, None]
        by_sines = MX.imag - M1.imag * X
        by_cosines = -MX.real - M1.real * X
        return by_sines, by_cosines

    def balance_of_power(self) -> Array:
        """Return, in a column for each island, the weights of the speeds in its balance of power.

        They sum to one. With governors, they give the mean speed that the network cannot change.
        Without, they are in proportion to inertia, which is the same if there are no losses.
        """
        return self.memo.get("balance", None, self._find_balance_of_power)

    def _find_balance_of_power(self) -> Array:
        """Refine the centres of inertia to left null vectors of m L, by inverse iteration."""
        weights = self.fleet.centres().T
        if self.controls.size:
            solve = self.synchronising_solver()
            for _ in range(_INVERSE_ITERATIONS):
                weights = self.mass * solve(weights, True).real
                weights /= weights.sum(axis=0)
        return weights

    def synchronising_solver(self) -> Solve:
        """Return the solver of the synchronising matrix L = diag(Im M1) − Im M, made regular."""
        diagonal = _WEAK_SPRING * self.mass[:, 0] + self.M1.imag
        return self.memo.get("static", None, lambda: self.coupling.factorize(diagonal))

    def real_product(self, X: Array, transpose: bool) -> Array:
        """Return A X or Aᵀ X, for real X."""
        n = len(self.m)
        m, d = self.m[:, None], self.d[:, None]
        delta, omega, s, c = _blocks(X, n)
        g = X[4 * n :]
        out = np.zeros_like(X)
        out_delta, out_omega, out_s, out_c = _blocks(out, n)
        if transpose:
            weighted = m * omega
            out_omega[:] = delta - d * omega + s + self.B_g.T @ g
            out_s[:], out_c[:] = self.stiffness(weighted, self.coupling.apply(weighted, True))
            out[4 * n :] = self.A_g.T @ g + self.C_g.T @ omega
        else:
            z = c + 1j * s
            power_sent = (self.M1.conj()[:, None] * z + self.coupling.apply(z)).real
            out_delta[:] = omega
            out_omega[:] = self.C_g @ g - d * omega - m * power_sent
            out_s[:] = omega
            out[4 * n :] = self.A_g @ g + self.B_g @ omega
        return out

    def factorize(self, sigma: complex) -> Solve:
        """Factorize A − σI, at the cost of one system with an unknown for each oscillator."""
        return _ShiftedSolver(self, complex(sigma))

    def factor_doubles(self) -> float:
        """Estimate the size of one factorization, in doubles."""
        return self.coupling.factor_doubles() + _RESOLVENT_DOUBLES * self.A_g.nnz

    def sketch(self) -> Array:
        """Return points that roughly cover the eigenvalues, without computing any."""
        return np.append(self._sketch_of_swings(), self._sketch_of_governors())

    def _sketch_of_swings(self) -> Array:
        """Return the eigenvalues of each oscillator alone, on springs from none to above its own.

        They are the roots of λ² + 2 · decay · λ + frequency² = 0.
        """
        decay = abs(self.d) / 2
        frequency = np.sqrt(abs(self.m * self.M1.imag))
        decay_bin = np.round(_BINS_PER_LOG * np.log(decay + _BIN_OFFSET))
        frequency_bin = np.round(_BINS_PER_LOG * np.log(frequency + _BIN_OFFSET))
        # A complex number makes one sortable key of the two bins.
        _, distinct = np.unique(decay_bin + 1j * frequency_bin, return_index=True)

        decays = decay[distinct, None]
        frequencies = frequency[distinct, None] * _FREQUENCY_FRACTIONS
        root = np.sqrt(decays**2 - frequencies**2 + 0j)
        return np.append(root - decays, -root - decays)

    def _sketch_of_governors(self) -> Array:
        """Return points on the negative real axis, out to Gershgorin's bound on the poles."""
        fastest = abs(self.A_g).sum(axis=1).max(initial=0)
        if not fastest:
            return np.zeros(0)
        return -np.geomspace(_SLOWEST_GOVERNOR, fastest, _GOVERNOR_POINTS)


class _ShiftedSolver:
    """Solves (A − σI) x = b, or the same with Aᵀ, by eliminating all blocks of x but one.

    With R = (A_g − σI)⁻¹, the rows of s, δ, c and g give

        ω = σ s + b_s,    δ = (ω − b_δ) / σ,    c = −b_c / σ,    g = R (b_g − B_g ω).

    Put into the row of ω, they leave

        (σ · drag + L) s = −mass · (b_ω − C_g R b_g) − drag · b_s + L_c c.

    Here −L and L_c are the two maps of `stiffness`, and drag = mass · (σ + d + C_g R B_g). The drag
    is diagonal, because a governor acts only on the machine whose speed it measures.
    """

    def __init__(self, A: SwingStateMatrix, sigma: complex) -> None:
        self.A = A
        self.sigma = sigma
        governor_gain = 0.0
        if A.controls.size:
            self.resolvent = A.controls.resolvent(sigma)
            governor_gain = A.C_g @ (self.resolvent @ (A.B_g @ np.ones((len(A.m), 1))))
        self.drag = (sigma + A.d[:, None] + governor_gain) * A.mass
        self.solve_sines = A.coupling.factorize(sigma * self.drag[:, 0] + A.M1.imag)

    def __call__(self, B: Array, transpose: bool) -> Array:
        """Solve for each column of B. The governors are eliminated first, and recovered last."""
        A = self.A
        n = len(A.m)
        solve_oscillators = self._solve_transposed if transpose else self._solve
        b_delta, b_omega, b_s, b_c = _blocks(B, n)
        out = np.empty_like(B, complex)
        blocks = _blocks(out, n)
        if not A.controls.size:
            solve_oscillators(b_delta, b_omega, b_s, b_c, blocks)
            return out

        if transpose:
            resolvent, to_speeds, from_speeds = self.resolvent.T, A.B_g.T, A.C_g.T
        else:
            resolvent, to_speeds, from_speeds = self.resolvent, A.C_g, A.B_g
        b_g = B[4 * n :]
        solve_oscillators(b_delta, b_omega - to_speeds @ (resolvent @ b_g), b_s, b_c, blocks)
        omega = blocks[1]
        out[4 * n :] = resolvent @ (b_g - from_speeds @ omega)
        return out

    def _solve(self, b_delta: Array, b_omega: Array, b_s: Array, b_c: Array, out: Array) -> None:
        """Write δ, ω, s and c to `out`, by the equations above."""
        sigma = self.sigma
        delta, omega, s, c = out
        rhs = -b_omega * self.A.mass - self.drag * b_s
        if b_c.any():  # this saves a product with M where nothing drives the cosines
            rhs -= self._power_by_cosines(b_c, False) * (1 / sigma)
        s[:] = self.solve_sines(rhs, False)
        c[:] = b_c * (-1 / sigma)
        omega[:] = sigma * s + b_s
        delta[:] = (omega - b_delta) * (1 / sigma)

    def _solve_transposed(
        self, b_delta: Array, b_omega: Array, b_s: Array, b_c: Array, out: Array
    ) -> None:
        """Write δ, ω, s and c of the transposed system to `out`.

        The unknown that remains is y = m ω, with (σ · drag + Lᵀ) y = −b_s − b_δ − σ b_ω.
        """
        sigma = self.sigma
        delta, omega, s, c = out
        y = self.solve_sines(-b_s - b_delta - sigma * b_omega, True)
        delta[:] = b_delta * (-1 / sigma)
        omega[:] = y * self.A.mass
        s[:] = b_omega - delta + self.drag * y
        c[:] = (self._power_by_cosines(y, True) - b_c) * (1 / sigma)

    def _power_by_cosines(self, X: Array, transpose: bool) -> Array:
        """Return L_c X or L_cᵀ X. `stiffness` takes real columns, so complex ones are split."""
        if not np.iscomplexobj(X):
            _, power = self.A.stiffness(X, self.A.coupling.apply(X, transpose))
            return power
        columns = X.shape[1]
        parts = np.vstack([X.real.T, X.imag.T]).T  # side by side, with each column contiguous
        power = self._power_by_cosines(parts, transpose)
        return power[:, :columns] + 1j * power[:, columns:]


class SwingHessian(BuiltInHessian):
    """The quadratic part of the lifted system: ω′ = −m Re(conj(z) · Mz) and z′ = i ω z.

    H is never stored. `governors` is the number of the governors' states, whose rows are zero.
    """

    def __init__(self, coupling: Coupling, m: Array, governors: int) -> None:
        self._coupling = coupling
        self._m = m
        self.size = 4 * len(m) + governors

    def _coupled(self, blocks: Array) -> Array:
        """Return Re Mz and Im Mz, as (2, oscillators, columns), from the blocks δ, ω, s and c."""
        _, _, s, c = blocks
        z = np.empty(s.shape, complex, order="F")
        z.real, z.imag = c, s
        Mz = self._coupling.apply(z)
        parts = np.empty((2, *s.shape))
        parts[0], parts[1] = Mz.real, Mz.imag
        return parts

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        """Write H(X⊗Y), or H⁽²⁾(X⊗Y), to `out`, which is (states, columns of X, columns of Y)."""
        m = self._m
        n = len(m)
        X, Y = _blocks(X, n), _blocks(Y, n)
        out[4 * n :] = 0
        out_blocks = out[: 4 * n].reshape(4, n, *out.shape[1:])
        P = self._coupled(X)

        # Threads share the oscillators, or X's columns where each of those takes a sparse solve.
        if not mode2:
            fill_range = functools.partial(kernels.product, X, Y, P, self._coupled(Y), m)
            count = n
        elif isinstance(self._coupling, NetworkForm):
            M = self._coupling.sandwich
            fill_range = functools.partial(kernels.mode2_by_network, X, Y, P, m, M)
            count = X.shape[2]
        else:
            q = self._coupled_pairs(X, Y)
            fill_range = functools.partial(kernels.mode2_by_rows, X, Y, P, m, q)
            count = n
        parallel_ranges(lambda first, last: fill_range(first, last, out_blocks), count, out.size)

    def _coupled_pairs(self, X: Array, Y: Array) -> Array:
        """Return q = Mᵀ(m ω₂ conj(z₁)) / 2 from the stored rows, as `mode2_by_rows` takes it.

        This is the one term of H⁽²⁾ that needs a product with M for each pair of columns.
        """
        _, _, s1, c1 = X
        _, omega2, _, _ = Y
        weights = self._m[:, None] * omega2 / 2
        pairs = (c1 - 1j * s1)[:, :, None] * weights[:, None]
        q = self._coupling.dense().T @ pairs.reshape(len(pairs), -1)
        q = q.reshape(pairs.shape)
        return np.stack([q.real, q.imag], axis=2)

    def contract(self, W: Array, V: Array) -> Array:
        """Return Wᵀ H (V⊗V), as (columns of W, columns of V, columns of V)."""
        n = len(self._m)
        _, W_omega, W_s, W_c = _blocks(W, n)
        V = _blocks(V, n)
        _, omega, s, c = V

        def from_power() -> Array:
            return project_products(-self._m[:, None] * W_omega, [c, s], list(self._coupled(V)))

        def from_rotation() -> Array:
            return project_products(W_s, [c], [omega]) - project_products(W_c, [s], [omega])

        # The two cost about the same, and one long task for each thread beats many short ones.
        power, rotation = parallel_map(lambda part: part(), (from_power, from_rotation))
        return power + rotation
