"""The series of Gramians of a quadratic system (Benner and Goyal), as low-rank factors."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import Array, choice, frozen, integer, number
from qbt._errors import InputError
from qbt._threads import parallel_map, serial_blas
from qbt.reduction import _shifts
from qbt.reduction._compression import TAU, ColumnSum, compress
from qbt.reduction._lyapunov import Lyapunov, automatic_solver
from qbt.reduction._sources import products
from qbt.reduction._stability import check_stability, default_alpha
from qbt.systems._system import System

#: progress(stage, done, total)
Progress = Callable[[str, int, int], None]
Terms = dict[int, Array]

EXACT_STATES = 1000  # up to here, no rank is bounded unless the user bounds it
_DAMPING = 0.3  # "balanced" scales the third factor to this share of the first
_RANK = 32
_PAIRS_PER_RANK = 5  # column pairs from which a bounded right-hand side is compressed


def silent(stage: str, done: int, total: int) -> None:
    """The default progress callback."""


@dataclass(frozen=True, eq=False)
class Gramians:
    """P ≈ R Rᵀ and Q ≈ S Sᵀ, where R is `reachability` and S is `observability`.

    `reachability_terms[i]` is the factor of Pᵢ, unscaled, and likewise for Q. `residual` is the
    largest true relative residual among their equations.
    """

    method: str
    alpha: float
    terms: int
    residual: float
    reachability_terms: dict[int, Array] = field(repr=False)
    observability_terms: dict[int, Array] = field(repr=False)
    _blocks: int = field(repr=False)
    _rows: slice = field(repr=False)
    _tau: float = field(repr=False)
    _fingerprint: Array = field(repr=False)

    @functools.cached_property
    def reachability(self) -> Array:
        """R, the terms summed as the recipe says."""
        return frozen(compress(self._sum(False, slice(None)), self._tau, None, self._blocks))

    @functools.cached_property
    def observability(self) -> Array:
        """S, the terms summed as the recipe says."""
        return frozen(compress(self._sum(True, slice(None)), self._tau, None, self._blocks))

    def _sum(self, observed: bool, rows: slice) -> Array:
        terms = self.observability_terms if observed else self.reachability_terms
        norms = {i: np.linalg.norm(Z[self._rows]) for i, Z in terms.items()}
        weights = dict.fromkeys(terms, 1.0)
        if self.method == "balanced":
            weights |= {i: _DAMPING ** (i // 2) * norms[1] / n for i, n in norms.items() if n}
        return np.hstack([weights[i] * Z[rows] for i, Z in terms.items()])


def fingerprint(system: System) -> Array:
    """A few numbers that tell whether Gramians belong to a system."""
    x = np.random.default_rng(0).standard_normal(len(system.B))
    parts = system.A @ x, system._forcing("balanced").sum(axis=1), system.C.sum(axis=0)
    return np.array([len(x), *(part @ x for part in parts)])


def checked_system(system: Any) -> System:
    if not isinstance(system, System):
        raise InputError(
            f"expected a lifted grid or a QuadraticSystem, not {type(system).__name__}"
        )
    return system


def gramians(
    system: System,
    *,
    method: str = "balanced",
    terms: int = 3,
    alpha: float | None = None,
    tau: float = TAU,
    residual: float | None = None,
    rank: int | None = None,
    solver: Any = "auto",
    progress: Progress | None = None,
) -> Gramians:
    """The first `terms` terms of both Gramians, with A − αI in place of A.

    `tau` is the tolerance of column compression, `residual` that of each Lyapunov equation, and
    `rank` bounds the right-hand sides of the higher terms; docs/method.md has their defaults.
    `solver` is "adi", "dense", "auto" or a Lyapunov solver of pyMOR. The system keeps its latest
    Gramians, so asking again costs nothing.
    """
    system, method = checked_system(system), choice("method", method, ("balanced", "ritschel"))
    if integer("terms", terms) % 2 == 0:
        raise InputError(f"terms must be odd, not {terms}")
    if number("tau", tau, zero=True) >= 1 or (
        residual is not None and number("residual", residual) >= 1
    ):
        raise InputError("tau and residual must be below 1")
    if isinstance(solver, str):
        solver = choice("solver", solver, ("auto", "adi", "dense"))
    n = len(system.B)
    rank = integer("rank", rank) if rank is not None else None if n <= EXACT_STATES else _RANK
    _require_memory(system, int(terms), rank, solver)
    report = progress or silent
    with serial_blas():
        report("stability", 0, 1)
        if alpha is None:
            alpha = default_alpha(system, method)
        alpha = number("alpha", alpha, zero=not system._is_grid)
        check_stability(system, alpha)
        report("stability", 1, 1)
        first, higher = _residuals(system, alpha) if residual is None else (residual, residual)
        if solver == "auto":
            solver = automatic_solver(system._linear, alpha, first)
        lyapunov = Lyapunov(system._linear, alpha, solver, float(tau), system._blocks)
        series = _Series(system, method, lyapunov, first, higher, rank, report)
        key = method, terms, alpha, tau, residual, rank, solver
        return system._memo.get("gramians", key, lambda: series.up_to(int(terms)))


def lean_gramians(system: System, alpha: float, rank: int, residual: float) -> Gramians:
    """P₁, P₃ and Q₁, for screening: clearing times need P₃, but hardly change without Q₃.

    The factors hold only the rows that are balanced. The caller has checked the stability.
    """
    _require_memory(system, 3, rank, "auto")
    with serial_blas():
        solver = automatic_solver(system._linear, alpha, residual)
        lyapunov = Lyapunov(system._linear, alpha, solver, TAU, system._blocks)
        return _Series(system, "balanced", lyapunov, residual, residual, rank, silent).lean()


def _residuals(system: System, alpha: float) -> tuple[float, float]:
    """The default tolerances of the first term and of the higher ones."""
    if system._is_grid:
        return (1e-10, 1e-9) if len(system.B) <= EXACT_STATES else (1e-6, 1e-3)
    # In a stiff system, fast modes make up nearly all of a residual, and slow ones the response.
    rates = abs(system._linear._spectrum() - alpha)
    first = float(np.clip(1e-4 * rates.min() / rates.max(), 1e-13, 1e-10))
    return first, 10 * first


def _kept_rank(rank: int | None, index: int) -> int | None:
    """The columns kept of a term's factor."""
    return None if rank is None else rank * (6 if index == 1 else 3)


