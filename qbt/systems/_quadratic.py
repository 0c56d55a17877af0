"""Any quadratic system, from the user's matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qbt._checks import Array, check_shape, columns, frozen, real_array
from qbt._errors import InputError
from qbt._memo import Memo
from qbt.linalg._mass import Mass
from qbt.linalg._stored_matrix import SparseStateMatrix
from qbt.systems import _default_runs
from qbt.systems._entries import read_entries
from qbt.systems._explicit import ExplicitHessian, ExplicitMatrix
from qbt.systems._hessian import Hessian, check_hessian
from qbt.systems._layout import Layout
from qbt.systems._sparse_tensor import SparseTensor, by_rows
from qbt.systems._system import Defaults, Probe, System
from qbt.systems._tensor_kernels import Entries, SparseQuadratic


def _square(name: str, value: Any, n: int | None = None) -> sp.csr_array:
    if sp.issparse(value):
        check_shape(name, value.shape, (None, None))
        given = value.tocoo()
        matrix = sp.csr_array((real_array(name, given.data), (given.row, given.col)), given.shape)
    else:
        matrix = sp.csr_array(real_array(name, value, (None, None)))
    check_shape(name, matrix.shape, (n or max(matrix.shape[0], 1),) * 2)
    return matrix


def _bilinear(N: Any, n: int, m: int) -> tuple[sp.csr_array, ...]:
    if N is None:
        return ()
    if not (sp.issparse(N) or (isinstance(N, Sequence) and any(map(sp.issparse, N)))):
        N = real_array("N", N)
    terms = [N] if getattr(N, "ndim", 3) < 3 else list(N)
    if len(terms) != m:
        raise InputError(f"N must hold one matrix for each of the {m} inputs, not {len(terms)}")
    return tuple(_square(f"N[{k}]", term, n) for k, term in enumerate(terms))


def _mass(E: Any, n: int) -> Mass | None:
    if E is None or not ((matrix := _square("E", E, n)) - sp.eye_array(n)).count_nonzero():
        return None
    matrix.sum_duplicates()
    return Mass(matrix)


def _feedthrough(D: Any, p: int, m: int) -> Array | None:
    array = real_array("D", 0 if D is None else D)
    if array.size == 1 and not array.any():
        return None
    if array.ndim < 2 and array.size == p * m and 1 in (p, m):
        array = array.reshape(p, m)
    check_shape("D", array.shape, (p, m))
    return frozen(array) if array.any() else None


def _labels(name: str, given: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{k + 1}" for k in range(count))
    if isinstance(given, str) or len(given) != count:
        raise InputError(f"{name} must be a list of {count} texts")
    return tuple(str(label) for label in given)


class QuadraticSystem(System):
    """E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0.

    H is a sparse or dense (n, n²) matrix, a list of (i, j, k, value) that each add
    value · x_j x_k to x_i′, or an object that meets the `Hessian` contract. The attributes
    `A`, `B` and `constant` describe the system shifted to start at zero. E must not be singular.
    """

    exact_jacobian = True

    def __init__(
        self,
        A: Any,
        H: Any,
        B: Any,
        C: Any,
        N: Any = None,
        *,
        E: Any = None,
        D: Any = None,
        x0: ArrayLike | None = None,
        input_labels: Sequence[str] | None = None,
        output_labels: Sequence[str] | None = None,
    ) -> None:
        A = _square("A", A)
        n = A.shape[0]
        B, C = columns("B", B, n), np.atleast_2d(real_array("C", C))
        check_shape("C", C.shape, (None, n))
        if 0 in (B.size, C.size):
            raise InputError("B needs at least one column, and C at least one row")
        if isinstance(H, Hessian) or hasattr(H, "apply_mode2") or hasattr(H, "apply"):
            check_hessian(H, n)
            self.hessian = H
        else:
            self.hessian = SparseTensor(n, *read_entries(H, n))
        self.N = _bilinear(N, n, B.shape[1])
        self.mass, self.feedthrough = _mass(E, n), _feedthrough(D, len(C), B.shape[1])
        self.origin = origin = np.zeros(n) if x0 is None else real_array("x0", x0, (n,))
        for k, term in enumerate(self.N):
            B[:, k] += term @ origin
        self.A = A + self.quadratic_jacobian(origin) if origin.any() else A
        self.B, self.C, self.offset = frozen(B), frozen(C), C @ origin
        self.constant = frozen(A @ origin + self.quadratic(origin))
        self.input_labels = _labels("input_labels", input_labels, B.shape[1], "u")
        self.output_labels = _labels("output_labels", output_labels, len(C), "y")
        for matrix in self.A, *self.N, *([] if self.mass is None else [self.E]):
            matrix.sum_duplicates()  # SciPy would otherwise want to sort them in place, later
            for part in matrix.data, matrix.indices, matrix.indptr:
                frozen(part)
        self.layout, self.tensor, self.bilinear = Layout({"x": n}, "x"), self.hessian, self.N
        self.linear, self.memo = SparseStateMatrix(self.A, self.mass), Memo()
        self._terms = Memo()  # apart, since threads run the model while reduction holds `memo`
        if self.mass is not None:
            self.tensor = ExplicitHessian(self.hessian, self.mass)
            self.bilinear = tuple(ExplicitMatrix(term, self.mass) for term in self.N)
        curved = not isinstance(self.hessian, SparseTensor) or self.hessian.entries()[3].any()
        if curved or any(term.count_nonzero() for term in self.N):
            self.defaults = Defaults(method="empirical")  # a linear system's Gramians are exact

    def __repr__(self) -> str:
        (n, m), p = self.B.shape, len(self.C)
        return f"QuadraticSystem(states={n}, inputs={m}, outputs={p})"

    def quadratic_jacobian(self, x: Array) -> sp.csr_array:
        if isinstance(self.hessian, SparseTensor):
            return self.hessian.jacobian(x)
        n, width = len(x), max(1, 2_000_000 // len(x))
        units = (np.eye(n, min(width, n - first), -first) for first in range(0, n, width))
        blocks = [sp.csc_array(2 * self.hessian.apply(unit, x[:, None])) for unit in units]
        return sp.csr_array(sp.hstack(blocks))

    def compiled(self, batch: int) -> SparseQuadratic | None:
        if not isinstance(self.hessian, SparseTensor):
            return None
        tensor = self._terms.get("terms", None, self._all_terms)
        return SparseQuadratic(tensor, np.ones(sum(self.B.shape) + 1))

    def _all_terms(self) -> Entries:
        """The right-hand side as one tensor on (x, u, 1), with each pair of states once."""
        assert isinstance(self.hessian, SparseTensor)
        (n, m), (i, j, k, values) = self.B.shape, self.hessian.entries()
        affine = sp.hstack([self.A, sp.coo_array(np.column_stack([self.B, self.constant]))])
        terms = [tuple(part[j <= k] for part in (i, j, k, values * (1 + (j < k))))]
        for matrix, partner in (affine, n + m), *zip(self.N, range(n, n + m), strict=False):
            entries = sp.coo_array(matrix)
            terms.append((entries.row, entries.col, np.full(entries.nnz, partner), entries.data))
        return by_rows(n, *map(np.concatenate, zip(*terms, strict=True)))

    def is_stiff(self, t: Array) -> bool:
        if self.mass is None:
            return super().is_stiff(t)
        rates = abs(self.A).sum(axis=1) / abs(self.E).sum(axis=1)
        return rates.max() * (t[-1] - t[0]) > 300  # with E, an explicit step needs solves too

    def observer(self) -> sp.coo_array:
        gauge = np.random.default_rng(0).standard_normal(len(self.B)) / np.sqrt(len(self.B))
        return sp.coo_array(np.vstack([self.C, gauge]))

    def restrict(self, x: Array | None) -> Array:
        return np.zeros(len(self.B)) if x is None else x

    def expand(self, X: Array) -> Array:
        return X

    def probes(self) -> list[Probe]:
        return _default_runs.probes(self.linear, self.B.shape[1])

    def training(self) -> list[Probe]:
        def runs() -> list[Probe]:
            return _default_runs.training(self.linear, self.forcing(), self.C)

        return self.memo.get("training", None, runs)
