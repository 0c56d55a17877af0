"""Runs of one large model in vector lanes. A lane whose run has ended can take another."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt.linalg._lane_kernels import LANES, in_lanes
from qbt.simulation._integrators import MAX_STEPS, Sampling, Trajectories, blank
from qbt.simulation._lockstep_kernels import (
    IDLE,
    RUNNING,
    Clocks,
    Groups,
    LaneRecording,
    LaneSignals,
    WorkSpace,
    advance_lanes,
)
from qbt.simulation._runge_kutta_kernels import (
    _LEAST_LAST_ERROR,
    _STAGE_COUNT,
    FIRST_STEP,
    ObserverEntries,
)
from qbt.simulation._signals import Signal

#: The loop returns to Python after this many steps times states, which is some tenths of a second.
#: Compiled code cannot be interrupted.
_WORK_PER_CALL = 1_000_000


class LaneModel(Protocol):
    """A right-hand side in lanes, each of which runs one of several *variants* of the model.

    It owns work space, so each thread needs its own.
    """

    @property
    def compiled(self) -> Any:
        """The arrays for `derivative`, which gets states and inputs in lanes."""

    @property
    def size(self) -> int:
        """The number of states."""

    @property
    def input_count(self) -> int:
        """The most inputs of any variant. A shorter signal is filled up with zeros."""

    @property
    def bound(self) -> float:
        """A state beyond this has blown up."""

    @property
    def groups(self) -> Groups:
        """The groups of the first states, which should stay near their means."""

    def place(self, lane: int, variant: int) -> None:
        """Put a variant into a lane."""


class Lockstep:
    """The runs in the lanes of one model. They share the times `t`, but each covers its own part.

    `observer` has the pattern of the rows that are sampled. With a `limit`, a run ends at the first
    sample at which a state is that far from the mean of its group.
    """

    def __init__(
        self,
        model: LaneModel,
        t: Array,
        snapshot_times: Array,
        *,
        observer: sp.coo_array | None = None,
        limit: float = math.inf,
    ) -> None:
        n = model.size
        if observer is None:
            observer = sp.coo_array((0, n))
        observed = observer.shape[0]
        doubles = (_STAGE_COUNT + 3 + len(snapshot_times)) * n + len(t) * observed + observer.nnz
        _memory.require(LANES * doubles, "a batch of runs", "ask for fewer samples")

        watched = model.groups
        if limit == math.inf:
            watched = watched._replace(group=watched.group[:0])
        self.steps = 0
        """The steps that the lanes have taken together."""
        self._model = model
        self._stages = WorkSpace(
            X=in_lanes(n),
            Y=in_lanes(n),
            K=in_lanes(_STAGE_COUNT, n),
            U=in_lanes(model.input_count),
            sampled=in_lanes(n),
            observed=in_lanes(observed),
        )
        self.recording = LaneRecording(
            t=np.array(t),
            needed=np.union1d(np.arange(len(watched.group)), observer.col).astype(np.int64),
            observer=ObserverEntries(
                rows=observer.row.astype(np.int64),
                columns=observer.col.astype(np.int64),
                values=in_lanes(observer.nnz),
            ),
            samples=np.empty((LANES, len(t), observed)),
            snapshot_times=np.array(snapshot_times, float),
            snapshots=np.empty((LANES, len(snapshot_times), n)),
            watched=watched,
            limit=float(limit),
        )
        self.clocks = Clocks(
            status=np.full(LANES, IDLE),
            reached=np.zeros(LANES),
            proposed=np.zeros(LANES),
            last_error=np.zeros(LANES),
            rtol=np.ones(LANES),
            atol=np.ones(LANES),
            steps_left=np.zeros(LANES, np.int64),
            segment=np.zeros(LANES, np.int64),
            next_sample=np.zeros(LANES, np.int64),
            last_sample=np.zeros(LANES, np.int64),
            next_snapshot=np.zeros(LANES, np.int64),
            farthest=np.zeros(LANES),
        )
        self._signals = LaneSignals(
            knots=np.zeros((LANES, 2)), powers=np.zeros((LANES, 1, 1, model.input_count))
        )
        self._variants = [-1] * LANES

    def free_lanes(self) -> list[int]:
        """Return the lanes that hold no run."""
        return np.flatnonzero(self.clocks.status == IDLE).tolist()

    def begin(
        self,
        lane: int,
        variant: int,
        start: Array,
        signal: Signal,
        tolerance: tuple[float, float],
        *,
        samples: tuple[int, int],
        first_step: float,
        takes_snapshots: bool = True,
    ) -> None:
        """Start a run between two `samples`, of which the first is not recorded.

        The signal's first knot must be the time of that sample.
        """
        if self._variants[lane] != variant:
            self._model.place(lane, variant)
            self._variants[lane] = variant
        self._stages.X[:, lane] = start
        self._put_signal(lane, signal)
        clocks = self.clocks
        first, last = samples
        clocks.status[lane] = RUNNING
        clocks.reached[lane] = self.recording.t[first]
        clocks.proposed[lane] = first_step
        clocks.last_error[lane] = _LEAST_LAST_ERROR
        clocks.rtol[lane], clocks.atol[lane] = tolerance
        clocks.steps_left[lane] = MAX_STEPS + len(signal.knots)
        clocks.segment[lane] = 0
        clocks.next_sample[lane] = first + 1
        clocks.last_sample[lane] = last
        clocks.next_snapshot[lane] = 0 if takes_snapshots else len(self.recording.snapshot_times)
        clocks.farthest[lane] = 0.0

    def advance(self) -> list[int]:
        """Step until a run ends, and return the lanes of those that have. One must be running."""
        model, status = self._model, self.clocks.status
        while True:
            self.steps += advance_lanes(
                model.compiled,
                self._stages,
                self.clocks,
                self._signals,
                self.recording,
                model.bound,
                max(_WORK_PER_CALL // model.size, 1),
            )
            if ended := np.flatnonzero((status != RUNNING) & (status != IDLE)).tolist():
                return ended

    def release(self, lane: int) -> None:
        """Free a lane, whether its run has ended or not."""
        self.clocks.status[lane] = IDLE

    def _put_signal(self, lane: int, signal: Signal) -> None:
        """Write a lane's signal, and first enlarge the arrays of all lanes if it does not fit."""
        own = signal.powers
        segments, terms, inputs = own.shape
        knots, powers = self._signals
        more_segments = max(segments - powers.shape[1], 0)
        more_terms = max(terms - powers.shape[2], 0)
        if more_segments or more_terms:
            knots = np.pad(knots, ((0, 0), (0, more_segments)), constant_values=np.inf)
            powers = np.pad(powers, ((0, 0), (0, more_segments), (0, more_terms), (0, 0)))
            self._signals = LaneSignals(knots, powers)
        knots[lane] = np.inf
        knots[lane, :segments] = signal.knots
        powers[lane] = 0.0
        powers[lane, :segments, :terms, :inputs] = own


