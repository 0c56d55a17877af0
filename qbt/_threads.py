"""Threads for kernels that release the GIL, and a truce with BLAS.

Plain threads stand in for Numba's parallel layers: one of those aborts the process when two
threads call it, another after a fork, and their idle workers spin against those of BLAS.

Helper threads start when first needed and end with their caller's outermost `serial_blas`. So a
loop of short parallel calls under one `serial_blas` starts them once, and none outlives a call of
qbt.
"""

import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_WORK_PER_THREAD = 400_000  # operations that outweigh handing work to a thread


class _ThisThread(threading.local):
    threads = 0  # its limit, if it has one
    serial = False  # whether it is under `serial_blas`
    team: "_Team | None" = None
    job: "_Job | None" = None  # the one whose task it is running


_this = _ThisThread()


def thread_count() -> int:
    """Threads that the caller and its helpers may use together: by default, Numba's setting."""
    if _this.threads:
        return _this.threads
    try:
        numba.threading_layer()
    except ValueError:  # asking for the count would start a parallel layer
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Set this thread's `thread_count`."""
    before, _this.threads = _this.threads, threads
    try:
        yield
    finally:
        _this.threads = before


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Blas:
    """The limits of the BLAS libraries. MKL and OpenMP builds keep one for each thread, which
    that thread restores. Others keep one for the process, which the last thread out restores.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.shared: dict[Any, int] = {}
        self.per_thread: dict[Any, bool] = {}

    def hold(self, own: dict[Any, int]) -> None:
        """Limit every library, and note in `own` what this thread must restore."""
        with self.lock:
            self.holders += 1
            for library in _controller().lib_controllers:
                if (before := library.num_threads) in (1, None):
                    continue
                if library not in self.per_thread:
                    self.per_thread[library] = _limits_per_thread(library)
                replaced = library.set_num_threads(1)
                if not self.per_thread[library]:
                    self.shared[library] = before
                    _disown()
                else:  # MKL returns the thread's own setting, which is 0 if it had none
                    own[library] = replaced if library.internal_api == "mkl" else before

    def release(self, own: dict[Any, int]) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                own, self.shared = own | self.shared, {}
            for library, threads in own.items():
                library.set_num_threads(threads)
            if own:
                _disown()


_blas = _Blas()


def _limits_per_thread(library: Any) -> bool:
    """Whether a limit of 1 in another thread leaves this thread's, which is higher, alone."""
    seen = []

    def limit() -> None:
        library.set_num_threads(1)
        seen.append(library.num_threads)

    with suppress(RuntimeError):  # no thread can be started
        other = threading.Thread(target=limit)
        other.start()
        other.join()
    return seen == [1] and library.num_threads != 1


def _disown() -> None:
    """threadpoolctl ignores all other threads until the one that set a limit leaves a context."""
    with _controller().select(user_api=[]).limit(limits=None):
        pass


