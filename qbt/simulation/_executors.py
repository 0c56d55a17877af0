"""Independent tasks, on qbt's own threads or on the user's executor.

The function holds a model and is large, so tasks carry only a token for it. A worker that does not
know the token says so, and is then sent the function once. That also serves workers that join late
or replace lost ones.
"""

import math
import os
import pickle
import platform
import queue
import tempfile
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from qbt._errors import InputError, QbtError
from qbt._threads import limited_threads, parallel_map, serial_blas, thread_count

T = TypeVar("T")
R = TypeVar("R")

# A task that comes back this often then carries the function itself. That is costly, but some
# executors start a process for each task, and such a process cannot be sent anything beforehand.
_TRIES_BY_TOKEN = 3
_MOST_TRIES = 2 * _TRIES_BY_TOKEN  # so that a task that is cancelled again and again ends the call

# Each worker has a task running and one queued, so that it never waits for the caller. A few
# spare tasks cover the time that results take to come back, which is longer on a cluster.
_TASKS_PER_WORKER = 2
_SPARE_POOL_TASKS = 2
_SPARE_CLUSTER_TASKS = 4
_UNKNOWN_POOL_TASKS = 256  # for an executor of unknown size: enough to fill a large machine
_RECOUNT_SECONDS = 1.0  # clusters grow and shrink, but each count is a call to the scheduler

# The functions of running calls, by token and process, for workers that are the caller's threads.
_local_functions: dict[tuple[str, int], Any] = {}
# In a worker, the latest tokens and their functions. They are large, so only two are kept.
_received_functions: deque[tuple[str, Any]] = deque(maxlen=2)


def run_tasks(
    function: Callable[[T], R], tasks: Sequence[T], executor: Any, deliver: Callable[[int, R], None]
) -> None:
    """Apply a function to each task, and hand over the results as they come.

    Parameters
    ----------
    function : callable
        What to compute for one task. For workers in other processes it must be picklable.
    tasks : sequence
        The argument of each call.
    executor : concurrent.futures.Executor, Dask client or None
        Where the tasks run. None means qbt's own threads.
    deliver : callable
        It is called as `deliver(index, result)`, in any order but never twice at once.

    Raises
    ------
    InputError
        If `executor` is none of those kinds.
    QbtError
        If the executor loses a task. The results of the other tasks are delivered first.
    """
    if executor is None:
        _run_on_own_threads(function, tasks, deliver)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask client")
    if not tasks:
        return
    is_dask = hasattr(getattr(executor, "_client", None), "scatter")
    kind = _Cluster if is_dask else _Pool
    workers = kind(executor, function, len(tasks))
    with workers.function_shared():
        _Dispatcher(workers, tasks, deliver).run()


def _run_on_own_threads(
    function: Callable[[T], R], tasks: Sequence[T], deliver: Callable[[int, R], None]
) -> None:
    lock = threading.Lock()

    def run(index: int) -> None:
        result = function(tasks[index])
        with lock:
            deliver(index, result)

    parallel_map(run, range(len(tasks)))


class _Request:
    """What a worker needs for one task. Dask would take a tuple or a dataclass apart.

    `path` names a file that holds the pickled function. `concurrent_tasks` is the number of tasks
    that share the machine's cores; if it is not known, the task keeps to one thread.
    """

    def __init__(
        self, token: str, task: Any, path: Path | None = None, concurrent_tasks: int | None = None
    ) -> None:
        self.token = token
        self.task = task
        self.path = path
        self.concurrent_tasks = concurrent_tasks


class _FunctionMissing:
    """The answer of a worker that lacks the function."""

    def __init__(self, worker: str) -> None:
        self.worker = worker


