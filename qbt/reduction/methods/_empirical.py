"""Empirical balancing: the states that runs reach, against what the outputs see along them."""

import functools
from dataclasses import replace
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

_RANK = 48  # of G in a large system; a Gramian's factor keeps twice as many columns
_HEAVY = 1e8  # doubles of ADI's factorizations, beyond which they are not held beside the runs
_EMPHASES = 3.0, 10.0, 0.3  # other weights of G, for an order whose model blows up
_LINEAR = 1e-3  # the weight of the linear reachability Gramian, for what the runs left out


class Empirical:
    """R holds the states of the runs. S solves AᵀQ + QA + CᵀC + GGᵀ = 0, with G = (J − A)ᵀλ."""

    title, whole = 'method="empirical"', False
    options: tuple[str, ...] = ("training", "alpha")

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        alpha = checked_alpha(system, options.get("alpha", system.defaults.alpha), report)
        if (training := options.get("training")) is not None:
            return _bases(system, alpha, training, report)
        return system.memo.get("empirical", alpha, lambda: _bases(system, alpha, None, report))


def _is_heavy(system: Reducible) -> bool:
    return _shifts.doubles(system.linear) > _HEAVY


def _bases(system: Reducible, alpha: float, training: Any, report: Progress) -> Bases:
    n, rows = len(system.origin), system.layout.rows(system.layout.balanced)
    rank = None if n <= EXACT_STATES else _RANK
    doubles = 30 * n * (rank or n) + _shifts.doubles(system.linear)
    _memory.require(doubles, f"empirical balancing of {n:,} states", 'try method="pod"')
    if heavy := _is_heavy(system):
        system.linear.memo.forget("shifts")
    snapshots, G, trials = _observe_runs(system, alpha, training, rank, report)

    report("Gramians", 0, 1)
    first, higher = residuals(system, alpha)
    solver = automatic_solver(system.linear, alpha, first)
    lyapunov = Lyapunov(system.linear, alpha, solver, TAU, system.layout.blocks)
    if solver == "adi":
        _shifts.shifts(system.linear, alpha)  # before the threads part
    equations = (
        (G, True, higher),
        (system.observed(), True, first),
        (system.forcing(), False, first),
    )
    solve_all: Any = map if heavy else parallel_map
    bent, straight, reached = solve_all(
        lambda given: lyapunov.solve(given[0], given[1], given[2], rank and 2 * rank, rows)[0],
        equations,
    )
    if heavy:
        system.linear.memo.forget("shifts")
    report("Gramians", 1, 1)

    # The nonlinear part counts at least as much as the linear one, on the states of the runs.
    bent = bent * max(1.0, _ratio(straight.T @ snapshots, bent.T @ snapshots))
    S = np.hstack([straight, bent])
    R = np.hstack([snapshots, reached * _LINEAR * _ratio(S.T @ snapshots, S.T @ reached)])
    del snapshots, G, S

    def weighted(emphasis: float) -> Bases:
        bases = balance(R, np.hstack([straight, emphasis * bent]), system.kept())
        settings = {"alpha": alpha, **bases.settings}
        return replace(bases, source="empirical Gramians", settings=settings)

    variants = tuple(functools.partial(weighted, emphasis) for emphasis in _EMPHASES)
    return replace(weighted(1.0), trials=trials, variants=variants)


def _observe_runs(
    system: Reducible, alpha: float, training: Any, rank: int | None, report: Progress
) -> tuple[Array, Array, tuple[Probe, ...]]:
    """The balanced rows of the runs' states, G, and the runs' probes. Each run counts the same."""
    report("snapshots", 0, 1)
    runs = training_runs(system, training)
    report("snapshots", 1, 1)
    adjoint, rows = Adjoint(system, alpha), system.layout.rows(system.layout.balanced)
    G = ColumnSum(len(system.origin), TAU, rank and 2 * rank, system.layout.blocks)
    snapshots, count, trials = [], len(runs), tuple(probe for probe, _ in runs if probe)
    while runs:  # each run is let go once it is used
        report("adjoint", count - len(runs), count)
        (probe, run), m = runs.pop(0), len(system.bilinear)
        U = sampled(probe.get("u"), run.t, m) if m else np.zeros((0, len(run.t)))
        X = run.states - system.origin[:, None]
        G.add(adjoint.columns(run.t, X, U) / np.sqrt(count))
        snapshots.append(X[rows] / (np.linalg.norm(X[rows]) or 1.0))
    report("adjoint", count, count)
    return np.hstack(snapshots), G.factor()[:, :rank], trials


def _ratio(above: Array, below: Array) -> float:
    """Of two norms; one if either is zero."""
    a, b = np.linalg.norm(above), np.linalg.norm(below)
    return float(a / b) if a and b else 1.0
