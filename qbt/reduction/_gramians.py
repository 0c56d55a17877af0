"""The series of Gramians of a quadratic system (Benner and Goyal), as low-rank factors."""

import functools
import itertools
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from qbt import _memory
from qbt._checks import Array, choice, frozen, integer, number
from qbt._errors import InputError
from qbt._threads import parallel_map, serial_blas
from qbt.linalg import _shifts
from qbt.linalg._compression import TAU, Blocks, ColumnSum, compress
from qbt.linalg._lyapunov import Lyapunov, automatic_solver
from qbt.reduction._bases import Progress, silent
from qbt.reduction._sources import products
from qbt.reduction._stability import checked_alpha
from qbt.systems._system import Reducible

Terms = dict[int, Array]

EXACT_STATES = 1000  # up to here, no rank is bounded unless the user bounds it
_RANK = 32
_PAIRS_PER_RANK = 5  # column pairs from which a bounded right-hand side is compressed
_MOST_PAIRS = 20_000  # if it is not bounded; with little damping, there can be a million
#: Solves, and the residual that will do after those, for a rough first and higher term. With little
#: damping, more solves cost many times as much and leave the bases no better.
_ENOUGH = (20, 3e-3), (8, 0.2)


class Recipe(Protocol):
    """What differs among the methods that use the series."""

    name: str
    rough: bool

    def forcing(self, system: Reducible) -> Array: ...
    def alpha(self, system: Reducible) -> float | None: ...
    def weights(self, norms: Mapping[int, float]) -> dict[int, float]: ...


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
    recipe: Recipe = field(repr=False)
    _blocks: Blocks = field(repr=False)
    _rows: slice = field(repr=False)
    _tau: float = field(repr=False)
    fingerprint: Array = field(repr=False)
    bandwidth: float | None = None

    @functools.cached_property
    def reachability(self) -> Array:
        """R, the terms summed as the recipe says."""
        return frozen(compress(self._sum(False, whole=True), self._tau, None, self._blocks))

    @functools.cached_property
    def observability(self) -> Array:
        """S, the terms summed as the recipe says."""
        return frozen(compress(self._sum(True, whole=True), self._tau, None, self._blocks))

    def balanced_rows(self) -> tuple[Array, Array]:
        """The rows of R and S that give the bases."""
        return self._sum(False, whole=False), self._sum(True, whole=False)

    def _sum(self, observed: bool, whole: bool) -> Array:
        terms = self.observability_terms if observed else self.reachability_terms
        height = self._rows.stop - self._rows.start  # all that a rough last term has
        own = {i: Z if len(Z) == height else Z[self._rows] for i, Z in terms.items()}
        weights = self.recipe.weights({i: float(np.linalg.norm(Z)) for i, Z in own.items()})
        return np.hstack([weights[i] * Z for i, Z in (terms if whole else own).items()])


def fingerprint(system: Reducible) -> Array:
    """A few numbers that tell whether Gramians belong to a system."""
    x = np.random.default_rng(0).standard_normal(len(system.origin))
    parts = system.linear @ x, system.forcing().sum(axis=1), system.observed().sum(axis=1)
    return np.array([len(x), *(part @ x for part in parts)])


def series(
    system: Reducible,
    recipe: Recipe,
    terms: int = 3,
    alpha: float | None = None,
    tau: float = TAU,
    residual: float | None = None,
    rank: int | None = None,
    solver: Any = "auto",
    progress: Progress | None = None,
    bandwidth: float | None = None,
    rough: bool = False,
) -> Gramians:
    """`qbt.gramians`, for any recipe. `rough` asks only for what a large system's bases need."""
    if integer("terms", terms) % 2 == 0:
        raise InputError(f"terms must be odd, not {terms}")
    if number("tau", tau, zero=True) >= 1 or (
        residual is not None and number("residual", residual) >= 1
    ):
        raise InputError("tau and residual must be below 1")
    if isinstance(solver, str):
        solver = choice("solver", solver, ("auto", "adi", "dense"))
    bandwidth = None if bandwidth is None else number("bandwidth", bandwidth)
    n = len(system.origin)
    rank = integer("rank", rank) if rank is not None else None if n <= EXACT_STATES else _RANK
    _require_memory(system, int(terms), rank, solver)
    report = progress or silent
    with serial_blas():
        alpha = checked_alpha(system, recipe.alpha(system) if alpha is None else alpha, report)
        first, higher = residuals(system, alpha) if residual is None else (residual, residual)
        if solver == "auto":
            solver = automatic_solver(system.linear, alpha, first)
        lyapunov = Lyapunov(system.linear, alpha, solver, float(tau), system.layout.blocks)
        kind = _Series if bandwidth is None else _FilteredSeries
        rough = rough and rank is not None and bool(system.defaults.residuals) and not bandwidth
        work = kind(system, recipe, lyapunov, first, higher, rank, report, bandwidth, rough)
        key = recipe.name, terms, alpha, tau, residual, rank, solver, bandwidth, rough
        return system.memo.get("gramians", key, lambda: work.up_to(int(terms)))


