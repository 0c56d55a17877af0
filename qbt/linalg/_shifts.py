"""One small set of ADI shifts, and their factorizations, for all equations with A − αI.

A step of ADI with the shifts p and p̄ multiplies the residual factor's part in a mode λ by the
contraction |(λ − p)(λ − p̄) / ((λ + p)(λ + p̄))|. The shifts are chosen from a list of candidates so
that the product of their contractions is small at points that cover the spectrum of A − αI.

The constants here decide only how fast ADI converges: the solver checks its residual anyway.
"""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt._threads import parallel_map
from qbt.linalg._state_matrix import Solve, StateMatrix

_LARGE_SYSTEM_SHIFTS = 10  # few, and used in a cycle, because each costs a large factorization
_SMALL_SYSTEM_SHIFTS = 120  # at most; here factorizations are cheap, and save solves

# The choice works on a table of candidates by points, and these limits bound its cost.
_MOST_POINTS = 500
_MOST_CANDIDATES = 400
_FINEST_CELL = 0.25  # the size of a mesh cell, over its distance from the imaginary axis
_COARSENING = 1.3  # a small factor, so that thinning stops not far below the limit

_LEAST_DECAY = 1e-14  # of the spectral radius; it keeps every point off the imaginary axis
# Candidates are points moved left by these shares of their frequency. A shift further left
# contracts a wider band of frequencies, but each of them less.
_LEFTWARD_MOVES = (0.0, 0.05, 0.15, 0.4)
_LEAST_SLOPE = 0.1  # |Im p / Re p|; a double step divides by Im p, so shifts keep off the real axis
_BEST_CONTRACTION = 1e-2  # a point stands for all modes of its cell, so no shift hits it exactly

# The zero eigenvalues of A lie at −α. They come in Jordan chains, which decay late and hold most
# of a residual.
_CHAIN_REACH = 2.0  # in units of α: the points this near the origin get extra weight
_CHAIN_WEIGHT = 1e3
_CHAIN_RADIUS = 0.3  # in units of α: the points this near −α get a shift of their own

_TARGET_CONTRACTION = 3e-6  # its square is a residual of 1e-11

_EXCHANGE_PASSES = 2  # each pass chooses every shift anew, given all the others
# Shifts are compared by a soft maximum over the points, which also rewards progress at the points
# that are nearly the worst. The hard maximum would not tell most candidates apart.
_SHARPNESS = 4.0
_LEAST_LOG_SCALE = 0.05  # it bounds the sharpness where the cycle hardly contracts


@dataclass(frozen=True)
class Shifts:
    """A cycle of ADI shifts, ready to use.

    Attributes
    ----------
    values : complex ndarray
        The shifts p. Each stands for a conjugate pair.
    solves : list of callable
        For each shift, the solve with A − αI + pI.
    """

    values: Array
    solves: list[Solve]


def shifts(A: StateMatrix, alpha: float) -> Shifts:
    """Return the shifts for A − αI, factorized on all threads if possible, and keep them with A."""
    values, _ = plan(A, alpha)

    def factorize_all() -> Shifts:
        distinct, index = np.unique(values, return_inverse=True)
        poles = alpha - distinct
        if A.factors_are_arrays:
            solves = parallel_map(A.factorize, poles)
        else:
            solves = [A.factorize(pole) for pole in poles]
        return Shifts(values, [solves[k] for k in index])

    return A.memo.get("shifts", alpha, factorize_all)


def plan(A: StateMatrix, alpha: float) -> tuple[Array, float]:
    """Choose the shifts for A − αI without factorizing them.

    Return them, and the logarithm of their mean contraction per solve at the worst point.
    """

    def choose() -> tuple[Array, float]:
        points = _covering_points(A.spectrum(), alpha)
        candidates = _candidates(points)
        log_contractions = _log_contractions(candidates, points)
        if A.is_small:
            chosen = _greedy_sequence(points, log_contractions, alpha)
        else:
            chosen = _short_cycle(points, log_contractions, alpha, _cycle_length(A))
        return candidates[chosen], float(log_contractions[chosen].mean(axis=0).max())

    return A.memo.get("plan", alpha, choose)


def doubles(A: StateMatrix) -> float:
    """Return the most memory that all factorizations take, as a number of float64 values."""
    count = _SMALL_SYSTEM_SHIFTS if A.is_small else _cycle_length(A)
    return count * A.factor_doubles()


