"""The Gramians of a quadratic system (Benner and Goyal): their settings, and the result.

`_series.py` solves for the terms, and `_right_hand_sides.py` makes each term's equation.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from qbt import _memory
from qbt._checks import Array, choice, frozen, integer, number
from qbt._errors import InputError
from qbt._threads import serial_blas
from qbt.linalg import _shifts
from qbt.linalg._compression import TAU, Blocks, ColumnSum, compress
from qbt.linalg._lyapunov import Lyapunov, automatic_solver
from qbt.reduction._bases import Progress, silent
from qbt.reduction._right_hand_sides import FilteredRightHandSides, RightHandSides, Terms
from qbt.reduction._series import FilteredSeries, Series, kept_columns, solve_terms
from qbt.reduction._stability import checked_alpha
from qbt.systems._system import Reducible

#: Up to this many states, factors of full rank are affordable, so only the user bounds a rank.
EXACT_STATES = 1000
#: The columns of a higher term's right-hand side in a larger system, and the column pairs that are
#: evaluated for each of them. Both trade time for accuracy, which
#: `benchmarks/constants/reduction.py` measures for other values.
_DEFAULT_RANK = 32
_PAIRS_PER_COLUMN = 5
#: The column pairs if no rank bounds them. With little damping, there could be a million.
_MAX_PAIRS = 20_000

#: The residual of the first term where accuracy is cheap. That of the higher terms is larger by
#: this factor: they are built from the first, so they cannot be quite as accurate.
_TIGHT_RESIDUAL = 1e-10
_HIGHER_TERM_SLACK = 10
#: In a stiff system the fast modes make up nearly all of a residual, and the slow ones the
#: response. So the residual is this share of the ratio of the slowest eigenvalue to the fastest.
_SLOW_MODE_ACCURACY = 1e-4
#: No default residual is smaller than this, which is near what rounding leaves.
_SMALLEST_RESIDUAL = 1e-13

#: The fingerprints of one system differ by rounding only, so half of the digits are compared.
_FINGERPRINT_RTOL = 1e-8

#: The estimate of memory allows for this many copies of the compression's buffer and of B and C,
#: and for this many n × n arrays in the dense solver.
_BUFFER_COPIES = 1.5
_PORT_COPIES = 2
_DENSE_ARRAYS = 24


class Recipe(Protocol):
    """The choices in which the methods that use the series differ."""

    name: str
    """The name of the method."""
    rough: bool
    """Whether its bases are as good with Gramians that are far from converged."""

    def forcing(self, system: Reducible) -> Array:
        """Return the input matrix B of the reachability Gramian."""

    def alpha(self, system: Reducible) -> float | None:
        """Return the default shift, or None to leave it to the spectrum."""

    def weights(self, norms: Mapping[int, float]) -> dict[int, float]:
        """Return the weight of each term's factor, given the norms of their balanced rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Gramians:
    """Low-rank factors of a system's two Gramians, P ≈ RRᵀ and Q ≈ SSᵀ.

    `qbt.gramians` makes them. Pass them to `qbt.reduce` as `gramians`, or balance them yourself.
    Each Gramian is a series P₁ + P₂ + …, whose terms solve Lyapunov equations with A − αI.
    All arrays are read-only, and n is the number of states.

    Attributes
    ----------
    reachability : ndarray of shape (n, k)
        R, the factor of the sum of the terms Pᵢ, weighted as the method says.
    observability : ndarray of shape (n, l)
        S, the same for the terms Qᵢ.
    reachability_terms : dict of int to ndarray of shape (n, kᵢ)
        The factor of each Pᵢ by its index i, not weighted. Even terms are left out where they
        vanish, which is unless the system has bilinear terms and there is no bandwidth.
    observability_terms : dict of int to ndarray of shape (n, lᵢ)
        The same for each Qᵢ.
    method : str
        "balanced" or "ritschel".
    alpha : float
        The shift α, per unit of time (1/s for a grid).
    terms : int
        The index of the last term.
    residual : float
        The largest true relative residual among the Lyapunov equations.
    bandwidth : float or None
        The bandwidth of the inputs in radians per unit of time, or None for white noise.

    Examples
    --------
    The linear system x′ = −x + 2u, y = x has P = 2 and Q = 1/2.

    >>> import qbt
    >>> factors = qbt.gramians(qbt.QuadraticSystem([[-1]], None, [[2]], [[1]]))
    >>> R, S = factors.reachability, factors.observability
    >>> round((R @ R.T).item(), 6), round((S @ S.T).item(), 6)
    (2.0, 0.5)
    >>> list(factors.reachability_terms)
    [1, 3]
    """

    method: str
    alpha: float
    terms: int
    residual: float
    bandwidth: float | None
    reachability_terms: dict[int, Array] = field(repr=False)
    observability_terms: dict[int, Array] = field(repr=False)
    _summation: "_Summation" = field(repr=False)
    _fingerprint: Array = field(repr=False)
    _complete: bool = field(repr=False)

    @functools.cached_property
    def reachability(self) -> Array:
        """The factor R of the reachability Gramian, of shape (n, k)."""
        return self._summation.all_rows(self.reachability_terms)

    @functools.cached_property
    def observability(self) -> Array:
        """The factor S of the observability Gramian, of shape (n, l)."""
        return self._summation.all_rows(self.observability_terms)


