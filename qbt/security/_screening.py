"""Critical clearing times of many faults, each on a reduced model of its own or on the full one."""

import contextlib
import functools
import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from qbt._errors import InputError, QbtError
from qbt.grid._contract import GridModel, LocalModels
from qbt.grid._diagnostics import TRUSTED_DRIFT
from qbt.grid._listings import is_real_bus
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, stages
from qbt.io import _columns as c
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress
from qbt.reduction._stability import growth_matters, growth_rate
from qbt.security._campaign import Campaign, Study, checked_order, screened_models
from qbt.security._clearing import (
    HORIZON,
    LONGEST,
    RINGING,
    Search,
    Trials,
    check_limits,
    clearing_times,
    last_duration,
    search,
    shorter_losses,
)
from qbt.security._tables import Row, Screening
from qbt.security._trials import Durations, answer

#: The default order of a local model. benchmarks/accuracy.py measures its clearing times.
_ORDER = 20

_MARGIN = 5  # The milliseconds by which a reduced model's clearing time may be off.

#: The angle in rad that a local model may leave out. In 860 faults on seven grids, wrong results
#: with no other sign had 0.14 or more. benchmarks/constants/screening.py repeats that for a grid.
_NEGLECTED = 0.08

_CLEARANCE = 2  # A fault is harmless if this many times its swings would still keep step.
_SEARCH = 14  # The seconds of runs in a typical search: ten trials, and the lost ones end early.


