"""All governors of a grid as one linear state-space system."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt.grid.devices._transfer_functions import TransferFunctions, companion, transfer_functions
from qbt.grid.network._fleet import Fleet
from qbt.io._machine_data import GovernorRecord

#: The points s, in 1/s, at which the response to an island's common speed is matched. The first
#: stands for the steady state, and the others span the time scales of primary frequency control.
_COMMON_POINTS = (1e-9, 0.05, 0.2j, 0.6j, 1.5j, 1, 3, 3j, 6j, 10)
#: Eigenvalues of ZᵀZ below this fraction of the largest are too close to rounding to be used.
_RANK_TOLERANCE = 1e-12
#: Poles are moved left by this much, in 1/s, so that an integrator has a Gramian too.
_POLE_SHIFT = 1e-3
#: Every state counts with this fraction of the output's weight, so that the Gramian is definite.
_REGULARIZATION = 1e-4


@dataclass(frozen=True, eq=False)
class Governors:
    """The system g′ = A g + B e, which gives the machines the additional power C g + D e.

    The signals e are the oscillators' speeds, then for each island the rise and the fall of its
    centre's speed. A unit at a limit gets only the one of those two that moves it off the limit.
    Each unit's states are scaled so that their norm measures the power that they will give. That
    makes A dissipative, so any Galerkin projection of it is stable.

    Attributes
    ----------
    A, B, C, D
        The matrices above. A has one diagonal block for each unit.
    valves
        The matrix that maps (g, e) to the movement of each unit's valve, in MW.
    at
        The oscillator of each unit.
    headroom
        The MW by which each unit's valve can close and open, of shape (units, 2).
    signal
        For each state, the index of the signal that drives it.
    first
        For each state, the first state of its block.
    transfer
        The numerator and denominator of the transfer function from its signal to each state, of
        shape (2, states, powers of s).
    """

    A: sp.csr_array
    B: sp.csr_array
    C: sp.csr_array
    D: sp.csr_array
    valves: sp.csr_array
    at: Array
    headroom: Array
    signal: Array
    first: Array
    transfer: Array

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.signal)

    def resolvent(self, sigma: complex) -> sp.csr_array:
        """Return (A − σI)⁻¹. A is block diagonal, so one solve gives a column of every block."""
        block_size = np.bincount(self.first)[self.first]
        index_in_block = np.arange(self.size) - self.first
        stacked_identities = np.eye(block_size.max(), dtype=complex)[index_in_block]
        shifted = sp.csc_array(self.A - complex(sigma) * sp.eye_array(self.size))
        X = splu(shifted).solve(stacked_identities)
        rows, k = np.nonzero(np.arange(X.shape[1]) < block_size[:, None])
        return sp.csr_array((X[rows, k], (rows, self.first[rows] + k)), shape=self.A.shape)

    def response(self, s: Array, signals: Array) -> Array:
        """Return (sₖI − A)⁻¹ B eₖ for each column eₖ of `signals`."""
        powers = s ** np.arange(self.transfer.shape[2])[:, None]
        numerator, denominator = self.transfer @ powers
        return numerator / denominator * signals[self.signal]

    def basis(self, rigid: Array, speeds: Array, s: Array, count: int) -> Array:
        """Return an orthonormal basis of the states that the given speeds excite.

        `rigid` has each island's common speed as a column, and the steady response to it is kept
        exactly. Each column of `speeds` is a mode that oscillates at its entry of `s`. The basis
        has up to `count` vectors for the modes, besides those for the common speeds.
        """
        n, islands = rigid.shape
        if self.size <= count:
            return np.eye(self.size)
        common = sp.block_diag([rigid, np.eye(2 * islands)]).toarray()
        steady, *transient = (
            self.response(np.full(common.shape[1], point), common) for point in _COMMON_POINTS
        )
        exact = _leading_directions(_unit_columns(steady.real), self.size)

        modes = self.response(s, np.pad(speeds, ((0, len(common) - n), (0, 0))))
        modes = modes / np.linalg.norm(modes, axis=0).max()
        rest = np.hstack([_unit_columns(np.hstack(transient)), modes])
        rest = np.hstack([rest.real, rest.imag])
        rest -= exact @ (exact.T @ rest)
        for_common_speeds = len(_COMMON_POINTS) * exact.shape[1]
        approximate = _leading_directions(rest, count + for_common_speeds)
        return np.linalg.qr(np.hstack([exact, approximate]))[0]


def _unit_columns(Z: Array) -> Array:
    """Scale each column to norm one. A zero column stays zero."""
    return Z / np.maximum(np.linalg.norm(Z, axis=0), 1e-300)


def _leading_directions(Z: Array, count: int) -> Array:
    """Return up to `count` leading left singular vectors of Z."""
    values, vectors = np.linalg.eigh(Z.T @ Z)
    significant = np.flatnonzero(values > _RANK_TOLERANCE * values[-1])
    keep = significant[::-1][:count]
    return Z @ (vectors[:, keep] / np.sqrt(values[keep]))


def governors(records: Mapping[int, GovernorRecord], machines: Array, fleet: Fleet) -> Governors:
    """Assemble the governors whose records are given, by oscillator.

    `machines` has three rows: each oscillator's mechanical power, inertia and damping.
    """
    groups = transfer_functions(records, machines, fleet)
    n = len(fleet.bus)
    size = sum(len(group.at) * group.degree for group in groups)
    highest_degree = max((group.degree for group in groups), default=0)
    at = np.concatenate([np.zeros(0, int), *(group.at for group in groups)])
    headroom = np.vstack([np.zeros((0, 2)), *(group.headroom for group in groups)])
    unit_signal = _driving_signals(at, headroom, fleet)

    signal = np.zeros(size, int)
    first = np.zeros(size, int)
    transfer = np.zeros((2, size, highest_degree + 1))
    blocks = []
    next_unit = 0
    next_state = 0
    for group in groups:
        count = len(group.at)
        units = next_unit + np.arange(count)
        states = next_state + np.arange(count * group.degree).reshape(count, group.degree)
        next_unit += units.size
        next_state += states.size

        T, values = _realization(group, machines[1, group.at], fleet)
        rows = np.column_stack([states, size + group.at, size + n + units])
        columns = np.column_stack([states, size + unit_signal[units]])
        blocks.append((values, rows, columns))
        signal[states] = unit_signal[units, None]
        first[states] = states[:, :1]
        transfer[0, states, : group.degree] = T
        transfer[1, states, : group.degree + 1] = group.denominator[:, None]

    # The rows are (g′, power, valves), and the columns are (g, e).
    system = _scatter(blocks, shape=(size + n + len(at), size + n + 2 * fleet.islands))
    derivatives = system[:size]
    power = system[size : size + n]
    return Governors(
        A=derivatives[:, :size],
        B=derivatives[:, size:],
        C=power[:, :size],
        D=power[:, size:],
        valves=system[size + n :],
        at=at,
        headroom=headroom,
        signal=signal,
        first=first,
        transfer=transfer,
    )


def _driving_signals(at: Array, headroom: Array, fleet: Fleet) -> Array:
    """Return each unit's signal: its own speed, or at a limit its island's rise or fall."""
    rise = len(fleet.bus) + 2 * fleet.island[at]
    fall = rise + 1
    cannot_close = headroom[:, 0] == 0
    return np.where(headroom.all(axis=1), at, np.where(cannot_close, fall, rise))


def _realization(group: TransferFunctions, inertia: Array, fleet: Fleet) -> tuple[Array, Array]:
    """Return each unit's scaling T of the companion form, and its scaled [[A, b], [c, d]].

    The rows of c and d are the power and the valve.
    """
    d = group.numerators[:, :, -1:]
    c = (group.numerators - d * group.denominator[:, None])[:, :, :-1]
    # The same power moves a light machine more than a heavy one.
    weight = fleet.omega_r / np.sqrt(inertia * fleet.typical)
    T = _dissipative_scaling(group.denominator, c[:, 0] * weight[:, None])
    T_inverse = np.linalg.inv(T)
    A = T @ companion(group.denominator) @ T_inverse
    # The signal enters the companion form at its last state, if there is any state.
    b = T[:, :, -1:] if group.degree else np.zeros((len(T), 0, 1))
    return T, np.block([[A, b], [c @ T_inverse, d]])


def _dissipative_scaling(denominator: Array, c: Array) -> Array:
    """Return for each unit a T that makes T A T⁻¹ dissipative, where A is the companion matrix.

    TᵀT is the observability Gramian Q of the output c, which solves AᵀQ + QA = −cᵀc.
    """
    units, degree = c.shape
    if not degree:
        return np.zeros((units, 0, 0))
    identity = np.eye(degree)
    # A diagonal scaling first makes the states alike in size. The shift keeps it positive.
    scale = np.maximum(denominator[:, :-1], _POLE_SHIFT * denominator[:, 1:])
    A = scale[:, :, None] * companion(denominator) / scale[:, None] - _POLE_SHIFT * identity
    c = c / scale
    floor = _REGULARIZATION * (c * c).sum(axis=1) + 1e-30  # It is positive even if c is zero.
    rhs = c[:, :, None] * c[:, None] + floor[:, None, None] * identity
    # The blocks are tiny, so all Lyapunov equations are solved at once in Kronecker form.
    operator = np.einsum("uki,jl->uijkl", A, identity) + np.einsum("ulj,ik->uijkl", A, identity)
    Q = np.linalg.solve(operator.reshape(units, degree**2, -1), -rhs.reshape(units, -1, 1))
    factor = np.linalg.cholesky(Q.reshape(units, degree, degree))
    return factor.swapaxes(1, 2) * scale[:, None]


def _scatter(blocks: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> sp.csr_array:
    """Build a sparse matrix from stacks of dense blocks, each with its row and column indices."""
    all_values = [np.zeros(0)]
    all_rows = [np.zeros(0, int)]
    all_columns = [np.zeros(0, int)]
    for values, rows, columns in blocks:
        all_values.append(values.ravel())
        all_rows.append(np.broadcast_to(rows[:, :, None], values.shape).ravel())
        all_columns.append(np.broadcast_to(columns[:, None], values.shape).ravel())
    indices = np.concatenate(all_rows), np.concatenate(all_columns)
    matrix = sp.csr_array((np.concatenate(all_values), indices), shape=shape)
    matrix.eliminate_zeros()
    return matrix
