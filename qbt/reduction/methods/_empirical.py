"""Empirical balancing: the states that runs reach, against what the outputs see along them.

The reachability factor R holds the states of the training runs. The observability factor S solves
AᵀQ + QA + CᵀC + GGᵀ = 0, where G = (J − A)ᵀλ comes from the adjoint λ along those runs.
`benchmarks/constants/reduction.py` measures the error for other ranks and weights than these.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.linalg import _shifts
from qbt.linalg._compression import TAU, ColumnSum
from qbt.linalg._lyapunov import Lyapunov, automatic_solver
from qbt.reduction._bases import Bases, Progress, balance
from qbt.reduction._gramians import EXACT_STATES, residuals
from qbt.reduction._probes import training_runs
from qbt.reduction._stability import checked_alpha
from qbt.reduction.methods._adjoint import Adjoint
from qbt.simulation._signals import sampled
from qbt.systems._system import Probe, Reducible

#: The columns of G in a large system, which bound the time and the memory of its equation.
_RANK = 48
#: A Gramian's factor, and G while runs are still added to it, keep this many times those columns.
_OVERSAMPLING = 2
#: The weight of the linear reachability Gramian against the runs. It is small, because it is only
#: there to supply the directions that the runs left out.
_LINEAR_WEIGHT = 1e-3
#: Other weights of G, tried in turn if the model of a given order blows up. Balancing a nonlinear
#: system guarantees no stability, and another weight costs only another SVD.
_EMPHASES = (3.0, 10.0, 0.3)
#: If ADI's factorizations take more doubles than this (800 MB), memory counts for more than time:
#: they are not held beside the runs, and the equations are solved one at a time.
_LARGE_FACTORIZATIONS = 1e8
#: The estimate of memory allows for this many arrays of the size of G.
_WORKING_ARRAYS = 30


class Empirical:
    """Balancing of Gramians that are learnt from runs of the full model."""

    title = 'method="empirical"'
    options: tuple[str, ...] = ("training", "alpha")
    whole = False

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        """Compute the bases. The system keeps those that come from its default training runs."""
        alpha = checked_alpha(system, options.get("alpha", system.defaults.alpha), report)
        training = options.get("training")
        compute = functools.partial(_bases, system, alpha, training, report)
        if training is not None:
            return compute()
        return system.memo.get("empirical", alpha, compute)


@dataclass(frozen=True, kw_only=True)
class _Observations:
    """What the training runs show: the balanced rows of their states, G, and their own inputs.

    `outputs` is Cᵀ, beside the gradients of the outputs' quadratic terms along the runs.
    """

    snapshots: Array
    outputs: Array
    G: Array
    probes: tuple[Probe, ...]


@dataclass(frozen=True, kw_only=True)
class _Factors:
    """The balanced rows of R, and of the two parts of S, which come from CᵀC and from GGᵀ."""

    R: Array
    S_linear: Array
    S_nonlinear: Array


def _bases(system: Reducible, alpha: float, training: Any, report: Progress) -> Bases:
    """Observe the runs, solve for the Gramians' factors, and balance them."""
    n = len(system.origin)
    rank = None if n <= EXACT_STATES else _RANK
    doubles = _WORKING_ARRAYS * n * (rank or n) + _shifts.doubles(system.linear)
    _memory.require(doubles, f"empirical balancing of {n:,} states", 'try method="pod"')

    _release_large_factorizations(system)
    observed = _observe_runs(system, alpha, training, rank=rank, report=report)
    report("Gramians", 0, 1)
    solutions = _solve_lyapunov_equations(system, alpha, observed, rank)
    _release_large_factorizations(system)
    report("Gramians", 1, 1)
    factors = _weigh_against_runs(solutions, observed.snapshots)
    trials = observed.probes
    del observed, solutions  # Balancing needs the memory.

    balanced = functools.partial(_balance, system, alpha, factors)
    variants = tuple(functools.partial(balanced, emphasis) for emphasis in _EMPHASES)
    return replace(balanced(1.0), trials=trials, variants=variants)


