"""The state matrix and the Hessian of the lifted system, for x = (δ, ω, s, c) and z = c + i s."""

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map, parallel_ranges
from qbt.grid import _hessian_kernels as kernels
from qbt.grid._coupling import Coupling, NetworkForm
from qbt.systems._contracts import BuiltInHessian, Solve, StateMatrix
from qbt.systems._pairs import project_products


def _blocks(X: Array) -> Array:
    """A view, whatever the order of X."""
    return X.reshape(4, len(X) // 4, X.shape[1])


class SwingStateMatrix(StateMatrix):
    """δ′ = s′ = ω, c′ = 0 and ω′ = −d ω − m Re(conj(z) M1 + M z)."""

    def __init__(self, coupling: Coupling, m: Array, d: Array) -> None:
        super().__init__(4 * len(m))
        self.core = slice(len(m), 3 * len(m))
        self._coupling, self._m, self._d = coupling, m[:, None], d[:, None]
        self._M1 = coupling.apply(np.ones((len(m), 1), complex))

    def _product(self, X: Array, transpose: bool) -> Array:
        (delta, omega, s, c), out = _blocks(X), np.zeros_like(X)
        rows = _blocks(out)
        if transpose:
            y = self._m * omega
            My = self._coupling.apply(y, transpose=True)
            rows[1] = delta - self._d * omega + s
            rows[2], rows[3] = My.imag - self._M1.imag * y, -My.real - self._M1.real * y
        else:
            rows[0] = rows[2] = omega
            power = self._M1.real * c + self._M1.imag * s + self._coupling.apply(c + 1j * s).real
            rows[1] = -self._d * omega - self._m * power
        return out

    def _cosine_stiffness(self, C: Array, transpose: bool) -> Array:
        """(diag(Re M1) + Re M) C, or with the transpose."""
        if np.iscomplexobj(C):
            parts = self._cosine_stiffness(np.vstack([C.real.T, C.imag.T]).T, transpose)
            return parts[:, : C.shape[1]] + 1j * parts[:, C.shape[1] :]
        return self._M1.real * C + self._coupling.apply(C, transpose).real

    def factorize(self, sigma: complex) -> Solve:
        """The δ, ω and c blocks eliminate exactly, leaving (σ(σ + d)/m + L) s = b′."""
        sigma = complex(sigma)
        drag = (sigma + self._d) / self._m
        core = self._coupling.factorize((sigma * drag + self._M1.imag)[:, 0])

        def solve(B: Array, transpose: bool) -> Array:
            (b_delta, b_omega, b_s, b_c), out = _blocks(B), np.empty_like(B, complex)
            delta, omega, s, c = _blocks(out)
            if transpose:
                delta[:] = b_delta * (-1 / sigma)
                y = core(-b_s - b_delta - sigma * b_omega, True)
                omega[:], s[:] = y * (1 / self._m), b_omega - delta + drag * y
                c[:] = (b_c + self._cosine_stiffness(y, True)) * (-1 / sigma)
            else:
                force = -b_omega * (1 / self._m) - drag * b_s
                if b_c.any():
                    force += self._cosine_stiffness(b_c, False) * (1 / sigma)
                s[:], c[:] = core(force, False), b_c * (-1 / sigma)
                omega[:] = sigma * s + b_s
                delta[:] = (omega - b_delta) * (1 / sigma)
            return out

        return solve

    def factor_doubles(self) -> float:
        return self._coupling.factor_doubles()

    def sketch(self) -> Array:
        """Each oscillator alone, on springs from none to somewhat above its own."""
        local = np.hstack([self._d / 2, np.sqrt(abs(self._m * self._M1.imag))])
        alike = np.round(8 * np.log(local + 1e-3)) @ [1, 1j]
        decay, frequency = local[np.unique(alike, return_index=True)[1]].T[:, :, None]
        root = np.sqrt(decay**2 - (frequency * np.linspace(0, 1.1, 45)) ** 2 + 0j)
        return np.concatenate([root - decay, -root - decay]).ravel()


class SwingHessian(BuiltInHessian):
    """H, from ω′ = −m Re(conj(z) · Mz) and z′ = i ω z."""

    def __init__(self, coupling: Coupling, m: Array) -> None:
        self._coupling, self._m, self._size = coupling, m, 4 * len(m)

    def _coupled(self, X: Array) -> Array:
        """The real and imaginary parts of M z."""
        z, parts = np.empty(X.shape[1:], complex, order="F"), np.empty((2, *X.shape[1:]))
        z.real, z.imag = X[3], X[2]
        Mz = self._coupling.apply(z)
        parts[0], parts[1] = Mz.real, Mz.imag
        return parts

    def _fill(self, X: Array, Y: Array, mode2: bool, out: Array) -> None:
        X, Y, n = _blocks(X), _blocks(Y), len(self._m)
        rows, P, m = out.reshape(4, n, *out.shape[1:]), self._coupled(X), self._m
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

    def _project(self, W: Array, V: Array) -> Array:
        W, V = _blocks(W), _blocks(V)
        _, omega, s, c = V

        def power() -> Array:
            return project_products(-self._m[:, None] * W[1], [c, s], list(self._coupled(V)))

        def rotation() -> Array:
            return project_products(W[2], [c], [omega]) - project_products(W[3], [s], [omega])

        # The two cost about the same, and one long task for each thread beats many short ones.
        return np.add(*parallel_map(lambda part: part(), (power, rotation)))