def screen(
    grid: SwingModel,
    faults: Iterable[int | Fault] | Literal["all"] | None = None,
    *,
    order: int | None = None,
    confirm: int = 0,
    longest: float = LONGEST,
    horizon: float = HORIZON,
    csv: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Screening:
    """Rank faults by their critical clearing time.

    Parameters
    ----------
    grid : SwingModel
        The result of `swing_model`.
    faults : list of Fault or of bus numbers, or "all", optional
        By default, a short circuit at each bus that has a generator. Some of the worst faults may
        lie elsewhere: "all" puts one at each bus in service.
    order : int, optional
        Give each fault a reduced model of this order. By default, the full model is used wherever
        it is faster or a reduced one is in doubt. A detailed grid takes no order.
    confirm : int
        The number of worst faults that are searched again on the full model.
    longest, horizon : float
        In seconds, as for `critical_clearing_time`.
    csv : str or path, optional
        Write the table there. A journal is kept beside it, from which the same call resumes.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the faults run. By default they run on qbt's own threads.
    progress : callable, optional
        It is called with (stage, done, total).

    Returns
    -------
    Screening
        A row for each fault, the shortest clearing time first. A fault that fails keeps its row,
        which names the cause.

    Raises
    ------
    InputError
        If an argument is wrong, or the journal belongs to another unfinished screening.
    StabilityError
        If the operating point is strongly unstable.

    Examples
    --------
    >>> import qbt
    >>> result = qbt.screen(qbt.swing_model("case39"), [29, 16])
    >>> sorted(row.fault.bus for row in result.rows)
    [16, 29]
    """
    check_limits(longest, horizon)
    study = _Faults(
        models=screened_models(grid),
        order=checked_order(order),
        duration=longest + horizon,
        longest=float(longest),
        horizon=float(horizon),
    )
    scope = ""
    if isinstance(faults, str):
        if faults.lower() != "all":
            raise InputError(f'faults must be a list or "all", not {faults!r}')
        faults = _all_buses(grid)
    elif faults is None:
        generators = slice(grid.generators)
        faults = grid.bus[generators][np.isfinite(grid.inertia[generators])].tolist()
        screened, total = len(set(faults)), len(_all_buses(grid))
        if screened < total:
            scope = (
                f"Only the {screened} buses with a generator were screened, and worse faults may "
                f'lie elsewhere. For all {total}, give --buses all, or faults="all".'
            )
    names = grid.bus_names
    rows = []
    for given in faults if isinstance(faults, Iterable) else [faults]:
        fault = given if isinstance(given, Fault) else Fault(given)  # type: ignore[arg-type]
        rows.append(Row(fault, name="" if fault.bus is None else names.get(fault.bus, "")))
    table = functools.partial(Screening, grid.name, study.longest, scope=scope)
    campaign = Campaign(grid, study, rows, table, csv=csv, executor=executor, progress=progress)
    return campaign.run(confirm)


def _all_buses(grid: SwingModel) -> list[int]:
    """The numbers of the buses in service, without the star buses of transformers."""
    network = grid.network
    assert network is not None
    numbers = network.case.bus[network.topology.buses, c.BUS_I]
    return numbers[is_real_bus(network)].astype(int).tolist()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Faults(Study):
    longest: float
    horizon: float

    def reduction_pays(self, local: LocalModels) -> bool:
        # Where swings ring, each result would be checked on the full model. Those two runs cost as
        # much as a whole search that shares its lanes with others.
        if self.models.full.is_lightly_damped():
            return False
        return _SEARCH * local.full_run_cost() > local.build_cost()

    def solve(self, rows: list[Row]) -> list[Row]:
        if self.local is None:
            return self._on_full_model(rows)
        (row,) = rows
        if self.order is not None:
            return [self._on_local_model(self.local, row)]
        with contextlib.suppress(QbtError):  # the full model then answers, or names the cause
            found = self._on_local_model(self.local, row)
            if not found.doubtful:
                return [found]
        return self._on_full_model(rows)

    def confirm(self, rows: list[Row]) -> list[Row]:
        searched = self._on_full_model([row for row in rows if row.model != "full"])
        known = {row.fault: row.seconds for row in [*rows, *searched]}
        faults = [row.fault for row in rows]
        seconds = [cast(float, known[fault]) for fault in faults]
        losses = shorter_losses(self.models.full, faults, seconds, self.horizon)
        return [
            replace(row, confirmed=confirmed, lost_at=lost)
            for row, confirmed, lost in zip(rows, seconds, losses, strict=True)
        ]

    def _on_full_model(self, rows: list[Row]) -> list[Row]:
        faults = [row.fault for row in rows]
        found = clearing_times(self.models.full, faults, self.longest, self.horizon)
        return [
            replace(row, seconds=seconds, drift=0.0, model="full")
            for row, seconds in zip(rows, found, strict=True)
        ]

    def _on_local_model(self, local: LocalModels, row: Row) -> Row:
        """Any sign of doubt is put to the full model, in a run on each side of the result."""
        results: dict[GridModel, tuple[Search, bool]] = {}

        def searched(model: GridModel) -> tuple[Search, bool]:
            if model not in results:
                found = search(model, row.fault, self.longest, self.horizon)
                results[model] = found, self._is_suspect(local, model, row.fault, found)
            return results[model]

        def is_harmless(rough: GridModel) -> bool:
            trials = Trials(rough, row.fault, self.horizon)
            pieces = trials.run(last_duration(row.fault, self.longest))
            if not pieces or any(trials.scenario.out_of_step(_CLEARANCE * X) for X in pieces):
                return False
            return not searched(rough)[1]

        found, suspect = searched(local.build([row.fault], self.order or _ORDER, is_harmless))
        doubtful = suspect and not self._full_model_agrees(row.fault, found.seconds)
        return replace(row, seconds=found.seconds, drift=found.drift, doubtful=doubtful)

    def _is_suspect(
        self, local: LocalModels, model: GridModel, fault: Fault, found: Search
    ) -> bool:
        if not found.seconds or found.drift > TRUSTED_DRIFT or found.ringing > RINGING:
            return True
        if model.trust is not None and growth_matters(
            growth_rate(model.trust.eigenvalues()), self.duration
        ):
            return True
        lasting = stages(fault)
        return any(
            local.neglected(model, fault, X, acting) > _NEGLECTED
            for X, acting in ((found.before, ~lasting), (found.after, lasting))
            if X is not None
        )

    def _full_model_agrees(self, fault: Fault, seconds: float) -> bool:
        last = last_duration(fault, self.longest)
        if seconds == math.inf:
            expected = {last: True, (last + 1) // 2: True}
        else:
            below = round(1e3 * seconds) - _MARGIN
            above = min(round(1e3 * seconds) + _MARGIN + 1, last)
            expected = {above: False, below: True} if below >= 1 else {above: False}
        trials = Durations(fault, list(expected))
        answer(self.models.full, [trials], self.horizon)
        return all(trials.survived(duration) == wanted for duration, wanted in expected.items())