def _require_memory(system: System, terms: int, rank: int | None, solver: Any) -> None:
    n, count = len(system.B), terms if system.N else terms // 2 + 1
    first, higher = (min(_kept_rank(rank, index) or n, n) for index in (1, 3))
    working = 1.5 * ColumnSum.width(n, _kept_rank(rank, 1)) + 2 * (
        system.B.shape[1] + len(system.C)
    )
    doubles = 2 * n * (first + (count - 1) * higher + working)
    if solver in ("auto", "adi"):
        doubles += _shifts.doubles(system._linear)
    elif solver == "dense":
        doubles += 24 * n**2
    advice = 'lower rank or terms, or use solver="adi" and the network form of the coupling'
    _memory.require(doubles, f"computing the Gramians of {n:,} states", advice)


@dataclass
class _Series:
    """Each term's two equations are solved side by side."""

    system: System
    method: str
    lyapunov: Lyapunov
    first_tol: float
    higher_tol: float
    rank: int | None
    report: Progress
    residuals: list[float] = field(default_factory=list)

    def up_to(self, terms: int) -> Gramians:
        system, lock = self.system, threading.Lock()
        indices = range(1, terms + 1, 1 if system.N else 2)
        R: Terms = {}
        S: Terms = {}

        def solve(i: int, observed: bool) -> Array:
            factor = self._solve(i, R, S if observed else None)
            with lock:
                self.report("Gramians", next(done), 2 * len(indices))
            return factor

        done = itertools.count(1)
        self.report("Gramians", 0, 2 * len(indices))
        if self.lyapunov.solver == "adi":
            _shifts.shifts(system._linear, self.lyapunov.alpha)  # on all threads, before they part
        for i in indices:
            R[i], S[i] = parallel_map(functools.partial(solve, i), (False, True))
        return self._result(R, S, system._blocks, self._rows)

    def lean(self) -> Gramians:
        R, S = {1: self._solve(1, {}, None)}, {1: self._solve(1, {}, {}, self._rows)}
        R = {1: R[1][self._rows], 3: self._solve(3, R, None, self._rows)}
        return self._result(R, S, 1, slice(None))

    @property
    def _rows(self) -> slice:
        height, block = len(self.system.B) // self.system._blocks, self.system._balanced_block
        return slice(block * height, (block + 1) * height)

    def _solve(self, i: int, R: Terms, S: Terms | None, block: slice | None = None) -> Array:
        """The factor of Pᵢ, or of Qᵢ if S is given."""
        B, tol = self._source(i, R, S), self.first_tol if i == 1 else self.higher_tol
        rank = _kept_rank(self.rank, i)
        factor, residual = self.lyapunov.solve(B, S is not None, tol, rank, block)
        self.residuals.append(residual)
        return frozen(factor)

    def _result(self, R: Terms, S: Terms, blocks: int, rows: slice) -> Gramians:
        return Gramians(
            self.method, self.lyapunov.alpha, max(R), max(self.residuals), R, S,
            blocks, rows, self.lyapunov.tau, fingerprint(self.system),
        )  # fmt: skip

    def _source(self, i: int, R: Terms, S: Terms | None) -> Array:
        """The factor on the right-hand side."""
        if i == 1:
            return self.system._forcing(self.method) if S is None else self.system._observed()
        n, tau = len(self.system.B), max(self.lyapunov.tau, 1e-3 * self.higher_tol)
        total = ColumnSum(n, tau, self.rank and 4 * self.rank, self.system._blocks)
        for block in self._contributions(i, R, S):
            total.add(block)
        return total.factor()[:, : self.rank]

    def _contributions(self, i: int, R: Terms, S: Terms | None) -> Iterator[Array]:
        """Nₖ Rᵢ₋₁ and H(Rₖ ⊗ Rᵢ₋₁₋ₖ), or Nₖᵀ Sᵢ₋₁ and H⁽²⁾(Rₖ ⊗ Sᵢ₋₁₋ₖ)."""
        system = self.system
        for N in system.N:
            yield N @ R[i - 1] if S is None else N.T @ S[i - 1]
        product = system.hessian.apply if S is None else system.hessian.apply_mode2
        budget = self.rank and _PAIRS_PER_RANK * self.rank
        for k in (k for k in R if i - 1 - k in R):
            right = (R if S is None else S)[i - 1 - k]
            yield from products(
                product, R[k], right, system._blocks, 1e-2 * self.higher_tol, budget
            )
