"""The call of the exponential integrator, and what it keeps of a model between runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._threads import serial_blas
from qbt.simulation import _adams_kernels as adams
from qbt.simulation._integrators import Sampling, Trajectories, batch_signals, require_samples
from qbt.simulation._modal import modal_form
from qbt.simulation._modal_kernels import ModalSystem
from qbt.simulation._runge_kutta_kernels import FIRST_STEP, BatchSignals, StepControl
from qbt.simulation._signals import Signal

#: Vectors are padded to a multiple of this, so that their loops have no scalar remainder.
_LANES = 8
_LINE_BYTES = 64

#: The first step turns the fastest mode by these radians, but stays within these shares of the run.
_FIRST_TURN = 0.1
_FIRST_SHARES = FIRST_STEP, 1e-3

#: A change of an input at a knot is a jump if it is above this share of the input's size.
#: A smaller one is left to the control of the error.
_LEAST_JUMP = 1e-6


class Remainder(NamedTuple):
    """A model's right-hand side less A x + B u + constant."""

    compiled: Any
    """Its arrays for `derivative`."""
    precision: type
    """The type of its coefficients."""
    reads: int
    """It depends on no more than this many leading states."""
    writes: tuple[int, int]
    """It is zero outside this range of rows."""
    holds: bool = False
    """Whether it becomes infinite to say that the run is to stay where it is."""


def lined_up(shape: tuple[int, ...], precision: type = np.float64) -> Array:
    """Return zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(precision).itemsize
    space = np.zeros(size + _LINE_BYTES, np.uint8)
    first = -space.ctypes.data % _LINE_BYTES
    return space[first : first + size].view(precision).reshape(shape)


def _padded(count: int) -> int:
    return -(-count // _LANES) * _LANES


def _matrix(values: Array, precision: type) -> Array:
    """Copy a matrix for `multiply`, with padded rows."""
    matrix = lined_up((len(values), _padded(values.shape[1])), precision)
    matrix[:, : values.shape[1]] = values
    return matrix


class LinearPart:
    """A x + B u + constant in modal coordinates, as the kernels take it. Threads may share it."""

    @serial_blas()  # It is kept, so it must not depend on the threads of the run that made it.
    def __init__(self, A: Array, B: Array, constant: Array) -> None:
        form = modal_form(A)
        self.rates = form.rates
        self.condition = form.condition
        count = len(form.rates)
        modes = _padded(count)
        self.used = modes + form.pairs  # The imaginary parts of real modes stay zero.

        def in_parts(rows: Array) -> Array:
            parts = np.zeros((2, modes, *rows.shape[1:]))
            parts[:, :count] = rows.real, rows.imag
            return parts.reshape(2 * modes, *rows.shape[1:])

        self.basis = in_parts(form.V.conj().T)
        self.inverse = in_parts(form.W)
        rates = in_parts(form.rates).reshape(2, modes)
        sizes = np.hypot(*rates)
        self.system = ModalSystem(
            rates=rates,
            sizes=np.concatenate([[sizes.max()], sizes, sizes]),
            forcing=np.ascontiguousarray((self.inverse @ np.column_stack([B, constant])).T),
            coupling=np.ascontiguousarray(form.coupling.T),
            first_coupled=count - len(form.coupling),
            basis=self.basis,
            squares=np.ascontiguousarray(self.basis.T**2),
        )
        self._matrices: dict[Any, tuple[Array, Array]] = {}

    def passage(self, remainder: Remainder, bounds: Array, members: int) -> adams.Passage:
        """The way to a remainder and back, with fresh work space."""
        _, precision, reads, writes, holds = remainder
        key = precision, reads, writes
        if key not in self._matrices:
            self._matrices[key] = (
                _matrix(self.basis[: self.used, :reads].T, precision),
                _matrix(self.inverse[: self.used, slice(*writes)], precision),
            )
        products: list[tuple[Array, Array, Array]] = [
            (M, np.zeros((members, M.shape[1]), precision), np.empty((members, len(M)), precision))
            for M in self._matrices[key]
        ]
        to_states, to_modes = products
        X, F = np.zeros((2, members, len(bounds)))
        return adams.Passage(to_states, to_modes, writes[0], X, F, np.array(bounds), holds)


def jumps_of(signals: BatchSignals) -> Array:
    """Say for each segment whether the input jumps at its start. A run's first does not count."""
    _, knots, powers = signals
    jumps = np.zeros(len(knots), bool)
    if len(knots) > 1:
        monomials = np.diff(knots)[:, None] ** np.arange(powers.shape[1])
        before = np.einsum("kp,kpj->kj", monomials, powers[:-1])
        after = powers[1:, 0]
        jumps[1:] = (abs(after - before) > _LEAST_JUMP * abs(after - powers[:-1, 0])).any(axis=1)
    return jumps