@dataclass(frozen=True, kw_only=True)
class _Summation:
    """How the terms of a series are summed: their weighted factors are put side by side."""

    recipe: Recipe
    balanced: slice
    blocks: Blocks
    tau: float

    def all_rows(self, terms: Terms) -> Array:
        """Return the compressed factor of the sum: the paper's X̃ or Z̃."""
        weights = self._weights(self._balanced_parts(terms))
        factor = np.hstack([weights[i] * Z for i, Z in terms.items()])
        return frozen(compress(factor, self.tau, blocks=self.blocks))

    def balanced_rows(self, terms: Terms) -> Array:
        """Return the factor of the sum's balanced block: for a grid, the paper's P_ω or Q_ω."""
        parts = self._balanced_parts(terms)
        weights = self._weights(parts)
        return np.hstack([weights[i] * Z for i, Z in parts.items()])

    def _balanced_parts(self, terms: Terms) -> Terms:
        """Return the balanced rows of each factor. A rough last term has no others."""
        height = self.balanced.stop - self.balanced.start
        return {i: Z if len(Z) == height else Z[self.balanced] for i, Z in terms.items()}

    def _weights(self, parts: Terms) -> dict[int, float]:
        """Return the recipe's weights for the terms with these balanced rows."""
        return self.recipe.weights({i: float(np.linalg.norm(Z)) for i, Z in parts.items()})


def balanced_factors(gramians: Gramians) -> tuple[Array, Array]:
    """Return the rows of R and of S from which the bases are computed."""
    R = gramians._summation.balanced_rows(gramians.reachability_terms)
    S = gramians._summation.balanced_rows(gramians.observability_terms)
    return R, S


def is_complete(gramians: Gramians) -> bool:
    """Tell whether the first terms lack nothing that a loose tolerance or `rank` has cut off."""
    return gramians._complete


def belong_to(gramians: Gramians, system: Reducible) -> bool:
    """Tell whether the Gramians were computed for this system, or for an equal one."""
    return np.allclose(_fingerprint(system), gramians._fingerprint, rtol=_FINGERPRINT_RTOL, atol=0)


def _fingerprint(system: Reducible) -> Array:
    """Return the system's size, and one random projection of each of A, B and C."""
    x = np.random.default_rng(0).standard_normal(len(system.origin))
    of_A = (system.linear @ x) @ x
    of_B = system.forcing().sum(axis=1) @ x
    of_C = system.observed().sum(axis=1) @ x
    return np.array([len(x), of_A, of_B, of_C])


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """The checked arguments of `series`. With the recipe, they determine a system's Gramians."""

    terms: int
    alpha: float
    tau: float
    first_residual: float
    higher_residual: float
    rank: int | None
    solver: Any
    bandwidth: float | None
    rough: bool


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
    """Compute the Gramians by a recipe, or return those that the system has kept.

    The arguments are those of `qbt.gramians`. `rough` asks only for what the bases need, which
    saves time on a large system that states its own residuals.
    """
    terms = _checked_terms(terms)
    _check_tolerances(tau, residual)
    if isinstance(solver, str):
        solver = choice("solver", solver, ("auto", "adi", "dense"))
    if bandwidth is not None:
        bandwidth = number("bandwidth", bandwidth)
    rank = _checked_rank(system, rank)
    _require_memory(system, terms, rank, solver)
    may_be_rough = rank is not None and bandwidth is None and bool(system.defaults.residuals)
    report = progress or silent

    with serial_blas():
        alpha = checked_alpha(system, recipe.alpha(system) if alpha is None else alpha, report)
        first, higher = residuals(system, alpha) if residual is None else (residual, residual)
        if solver == "auto":
            solver = automatic_solver(system.linear, alpha, first)
        settings = _Settings(
            terms=terms,
            alpha=alpha,
            tau=float(tau),
            first_residual=first,
            higher_residual=higher,
            rank=rank,
            solver=solver,
            bandwidth=bandwidth,
            rough=rough and may_be_rough,
        )
        compute = functools.partial(_compute, system, recipe, settings, report)
        return system.memo.get("gramians", (recipe.name, settings), compute)


