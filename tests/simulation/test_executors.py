"""What is sent to workers, how many tasks are in flight, and what a lost worker costs."""

import functools
import itertools
import multiprocessing
import os
import pickle
import signal
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, wait

import pytest
from distributed import Client, LocalCluster

import qbt
from qbt._threads import thread_count
from qbt.simulation._executors import run_tasks

SIZE = 1_000_000  # bytes of a model, so that its copies outweigh all other traffic
TASKS = 40
DEADLOCK = 300  # seconds; no wait comes near this unless a test has failed


class Model:
    """A large object that notes in a file the size of each copy that any process pickles."""

    def __init__(self, log, data=None):
        self.log = log
        self.data = data or os.urandom(SIZE)

    def __reduce__(self):
        with self.log.open("a", encoding="utf-8") as file:
            print(len(self.data), file=file)
        return Model, (self.log, self.data)

    def sent(self):
        if not self.log.exists():
            return 0
        return sum(int(size) for size in self.log.read_text("utf-8").split())


def meet(folder, processes):
    """Act as a barrier, which opens for good once so many different processes have reached it."""
    (folder / f"{os.getpid()}.arrived").touch()
    deadline = time.monotonic() + DEADLOCK
    while len(list(folder.glob("*.arrived"))) < processes:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def square(model, least_processes, task):
    meet(model.log.parent, least_processes)
    return task**2, os.getpid(), thread_count()


def squares(model, executor, after=lambda count: None, least_processes=1):
    """Run and check all tasks, and return the processes that worked and their thread counts.

    No task ends before `least_processes` have begun one, so a fast worker cannot take them all.
    """
    found = {}

    def deliver(index, result):
        assert index not in found
        found[index] = result
        after(len(found))

    run_tasks(functools.partial(square, model, least_processes), range(TASKS), executor, deliver)
    values, processes, threads = zip(*(found[k] for k in range(TASKS)), strict=True)
    assert values == tuple(k**2 for k in range(TASKS))
    return set(processes), set(threads)


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path / "sent")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


class TakingTurns(Executor):
    """An executor of a kind that qbt does not know, which counts the bytes that it is sent.

    Its workers take turns and each call ends before the next, so the schedule is always the same.
    """

    def __init__(self, workers):
        self.workers = itertools.cycle(workers)
        self.bytes = 0

    def submit(self, *call):
        self.bytes += len(pickle.dumps(call))
        future = next(self.workers).submit(*call)
        wait([future])
        return future


@pytest.mark.parametrize("wrap", [lambda client: client, Client.get_executor])
def test_dask_gets_the_model_once_for_each_worker(client, model, wrap):
    processes, threads = squares(model, wrap(client), least_processes=2)
    assert (len(processes), threads) == (2, {1})
    assert SIZE <= model.sent() <= 3 * SIZE


def test_dask_keeps_to_the_chosen_workers(client, model):
    address, process = client.run(os.getpid).popitem()
    assert squares(model, client.get_executor(workers=[address]))[0] == {process}


@pytest.mark.slow
def test_dask_survives_the_loss_of_every_worker(client, model):
    victims = set(client.run(os.getpid).values())

    def end_them(count):
        if count == 5:
            for victim in victims:
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    assert squares(model, client, end_them)[0] - victims
    assert model.sent() <= 8 * SIZE


def test_a_process_pool_gets_one_copy(pool, model):
    assert squares(model, pool)[1] == {max(1, thread_count() // 2)}
    assert model.sent() == SIZE


def test_an_unknown_executor_gets_a_few_copies(model):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        executor = TakingTurns([first, second])
        processes, _ = squares(model, executor)
    assert len(processes) == 2
    assert SIZE < executor.bytes < 10 * SIZE


def test_threads_get_no_copy_and_a_bounded_queue(model):
    submitted = []

    class Pool(ThreadPoolExecutor):
        def submit(self, *call):
            submitted.append(call)
            return super().submit(*call)

    def check(delivered):
        # Only the caller's thread submits and delivers, so this holds for any schedule.
        assert len(submitted) - delivered <= 6

    with Pool(2) as pool:
        squares(model, pool, check)
    assert (model.sent(), len(submitted)) == (0, TASKS)


def test_a_lost_task_keeps_the_other_results():
    found = {}
    with ThreadPoolExecutor(2) as pool, pytest.raises(qbt.QbtError, match="lost a task"):
        run_tasks(lambda k: 1 / k, range(20), pool, found.__setitem__)
    assert found == {k: 1 / k for k in range(1, 20)}
    with pytest.raises(qbt.QbtError, match="shutdown"):
        run_tasks(abs, [1], pool, found.__setitem__)