def run_in_lanes(
    model: LaneModel,
    starts: Array,
    sampling: Sampling,
    signals: Sequence[Signal],
    tolerance: tuple[float, float],
    variants: Sequence[tuple[int, Any]] | None = None,
) -> Trajectories:
    """Run each row of `starts` under its own signal, as `runge_kutta` does.

    `variants` gives each run its variant of the model, and its own sparse observer. That must have
    no entry outside the pattern of `sampling.observer`. By default, all runs are of variant 0.
    """
    t = sampling.t
    pattern = sampling.observer
    if pattern is None:
        pattern = sp.eye_array(model.size, format="coo")
    if variants is None:
        variants = [(0, pattern)] * len(starts)
    result = blank(len(starts), model.size, sampling)
    for member, (_, observer) in enumerate(variants):
        result.samples[member, 0] = observer @ starts[member]
    if len(t) == 1:
        return result

    runs = Lockstep(model, t, sampling.snapshot_times, observer=pattern)
    clocks, recording = runs.clocks, runs.recording
    waiting = iter(range(len(starts)))
    members: dict[int, int] = {}
    while True:
        for lane, member in zip(runs.free_lanes(), waiting, strict=False):
            variant, observer = variants[member]
            recording.observer.values[:, lane] = _values_at(observer, pattern)
            recording.samples[lane] = np.nan
            recording.snapshots[lane] = 0.0
            runs.begin(
                lane,
                variant,
                starts[member],
                signals[member],
                tolerance,
                samples=(0, len(t) - 1),
                first_step=FIRST_STEP * (t[-1] - t[0]),
            )
            members[lane] = member
        if not members:
            return result
        for lane in runs.advance():
            member = members.pop(lane)
            result.samples[member, 1:] = recording.samples[lane, 1:]
            result.snapshots[member] = recording.snapshots[lane]
            result.status[member] = clocks.status[lane]
            result.reached[member] = clocks.reached[lane]
            runs.release(lane)


def _values_at(matrix: Any, pattern: sp.coo_array) -> Array:
    """Return a sparse matrix's values at the entries of a pattern."""
    if matrix is pattern:
        return pattern.data
    return np.ravel(sp.csr_array(matrix)[pattern.row, pattern.col])