def exponential(
    linear: LinearPart,
    remainder: Remainder,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    bounds: Array,
    control: StepControl,
) -> tuple[Trajectories, Array]:
    """Do what `runge_kutta` does, by the exponential Adams method.

    It also returns how often each member evaluated the remainder, which is once for each step.
    """
    members, size = starts.shape
    width = len(linear.basis)
    t = sampling.t
    require_samples(members, len(t) + sampling.snapshots, width)
    times = np.concatenate([t, sampling.snapshot_times])
    ranking = np.argsort(times, kind="stable")  # The two kinds of record are made as one.
    batch = batch_signals(signals)
    terms = max(adams.MOST_ORDER + 1, batch.powers.shape[1])

    duration = float(t[-1] - t[0])
    shortest, longest = (share * duration for share in _FIRST_SHARES)
    fastest = float(linear.system.sizes[0])
    course = adams.Course(
        signals=batch,
        jumps=jumps_of(batch),
        times=times[ranking],
        control=control,
        first_step=max(shortest, min(longest, _FIRST_TURN / fastest)) if fastest else longest,
    )
    past = _histories(starts @ linear.inverse.T, size, terms, len(times))
    past.progress["now"] = t[0]
    past.progress["segment"] = batch.first[:-1]
    if duration:
        slots = adams.Slots(
            member=np.arange(members),
            Z=past.z.copy(),
            U=batch.powers[batch.first[:-1], 0],
            G=np.zeros((members, width)),
            verdict=np.zeros(members, np.int64),
            differences=np.empty_like(past.differences[0]),
            phi=np.empty_like(past.phi[0]),
            x=np.empty(size),
        )
        way = linear.passage(remainder, bounds, members)
        adams.exponential_adams(remainder.compiled, way, linear.system, course, past, slots)
    else:
        past.samples[:] = past.z[:, None]

    with np.errstate(all="ignore"):  # A run that has blown up may overflow.
        used = past.samples.reshape(-1, width)[:, : linear.used]
        states = (used @ linear.basis[: linear.used]).reshape(members, -1, size)
    states[:, 0] = starts
    samples, snapshots = states, states[:, :0]
    if sampling.snapshots:
        samples, snapshots = states[:, ranking < len(t)], states[:, ranking >= len(t)]
    if sampling.observer is not None:
        samples = samples @ sampling.observer.toarray().T
    progress = past.progress
    result = Trajectories(samples, progress["status"].copy(), progress["now"].copy(), snapshots)
    return result, progress["steps"]


def _histories(z: Array, size: int, terms: int, samples: int) -> adams.Histories:
    """Allocate what the members carry along, from their modal starts."""
    members, width = z.shape
    known = adams.MOST_ORDER + 2
    return adams.Histories(
        progress=np.zeros(members, adams.PROGRESS),
        z=z,
        ages=np.zeros((members, known)),
        differences=np.zeros((members, known, width)),
        newton=np.zeros((members, known, known)),
        polynomial=np.empty((members, terms, width)),
        phi=np.empty((members, terms + 1, 2, width // 2)),
        weights=np.zeros((members, width)),
        magnitudes=np.zeros((members, size)),
        samples=np.full((members, samples, width), np.nan),
    )
