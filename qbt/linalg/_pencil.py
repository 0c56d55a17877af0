"""A singular E: the algebraic equations of E x′ = A x + r, and the solve that eliminates them.

The zero rows of E are the algebraic equations, and its zero columns the algebraic states. One that
holds no algebraic state is a *constraint* of index 2, such as J v = 0 in an incompressible flow,
and an algebraic state that is in no algebraic equation is a *multiplier*, such as a pressure.

A constraint is replaced by its derivative, J v′ = −γ J v (Baumgarte). One sparse matrix S then
gives the rates of the differential states together with the values of the algebraic ones. The
states that keep the constraints have the system's own modes, and all others decay at the rate γ.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qbt._checks import Array
from qbt._errors import InputError
from qbt.linalg._mass import ScaledLU, regular_lu

#: A sum below this share of the sizes of its terms is zero but for rounding in their assembly.
_CANCELLED = 1e-10
#: The shifts at which a pencil is tried, in units of ‖A‖/‖E‖. No eigenvalue is at all of them.
_TRIAL_SHIFTS = (1.37, 1.37e-3, 1.37e-6)


def has_algebraic_equations(E: sp.csr_array) -> bool:
    """Whether E has a zero row or a zero column."""
    return not (abs(E).sum(axis=0).all() and abs(E).sum(axis=1).all())


class Pencil:
    """The structure of a pair (E, A) of index 1 or 2. Any other raises `InputError`.

    Attributes
    ----------
    E, A : sparse arrays
        The pair. In A, a constraint that is redundant has given way to one that holds a multiplier.
    differential, algebraic : ndarray of int
        The two kinds of states.
    algebraic_rows, constraints, multipliers : ndarray of int
        The algebraic equations, those of them that have index 2, and the states that go with those.
    free : sparse array
        A column of ones on each group of multipliers whose constant no equation determines.
    held, dropped : ndarray of int
        For each such group, the multiplier that is held at zero, and the equation that says so.
    decay : float
        γ, which is a typical rate of the system, so that it asks for no shifts of its own.
    weights : ndarray
        The factor of each equation in the right-hand side of S: γ for a constraint, and else one.
    """

    def __init__(self, E: sp.csr_array, A: sp.csr_array) -> None:
        self._given = E, A
        self.E = E
        self.A = A
        has_rate = abs(E).sum(axis=0) > 0
        self.differential = np.flatnonzero(has_rate)
        self.algebraic = np.flatnonzero(~has_rate)
        self.algebraic_rows = np.flatnonzero(abs(E).sum(axis=1) == 0)
        if not len(self.differential):
            raise InputError("E is singular in every row, so the system has no dynamics to reduce")
        self._find_constraints()
        self._hold_free_constants()

        # A row with a rate that is zero throughout tells nothing of the time scales.
        masses = abs(E).sum(axis=1)
        rates = abs(A[:, self.differential]).sum(axis=1)[masses > 0] / masses[masses > 0]
        self.decay = float(np.median(rates[rates > 0])) if rates.any() else 1.0
        self.weights = np.ones(len(masses))
        self.weights[self.constraints] = self.decay

        lu = None
        if self._is_square():
            lu = regular_lu(self.elimination_matrix(self.A), saddle=self.is_saddle)
        if lu is None:
            raise self._refusal()
        self.lu = lu
        self._masses = E[:, self.differential]

    def __reduce__(self) -> tuple[type, tuple[sp.csr_array, sp.csr_array]]:
        """Pickle only the matrices, since SuperLU's factors cannot be pickled."""
        return Pencil, self._given

    @property
    def is_saddle(self) -> bool:
        """Whether there are constraints, each in the row of its own multiplier."""
        return len(self.constraints) > 0 and np.array_equal(self.constraints, self.multipliers)

    def elimination_matrix(self, J: sp.sparray) -> sp.csr_array:
        """Return S for the Jacobian J. It takes x′ at the differential states, and x elsewhere."""
        size = self.E.shape[0]
        differentiated = _selector(self.constraints, size) @ self.A
        return sp.csr_array(self.E - differentiated - J @ _selector(self.algebraic, size))

    def factorize(self, matrix: sp.sparray) -> ScaledLU:
        """Factorize S or a combination of E and a Jacobian. A singular one raises RuntimeError."""
        return ScaledLU(matrix, saddle=self.is_saddle)

    def step_solver(self, matrix: sp.sparray) -> Callable[[Array], Array]:
        """For a E − b J, return the solve with a I − b J̃, where J̃ is J after the elimination."""
        lu = self.factorize(matrix)
        return lambda rates: lu.solve(self._masses @ rates)[self.differential]

    def padded(self, X: Array) -> Array:
        """Return differential states as whole ones, with zeros for the algebraic states."""
        whole = np.zeros((self.E.shape[0], *X.shape[1:]), X.dtype)
        whole[self.differential] = X
        return whole

    def _find_constraints(self) -> None:
        block = abs(self.A[self.algebraic_rows][:, self.algebraic])
        self.constraints = self.algebraic_rows[block.sum(axis=1) == 0]
        self.multipliers = self.algebraic[block.sum(axis=0) == 0]

    def _is_square(self) -> bool:
        """Whether each kind of equation has as many states of its kind."""
        if len(self.algebraic_rows) != len(self.algebraic):
            return False
        return len(self.constraints) == len(self.multipliers)

    def _hold_free_constants(self) -> None:
        """Find connected multipliers that act only by their differences, and hold the first.

        That is the pressure in a closed vessel. The constraints then add up to zero, so one of
        them can give its row to the new equation.
        """
        size = self.E.shape[0]
        self.free = sp.csr_array((size, 0))
        self.held = self.dropped = np.zeros(0, np.int64)
        if not len(self.multipliers) or not self._is_square():
            return
        gradient = self.A[:, self.multipliers]
        _, labels = connected_components(abs(gradient).T @ abs(gradient), directed=False)
        groups = sp.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        is_free = _cancels(gradient, groups) & _cancels(self.A[self.constraints].T, groups)
        if not is_free.any():
            return
        first = np.unique(labels, return_index=True)[1][is_free]
        self.held = self.multipliers[first]
        self.dropped = self.constraints[first]
        self.free = _selector(self.multipliers, size)[:, self.multipliers] @ groups[:, is_free]
        sizes = abs(self.A[self.dropped]).sum(axis=1)
        holding = sp.csr_array((sizes, (self.dropped, self.held)), shape=self.A.shape)
        self.A = sp.csr_array(self.A - _selector(self.dropped, size) @ self.A + holding)
        self._find_constraints()

    def _refusal(self) -> InputError:
        """Say why S does not exist or is singular."""
        E, A = self.E, self.A
        scale = abs(A).sum() / abs(E).sum() or 1.0
        if all(regular_lu(A - shift * scale * E) is None for shift in _TRIAL_SHIFTS):
            return InputError(
                "the pencil is singular: A − sE has no inverse at any s, so the equations do not "
                "determine the state",
                advice="look for a redundant equation, or a state that is in no equation",
            )
        rows = np.flatnonzero(abs(E).sum(axis=1))
        if len(rows) != len(self.differential):
            return InputError(
                f"E is singular, with {len(self.algebraic_rows)} zero rows but "
                f"{len(self.algebraic)} zero columns",
                advice="give each algebraic state a zero column, as for a fixed boundary value",
            )
        if regular_lu(E[rows][:, self.differential]) is None:
            return InputError(
                "E is singular beyond its zero rows and columns, so some algebraic equations are "
                "hidden in sums of its rows",
                advice="change variables so that each has a zero row and column of E to itself",
            )
        rows = np.setdiff1d(self.algebraic_rows, self.constraints)
        states = np.setdiff1d(self.algebraic, self.multipliers)
        if not self._is_square() or (len(rows) and regular_lu(A[rows][:, states]) is None):
            return InputError(
                "the index is above 1, as the algebraic equations do not determine the algebraic "
                "states, and the system does not have the form A = [A₁₁ A₁₂; A₂₁ 0] of index 2",
                advice="write each constraint as a row of A that holds no algebraic state",
            )
        return InputError(
            f"the index is 3 or more: the derivatives of the constraints, such as equation "
            f"{self.constraints[0]}, do not determine their multipliers",
            advice="replace a constraint on positions by its derivative, the one on velocities",
        )


def _selector(indices: Array, size: int) -> sp.csr_array:
    """The diagonal matrix with ones at these indices."""
    return sp.csr_array((np.ones(len(indices)), (indices, indices)), shape=(size, size))


def _cancels(matrix: sp.sparray, groups: sp.csr_array) -> Array:
    """For each group of columns, whether they add up to zero without being zero."""
    sizes = (abs(matrix) @ groups).sum(axis=0)
    return abs(matrix @ groups).sum(axis=0) < _CANCELLED * sizes
