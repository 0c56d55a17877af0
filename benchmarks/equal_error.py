"""The cheapest setting at which a run meets an error. Both sides of a ratio take theirs."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import qbt
from benchmarks import processes, study

RTOLS = 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6
#: The values of atol, as shares of rtol.
SHARES = 1, 1e-2

Check = Callable[[Any], bool]


def loosest(run: Callable, is_accurate: Check) -> Iterator[partial]:
    """For each share, the call of `run` at the loosest tolerance that is accurate, if one is."""
    for share in SHARES:
        for rtol in RTOLS:
            call = partial(run, rtol=rtol, atol=share * rtol)
            try:
                if is_accurate(call()):
                    yield call
                    break
            except qbt.SimulationError:  # A tolerance can be loose enough for a run to blow up.
                continue


def cheapest(runs: Iterable[Callable], is_accurate: Check) -> partial:
    """The fastest call of any of the runs that is accurate."""
    calls = list(itertools.chain.from_iterable(loosest(run, is_accurate) for run in runs))
    assert calls, "no setting meets the error"
    return min(calls, key=lambda call: processes.best(call, 3))


def setting(call: partial) -> str:
    return f"rtol {call.keywords['rtol']:g}, atol {call.keywords['atol']:g}"


def at_the_worst_error(models: list[Any], scenario: dict, wanted: qbt.Run) -> tuple[float, list]:
    """An error that all models can meet, a tenth above the worst one's, and their cheapest runs."""
    runs = [partial(model.simulate, wanted.t, **scenario) for model in models]
    error = 1.1 * max(study.worst(run(**study.LOOSE), wanted) for run in runs)
    return error, [cheapest([run], lambda y: study.worst(y, wanted) <= error) for run in runs]
