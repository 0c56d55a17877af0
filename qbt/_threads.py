"""Threads for kernels that release the GIL, and a limit on BLAS's threads while they run.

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
    """What each thread knows about itself."""

    limit = 0  # the count from `limited_threads`, or 0 if there is none
    serial = False  # whether it is under `serial_blas`
    team: "_Team | None" = None
    job: "_Job | None" = None  # the job whose task it is running


_this = _ThisThread()


def thread_count() -> int:
    """Return how many threads the caller and its helpers may use: by default, Numba's setting."""
    if _this.limit:
        return _this.limit
    try:
        numba.threading_layer()
    except ValueError:  # asking for the count would start a parallel layer
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Set this thread's `thread_count` for the enclosed code."""
    before = _this.limit
    _this.limit = threads
    try:
        yield
    finally:
        _this.limit = before


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimits:
    """The thread limits of the BLAS libraries.

    MKL and OpenMP builds keep a limit for each thread, which that thread restores. Others keep one
    for the process, which the last thread to leave restores.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0  # the threads that are under `serial_blas`
        self.process_limits: dict[Any, int] = {}  # what the last of them must restore
        self.is_per_thread: dict[Any, bool] = {}

    def hold(self, own_limits: dict[Any, int]) -> None:
        """Limit every library to one thread, and note in `own_limits` what to restore."""
        with self.lock:
            self.holders += 1
            for library in _controller().lib_controllers:
                before = library.num_threads
                if before in (1, None):
                    continue
                if library not in self.is_per_thread:
                    self.is_per_thread[library] = _limits_per_thread(library)
                replaced = library.set_num_threads(1)
                if not self.is_per_thread[library]:
                    self.process_limits[library] = before
                    _disown_limits()
                elif library.internal_api == "mkl":
                    own_limits[library] = replaced  # the thread's own setting, or 0 if it had none
                else:
                    own_limits[library] = before

    def release(self, own_limits: dict[Any, int]) -> None:
        """Restore this thread's limits, and the process's too if no other thread holds them."""
        with self.lock:
            self.holders -= 1
            limits = own_limits
            if not self.holders:
                limits = own_limits | self.process_limits
                self.process_limits = {}
            for library, threads in limits.items():
                library.set_num_threads(threads)
            if limits:
                _disown_limits()


_blas = _BlasLimits()


def _limits_per_thread(library: Any) -> bool:
    """Test whether a limit of 1 in another thread leaves this thread's, which is higher, alone."""
    seen = []

    def limit() -> None:
        library.set_num_threads(1)
        seen.append(library.num_threads)

    with suppress(RuntimeError):  # no thread can be started
        other = threading.Thread(target=limit)
        other.start()
        other.join()
    return seen == [1] and library.num_threads != 1


def _disown_limits() -> None:
    """Let other threads set limits again, by entering and leaving an empty context.

    threadpoolctl ignores all other threads until the one that set a limit leaves a context.
    """
    with _controller().select(user_api=[]).limit(limits=None):
        pass


def _forget_other_threads() -> None:
    """Start afresh in a forked child, where other threads are gone and may have held locks."""
    _blas.lock = threading.Lock()
    _blas.holders = 1 if _this.serial else 0
    _this.team = _this.job = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, for the caller and its helpers. Nested uses cost next to nothing."""
    if _this.serial:
        yield
        return
    own_limits: dict[Any, int] = {}
    try:
        _this.serial = True
        _blas.hold(own_limits)
        yield
    finally:
        _this.serial = False
        try:
            _dismiss_team()
        finally:
            _blas.release(own_limits)


class _Job:
    """One call of `parallel_map`: its tasks, and their results so far."""

    def __init__(self, function: Callable[[Any], Any], tasks: list[Any], threads: int) -> None:
        self.function = function
        self.tasks = tasks
        self.threads = threads
        self.context = contextvars.copy_context()  # held warnings, NumPy's error state
        # A job knows the jobs that enclose it by their tokens, so as not to keep them alive.
        self.token = object()
        enclosing = _this.job.lineage if _this.job else ()
        self.lineage: tuple[object, ...] = (*enclosing, self.token)
        self.results: list[Any] = [None] * len(tasks)
        self.errors: dict[int, Exception] = {}
        self.begun = 0
        self.ended = 0

    def has_tasks_to_begin(self) -> bool:
        return self.begun < len(self.tasks) and not self.errors

    def is_done(self) -> bool:
        return self.begun == self.ended and not self.has_tasks_to_begin()

    def is_part_of(self, other: "_Job") -> bool:
        """Say whether this job is `other`, or was started at any depth by one of its tasks."""
        return other.token in self.lineage

    def run(self, index: int) -> None:
        """Run one task on this thread, with the caller's settings, and keep its result or error."""
        outer_job = _this.job
        outer_limit = _this.limit
        _this.job = self
        _this.limit = self.threads
        try:
            self.results[index] = self.context.copy().run(self.function, self.tasks[index])
        except Exception as error:
            self.errors[index] = error
        finally:
            _this.job = outer_job
            _this.limit = outer_limit


