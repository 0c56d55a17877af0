"""The state matrix of a detailed grid, whose shifted solves stay the size of the network."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.detailed._expansion import ThroughNetwork
from qbt.grid.detailed._plant import Plant
from qbt.linalg._sparse_kernels import Sandwich
from qbt.linalg._sparse_lu import SharedPatternLU, SparseLU, apply
from qbt.linalg._state_matrix import Solve, StateMatrix

_SKETCHED_UNITS = 100  # The units whose own eigenvalues stand for those of all.
_SKETCHED_SWINGS = (
    45  # The points between the slowest swing and the fastest, as for classical grids.
)


class DetailedStateMatrix(StateMatrix):
    """A = D + Re(S Z J) − U Cᵀ.

    D has a small block for each unit, which is that unit against a fixed bus voltage. J gives the
    currents that the machines inject, Z the voltages, and S what those do to the units. The last
    term turns each island's frame with its centre of inertia. It also pulls the mean angle back to
    zero, where runs keep it anyway, so that the rigid rotation is no eigenvalue at zero.

    The state has this many `frames` after those of the tape: all or none.
    """

    factors_are_arrays = True

    def __init__(self, plant: Plant, devices: ThroughNetwork, buses: Array, frames: int) -> None:
        states = len(plant.tape.rest)
        super().__init__(states + frames)
        self.core = np.arange(states)
        self._plant = plant
        self._devices = devices
        self._buses = buses

        fleet = plant.fleet
        self._U = np.zeros((states + frames, fleet.islands))
        self._U[plant.angles] = fleet.rigid_rotations()
        self._U[states:] = -np.eye(frames, fleet.islands)
        self._C = np.zeros_like(self._U)
        self._C[plant.angles] = self._C[plant.speeds] = fleet.centres().T

    def real_product(self, X: Array, transpose: bool) -> Array:
        U, C = (self._C, self._U) if transpose else (self._U, self._C)
        own = self._devices.apply_transposed if transpose else self._devices.apply
        out = -U @ (C.T @ X)
        out[: len(self.core)] += own(X[: len(self.core)].reshape(len(self.core), -1)).reshape(
            -1, *X.shape[1:]
        )
        return out

    def factorize(self, sigma: complex) -> Solve:
        """Eliminate the units, solve the network, and add the frames by Woodbury's identity."""
        sigma = complex(sigma)
        without_frames = self._elimination.factorize(sigma)
        states = len(self.core)

        def plain(B: Array, transpose: bool) -> Array:
            X = without_frames.solve(B[:states], transpose)
            return X if len(B) == states else np.vstack([X, B[states:] / -sigma])

        by_U, by_C = plain(self._U, False), plain(self._C, True)
        core = np.linalg.inv(np.eye(self._U.shape[1]) - self._C.T @ by_U)

        def solve(B: Array, transpose: bool) -> Array:
            X = plain(B.reshape(len(B), -1), transpose)
            if transpose:
                X += by_C @ (core.T @ (self._U.T @ X))
            else:
                X += by_U @ (core @ (self._C.T @ X))
            return X.reshape(B.shape)

        return solve

    def factor_doubles(self) -> float:
        return 12.0 * self._plant.network.form.lu.entries + 6.0 * self._devices.direct.nnz

    def sketch(self) -> Array:
        """The eigenvalues of some units on their own, and slower swings with less damping."""
        owners, direct = self._plant.tape.state_owners, self._devices.direct
        fastest = owners[abs(direct.diagonal()).argmax()]
        units = np.linspace(0, self._plant.machines - 1, _SKETCHED_UNITS).astype(int)
        blocks = (np.flatnonzero(owners == unit) for unit in np.unique([fastest, *units]))
        own = np.concatenate([np.linalg.eigvals(direct[b][:, b].toarray()) for b in blocks])
        own = -abs(own.real) + 1j * abs(own.imag)

        # Against a fixed voltage, a rotor swings faster than in any mode of the grid.
        swings = own[own.imag > -own.real]
        highest = np.median(swings.imag) if len(swings) else 0.0
        return np.append(own, np.linspace(0, highest, _SKETCHED_SWINGS) * (1j - 0.03))

    @functools.cached_property
    def _elimination(self) -> "_Elimination":
        return _Elimination(self._plant, self._devices, self._buses)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShiftedFactors:
    """Solves with D − σI + S K⁻¹ J, where K holds the network twice: as it is, and conjugated."""

    units: Sandwich
    """(D − σI)⁻¹."""
    network: Sandwich
    """(K + J (D − σI)⁻¹ S)⁻¹."""
    J: sp.csr_array
    S: sp.csr_array
    solved_S: sp.csr_array
    """(D − σI)⁻¹ S."""
    solved_J: sp.csr_array
    """(D − σI)⁻ᵀ Jᵀ."""

    def solve(self, B: Array, transpose: bool) -> Array:
        X = apply(self.units, B, transpose)
        into, back = (self.S.T, self.solved_J) if transpose else (self.J, self.solved_S)
        X -= back @ apply(self.network, into @ X, transpose)
        return X


