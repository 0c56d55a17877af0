"""Independent tasks, on qbt's own threads or on the user's executor."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from typing import Any, TypeVar

from qbt._errors import InputError, QbtError
from qbt._threads import parallel_map

T = TypeVar("T")
R = TypeVar("R")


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
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask client")
    futures = {}
    try:
        for index, task in enumerate(tasks):
            futures[executor.submit(function, task)] = index
        lost = None
        for future in as_completed(futures):
            try:
                result = future.result()
            except QbtError:
                raise
            except (Exception, CancelledError) as error:  # keep the others' results first
                lost = error
            else:
                deliver(futures[future], result)
        if lost is not None:
            raise BrokenExecutor(repr(lost)) from lost
    except BrokenExecutor as error:
        raise QbtError(f"the executor lost a task: {error}") from error
    finally:
        for future in futures:
            future.cancel()