class _Team:
    """A caller and its helper threads. Whoever is idle takes a task, from a job at any depth."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.helpers: list[threading.Thread] = []
        self.jobs: list[_Job] = []
        self.stopped = False
        self.interrupt: BaseException | None = None  # such as Ctrl-C, in any of the threads

    def complete(self, job: _Job) -> None:
        """Offer a job to the team, and work on it until it is done or the team is stopped."""
        try:
            with self.lock:
                self.jobs.append(job)
                tasks = sum(len(each.tasks) for each in self.jobs)
                self._start_helpers(min(job.threads, tasks) - 1)
                self.changed.notify_all()
            self._work(job)
            with self.lock:
                self.jobs.remove(job)
        except BaseException as interrupt:
            self.stop(interrupt)

    def stop(self, interrupt: BaseException | None = None) -> None:
        """Make every thread stop after its present task. The first interrupt is kept."""
        with self.lock:
            self.interrupt = self.interrupt or interrupt
            self.stopped = True
            self.changed.notify_all()

    def _start_helpers(self, count: int) -> None:
        """Start helpers until there are `count` of them."""
        with suppress(RuntimeError):  # no more threads, as at the interpreter's exit
            while len(self.helpers) < count and not self.stopped:
                helper = threading.Thread(target=self._help, name="qbt", daemon=True)
                helper.start()
                self.helpers.append(helper)

    def _help(self) -> None:
        """Work as a helper until the team is stopped."""
        try:
            with serial_blas():
                _this.team = self
                try:
                    self._work(None)
                finally:
                    _this.team = None  # or leaving `serial_blas` would dismiss the team
        except BaseException as interrupt:
            self.stop(interrupt)

    def _work(self, goal: _Job | None) -> None:
        """Run tasks until `goal` is done or the team is stopped."""
        while task := self._take(goal):
            job, index = task
            job.run(index)
            with self.lock:
                job.ended += 1
                if job is not goal and job.is_done():
                    self.changed.notify_all()
            del task, job  # an idle helper must not keep large results alive

    def _take(self, goal: _Job | None) -> tuple[_Job, int] | None:
        """Wait for a task, and return its job and index, or None if the work is over."""
        with self.lock:
            while not self.stopped and not (goal and goal.is_done()):
                job = self._next_job(goal)
                if job is not None:
                    index = job.begun
                    job.begun += 1
                    return job, index
                self.changed.wait()
        return None

    def _next_job(self, goal: _Job | None) -> _Job | None:
        """Return the outermost job that has a task for this thread.

        A thread that waits for `goal` takes only what is part of it, since it may hold a lock that
        other work needs.
        """
        for job in self.jobs:
            if job.has_tasks_to_begin() and (goal is None or job.is_part_of(goal)):
                return job
        return None


def _dismiss_team() -> None:
    """Stop this thread's helpers, if it has any, and wait for them to end."""
    team = _this.team
    _this.team = None
    if team is not None:
        team.stop()
        for helper in team.helpers:
            helper.join()


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply a function to each item, on up to `thread_count` threads.

    Parameters
    ----------
    function : callable
        It sees the caller's context variables. If it calls `parallel_map` itself, that call
        shares the same threads.
    items : iterable
        The argument of each call.

    Returns
    -------
    list
        The results in the order of the items. If several calls raise, the error of the first
        item among them is raised.
    """
    tasks = list(items)
    threads = thread_count() if len(tasks) > 1 else 1
    if threads <= 1:
        return [function(task) for task in tasks]
    job = _Job(function, tasks, threads)
    with serial_blas():
        if _this.team is None:
            _this.team = _Team()
        team = _this.team
        team.complete(job)
        if team.interrupt is not None:
            if _this.job is None:  # the outermost call, after which a new team can start
                _dismiss_team()
            raise team.interrupt
    if job.errors:
        raise job.errors[min(job.errors)]
    return job.results


def parallel_ranges(function: Callable[[int, int], None], size: int, work: float) -> None:
    """Call `function(start, stop)` on equal parts of `range(size)`, each part on a thread.

    `work` is the number of operations for the whole range. Little work is not split.
    """
    parts = min(size, int(work // _WORK_PER_THREAD))
    if parts > 1:
        parts = min(parts, thread_count())
    if parts <= 1:
        function(0, size)
        return
    edges = [size * part // parts for part in range(parts + 1)]
    parallel_map(lambda span: function(*span), itertools.pairwise(edges))
