"""Plain NumPy and SciPy versions of what qbt does, for tests and as benchmark baselines."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import qbt

TAU = 1.1102e-16
Array = np.ndarray


def lifted_matrices(grid: qbt.SwingModel, angles: Array) -> tuple[Array, sp.csr_array, Array]:
    """The paper's A, symmetric H and [B, B₀], shifted to zero, in the frame of `angles`."""
    n, N = len(angles), 4 * len(angles)
    hs, hc = grid.coupling.rows()
    turned = (hc + 1j * hs) * np.exp(-1j * np.subtract.outer(angles, angles))
    m = grid.omega_r / (2 * grid.inertia)
    hs, hc = m[:, None] * turned.imag, m[:, None] * turned.real
    i, j, one = *np.divmod(np.arange(n * n), n), np.arange(n)
    w, s, c = n, 2 * n, 3 * n
    terms = [
        (w + i, s + i, s + j, hs.ravel()),
        (w + i, s + i, c + j, -hc.ravel()),
        (w + i, c + i, s + j, hc.ravel()),
        (w + i, c + i, c + j, hs.ravel()),
        (s + one, c + one, w + one, np.ones(n)),
        (c + one, s + one, w + one, -np.ones(n)),
    ]
    row, a, b, value = map(np.concatenate, zip(*terms, strict=True))
    places = np.tile(row, 2), np.append(a * N + b, b * N + a)
    H = sp.csr_array((np.tile(value / 2, 2), places), shape=(N, N * N))
    A, x0 = np.zeros((N, N)), np.repeat([0.0, 0, 0, 1], n)
    A[one, w + one], A[w + one, w + one] = 1, -grid.damping / (2 * grid.inertia)
    B = np.zeros((N, 2))
    B[w:s, 0], B[:, 1] = m * grid.power, H @ np.kron(x0, x0)
    return A + 2 * (H @ sp.kron(sp.eye_array(N), x0[:, None])).toarray(), H, B


def mode2(H: sp.sparray) -> sp.csr_array:
    """H⁽²⁾[j, k·n + i] = H[i, j·n + k]"""
    entries, n = H.tocoo(), H.shape[0]
    j, k = np.divmod(entries.col.astype(np.int64), n)
    return sp.csr_array((entries.data, (j, k * n + entries.row)), shape=H.shape)


class DenseHessian:
    """The paper's matricized products, on a dense H and with no copy of it."""

    def __init__(self, H: Array) -> None:
        self.n, self.H = len(H), H.reshape(-1, len(H))

    def apply(self, X: Array, Y: Array) -> Array:
        return (X.T @ (self.H @ Y).reshape(self.n, self.n, -1)).reshape(self.n, -1)

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        return ((self.H @ X).reshape(self.n, -1).T @ Y).reshape(self.n, -1)

    def project(self, W: Array, V: Array) -> Array:
        return W.T @ self.apply(V, V)


class IndexedHessian:
    """The non-zeros of H, by fancy indexing and one sparse product."""

    def __init__(self, H: sp.csr_array) -> None:
        self.routes = [self._route(matrix) for matrix in (H, mode2(H))]

    @staticmethod
    def _route(H: sp.csr_array) -> tuple[sp.csr_array, Array, Array]:
        entries = H.tocoo()
        used, place = np.unique(entries.col, return_inverse=True)
        return sp.csr_array((entries.data, (entries.row, place))), *np.divmod(used, H.shape[0])

    def _product(self, route: int, X: Array, Y: Array) -> Array:
        S, j, k = self.routes[route]
        found = S @ (X[j][:, :, None] * Y[k][:, None, :]).reshape(len(j), -1)
        return np.pad(found, ((0, len(X) - len(found)), (0, 0))) if len(found) < len(X) else found

    def apply(self, X: Array, Y: Array) -> Array:
        return self._product(0, X, Y)

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        return self._product(1, X, Y)

    def project(self, W: Array, V: Array) -> Array:
        return W.T @ self.apply(V, V)


class StructuredHessian:
    """A grid's H from its dense coupling matrix, by batched matrix products."""

    def __init__(self, grid: qbt.SwingModel, angles: Array) -> None:
        (hs, hc), z = grid.coupling.rows(), np.exp(1j * angles)
        self.M, self.m = z.conj()[:, None] * (1j * hc - hs) * z, grid.omega_r / (2 * grid.inertia)

    @staticmethod
    def _pairs(out: Array, left: list[Array], right: list[Array]) -> None:
        np.matmul(np.stack(left, axis=2) / 2, np.stack(right, axis=1), out=out)

    def apply(self, X: Array, Y: Array) -> Array:
        (_, w, s, c), (_, w2, s2, c2), m = np.split(X, 4), np.split(Y, 4), self.m[:, None]
        P, Q = -m * (self.M @ (c + 1j * s)), -m * (self.M @ (c2 + 1j * s2))
        out = np.zeros((4, len(m), X.shape[1], Y.shape[1]))
        self._pairs(out[1], [c, s, P.real, P.imag], [Q.real, Q.imag, c2, s2])
        self._pairs(out[2], [c, w], [w2, c2])
        self._pairs(out[3], [-s, -w], [w2, s2])
        return out.reshape(len(X), -1)

    def apply_mode2(self, X: Array, Y: Array) -> Array:
        (_, w, s, c), (_, w2, s2, c2), m = np.split(X, 4), np.split(Y, 4), self.m[:, None]
        P, out = m * (self.M @ (c + 1j * s)), np.zeros((4, len(m), X.shape[1], Y.shape[1]))
        self._pairs(out[1], [c, -s], [s2, c2])
        self._pairs(out[2], [-P.imag, -w], [w2, c2])
        self._pairs(out[3], [w, -P.real], [s2, w2])
        pairs = (c - 1j * s)[:, :, None] * (m * w2 / 2)[:, None]
        q = (self.M.T @ pairs.reshape(len(m), -1)).reshape(pairs.shape)
        out[2] += q.imag
        out[3] -= q.real
        return out.reshape(len(X), -1)

    def project(self, W: Array, V: Array) -> Array:
        return W.T @ self.apply(V, V)