def _observe_runs(
    system: Reducible, alpha: float, training: Any, *, rank: int | None, report: Progress
) -> _Observations:
    """Make the training runs, and sweep the adjoint along each. Every run counts the same."""
    report("snapshots", 0, 1)
    runs = training_runs(system, training)
    report("snapshots", 1, 1)
    count = len(runs)
    probes = tuple(probe for probe, _ in runs if probe)
    adjoint = Adjoint(system, alpha)
    rows = system.layout.rows(system.layout.balanced)
    n = len(system.origin)
    G = ColumnSum(size=n, tau=TAU, rank=_oversampled(rank), blocks=system.layout.blocks)
    gradients = None
    if system.quadratic_output is not None:
        gradients = ColumnSum(size=n, tau=TAU, rank=_oversampled(rank), blocks=system.layout.blocks)
    snapshots = []
    for done in range(count):
        report("adjoint", done, count)
        probe, run = runs.pop(0)  # Each run's memory is freed once it has been used.
        X = run.states - system.origin[:, None]
        U = _inputs(system, probe, run.t)
        G.add(adjoint.columns(run.t, X, U) / np.sqrt(count))
        if system.quadratic_output is not None and gradients is not None:
            for product in system.quadratic_output.products(np.vstack([X, U])):
                gradients.add(2 * product[:n] / np.sqrt(count * len(run.t)))
        snapshots.append(X[rows] / (np.linalg.norm(X[rows]) or 1.0))
    report("adjoint", count, count)
    outputs = system.observed()
    if gradients is not None:
        outputs = np.hstack([outputs, gradients.factor()[:, :rank]])
    return _Observations(
        snapshots=np.hstack(snapshots), outputs=outputs, G=G.factor()[:, :rank], probes=probes
    )


def _inputs(system: Reducible, probe: Probe, t: Array) -> Array:
    """Return the inputs at the times t, if a bilinear term or a quadratic output needs them."""
    if not system.bilinear and system.quadratic_output is None:
        return np.zeros((0, len(t)))
    return sampled(probe.get("u"), t, system.equations.input_count)


def _solve_lyapunov_equations(
    system: Reducible, alpha: float, observed: _Observations, rank: int | None
) -> _Factors:
    """Solve the three equations whose right-hand sides are GGᵀ, CᵀC and BBᵀ."""
    first_residual, higher_residual = residuals(system, alpha)
    solver = automatic_solver(system.linear, alpha, first_residual)
    lyapunov = Lyapunov(
        A=system.linear, alpha=alpha, solver=solver, tau=TAU, blocks=system.layout.blocks
    )
    if solver == "adi":
        # All three equations use these factorizations. Made now, they can use all threads.
        _shifts.shifts(system.linear, alpha)
    rows = system.layout.rows(system.layout.balanced)

    def solve(equation: tuple[Array, bool, float]) -> Array:
        rhs, transpose, tol = equation
        factor, _ = lyapunov.solve(
            rhs, transpose=transpose, tol=tol, rank=_oversampled(rank), block=rows
        )
        return factor

    equations = (
        (observed.G, True, higher_residual),
        (observed.outputs, True, first_residual),
        (system.forcing(), False, first_residual),
    )
    if _has_large_factorizations(system):
        S_nonlinear, S_linear, R = map(solve, equations)
    else:
        S_nonlinear, S_linear, R = parallel_map(solve, equations)
    return _Factors(R=R, S_linear=S_linear, S_nonlinear=S_nonlinear)


def _weigh_against_runs(solutions: _Factors, snapshots: Array) -> _Factors:
    """Put the snapshots into R, and scale the solutions by how much they count beside them."""
    # On the states of the runs, the nonlinear part of S counts at least as much as the linear one.
    shortfall = _norm_ratio(solutions.S_linear.T @ snapshots, solutions.S_nonlinear.T @ snapshots)
    S_nonlinear = solutions.S_nonlinear * max(1.0, shortfall)

    # As S sees them, the linear Gramian's columns count for a small share of the snapshots.
    S = np.hstack([solutions.S_linear, S_nonlinear])
    to_snapshots = _norm_ratio(S.T @ snapshots, S.T @ solutions.R)
    R = np.hstack([snapshots, solutions.R * _LINEAR_WEIGHT * to_snapshots])
    return _Factors(R=R, S_linear=solutions.S_linear, S_nonlinear=S_nonlinear)


def _balance(system: Reducible, alpha: float, factors: _Factors, emphasis: float) -> Bases:
    """Balance the factors, with the nonlinear part of S multiplied by `emphasis`."""
    S = np.hstack([factors.S_linear, emphasis * factors.S_nonlinear])
    bases = balance(factors.R, S, system.kept())
    settings = {"alpha": alpha, **bases.settings}
    return replace(bases, source="empirical Gramians", settings=settings)


def _oversampled(rank: int | None) -> int | None:
    """Return the bound on the columns of a factor that goes with this bound on those of G."""
    return None if rank is None else _OVERSAMPLING * rank


def _has_large_factorizations(system: Reducible) -> bool:
    """Tell whether ADI's factorizations are too large to hold beside other work."""
    return _shifts.doubles(system.linear) > _LARGE_FACTORIZATIONS


def _release_large_factorizations(system: Reducible) -> None:
    """Make the system forget ADI's factorizations, if they are large."""
    if _has_large_factorizations(system):
        system.linear.memo.forget("shifts")


def _norm_ratio(numerator: Array, denominator: Array) -> float:
    """Return the ratio of two Frobenius norms, or one if either is zero."""
    above = np.linalg.norm(numerator)
    below = np.linalg.norm(denominator)
    return float(above / below) if above and below else 1.0
