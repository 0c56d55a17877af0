"""One small set of ADI shifts, and their factorizations, for all equations with A − αI."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.linalg._state_matrix import Solve, StateMatrix

_CYCLE = 10  # shifts of a large system, whose factorizations are costly
_LONGEST = 120  # shifts of a small one


@dataclass(frozen=True)
class Shifts:
    """`values` p, each standing for a conjugate pair, and solves with A − αI + pI."""

    values: Array
    solves: list[Solve]


def _thinned(points: Array, cell: float) -> Array:
    """One point from each cell of a mesh that is as fine as a point is near the imaginary axis."""
    level = np.round(np.log(-points.real) / cell)
    cells = level + 1j * np.round(points.imag / np.exp(level * cell) / cell)
    return points[np.unique(cells, return_index=True)[1]]


def _at_most(points: Array, count: int) -> Array:
    cell = 0.25
    while len(kept := _thinned(points, cell)) > count:
        cell *= 1.3
    return kept


def _gains(spectrum: Array, alpha: float) -> tuple[Array, Array, Array]:
    """Points of A − αI, candidate shifts, and the log of each candidate's damping of each point.

    All candidates are complex, since one complex solve makes two steps.
    """
    size = abs(spectrum).max() + alpha
    decay = np.where(spectrum.real < alpha, alpha - spectrum.real, abs(spectrum.real))
    points = _at_most(-np.maximum(decay, 1e-14 * size) + 1j * abs(spectrum.imag), 500)
    widened = [points - part * points.imag for part in (0.0, 0.05, 0.15, 0.4)]
    options = _at_most(np.concatenate(widened), 400)
    options = options.real + 1j * np.maximum(options.imag, -0.1 * options.real)
    p = options[:, None]
    ratio = abs((points - p.conj()) * (points - p) / ((points + p) * (points + p.conj())))
    return points, options, np.log(np.maximum(ratio, 1e-2))  # thinned points earn no exact hits


def _greedy(points: Array, gain: Array, alpha: float) -> list[int]:
    """Each shift takes the most off what is left, until the residual should be 1e-11."""
    left = np.where(abs(points) < 2 * alpha, 1e3, 1.0)  # a Jordan chain at −α decays late
    ratio, chosen = np.exp(gain), list[int]()
    while left.max() > 3e-6 and len(chosen) < _LONGEST:
        chosen.append(int(np.argmin(ratio @ left)))
        left *= ratio[chosen[-1]]
    return chosen


def _cycle(points: Array, gain: Array, alpha: float) -> list[int]:
    """A few shifts whose cycle damps the worst point most: add one by one, then exchange.

    Modes at −α come in Jordan chains and hold most of a residual, so they get a shift of their own.
    """
    still = abs(points + alpha) < 0.3 * alpha
    fixed = [int(np.argmin(gain[:, still].max(axis=1)))] if still.any() else []
    chosen, free = list[int](), _CYCLE - len(fixed)
    total = np.empty_like(gain)
    for turn in range(3 * free):
        others = chosen[1:] if turn >= free else chosen
        np.add(gain, gain[fixed + others].sum(axis=0), out=total)
        worst = total.max(axis=1)
        sharpness = 4 / max(abs(worst.min()), 0.05) if turn >= free else 4.0
        total -= worst[:, None]
        total *= sharpness
        soft = np.log(np.exp(total, dtype=np.float32).sum(axis=1, dtype=float)) / sharpness
        chosen = [*others, int(np.argmin(worst + soft))]
    return fixed + chosen


def plan(A: StateMatrix, alpha: float) -> tuple[Array, float]:
    """The shifts, and the log of the worst damping that they give for each solve."""

    def choose() -> tuple[Array, float]:
        points, options, gain = _gains(A.spectrum(), alpha)
        chosen = (_greedy if A.is_small else _cycle)(points, gain, alpha)
        return options[chosen], float(gain[chosen].mean(axis=0).max())

    return A.memo.get("plan", alpha, choose)


def doubles(A: StateMatrix) -> float:
    """The memory of all factorizations, at most."""
    return (_LONGEST if A.is_small else _CYCLE) * A.factor_doubles()


def shifts(A: StateMatrix, alpha: float) -> Shifts:
    """The shifts for A − αI, factorized on all threads and kept with A."""
    values = plan(A, alpha)[0]

    def factorize() -> Shifts:
        distinct, index = np.unique(values, return_inverse=True)
        each: Any = parallel_map if A.factors_are_arrays else map
        solves = list(each(lambda p: A.factorize(alpha - p), distinct))
        return Shifts(values, [solves[k] for k in index])

    return A.memo.get("shifts", alpha, factorize)