def residuals(system: Reducible, alpha: float) -> tuple[float, float]:
    """The default tolerances of the first term and of the higher ones."""
    if system.defaults.residuals:
        exact = len(system.origin) <= EXACT_STATES
        return (1e-10, 1e-9) if exact else system.defaults.residuals
    # In a stiff system, fast modes make up nearly all of a residual, and slow ones the response.
    rates = abs(system.linear.spectrum() - alpha)
    first = float(np.clip(1e-4 * rates.min() / rates.max(), 1e-13, 1e-10))
    return first, 10 * first


def _kept_rank(rank: int | None, index: int) -> int | None:
    """The columns kept of a term's factor."""
    return None if rank is None else rank * (6 if index == 1 else 3)


def _require_memory(system: Reducible, terms: int, rank: int | None, solver: Any) -> None:
    n, count = len(system.origin), terms if system.bilinear else terms // 2 + 1
    first, higher = (min(_kept_rank(rank, index) or n, n) for index in (1, 3))
    working = 1.5 * ColumnSum.width(n, _kept_rank(rank, 1)) + 2 * (
        system.forcing().shape[1] + system.observed().shape[1]
    )
    doubles = 2 * n * (first + (count - 1) * higher + working)
    if solver in ("auto", "adi"):
        doubles += _shifts.doubles(system.linear)
    elif solver == "dense":
        doubles += 24 * n**2
    advice = 'lower rank or terms, or use solver="adi"'
    _memory.require(doubles, f"computing the Gramians of {n:,} states", advice)


