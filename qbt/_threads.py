"""Threads for kernels that release the GIL, and a truce with BLAS.

Plain threads stand in for Numba's parallel layers: one of those aborts the process when two
threads call it, another after a fork, and their idle workers spin against those of BLAS.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_WORK_PER_THREAD = 400_000  # operations that outweigh starting a thread
_share = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []


def thread_count() -> int:
    """Threads that the caller may use: Numba's setting, or a worker's share of it."""
    if getattr(_share, "threads", None):
        return _share.threads
    try:
        numba.threading_layer()
    except ValueError:  # asking for the count would start a parallel layer
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while qbt's threads work. The last caller out restores it."""
    with _lock:
        if _limits:
            _limits.append(None)
        else:
            _limits.append(_controller().limit(limits=1, user_api="blas"))
            _disown()
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
                _disown()


def _disown() -> None:
    """threadpoolctl ignores all other threads until the one that set a limit leaves a context."""
    with _controller().limit(limits=None):
        pass


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply `function` on all threads, keeping the order. Nested calls share the threads."""
    tasks, threads = list(items), thread_count()
    workers = min(threads, len(tasks))
    if workers <= 1:
        return [function(task) for task in tasks]

    results: dict[int, R] = {}
    errors: list[BaseException] = []
    queue = itertools.count()

    def work() -> None:
        before, _share.threads = getattr(_share, "threads", None), threads // workers
        try:
            while not errors and (index := next(queue)) < len(tasks):
                results[index] = function(tasks[index])
        except BaseException as error:  # an interrupt too: the others stop after their tasks
            errors.append(error)
        finally:
            _share.threads = before

    helpers = [threading.Thread(target=work) for _ in range(workers - 1)]
    with serial_blas():
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(tasks))]


def parallel_ranges(function: Callable[[int, int], None], size: int, work: float) -> None:
    """Call `function(start, stop)` on equal parts of `range(size)`, if `work` is worth it."""
    parts = max(1, min(thread_count(), size, int(work // _WORK_PER_THREAD)))
    edges = [size * part // parts for part in range(parts + 1)]
    parallel_map(lambda span: function(*span), itertools.pairwise(edges))
