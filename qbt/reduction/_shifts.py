"""One small set of ADI shifts, and their factorizations, for all equations with A − αI."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.systems._contracts import Solve, StateMatrix

COUNT = 10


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


def choose(spectrum: Array, alpha: float) -> tuple[Array, float]:
    """Shifts whose cycle damps the worst point most, and the log of its damping for each step.

    Shifts that repeat need few factorizations, and on the nearly imaginary eigenvalues of a grid
    they converge about as fast as shifts that never do. All are complex: one solve is two steps.
    """
    size = abs(spectrum).max() + alpha
    decay = np.maximum(alpha - np.minimum(spectrum.real, alpha / 2), 0)
    decay = np.maximum(np.where(decay > 0, decay, abs(spectrum.real)), 1e-14 * size)
    points = _at_most(-decay + 1j * abs(spectrum.imag), 500)
    widened = [points - part * points.imag for part in (0.0, 0.05, 0.15, 0.4)]
    options = _at_most(np.concatenate(widened), 400)
    options = options.real + 1j * np.maximum(options.imag, -0.2 * options.real)
    p = options[:, None]
    ratio = abs((points - p.conj()) * (points - p) / ((points + p) * (points + p.conj())))
    gain = np.log(np.maximum(ratio, 1e-2))  # the points are rough, so exact hits earn no more
    chosen: list[int] = []
    for turn in range(3 * COUNT):  # add shifts one by one, then exchange each twice
        others = chosen[1:] if turn >= COUNT else chosen
        total = gain + gain[others].sum(axis=0)
        sharpness = 4 / max(abs(total.max(axis=1).min()), 0.05) if turn >= COUNT else 4.0
        worst = total.max(axis=1)
        soft = np.log(np.exp(sharpness * (total - worst[:, None])).sum(axis=1)) / sharpness
        chosen = [*others, int(np.argmin(worst + soft))]
    return options[chosen], float(gain[chosen].mean(axis=0).max())


def plan(A: StateMatrix, alpha: float) -> tuple[Array, float]:
    return A._memo.get("plan", alpha, lambda: choose(A._spectrum(), alpha))


def shifts(A: StateMatrix, alpha: float) -> Shifts:
    """The shifts for A − αI, factorized on all threads and kept with A."""
    values = plan(A, alpha)[0]

    def factorize() -> Shifts:
        distinct, index = np.unique(values, return_inverse=True)
        solves = parallel_map(lambda p: A._factorize(alpha - p), distinct)
        return Shifts(values, [solves[k] for k in index])

    return A._memo.get("shifts", alpha, factorize)