def _perform(request: _Request, worker_name: Callable[[], str], sent_function: Any = None) -> Any:
    """In a worker, run one task, or answer that the function is missing."""
    function = _local_functions.get((request.token, os.getpid())) or _received(request.token)
    if function is None:
        function = _read_function(request.path) if sent_function is None else sent_function
        if function is None:
            return _FunctionMissing(worker_name())
        _keep_function(request.token, function)
    threads = 1
    if request.concurrent_tasks:
        threads = max(1, thread_count() // request.concurrent_tasks)
    with limited_threads(threads), serial_blas():
        return function(request.task)


def _received(token: str) -> Any:
    """Return the function that this worker was sent for a token, or None."""
    return dict(_received_functions.copy()).get(token)  # a copy, as other threads may append


def _keep_function(token: str, function: Any) -> None:
    if _received(token) is None:
        _received_functions.append((token, function))


def _read_function(path: Path | None) -> Any:
    """Return the function that is pickled in a file, or None if there is none to read."""
    if path is not None:
        with suppress(OSError), path.open("rb") as file:
            return pickle.load(file)
    return None


def _process_name() -> str:
    return f"{platform.node()}:{os.getpid()}"


def _dask_name() -> str:
    from distributed import get_worker

    return get_worker().address


class _Pool:
    """The workers of any executor."""

    def __init__(self, executor: Any, function: Any, task_count: int) -> None:
        self.executor = executor
        self.function = function
        self.token = uuid.uuid4().hex
        self.size: int | None = getattr(executor, "_max_workers", None)
        self.concurrent_tasks = min(self.size, task_count) if self.size else None
        self.path: Path | None = None

    @contextmanager
    def function_shared(self) -> Iterator[None]:
        """Put the function where this process's threads, and a process pool, find it unasked."""
        key = self.token, os.getpid()
        with ExitStack() as stack:
            _local_functions[key] = self.function
            stack.callback(_local_functions.pop, key)
            if isinstance(self.executor, ProcessPoolExecutor):
                # A pool cannot address one worker, but all of them can read a file.
                with suppress(Exception):  # they will ask for the function instead
                    folder = tempfile.TemporaryDirectory(prefix="qbt-", ignore_cleanup_errors=True)
                    path = Path(stack.enter_context(folder), "function")
                    with path.open("wb") as file:
                        pickle.dump(self.function, file, pickle.HIGHEST_PROTOCOL)
                    self.path = path
            yield

    def window(self) -> int:
        """Return how many tasks may be in flight."""
        if not self.size:
            return _UNKNOWN_POOL_TASKS
        return _TASKS_PER_WORKER * self.size + _SPARE_POOL_TASKS

    def submit(self, task: Any, with_function: bool) -> Future:
        """Submit a task with the token, and with the function itself if asked."""
        request = _Request(self.token, task, self.path, self.concurrent_tasks)
        function = self.function if with_function else None
        return self.executor.submit(_perform, request, _process_name, function)

    def send_function(self, worker: str) -> Future:
        """Send the function. The worker that lacks it is idle, and so likely to get it."""
        return self.executor.submit(_keep_function, self.token, self.function)


class _Cluster(_Pool):
    """Dask's workers. Each runs a task on each of its threads, so a task keeps to one."""

    def __init__(self, executor: Any, function: Any, task_count: int) -> None:
        super().__init__(executor, function, task_count)
        self.client = executor._client
        self.allowed_workers = executor._kwargs.get("workers")
        self.scattered: Any = None
        self.threads = 0
        self.counted_at = -math.inf

    def window(self) -> int:
        if time.monotonic() > self.counted_at + _RECOUNT_SECONDS:
            self.threads = sum(self.client.nthreads().values())
            self.counted_at = time.monotonic()
        return _TASKS_PER_WORKER * self.threads + _SPARE_CLUSTER_TASKS

    def submit(self, task: Any, with_function: bool) -> Future:
        request = _Request(self.token, task)
        function = self._scattered_function() if with_function else None
        return self.executor.submit(_perform, request, _dask_name, function, pure=False)

    def send_function(self, worker: str) -> Future:
        return self.executor.submit(
            _keep_function,
            self.token,
            self._scattered_function(),
            pure=False,
            workers=[worker],
            allow_other_workers=True,  # a task that is tied to a lost worker would wait for ever
        )

    def _scattered_function(self) -> Any:
        """Return a future of the function on one worker, from which the others fetch it."""
        if self.scattered is None or self.scattered.status != "finished":
            (self.scattered,) = self.client.scatter(
                [self.function], workers=self.allowed_workers, hash=False
            )
        return self.scattered


class _Dispatcher:
    """The loop that keeps a window of tasks in flight, and delivers their results.

    A task is known by its index. It is `waiting`, `in_flight`, or `parked` until a worker has been
    sent the function. If a task is lost, the others still finish before the error is raised.
    """

    def __init__(
        self, workers: _Pool, tasks: Sequence[Any], deliver: Callable[[int, Any], None]
    ) -> None:
        self.workers = workers
        self.tasks = tasks
        self.deliver = deliver
        self.waiting = deque(range(len(tasks)))
        # Each future stands for a task's index, or for the worker that is sent the function.
        self.in_flight: dict[Future, int | str] = {}
        self.finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self.parked: dict[str, list[int]] = {}  # by worker
        self.failed_tries: Counter[int] = Counter()
        self.first_error: BaseException | None = None

    def run(self) -> None:
        """Run all tasks. Any error in the caller's thread cancels those in flight."""
        try:
            self._fill_window()
            while self.in_flight:
                future = self.finished.get()
                subject = self.in_flight.pop(future)
                if isinstance(subject, str):
                    # If the function did not arrive, these tasks come back and ask again.
                    self.waiting.extendleft(reversed(self.parked.pop(subject)))
                else:
                    self._collect(subject, future)
                self._fill_window()
        finally:
            for future in self.in_flight:
                future.cancel()
        if self.first_error is not None:
            raise QbtError(f"the executor lost a task: {self.first_error!r}") from self.first_error

    def _fill_window(self) -> None:
        """Submit as many waiting tasks as fit."""
        try:
            parked = sum(len(indices) for indices in self.parked.values())
            free = self.workers.window() - len(self.in_flight) - parked
            for _ in range(min(free, len(self.waiting))):
                index = self.waiting.popleft()
                with_function = self.failed_tries[index] >= _TRIES_BY_TOKEN
                self._watch(self.workers.submit(self.tasks[index], with_function), index)
        except Exception as error:  # the executor is broken, shut down or out of reach
            self.first_error = self.first_error or error
            self.waiting.clear()

    def _watch(self, future: Future, subject: int | str) -> None:
        self.in_flight[future] = subject
        future.add_done_callback(self.finished.put)

    def _collect(self, index: int, future: Future) -> None:
        """Deliver a finished task's result, or try the task again, or note that it is lost."""
        try:
            result = future.result()
        except QbtError:
            raise
        except Exception as error:
            # Dask cancels a task if the function that came with it was lost with a worker.
            may_retry = _TRIES_BY_TOKEN <= self.failed_tries[index] < _MOST_TRIES
            if isinstance(error, CancelledError) and may_retry:
                self.failed_tries[index] += 1
                self.waiting.appendleft(index)
            else:
                self.first_error = self.first_error or error
            return
        if isinstance(result, _FunctionMissing):
            self._park(index, result.worker)
        else:
            self.deliver(index, result)

    def _park(self, index: int, worker: str) -> None:
        """Send a worker the function, unless it is on its way, and hold the task until then."""
        self.failed_tries[index] += 1
        if worker not in self.parked:
            try:
                self._watch(self.workers.send_function(worker), worker)
            except Exception:  # an error that lasts is met again when the task carries the function
                self.waiting.appendleft(index)
                return
            self.parked[worker] = []
        self.parked[worker].append(index)