def _compute(system: Reducible, recipe: Recipe, settings: _Settings, report: Progress) -> Gramians:
    """Solve for all terms, and gather them in the result."""
    equations = _equations(system, recipe, settings)
    R, S = solve_terms(equations, report)
    summation = _Summation(
        recipe=recipe,
        balanced=system.layout.rows(system.layout.balanced),
        blocks=system.layout.blocks,
        tau=settings.tau,
    )
    most_columns = kept_columns(settings.rank, first=True) or np.inf
    is_tight = settings.tau <= TAU and settings.first_residual <= _TIGHT_RESIDUAL
    return Gramians(
        method=recipe.name,
        alpha=settings.alpha,
        terms=settings.terms,
        residual=max(equations.true_residuals),
        bandwidth=settings.bandwidth,
        reachability_terms=R,
        observability_terms=S,
        _summation=summation,
        _fingerprint=_fingerprint(system),
        _complete=is_tight and max(R[1].shape[1], S[1].shape[1]) < most_columns,
    )


def _equations(system: Reducible, recipe: Recipe, settings: _Settings) -> Series:
    """Set up the series, for white inputs or for filtered ones."""
    lyapunov = Lyapunov(
        A=system.linear,
        alpha=settings.alpha,
        solver=settings.solver,
        tau=settings.tau,
        blocks=system.layout.blocks,
    )
    common: dict[str, Any] = {
        "system": system,
        "input_matrix": recipe.forcing(system),
        "rhs": _right_hand_sides(system, recipe, settings),
        "lyapunov": lyapunov,
        "terms": settings.terms,
        "first_residual": settings.first_residual,
        "rank": settings.rank,
        "rough": settings.rough,
    }
    if settings.bandwidth is None:
        return Series(**common)
    return FilteredSeries(**common, bandwidth=settings.bandwidth)


def _right_hand_sides(system: Reducible, recipe: Recipe, settings: _Settings) -> RightHandSides:
    """Set up the right-hand sides of the higher terms, with the bounds on their size."""
    max_columns = None
    max_pairs = None
    if settings.rank is not None:
        max_columns = settings.rank // 2 if settings.rough else settings.rank
        max_pairs = _PAIRS_PER_COLUMN * max_columns
    elif recipe.rough and system.defaults.residuals:
        max_pairs = _MAX_PAIRS
    kind = RightHandSides if settings.bandwidth is None else FilteredRightHandSides
    return kind(
        system=system,
        tau=settings.tau,
        residual=settings.higher_residual,
        max_columns=max_columns,
        max_pairs=max_pairs,
    )


def residuals(system: Reducible, alpha: float) -> tuple[float, float]:
    """Return the default relative residuals of the first term and of the higher ones."""
    if system.defaults.residuals:
        if len(system.origin) > EXACT_STATES:
            return system.defaults.residuals
        return _TIGHT_RESIDUAL, _HIGHER_TERM_SLACK * _TIGHT_RESIDUAL
    moduli = abs(system.linear.spectrum() - alpha)
    for_slow_modes = _SLOW_MODE_ACCURACY * moduli.min() / moduli.max()
    first = float(np.clip(for_slow_modes, _SMALLEST_RESIDUAL, _TIGHT_RESIDUAL))
    return first, _HIGHER_TERM_SLACK * first


def _checked_terms(terms: int) -> int:
    """Return the number of terms, which must be odd."""
    if integer("terms", terms) % 2 == 0:
        raise InputError(f"terms must be odd, not {terms}")
    return int(terms)


def _check_tolerances(tau: float, residual: float | None) -> None:
    """Raise unless both relative tolerances are numbers below one."""
    too_large = number("tau", tau, zero=True) >= 1
    if too_large or (residual is not None and number("residual", residual) >= 1):
        raise InputError("tau and residual must be below 1")


def _checked_rank(system: Reducible, rank: int | None) -> int | None:
    """Return the user's rank or else the default, which for a small system is no bound."""
    if rank is not None:
        return integer("rank", rank)
    return None if len(system.origin) <= EXACT_STATES else _DEFAULT_RANK


def _require_memory(system: Reducible, terms: int, rank: int | None, solver: Any) -> None:
    """Raise before any work is done if the factors and the solver will not fit in memory."""
    n = len(system.origin)
    higher_terms = terms - 1 if system.bilinear else terms // 2
    first_bound = kept_columns(rank, first=True)
    higher_bound = kept_columns(rank, first=False)
    stored = min(first_bound or n, n) + higher_terms * min(higher_bound or n, n)
    ports = system.forcing().shape[1] + system.observed().shape[1]
    working = _BUFFER_COPIES * ColumnSum.width(n, first_bound) + _PORT_COPIES * ports
    doubles = 2 * n * (stored + working)  # The two series are solved at the same time.
    if solver in ("auto", "adi"):
        doubles += _shifts.doubles(system.linear)
    elif solver == "dense":
        doubles += _DENSE_ARRAYS * n**2
    advice = 'lower rank or terms, or use solver="adi"'
    _memory.require(doubles, f"computing the Gramians of {n:,} states", advice)
