"""The state matrix and the Hessian of the lifted system, for x = (δ, ω, s, c, g), z = c + i s."""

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


def _blocks(X: Array, n: int) -> Array:
    """A view of δ, ω, s and c, whatever the order of X."""
    return X[: 4 * n].reshape(4, n, X.shape[1])


class SwingStateMatrix(StateMatrix):
    """δ′ = s′ = ω, c′ = 0, ω′ = −d ω − m Re(conj(z) M1 + M z) + m C g, and g′ = A g + B ω."""

    factors_are_arrays = True

    def __init__(self, grid: SwingModel, z0: Array) -> None:
        n, controls = len(z0), grid.controls
        super().__init__(4 * n + controls.size)
        self.core = np.r_[n : 3 * n, 4 * n : self.shape[0]]
        self.coupling, self.fleet = grid.coupling.rotated(z0), grid.fleet
        self.m = grid.omega_r / (2 * grid.inertia)
        self.d = grid.damping / (2 * grid.inertia) - self.m * controls.D.diagonal()
        self.M1 = self.coupling.apply(np.ones((n, 1), complex))[:, 0]
        self.mass = 2 * grid.fleet.weight[:, None] / grid.omega_r  # 1/m, but finite
        self._controls, self._A, self._B = controls, controls.A, controls.B[:, :n]
        self._C = sp.csr_array(sp.diags_array(self.m) @ controls.C)

    @functools.cached_property
    def governing(self) -> tuple[Array, Array, Array, Array]:
        """The governors' part of A on the states (δ, ω, g), by its rows that are not empty."""
        n = len(self.m)
        parts = [[sp.csr_array((n, n)), None, None], [None, sp.csr_array((n, n)), self._C]]
        A = sp.block_array([*parts, [None, self._B, self._A]], format="csr")
        rows = np.flatnonzero(np.diff(A.indptr))
        indices = rows, np.append(A.indptr[rows], A.nnz), A.indices
        targets, starts, sources = (index.astype(np.uint32) for index in indices)
        return targets, starts, sources, A.data.astype(float)

    def stiffness(self, X: Array, MX: Array) -> tuple[Array, Array]:
        """The power that the network gives for real sines X, and for real cosines X."""
        M1 = self.M1[:, None]
        return MX.imag - M1.imag * X, -MX.real - M1.real * X

    def balance_of_power(self) -> Array:
        """For each island, the weights of the speeds whose mean the network cannot change.

        They are the inertia if there are no losses. They sum to one.
        """

        def weights() -> Array:
            found = self.fleet.centres().T
            if self._A.shape[0]:
                solve = self.static()
                for _ in range(2):
                    found = self.mass * solve(found, True).real
                    found /= found.sum(axis=0)
            return found

        return self.memo.get("balance", None, weights)

    def static(self) -> Solve:
        """Solves with the synchronising power, made regular by a very weak spring to the ground."""
        spring = 1e-7 * self.mass[:, 0]
        return self.memo.get("static", None, lambda: self.coupling.factorize(spring + self.M1.imag))

    def real_product(self, X: Array, transpose: bool) -> Array:
        n, m, d, out = len(self.m), self.m[:, None], self.d[:, None], np.zeros_like(X)
        (delta, omega, s, c), g, rows = _blocks(X, n), X[4 * n :], _blocks(out, n)
        if transpose:
            rows[1] = delta - d * omega + s + self._B.T @ g
            rows[2], rows[3] = self.stiffness(m * omega, self.coupling.apply(m * omega, True))
            out[4 * n :] = self._A.T @ g + self._C.T @ omega
        else:
            power = (self.M1.conj()[:, None] * (c + 1j * s) + self.coupling.apply(c + 1j * s)).real
            rows[0], rows[1], rows[2] = omega, self._C @ g - d * omega - m * power, omega
            out[4 * n :] = self._A @ g + self._B @ omega
        return out

    def _by_cosines(self, C: Array, transpose: bool) -> Array:
        """The second `stiffness`, or its transpose, for complex C."""
        parts = np.vstack([C.real.T, C.imag.T]).T if np.iscomplexobj(C) else C
        parts = self.stiffness(parts, self.coupling.apply(parts, transpose))[1]
        return parts[:, : C.shape[1]] + 1j * parts[:, C.shape[1] :] if np.iscomplexobj(C) else parts

    def factorize(self, sigma: complex) -> Solve:
        """The δ, ω, c and g blocks eliminate exactly, leaving (σ · drag + L) s = b′."""
        sigma, n, size = complex(sigma), len(self.m), self._A.shape[0]
        mass, gain = self.mass, 0.0
        if size:
            own = self._controls.resolvent(sigma)
            gain = self._C @ (own @ (self._B @ np.ones((n, 1))))
        drag = (sigma + self.d[:, None] + gain) * mass
        core = self.coupling.factorize(sigma * drag[:, 0] + self.M1.imag)

        def solve(B: Array, transpose: bool) -> Array:
            (b_delta, b_omega, b_s, b_c), out = _blocks(B, n), np.empty_like(B, complex)
            delta, omega, s, c = _blocks(out, n)
            if size:
                into, back = (self._B.T, self._C.T) if transpose else (self._C, self._B)
                b_g, inverse = B[4 * n :], own.T if transpose else own
                b_omega = b_omega - into @ (inverse @ b_g)
            if transpose:
                delta[:] = b_delta * (-1 / sigma)
                y = core(-b_s - b_delta - sigma * b_omega, True)
                omega[:], s[:] = y * mass, b_omega - delta + drag * y
                c[:] = (self._by_cosines(y, True) - b_c) * (1 / sigma)
            else:
                force = -b_omega * mass - drag * b_s
                if b_c.any():
                    force -= self._by_cosines(b_c, False) * (1 / sigma)
                s[:], c[:] = core(force, False), b_c * (-1 / sigma)
                omega[:] = sigma * s + b_s
                delta[:] = (omega - b_delta) * (1 / sigma)
            if size:
                out[4 * n :] = inverse @ (b_g - back @ omega)
            return out

        return solve

    def factor_doubles(self) -> float:
        return self.coupling.factor_doubles() + 6.0 * self._A.nnz

    def sketch(self) -> Array:
        """Each oscillator alone, on springs from none to somewhat above its own."""
        local = np.column_stack([abs(self.d) / 2, np.sqrt(abs(self.m * self.M1.imag))])
        alike = np.round(8 * np.log(local + 1e-3)) @ [1, 1j]
        decay, frequency = local[np.unique(alike, return_index=True)[1]].T[:, :, None]
        root = np.sqrt(decay**2 - (frequency * np.linspace(0, 1.1, 45)) ** 2 + 0j)
        fastest = abs(self._A).sum(axis=1).max(initial=0)
        governors = -np.geomspace(0.05, fastest, 20) if fastest else np.zeros(0)
        return np.append([root - decay, -root - decay], governors)