@dataclass
class _Series:
    """The two series are solved side by side. That of Q waits for the terms of P that it needs."""

    system: Reducible
    recipe: Recipe
    lyapunov: Lyapunov
    first_tol: float
    higher_tol: float
    rank: int | None
    report: Progress
    bandwidth: float | None
    rough: bool
    residuals: list[float] = field(default_factory=list)

    @property
    def width(self) -> int | None:
        """The columns of a higher term's right-hand side."""
        return self.rank and self.rank // (2 if self.rough else 1)

    @property
    def pairs(self) -> int | None:
        """The column pairs from which it is made."""
        if self.width is None and self.recipe.rough and self.system.defaults.residuals:
            return _MOST_PAIRS
        return self.width and _PAIRS_PER_RANK * self.width

    def up_to(self, terms: int) -> Gramians:
        system, lock = self.system, threading.Lock()
        indices = range(1, terms + 1, 1 if system.bilinear and not self.bandwidth else 2)
        reached: dict[int, Future[Array]] = {i: Future() for i in indices}

        def chain(observed: bool) -> Terms:
            own: Terms = {}
            try:
                for i in indices:
                    R = {k: reached[k].result() for k in own}
                    own[i] = self._solve(i, R, own if observed else None, last=i == indices[-1])
                    with lock:
                        if not (observed or reached[i].cancelled()):
                            reached[i].set_result(own[i])
                        self.report("Gramians", next(done), 2 * len(indices))
            except CancelledError:
                pass  # the other chain has failed, and says why
            except BaseException:
                with lock:
                    for term in reached.values():
                        term.cancel()
                raise
            return own

        done = itertools.count(1)
        self.report("Gramians", 0, 2 * len(indices))
        if self.lyapunov.solver == "adi":
            _shifts.shifts(system.linear, self.lyapunov.alpha)  # on all threads, before they part
        R, S = parallel_map(chain, (False, True))
        R = {i: Z[: len(system.origin)] for i, Z in R.items()}  # without a filter's rows
        return Gramians(
            self.recipe.name, self.lyapunov.alpha, terms, max(self.residuals), R, S, self.recipe,
            system.layout.blocks, system.layout.rows(system.layout.balanced), self.lyapunov.tau,
            fingerprint(system), self.bandwidth,
        )  # fmt: skip

    def _solve(self, i: int, R: Terms, S: Terms | None, last: bool) -> Array:
        """The factor of Pᵢ, or of Qᵢ if S is given."""
        B, tol = self._source(i, R, S), self.first_tol if i == 1 else self.higher_tol
        layout, rank = self.system.layout, _kept_rank(self.rank, i)
        rows = layout.rows(layout.balanced) if self.rough and last else None
        enough = _ENOUGH[i > 1] if self.rough else (0, 0.0)
        factor, residual = self.lyapunov.solve(B, S is not None, tol, rank, rows, enough)
        self.residuals.append(residual)
        return frozen(factor)

    def _source(self, i: int, R: Terms, S: Terms | None) -> Array:
        """The factor on the right-hand side."""
        if i == 1:
            return self.recipe.forcing(self.system) if S is None else self.system.observed()
        n, tau = len(self.system.origin), max(self.lyapunov.tau, 1e-3 * self.higher_tol)
        total = ColumnSum(n, tau, self.width and 4 * self.width, self.system.layout.blocks)
        for block in self._contributions(i, R, S):
            total.add(block)
        return total.factor(self.width)

    def _contributions(self, i: int, R: Terms, S: Terms | None) -> Iterator[Array]:
        """Nₖ Rᵢ₋₁ and H(Rₖ ⊗ Rᵢ₋₁₋ₖ), or Nₖᵀ Sᵢ₋₁ and H⁽²⁾(Rₖ ⊗ Sᵢ₋₁₋ₖ)."""
        system = self.system
        for N in system.bilinear:
            yield N @ R[i - 1] if S is None else N.T @ S[i - 1]
        product = system.tensor.apply if S is None else system.tensor.apply_mode2
        for k in (k for k in R if i - 1 - k in R):
            right = (R if S is None else S)[i - 1 - k]
            yield from products(
                product, R[k], right, system.layout.blocks, 1e-2 * self.higher_tol, self.pairs
            )


class _FilteredSeries(_Series):
    """The series of the larger system in which u′ = −b u + √(2b) w drives the inputs.

    There N x u is a quadratic term. Only R₁ has rows for u, below those for x.
    """

    def _solve(self, i: int, R: Terms, S: Terms | None, last: bool) -> Array:
        """P₁ has the factor [[F, Z], [I, 0]]: F = (b − Aα)⁻¹B, and Z answers to √(2b) F."""
        if i > 1 or S is not None:
            return super()._solve(i, R, S, last)
        system, b = self.system, self.bandwidth or 0.0
        solve = system.linear.factorize(b + self.lyapunov.alpha)
        F = -solve(self.recipe.forcing(system), False).real
        Z, residual = self.lyapunov.solve(F, False, self.first_tol, _kept_rank(self.rank, 1))
        self.residuals.append(residual)
        (n, k), m = F.shape, len(system.bilinear)
        both = np.block([[F, np.sqrt(2 * b) * Z], [np.eye(m, k + Z.shape[1], k - m)]])
        blocks = *system.layout.blocks, slice(n, n + m)
        return frozen(compress(both, self.lyapunov.tau, None, blocks))

    def _contributions(self, i: int, R: Terms, S: Terms | None) -> Iterator[Array]:
        system, n = self.system, len(self.system.origin)

        def product(X: Array, Y: Array) -> Array:
            x, y = np.ascontiguousarray(X[:n]), np.ascontiguousarray(Y[:n])
            total = (system.tensor.apply if S is None else system.tensor.apply_mode2)(x, y)
            for N, u in zip(system.bilinear, X[n:], strict=False):
                total = total + np.kron(u / 2, (N if S is None else N.T) @ y)
            for N, u in zip(system.bilinear, Y[n:], strict=False):
                total = total + np.kron(N @ x, u / 2)
            return total

        for k in (k for k in R if i - 1 - k in R):
            right = (R if S is None else S)[i - 1 - k]
            yield from products(
                product, R[k], right, system.layout.blocks, 1e-2 * self.higher_tol, self.pairs
            )
