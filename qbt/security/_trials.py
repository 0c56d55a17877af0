"""Trials of many faults and durations on the full model, side by side in vector lanes.

A *trial* runs one fault for one duration in milliseconds, and tells whether that is survived. Each
fault is first run once without being cleared. Its trials start from the states of that run, and
those that would clear it after synchronism is lost need no run at all.

A lane whose trial has ended takes the most urgent one that waits. Lanes that would be idle run
trials that a bisection may come to next. A trial's result depends on nothing but its fault and its
duration, so a bisection takes the same path as if it ran alone.
"""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import SimulationError
from qbt._threads import serial_blas
from qbt.grid._contract import FullModel
from qbt.grid.network._faults import Fault, stages
from qbt.grid.network._fleet import OUT_OF_STEP
from qbt.simulation._lockstep import Lockstep
from qbt.simulation._lockstep_kernels import STRAYED
from qbt.simulation._runge_kutta_kernels import FINISHED
from qbt.simulation._signals import Signal

SAMPLE = 0.01  # The seconds between samples of the angles: a swing gets dozens of them.
_SAMPLE_MS = round(1e3 * SAMPLE)
TOLERANCE = 1e-6, 1e-8  # Tighter ones change no clearing time by a millisecond.

#: A bisection's *rough* trials take 0.6 of the steps. On their own, they changed none of 340
#: clearing times on seven grids. Ten times these tolerances changed six by a millisecond.
_ROUGH_TOLERANCE = 1e-5, 1e-7
#: Trials are rough while more milliseconds than this are in question. One in four searches then
#: ends beside a rough trial, which is run again.
_ROUGH_ABOVE = 8
#: A rough survival needs no second run if no machine came even half way to being out of step.
_FAR_FROM_LOST = OUT_OF_STEP / 2

#: The most states that are kept of an uncleared fault. A trial then repeats under 50 ms of one that
#: may last a second, which is a step or two.
_CHECKPOINTS = 20

#: How a trial that lies ahead is weighed if it follows a survival, and not a loss. A survival takes
#: about twice as long to prove, so there is twice as much to gain by not waiting for it.
_AFTER_SURVIVAL = 2 / 3

#: The duration that stands for the run in which a fault is never cleared.
_UNCLEARED = 0


def next_trial(stable: int, lost: int, last: int) -> int:
    """The duration to try between two others, in a bisection up to `last`.

    Many faults are harmless: once half the range is stable, all of it is tried.
    """
    return last if lost > last and stable else (stable + lost) // 2


def last_sample(milliseconds: int, horizon: float) -> int:
    """The number of the sample with which a trial ends."""
    return math.ceil((milliseconds / 1e3 + horizon) / SAMPLE - 1e-9)


class Wanted(NamedTuple):
    """A trial that a question asks for. Its `weight` is one if it is certain to be needed."""

    weight: float
    duration: int
    is_rough: bool = False


class Question(ABC):
    """What is to be found out about one fault, by trials of up to `last` milliseconds."""

    def __init__(self, fault: Fault, last: int) -> None:
        self.fault = fault
        self.last = last
        self.lost_from = math.inf
        """The time at which synchronism is lost if the fault is not cleared, in milliseconds."""
        self.outcomes: dict[int, bool | SimulationError] = {}

    def note(self, duration: int, outcome: bool | SimulationError, *, is_sure: bool) -> None:
        """Take the result of a trial, which is sure unless a rough one may have it wrong."""
        self.outcomes[duration] = outcome

    def survived(self, duration: int) -> bool | None:
        """The result of a trial, or None if it is not known yet. A run that failed raises."""
        if duration >= self.lost_from:
            return False
        outcome = self.outcomes.get(duration)
        if isinstance(outcome, SimulationError):
            raise outcome
        return outcome

    @abstractmethod
    def wanted(self) -> Iterator[Wanted]:
        """The trials to run, the most urgent first."""

    @abstractmethod
    def may_need(self, duration: int) -> bool:
        """Whether a trial can still bear on the answer."""

    @abstractmethod
    def open_durations(self) -> int:
        """How many durations are still in question. It is zero once there is an answer."""