def svd_compress(Z: Array) -> Array:
    if Z.shape[1] > len(Z):
        Z = np.linalg.qr(Z.T, mode="r").T
    U, sigma, _ = np.linalg.svd(Z, full_matrices=False)
    return (U * sigma)[:, sigma**2 > TAU * sigma[0] ** 2]


def dense_lyapunov(A: Array, B: Array) -> Array:
    values, vectors = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))
    keep = values > TAU * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


def paper_reduction(
    A: Array,
    hessian: Any,
    B: Array,
    C: Array,
    order: int,
) -> tuple[Array, tuple[Array, ...]]:
    """The singular values and (A, H, B, C) of the paper's recipe with three terms."""
    lyapunov = dense_lyapunov
    shifted, omega = A - 5e-3 * np.eye(len(A)), slice(len(A) // 4, len(A) // 2)
    R1, S1 = lyapunov(shifted, B), lyapunov(shifted.T, C.T)
    R3 = lyapunov(shifted, svd_compress(hessian.apply(R1, R1)))
    S3 = lyapunov(shifted.T, svd_compress(hessian.apply_mode2(R1, S1)))
    R, S = svd_compress(np.hstack([R1, R3])[omega]), svd_compress(np.hstack([S1, S3])[omega])
    left, sigma, right = np.linalg.svd(S.T @ R)
    V = np.kron(np.eye(4), R @ right[:order].T / np.sqrt(sigma[:order]))
    W = np.kron(np.eye(4), S @ left[:, :order] / np.sqrt(sigma[:order]))
    return sigma, (W.T @ A @ V, hessian.project(W, V), W.T @ B, C @ V)


def numpy_reduced_run(rom: qbt.ReducedModel, u: Array, t: Array) -> Callable[[], Array]:
    """`solve_ivp` on the quadratic form, contracting only the blocks of H that are not zero."""
    r, A, force = rom.order, rom.A, rom.B @ u
    H = rom.H.reshape(4, r, 4, r, 4, r)
    even, odd, turning = (H[1, :, 2, :, 2], 2 * H[1, :, 3, :, 2], 2 * H[2, :, 1, :, 3])
    power, turning = (even + odd / 2).reshape(r, -1), np.ascontiguousarray(turning).reshape(-1, r)

    def rhs(_: float, x: Array) -> Array:
        rate, (_, w, s, c) = A @ x + force, x.reshape(4, r)
        rate[r : 2 * r] += power @ (np.outer(c - s, c) + np.outer(c + s, s)).ravel()
        turned = (turning @ w).reshape(r, r)
        rate[2 * r : 3 * r] += turned @ c
        rate[3 * r :] -= turned @ s
        return rate

    start = np.zeros(4 * r)
    return lambda: rom.C @ solve_ivp(rhs, t[[0, -1]], start, t_eval=t, rtol=1e-6, atol=1e-8).y


def scipy_run(grid: qbt.SwingModel, power: Array, outputs: Array, t: Array) -> Callable[[], Array]:
    """The full model by RK45 at rtol 1e-6 and atol 1e-8, through one `splu`.

    The factorization is tuned as qbt's is, and made beforehand.
    """
    form, n = grid.network.form, len(grid.bus)
    lu = splu(
        sp.csc_array(form.Y),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-3,
        options={"SymmetricMode": True},
    )
    inject = sp.csr_array((form.b, (form.at, np.arange(n))), shape=(lu.shape[0], n))
    m, d, F = (
        grid.omega_r / (2 * grid.inertia),
        grid.damping / (2 * grid.inertia),
        grid.power + power,
    )

    def rhs(_: float, x: Array) -> Array:
        z = np.exp(1j * x[:n])
        Mz = form.g * z - form.a * lu.solve(inject @ z)[form.at]
        return np.concatenate([x[n:], m * (F - (z.conj() * Mz).real) - d * x[n:]])

    def run() -> Array:
        start = np.append(grid.equilibrium, np.zeros(n))
        y = solve_ivp(rhs, t[[0, -1]], start, t_eval=t, rtol=1e-6, atol=1e-8).y
        return outputs @ (y[:n] - grid.equilibrium[:, None])

    return run