def _cycle_length(A: StateMatrix) -> int:
    return min(_LARGE_SYSTEM_SHIFTS, A.most_factorizations or _LARGE_SYSTEM_SHIFTS)


def _covering_points(spectrum: Array, alpha: float) -> Array:
    """Return points that cover the spectrum of A − αI, all in the upper left quadrant."""
    radius = abs(spectrum).max() + alpha
    decay = np.where(spectrum.real < alpha, alpha - spectrum.real, abs(spectrum.real))
    decay = np.maximum(decay, _LEAST_DECAY * radius)
    return _thinned(-decay + 1j * abs(spectrum.imag), _MOST_POINTS)


def _candidates(points: Array) -> Array:
    """Return possible shifts. All are complex, since one complex solve makes two steps."""
    moved = [points - share * points.imag for share in _LEFTWARD_MOVES]
    candidates = _thinned(np.concatenate(moved), _MOST_CANDIDATES)
    return candidates.real + 1j * np.maximum(candidates.imag, -_LEAST_SLOPE * candidates.real)


def _log_contractions(candidates: Array, points: Array) -> Array:
    """Return the logarithm of each candidate's contraction (rows) at each point (columns)."""
    p = candidates[:, None]
    contractions = abs((points - p.conj()) * (points - p) / ((points + p) * (points + p.conj())))
    return np.log(np.maximum(contractions, _BEST_CONTRACTION))


def _thinned(points: Array, count: int) -> Array:
    """Return at most `count` of the points, by coarsening a mesh until so few cells are taken."""
    cell = _FINEST_CELL
    while True:
        kept = _one_per_cell(points, cell)
        if len(kept) <= count:
            return kept
        cell *= _COARSENING


def _one_per_cell(points: Array, cell: float) -> Array:
    """Keep one point in each cell of a mesh that gets finer towards the imaginary axis."""
    column = np.round(np.log(-points.real) / cell)
    row = np.round(points.imag / np.exp(column * cell) / cell)
    _, first_in_cell = np.unique(column + 1j * row, return_index=True)
    return points[first_in_cell]


def _greedy_sequence(points: Array, log_contractions: Array, alpha: float) -> list[int]:
    """Pick candidates one by one, each to remove the most of the residual that remains."""
    contractions = np.exp(log_contractions)
    remaining = np.where(abs(points) < _CHAIN_REACH * alpha, _CHAIN_WEIGHT, 1.0)
    chosen: list[int] = []
    while remaining.max() > _TARGET_CONTRACTION and len(chosen) < _SMALL_SYSTEM_SHIFTS:
        best = int(np.argmin(contractions @ remaining))
        chosen.append(best)
        remaining *= contractions[best]
    return chosen


def _short_cycle(points: Array, log_contractions: Array, alpha: float, length: int) -> list[int]:
    """Pick a few candidates whose cycle contracts the worst point most: add, and then exchange."""
    fixed = []
    in_chain = abs(points + alpha) < _CHAIN_RADIUS * alpha
    if in_chain.any():
        fixed.append(int(np.argmin(log_contractions[:, in_chain].max(axis=1))))

    count = length - len(fixed)
    work = np.empty_like(log_contractions)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(_best_addition(log_contractions, fixed + chosen, work, rescale=False))
    for _ in range(_EXCHANGE_PASSES * count):
        del chosen[0]
        chosen.append(_best_addition(log_contractions, fixed + chosen, work, rescale=True))
    return fixed + chosen


def _best_addition(log_contractions: Array, chosen: list[int], work: Array, rescale: bool) -> int:
    """Return the candidate that, with those `chosen`, has the least soft maximum over the points.

    `work` is overwritten. With `rescale`, the sharpness is relative to the best hard maximum.
    """
    np.add(log_contractions, log_contractions[chosen].sum(axis=0), out=work)
    hard_maximum = work.max(axis=1)
    sharpness = _SHARPNESS
    if rescale:
        sharpness /= max(abs(hard_maximum.min()), _LEAST_LOG_SCALE)
    work -= hard_maximum[:, None]
    work *= sharpness
    weights = np.exp(work, dtype=np.float32)  # single precision is faster, and enough to rank
    soft_maximum = hard_maximum + np.log(weights.sum(axis=1, dtype=float)) / sharpness
    return int(np.argmin(soft_maximum))