class Durations(Question):
    """Which of some durations are survived."""

    def __init__(self, fault: Fault, durations: Sequence[int]) -> None:
        super().__init__(fault, max(durations, default=0))
        self.durations = durations

    def wanted(self) -> Iterator[Wanted]:
        return (Wanted(1.0, each) for each in self.durations if self.survived(each) is None)

    def may_need(self, duration: int) -> bool:
        return True

    def open_durations(self) -> int:
        return len(list(self.wanted()))


class Bisection(Question):
    """The longest duration that is survived.

    If a rough trial is wrong, the bisection ends right beside it. So the two trials that decide the
    answer are run again if they were rough, and if one turns out otherwise, the search goes back.
    """

    def __init__(self, fault: Fault, last: int) -> None:
        super().__init__(fault, last)
        self._bracket = 0, last + 1
        self._unsure: set[int] = set()

    def note(self, duration: int, outcome: bool | SimulationError, *, is_sure: bool) -> None:
        if duration in self._unsure:
            self._unsure.remove(duration)
            self._bracket = 0, self.last + 1
        if not is_sure:
            self._unsure.add(duration)
        super().note(duration, outcome, is_sure=is_sure)

    @property
    def seconds(self) -> float:
        """The answer, which is infinite if the last duration is survived."""
        stable, _ = self._narrowed()
        return math.inf if stable == self.last else stable / 1e3

    def wanted(self) -> Iterator[Wanted]:
        for duration in self._to_confirm():
            yield Wanted(1.0, duration)
        branches = [(-1.0, *self._narrowed())]
        while branches:
            weight, stable, lost = heapq.heappop(branches)
            if lost - stable == 1:
                continue
            trial = next_trial(stable, lost, self.last)
            if isinstance(self.outcomes.get(trial), SimulationError):
                continue  # it counts only once the bisection gets there
            survived = self.survived(trial)
            if survived is None:
                yield Wanted(-weight, trial, is_rough=lost - stable > _ROUGH_ABOVE)
            share = _AFTER_SURVIVAL if survived is None else float(survived)
            if share > 0:
                heapq.heappush(branches, (weight * share, trial, lost))
            if share < 1:
                heapq.heappush(branches, (weight * (1 - share), stable, trial))

    def may_need(self, duration: int) -> bool:
        stable, lost = self._narrowed()
        return stable < duration < lost or duration in self._to_confirm()

    def open_durations(self) -> int:
        stable, lost = self._narrowed()
        return lost - stable - 1 + len(self._to_confirm())

    def _to_confirm(self) -> list[int]:
        """The rough trials on which the answer rests, once there is one."""
        stable, lost = self._narrowed()
        return sorted(self._unsure & {stable, lost}) if lost - stable == 1 else []

    def _narrowed(self) -> tuple[int, int]:
        """A duration that is survived and one that is lost, as close as the trials so far tell."""
        stable, lost = self._bracket
        while lost - stable > 1:
            trial = next_trial(stable, lost, self.last)
            survived = self.survived(trial)
            if survived is None:
                break
            stable, lost = (trial, lost) if survived else (stable, trial)
        self._bracket = stable, lost
        return self._bracket


def answer(model: FullModel, questions: Sequence[Question], horizon: float) -> int:
    """Run trials until all questions are answered, and return the steps that the lanes took."""
    unanswered = [question for question in questions if question.open_durations()]
    with serial_blas():
        return _Schedule(model, unanswered, horizon).run() if unanswered else 0


class _Trial(NamedTuple):
    question: int
    duration: int
    is_rough: bool