class _Elimination:
    """The patterns that all shifts share.

    For a complex state, Re(S v) with Y v = J x is (S v + conj(S) w) / 2 with conj(Y) w = conj(J) x.
    So each bus has the two unknowns v and w, and its machines add a block of 2 × 2 to them.
    """

    def __init__(self, plant: Plant, devices: ThroughNetwork, buses: Array) -> None:
        form = plant.network.form
        states = len(plant.tape.rest)
        self._J = sp.vstack([devices.injection, devices.injection.conj()], format="csr")
        self._S = sp.hstack([devices.by_voltage, devices.by_voltage.conj()], format="csr") / 2
        self._bus_of_state = np.searchsorted(buses, form.at)[plant.tape.state_owners]
        self._count = len(buses)

        # The ordering needs only the pattern, so it is found for a matrix that is surely regular.
        self._D = sp.coo_array(devices.direct)
        pattern = abs(devices.direct) + abs(devices.direct.T)
        regular = sp.csr_array(pattern + sp.diags_array(1 + pattern.sum(axis=1)))
        self._order = SparseLU.of(regular, "the units' pattern").columns.astype(np.int64)
        every = np.arange(states)
        rows, columns = np.append(self._D.row, every), np.append(self._D.col, every)
        self._units = SharedPatternLU(states, self._order[rows], self._order[columns])

        self._Y = sp.coo_array(form.Y)
        place = 2 * form.lu.columns.astype(np.int64)  # the order that already suits Y
        self._places = np.concatenate([place[buses], place[buses] + 1])
        parts = [(place[self._Y.row] + t, place[self._Y.col] + t) for t in (0, 1)]
        parts += [(self._places, np.tile(place[buses] + t, 2)) for t in (0, 1)]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self._network = SharedPatternLU(2 * len(place), rows, columns)

    def factorize(self, sigma: complex) -> _ShiftedFactors:
        name = f"A − σI at σ = {sigma:.4g}"
        shifted = np.append(self._D.data, np.full(len(self._order), -sigma))
        units = _inverse(self._units.factorize(shifted, name), self._order)

        # A state meets one bus only, so two columns hold all of S, and two all of Jᵀ.
        halves = np.repeat(np.eye(2), self._count, axis=0)
        solved_S = apply(units, self._S @ halves)
        solved_J = apply(units, self._J.T @ halves, transpose=True)
        blocks = self._J @ solved_S
        values = np.concatenate([self._Y.data, self._Y.data.conj(), *blocks.T])
        return _ShiftedFactors(
            units=units,
            network=_inverse(self._network.factorize(values, name), self._places),
            J=self._J,
            S=self._S,
            solved_S=self._by_bus(solved_S),
            solved_J=self._by_bus(solved_J),
        )

    def _by_bus(self, columns: Array) -> sp.csr_array:
        """Spread two columns over the unknowns of each state's bus."""
        indices = np.column_stack([self._bus_of_state, self._bus_of_state + self._count])
        starts = np.arange(0, indices.size + 1, 2)
        shape = len(columns), 2 * self._count
        return sp.csr_array((columns.ravel(), indices.ravel(), starts), shape=shape)


def _inverse(lu: SparseLU, places: Array) -> Sandwich:
    """The inverse of a factorized matrix, among some of its rows."""
    ones = np.ones((1, len(places)))
    return lu.sandwich(np.zeros(len(places)), ones, places[None], ones)