class SwingHessian(BuiltInHessian):
    """H, from ω′ = −m Re(conj(z) · Mz) and z′ = i ω z."""

    def __init__(self, coupling: Coupling, m: Array, governors: int) -> None:
        self._coupling, self._m, self.size = coupling, m, 4 * len(m) + governors

    def _coupled(self, X: Array) -> Array:
        """The real and imaginary parts of M z."""
        z, parts = np.empty(X.shape[1:], complex, order="F"), np.empty((2, *X.shape[1:]))
        z.real, z.imag = X[3], X[2]
        Mz = self._coupling.apply(z)
        parts[0], parts[1] = Mz.real, Mz.imag
        return parts

    def fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        n = len(self._m)
        X, Y, out[4 * n :] = _blocks(X, n), _blocks(Y, n), 0
        rows, P, m = out[: 4 * n].reshape(4, n, *out.shape[1:]), self._coupled(X), self._m
        if not mode2:
            Q = self._coupled(Y)
            parallel_ranges(lambda i, j: kernels.product(X, Y, P, Q, m, i, j, rows), n, out.size)
        elif isinstance(self._coupling, NetworkForm):
            M = self._coupling.sandwich
            parallel_ranges(
                lambda a, b: kernels.mode2_by_network(X, Y, P, m, M, a, b, rows),
                X.shape[2],
                out.size,
            )
        else:  # q = Mᵀ(m ω₂ conj(z₁)) is the one term that needs M for each pair of columns
            pairs = (X[3] - 1j * X[2])[:, :, None] * (m[:, None] * Y[1] / 2)[:, None]
            q = (self._coupling.dense().T @ pairs.reshape(n, -1)).reshape(pairs.shape)
            q = np.stack([q.real, q.imag], axis=2)
            parallel_ranges(
                lambda i, j: kernels.mode2_by_rows(X, Y, P, m, q, i, j, rows), n, out.size
            )

    def contract(self, W: Array, V: Array) -> Array:
        W, V = _blocks(W, len(self._m)), _blocks(V, len(self._m))
        _, omega, s, c = V

        def power() -> Array:
            return project_products(-self._m[:, None] * W[1], [c, s], list(self._coupled(V)))

        def rotation() -> Array:
            return project_products(W[2], [c], [omega]) - project_products(W[3], [s], [omega])

        # The two cost about the same, and one long task for each thread beats many short ones.
        return np.add(*parallel_map(lambda part: part(), (power, rotation)))
