"""The search of a large matrix for its growing and its least damped eigenvalues.

The part of the complex plane in which they could lie is kept as a set of rectangles, or *cells*.
Each survey finds the eigenvalues near its pole, and strikes out the cells in which it shows that
there are no others. The next poles go to the least damped of the remaining cells. The search ends
when no cell could hold an eigenvalue that would be chosen, so none is missed.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt._errors import ConvergenceError
from qbt._threads import parallel_map, thread_count
from qbt.linalg._state_matrix import StateMatrix
from qbt.linalg._stored_matrix import ritz_pairs
from qbt.modal._selection import HEAVIEST_DAMPING, Selection, damping_ratios
from qbt.modal._survey import STEPS, Survey, random_columns, survey
from qbt.reduction._bases import Progress

#: The poles of one round. It is not the number of threads, so that results do not depend on that.
_POLES_PER_ROUND = 4
#: Cells are tested against this many surveys, the nearest to the newest. Far ones add little.
_CONSULTED = 6
#: A cell is halved if the evidence at its corner has this much to spare. With none to spare, the
#: halving would go on for ever along the edge of what a survey shows.
_SPARE_EVIDENCE = 1.0
#: A few Arnoldi steps find the largest modulus of an eigenvalue to well within this factor.
_RADIUS_STEPS, _RADIUS_MARGIN = 20, 3.0
#: A survey finds about a third as many eigenvalues as it has steps. So a search has failed if it
#: needs more poles than A has states, and this many more for the empty parts of the plane.
_SPARE_POLES = 200


@dataclass(frozen=True, eq=False)
class _Cells:
    """Rectangles, each by its upper right corner and its diagonal.

    No point of a cell grows faster than that corner. If that does not grow, none is less damped.
    """

    corners: Array
    diagonals: Array

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, which: Array) -> "_Cells":
        return _Cells(self.corners[which], self.diagonals[which])

    def __add__(self, other: "_Cells") -> "_Cells":
        corners = np.append(self.corners, other.corners)
        return _Cells(corners, np.append(self.diagonals, other.diagonals))

    def halves(self) -> "_Cells":
        """Cut each cell across its longer side."""
        width, height = self.diagonals.real, self.diagonals.imag
        cut = np.where(width > height, width, 1j * height) / 2
        diagonals = self.diagonals - cut
        return _Cells(self.corners, diagonals) + _Cells(self.corners - cut, diagonals)

    def are_cleared_by(self, done: Survey) -> Array:
        """Tell for each cell whether a survey shows that it holds no unknown eigenvalue."""
        return done.evidence(self.corners - self.diagonals / 2, abs(self.diagonals) / 2) > 0

    def are_reached_by(self, done: Survey) -> Array:
        """Tell for each cell whether a survey would clear a part of it, around its corner."""
        return done.evidence(self.corners, np.zeros(len(self))) > _SPARE_EVIDENCE


def swept_eigenvalues(A: StateMatrix, selection: Selection, report: Progress) -> Array:
    """Return eigenvalues of the core of A, among which are all that `selection` would choose."""
    each_thread = A.factor_doubles() + 2 * STEPS * len(A.core)
    threads = min(thread_count(), _POLES_PER_ROUND)
    _memory.require(threads * each_thread, "the search for modes", "use a reduced model")

    cells = _whole_region(selection, _spectral_bound(A))
    surveys: list[Survey] = []
    eigenvalues = np.zeros(0, complex)
    while len(cells):
        if len(surveys) > len(A.core) + _SPARE_POLES:
            raise ConvergenceError(
                f"the search for modes cannot resolve the eigenvalues near {cells.corners[0]:.4g}",
                advice="A may be too badly conditioned; scale its states, or narrow the band",
            )
        poles = _next_poles(cells, selection.noise)
        report("modes", len(surveys), len(surveys) + len(poles))
        latest = parallel_map(functools.partial(survey, A), poles)
        surveys += latest
        eigenvalues = np.concatenate([eigenvalues, *(done.eigenvalues for done in latest)])
        damping = selection.damping_to_beat(eigenvalues)
        for done in latest:
            nearest = np.argsort([abs(other.pole - done.pole) for other in surveys], kind="stable")
            consulted = [surveys[k] for k in nearest[:_CONSULTED]]
            cells = _remaining(cells, done, consulted, selection.noise, damping)
    report("modes", len(surveys), len(surveys))
    return eigenvalues


def _spectral_bound(A: StateMatrix) -> float:
    """Return a modulus that no eigenvalue reaches."""
    start = random_columns(len(A.core), 1)[:, 0].real
    outer, _ = ritz_pairs(lambda x: A.on_core(A.product, x), start, _RADIUS_STEPS)
    return _RADIUS_MARGIN * float(max(abs(outer).max(), abs(A.spectrum()).max()))


def _whole_region(selection: Selection, bound: float) -> _Cells:
    """Return one cell for the growing modes, and one for the swings in the band."""
    noise = selection.noise
    lowest, highest = max(selection.lowest, noise), min(selection.highest, bound)
    leftmost = -highest * math.tan(math.asin(HEAVIEST_DAMPING))
    corners = np.array([complex(bound, bound), complex(noise, highest)])
    opposite = np.array([complex(noise, 0), complex(leftmost, lowest)])
    cells = _Cells(corners, corners - opposite)
    return cells[cells.diagonals.imag > 0]


def _next_poles(cells: _Cells, noise: float) -> list[complex]:
    """Choose corners that grow fastest, or else are least damped, and that lie well apart."""
    corners = cells.corners[cells.corners.real > noise]
    if len(corners):
        corners = corners[np.argsort(-corners.real, kind="stable")]
    else:
        corners = cells.corners[np.argsort(damping_ratios(cells.corners), kind="stable")]
    poles: list[complex] = []
    while len(corners) and len(poles) < _POLES_PER_ROUND:
        pole = complex(corners[0])
        poles.append(pole)
        # A survey seldom reaches from its pole halfway to the origin, or halfway from beyond.
        corners = corners[abs(corners - pole) > np.maximum(abs(corners), abs(pole)) / 2]
    return poles


def _remaining(
    cells: _Cells, newest: Survey, consulted: list[Survey], noise: float, damping: float
) -> _Cells:
    """Strike out what the newest survey reaches, and what is more damped than `damping`."""

    def wanted(some: _Cells) -> _Cells:
        return some[(some.corners.real > noise) | (damping_ratios(some.corners) <= damping)]

    cells = wanted(cells)
    reached = cells.are_reached_by(newest)
    remaining, cells = cells[~reached], cells[reached]
    while len(cells):
        for done in consulted:
            cells = cells[~cells.are_cleared_by(done)]
        reached = np.any([cells.are_reached_by(done) for done in consulted], axis=0)
        remaining += cells[~reached]
        cells = wanted(cells[reached].halves())
    return remaining
