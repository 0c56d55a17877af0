"""Independent tasks, on qbt's own threads or on the user's executor.

The function holds a model and is large, so tasks carry only a token for it. A worker that does not
know the token says so, and is then sent the function once. That also serves workers that join late
or replace lost ones.
"""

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

_TRIES = 3
_own: dict[tuple[str, int], Any] = {}  # for workers that are threads of the calling process
_received: deque[tuple[str, Any]] = deque(maxlen=2)  # in a worker: the latest calls' functions


def run_tasks(
    function: Callable[[T], R], tasks: Sequence[T], executor: Any, deliver: Callable[[int, R], None]
) -> None:
    """Call `deliver(index, result)` as results come, one call at a time.

    `executor` is None, a `concurrent.futures.Executor`, or a Dask client.
    """
    if executor is None:
        lock = threading.Lock()

        def work(index: int) -> None:
            result = function(tasks[index])
            with lock:
                deliver(index, result)

        parallel_map(work, range(len(tasks)))
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask client")
    if not tasks:
        return
    is_dask = hasattr(getattr(executor, "_client", None), "scatter")
    workers = (_Cluster if is_dask else _Pool)(executor, function, len(tasks))
    with workers.opened():
        _Dispatch(workers, tasks, deliver).run()


class _Order:
    """What a worker needs for one task. Dask would take a tuple or a dataclass apart."""

    def __init__(self, token: str, path: Path | None, sharers: int | None, task: Any) -> None:
        self.token, self.path, self.sharers, self.task = token, path, sharers, task


class _Unknown:
    """The answer of a worker that lacks the function."""

    def __init__(self, worker: str) -> None:
        self.worker = worker


def _keep(token: str, function: Any) -> None:
    if token not in dict(_received.copy()):
        _received.append((token, function))


def _perform(order: _Order, name: Callable[[], str], sent: Any = None) -> Any:
    function = _own.get((order.token, os.getpid())) or dict(_received.copy()).get(order.token)
    if function is None:
        if sent is None and order.path is not None:
            with suppress(OSError), order.path.open("rb") as file:
                sent = pickle.load(file)
        if sent is None:
            return _Unknown(name())
        _keep(order.token, function := sent)
    threads = max(1, thread_count() // order.sharers) if order.sharers else 1
    with limited_threads(threads), serial_blas():
        return function(order.task)


def _process_name() -> str:
    return f"{platform.node()}:{os.getpid()}"


def _dask_name() -> str:
    from distributed import get_worker

    return get_worker().address


class _Pool:
    """The workers of any executor."""

    def __init__(self, executor: Any, function: Any, tasks: int) -> None:
        self.executor, self.function, self.token = executor, function, uuid.uuid4().hex
        self.size: int | None = getattr(executor, "_max_workers", None)
        self.sharers = self.size and min(self.size, tasks)  # tasks that share a machine's cores
        self.path: Path | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        with ExitStack() as stack:
            _own[self.token, os.getpid()] = self.function
            stack.callback(_own.pop, (self.token, os.getpid()))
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
        """How many tasks may be in flight."""
        return 2 * self.size + 2 if self.size else 256

    def submit(self, task: Any, with_function: bool) -> Future:
        order = _Order(self.token, self.path, self.sharers, task)
        sent = self.function if with_function else None
        return self.executor.submit(_perform, order, _process_name, sent)

    def teach(self, worker: str) -> Future:
        """Send the function. The worker that lacks it is idle, and so likely to get it."""
        return self.executor.submit(_keep, self.token, self.function)


class _Cluster(_Pool):
    """Dask's workers. Each runs a task on each of its threads, so a task keeps to one."""

    def __init__(self, executor: Any, function: Any, tasks: int) -> None:
        super().__init__(executor, function, tasks)
        self.client, self.allowed = executor._client, executor._kwargs.get("workers")
        self.scattered: Any = None
        self.threads, self.counted = 0, -float("inf")

    def window(self) -> int:
        if time.monotonic() > self.counted + 1:  # clusters grow and shrink
            self.threads, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return 2 * self.threads + 4

    def submit(self, task: Any, with_function: bool) -> Future:
        order = _Order(self.token, None, None, task)
        sent = self._scatter() if with_function else None
        return self.executor.submit(_perform, order, _dask_name, sent, pure=False)

    def teach(self, worker: str) -> Future:
        # Loosely, since a task that is tied to a lost worker would wait for ever.
        place = {"workers": [worker], "allow_other_workers": True}
        sent = self._scatter()
        return self.executor.submit(_keep, self.token, sent, pure=False, **place)

    def _scatter(self) -> Any:
        """The function, on one worker, from which the others fetch it."""
        if self.scattered is None or self.scattered.status != "finished":
            (self.scattered,) = self.client.scatter([self.function], self.allowed, hash=False)
        return self.scattered


class _Dispatch:
    """Keeps a window of tasks in flight. If one is lost, the others' results are kept first."""

    def __init__(
        self, workers: _Pool, tasks: Sequence[Any], deliver: Callable[[int, Any], None]
    ) -> None:
        self.workers, self.tasks, self.deliver = workers, tasks, deliver
        self.waiting = deque(range(len(tasks)))
        self.flying: dict[Future, int | str] = {}  # a task's index, or the worker being taught
        self.landed: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self.parked: dict[str, list[int]] = {}  # tasks that wait until a worker is taught
        self.returns: Counter[int] = Counter()
        self.lost: BaseException | None = None

    def run(self) -> None:
        try:
            while self._fill():
                future = self.landed.get()
                if isinstance(errand := self.flying.pop(future), str):
                    # If this failed, the tasks come back and ask again.
                    self.waiting.extendleft(reversed(self.parked.pop(errand)))
                else:
                    self._land(errand, future)
        finally:
            for future in self.flying:
                future.cancel()
        if self.lost is not None:
            raise QbtError(f"the executor lost a task: {self.lost!r}") from self.lost

    def _fill(self) -> bool:
        """Submit what fits, and say whether anything is in flight."""
        try:
            room = self.workers.window() - len(self.flying) - sum(map(len, self.parked.values()))
            for _ in range(min(room, len(self.waiting))):
                index = self.waiting.popleft()
                # Some executors start a process for each task, and nothing can be taught to those.
                with_function = self.returns[index] >= _TRIES
                self._watch(self.workers.submit(self.tasks[index], with_function), index)
        except Exception as error:  # broken, shut down or out of reach
            self.lost = self.lost or error
            self.waiting.clear()
        return bool(self.flying)

    def _watch(self, future: Future, errand: int | str) -> None:
        self.flying[future] = errand
        future.add_done_callback(self.landed.put)

    def _land(self, index: int, future: Future) -> None:
        try:
            result = future.result()
        except QbtError:
            raise
        except Exception as error:
            # Dask cancels a task if the function that came with it was lost with a worker.
            if isinstance(error, CancelledError) and _TRIES <= self.returns[index] < 2 * _TRIES:
                self.returns[index] += 1
                self.waiting.appendleft(index)
            else:
                self.lost = self.lost or error
            return
        if isinstance(result, _Unknown):
            self._park(index, result.worker)
        else:
            self.deliver(index, result)

    def _park(self, index: int, worker: str) -> None:
        self.returns[index] += 1
        if worker not in self.parked:
            with suppress(Exception):  # an error that lasts is met again when the task carries it
                self._watch(self.workers.teach(worker), worker)
                self.parked[worker] = []
        if worker in self.parked:
            self.parked[worker].append(index)
        else:
            self.waiting.appendleft(index)