def _forget_other_threads() -> None:
    """After a fork they are gone, and may have left locks taken."""
    _blas.lock, _blas.holders = threading.Lock(), int(_this.serial)
    _this.team = _this.job = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, for the caller and its helpers. Nested uses cost next to nothing."""
    if _this.serial:
        yield
        return
    own: dict[Any, int] = {}
    try:
        _this.serial = True
        _blas.hold(own)
        yield
    finally:
        _this.serial = False
        try:
            _dismiss_team()
        finally:
            _blas.release(own)


class _Job:
    """One call of `parallel_map`."""

    def __init__(self, function: Callable[[Any], Any], tasks: list[Any], threads: int) -> None:
        self.function, self.tasks, self.threads = function, tasks, threads
        self.context = contextvars.copy_context()  # held warnings, NumPy's error state
        self.lineage: tuple[object, ...] = (*(_this.job.lineage if _this.job else ()), object())
        self.results: list[Any] = [None] * len(tasks)
        self.errors: dict[int, Exception] = {}
        self.begun = self.ended = 0

    def is_open(self) -> bool:
        return self.begun < len(self.tasks) and not self.errors

    def is_done(self) -> bool:
        return self.begun == self.ended and not self.is_open()

    def run(self, index: int) -> None:
        before = _this.job, _this.threads
        _this.job, _this.threads = self, self.threads
        try:
            self.results[index] = self.context.copy().run(self.function, self.tasks[index])
        except Exception as error:
            self.errors[index] = error
        finally:
            _this.job, _this.threads = before


class _Team:
    """A caller and its helpers. Whoever is idle takes a task, from a call at any depth."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.helpers: list[threading.Thread] = []
        self.jobs: list[_Job] = []
        self.over = False
        self.interrupt: BaseException | None = None

    def complete(self, job: _Job) -> None:
        try:
            with self.lock:
                self.jobs.append(job)
                self._hire(min(job.threads, sum(len(each.tasks) for each in self.jobs)) - 1)
                self.changed.notify_all()
            self._work(job)
            with self.lock:
                self.jobs.remove(job)
        except BaseException as interrupt:  # the others stop after their present tasks
            self.end(interrupt)

    def end(self, interrupt: BaseException | None = None) -> None:
        with self.lock:
            self.over, self.interrupt = True, self.interrupt or interrupt
            self.changed.notify_all()

    def _hire(self, count: int) -> None:
        with suppress(RuntimeError):  # no more threads, as at the interpreter's exit
            while len(self.helpers) < count and not self.over:
                helper = threading.Thread(target=self._help, name="qbt", daemon=True)
                helper.start()
                self.helpers.append(helper)

    def _help(self) -> None:
        try:
            with serial_blas():
                _this.team = self
                try:
                    self._work(None)
                finally:
                    _this.team = None
        except BaseException as interrupt:
            self.end(interrupt)

    def _work(self, goal: _Job | None) -> None:
        while task := self._take(goal):
            job, index = task
            job.run(index)
            with self.lock:
                job.ended += 1
                if job is not goal and job.is_done():
                    self.changed.notify_all()
            del task, job  # an idle helper must not keep large results alive

    def _take(self, goal: _Job | None) -> tuple[_Job, int] | None:
        """The next task, outermost first. A thread that waits for `goal` takes only what is part
        of it: it may hold a lock that other work needs.
        """
        with self.lock:
            while not self.over and not (goal and goal.is_done()):
                if job := next((job for job in self.jobs if self._suits(job, goal)), None):
                    job.begun += 1
                    return job, job.begun - 1
                self.changed.wait()
        return None

    @staticmethod
    def _suits(job: _Job, goal: _Job | None) -> bool:
        return job.is_open() and (goal is None or goal.lineage[-1] in job.lineage)


def _dismiss_team() -> None:
    team, _this.team = _this.team, None
    if team:
        team.end()
        for helper in team.helpers:
            helper.join()


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply `function` on all threads, keeping the order. Nested calls share the threads.

    Tasks see the caller's context variables. Of several errors, the first task's is raised.
    """
    tasks = list(items)
    if len(tasks) <= 1 or (threads := thread_count()) <= 1:
        return [function(task) for task in tasks]
    job = _Job(function, tasks, threads)
    with serial_blas():
        team = _this.team = _this.team or _Team()
        team.complete(job)
        if team.interrupt is not None:
            if _this.job is None:
                _dismiss_team()
            raise team.interrupt
    if job.errors:
        raise job.errors[min(job.errors)]
    return job.results


def parallel_ranges(function: Callable[[int, int], None], size: int, work: float) -> None:
    """Call `function(start, stop)` on equal parts of `range(size)`, if `work` is worth it."""
    parts = min(size, int(work // _WORK_PER_THREAD))
    if parts <= 1 or (parts := min(parts, thread_count())) <= 1:
        function(0, size)
        return
    edges = [size * part // parts for part in range(parts + 1)]
    parallel_map(lambda span: function(*span), itertools.pairwise(edges))