class _Schedule:
    """Keeps the lanes busy with the trials of some questions."""

    def __init__(self, model: FullModel, questions: Sequence[Question], horizon: float) -> None:
        self._model = model
        self._questions = questions
        self._horizon = horizon
        longest = max(question.last for question in questions)
        t = np.arange(last_sample(longest, horizon) + 2) * SAMPLE
        #: The samples from one checkpoint to the next.
        self._stride = math.ceil(longest / _SAMPLE_MS / _CHECKPOINTS)
        checkpoint_times = t[self._stride : longest // _SAMPLE_MS + 1 : self._stride]
        lanes = model.in_lanes([model.scenario(question.fault) for question in questions])
        self._runs = Lockstep(lanes, t, checkpoint_times, limit=OUT_OF_STEP)
        self._running: dict[int, _Trial] = {}
        #: For each question whose uncleared run has ended, its states at the checkpoints.
        self._checkpoints: dict[int, Array] = {
            index: model.rest()[None]
            for index, question in enumerate(questions)
            if question.last < _SAMPLE_MS
        }

    def run(self) -> int:
        runs = self._runs
        while True:
            for lane, trial in zip(runs.free_lanes(), self._waiting(), strict=False):
                self._begin(lane, trial)
            if not self._running:
                return runs.steps
            for lane in runs.advance():
                self._note(lane, self._running.pop(lane))
                runs.release(lane)
            for lane, (index, duration, _) in list(self._running.items()):
                if duration != _UNCLEARED and not self._questions[index].may_need(duration):
                    del self._running[lane]
                    runs.release(lane)

    def _waiting(self) -> Iterator[_Trial]:
        """The trials that no lane has yet, the most urgent first.

        Of those that are certain to be needed, the longest searches go first. Then all end at about
        the same time, and few lanes are idle.
        """

        def ranked(index: int, question: Question) -> Iterator[tuple[float, int, _Trial]]:
            length = question.open_durations()
            wanted = question.wanted() if index in self._checkpoints else [Wanted(1.0, _UNCLEARED)]
            for weight, duration, is_rough in wanted:
                yield -weight, -length, _Trial(index, duration, is_rough)

        running = set(self._running.values())
        merged = heapq.merge(*itertools.starmap(ranked, enumerate(self._questions)))
        return (trial for _, _, trial in merged if trial not in running)

    def _begin(self, lane: int, trial: _Trial) -> None:
        index, duration, is_rough = trial
        question = self._questions[index]
        if duration == _UNCLEARED:
            first, last = 0, question.last // _SAMPLE_MS
            start, clear = self._model.rest(), math.inf
        else:
            checkpoints = self._checkpoints[index]
            latest = min(duration // (_SAMPLE_MS * self._stride), len(checkpoints) - 1)
            first, last = latest * self._stride, last_sample(duration, self._horizon)
            start, clear = checkpoints[latest], duration / 1e3
        self._runs.begin(
            lane,
            index,
            start,
            self._switches(question.fault, first * SAMPLE, clear),
            _ROUGH_TOLERANCE if is_rough else TOLERANCE,
            samples=(first, max(last, first + 1)),
            first_step=SAMPLE,
            takes_snapshots=duration == _UNCLEARED,
        )
        self._running[lane] = trial

    def _switches(self, fault: Fault, begin: float, clear: float) -> Signal:
        """The inputs from the time `begin` on, for a fault that is cleared at the time `clear`."""
        lasting = stages(fault)
        levels = np.zeros((2, self._model.input_count + len(lasting)))
        levels[:, -len(lasting) :] = ~lasting, lasting
        if clear - begin < SAMPLE / _SAMPLE_MS / 2:  # the same millisecond, but for rounding
            return Signal(np.array([begin]), levels[1:], slopes=np.zeros_like(levels[1:]))
        return Signal(np.array([begin, clear]), levels, slopes=np.zeros_like(levels))

    def _note(self, lane: int, trial: _Trial) -> None:
        """Take the result of the run that has ended in a lane."""
        index, duration, is_rough = trial
        question, clocks = self._questions[index], self._runs.clocks
        status = clocks.status[lane]
        if duration == _UNCLEARED:
            reached = self._runs.recording.snapshots[lane, : clocks.next_snapshot[lane]]
            self._checkpoints[index] = np.vstack([self._model.rest(), reached])
            if status == STRAYED:
                question.lost_from = clocks.next_sample[lane] * _SAMPLE_MS
        elif status in (FINISHED, STRAYED):
            is_sure = not is_rough or clocks.farthest[lane] < _FAR_FROM_LOST
            question.note(duration, bool(status == FINISHED), is_sure=is_sure)
        else:
            error = SimulationError(
                f"the run of the {question.fault} for {duration} ms blew up, or reached its limit "
                f"on steps, at t = {clocks.reached[lane]:.6g}"
            )
            question.note(duration, error, is_sure=True)
