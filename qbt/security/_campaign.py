"""What the two screenings share: tasks on any executor, results kept as they come, confirmation."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

import numpy as np

from qbt._checks import integer
from qbt._errors import InputError, QbtError, held_warnings, warn
from qbt._threads import serial_blas, thread_count
from qbt._version import __version__
from qbt.grid._contract import LocalModels, Screened
from qbt.grid._lift import screened
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, on_base
from qbt.io._files import PathLike
from qbt.linalg._lane_kernels import LANES
from qbt.reduction._bases import Progress, silent
from qbt.security._journal import Files, digest
from qbt.security._tables import Screening
from qbt.simulation._executors import run_tasks

_NOTHING_SAVED = "Nothing was saved. A screening can be resumed if it has a file: --csv, or csv=."

#: The most rows that share a task on the full model. With three for each lane, few lanes are idle
#: while the last rows end. More would only delay the results, and the answer to Ctrl-C.
_MOST_SHARED = 3 * LANES


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(ABC):
    """One kind of screening with its settings: the work that is done for each row.

    With no `order`, it takes the faster model, and the full one wherever a reduced one is in doubt.
    """

    models: Screened
    order: int | None
    duration: float
    """The length of its longest run."""
    group: ClassVar[int] = 1
    """The rows that share a task, if they run on reduced models."""

    def __post_init__(self) -> None:
        if self.order is not None and self.models.local is None:
            raise InputError(
                "a detailed grid has no reduced models that can run faults, so it takes no order",
                advice='leave the order out, or screen a classical model, "en" or "sm"',
            )

    @functools.cached_property
    def local(self) -> LocalModels | None:
        """The maker of reduced models, if the study uses any."""
        local = self.models.local
        if local is not None and (self.order is not None or self.reduction_pays(local)):
            return local
        return None

    @abstractmethod
    def reduction_pays(self, local: LocalModels) -> bool:
        """Decide by a count of operations, and not by the clock, so that results repeat."""

    def tuned(self, rows: list[Any]) -> "Study":
        """The study as it is to run on these rows."""
        return self

    @abstractmethod
    def solve(self, rows: list[Any]) -> list[Any]:
        """The rows with their results."""

    @abstractmethod
    def confirm(self, rows: list[Any]) -> list[Any]:
        """The rows with the full model's result as `confirmed`."""


def screened_models(grid: SwingModel) -> Screened:
    """The models of a grid that a screening uses."""
    if not isinstance(grid, SwingModel):
        raise InputError(f"a screening takes the result of swing_model, not {type(grid).__name__}")
    if grid.network is None:
        raise InputError("screening needs a network, which a model made from parameters lacks")
    return screened(grid)


def checked_order(order: int | None) -> int | None:
    return None if order is None else integer("order", order)


class Campaign:
    """The rows of one screening, as they fill up. `table` makes the result from ranked rows."""

    def __init__(
        self,
        grid: SwingModel,
        study: Study,
        blank_rows: Iterable[Any],
        table: Callable[..., Screening],
        *,
        csv: PathLike | None,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        self._study = study
        self._table = table
        self._executor = executor
        self._report = progress or silent
        self._blank = {self._key(row): row for row in blank_rows}
        if not self._blank:
            raise InputError("there are no faults to screen")
        self._row_type = type(next(iter(self._blank.values())))

        self._files = None
        self._rows: dict[Fault, Any] = {}
        if csv is not None:
            settings = [getattr(study, field.name) for field in fields(study)[1:]]
            self._files = Files(csv, digest((__version__, grid, settings)))
            self._rows = {self._key(row): row for row in self._files.earlier(self._row_type)}
        self._resumed = len(self._rows.keys() & self._blank.keys())

    def run(self, confirm: int) -> Screening:
        """Fill in the rows, confirm the worst on the full model, and rank them."""
        confirm = integer("confirm", confirm, 0)
        try:
            self._screen()
            self._confirm(confirm)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self._files.describe_saved() if self._files else _NOTHING_SAVED)
            raise
        result = self._result(finished=True)
        if failed := [row for row in result.rows if row.error is not None]:
            warn(
                f"{len(failed)} of {len(self._blank)} faults failed, "
                f"the first because {failed[0].error}"
            )
        return result

    def _screen(self) -> None:
        rows = list(self._blank.values())
        missing = [row for row in rows if self._key(row) not in self._rows]
        study = self._study
        with serial_blas():
            # Even with no row left to do, since these warnings bear on the saved rows too.
            study.models.check_stability(study.duration, study.local is not None)
            if not missing:
                return
            with held_warnings():
                self._study = study = study.tuned(rows)
        if study.local is None:
            pending = self._shared(missing)
        else:
            # These groups do not depend on what was done, so a resumed study gives the same rows.
            size = study.group
            groups = [rows[first : first + size] for first in range(0, len(rows), size)]
            pending = [g for g in groups if any(self._key(row) not in self._rows for row in g)]
        self._run_tasks("screening", "solve", pending, len(rows))

    def _confirm(self, count: int) -> None:
        # Earlier confirmations do not count in this ranking, so that the same rows are chosen.
        found = (self._rows[key] for key in self._blank)
        usable = [replace(row, confirmed=None) for row in found if row.error is None]
        ranked = sorted(usable, key=self._row_type.rank)
        if worst := [self._rows[self._key(row)] for row in ranked[:count]]:
            pending = self._shared([row for row in worst if row.confirmed is None])
            self._run_tasks("confirming", "confirm", pending, len(worst))

    def _shared(self, rows: list[Any]) -> list[list[Any]]:
        """Split rows into tasks for the full model, on which no result depends on the others."""
        if self._executor is None:
            threads = thread_count()
            count = min(threads * math.ceil(len(rows) / (threads * _MOST_SHARED)), len(rows))
        else:  # its workers may be many, so a task only fills the lanes
            count = math.ceil(len(rows) / LANES)
        edges = [len(rows) * task // max(count, 1) for task in range(count + 1)]
        return [rows[first:end] for first, end in itertools.pairwise(edges)]

    def _run_tasks(
        self,
        stage: str,
        step: Literal["solve", "confirm"],
        tasks: list[list[Any]],
        total: int,
    ) -> None:
        done = total - sum(map(len, tasks))

        def deliver(index: int, found: list[Any]) -> None:
            nonlocal done
            self._rows.update((self._key(row), row) for row in found)
            if self._files and self._files.due():
                self._result()
            done += len(found)
            self._report(stage, done, total)

        self._report(stage, done, total)
        try:
            work = functools.partial(_attempt, getattr(self._study, step))
            run_tasks(work, tasks, self._executor, deliver)
        except BaseException:
            self._result()  # an interrupt loses nothing
            raise

    def _result(self, finished: bool = False) -> Screening:
        """The table of the rows so far, which is also written if there are files."""
        rows = [self._rows[key] for key in self._blank if key in self._rows]
        table = self._table(tuple(sorted(rows, key=self._row_type.rank)), resumed=self._resumed)
        if self._files:
            self._files.keep(self._rows.values(), table, finished)
        return table

    def _key(self, row: Any) -> Fault:
        return on_base(row.fault, self._study.models.full.fleet.base_mva)


def _attempt(step: Callable[[list[Any]], list[Any]], rows: list[Any]) -> list[Any]:
    """Take a step of a study. A row that fails gets its cause, and does not fail the others."""
    try:
        with held_warnings(), serial_blas():  # the rows' notes stand for the warnings
            return step(rows)
    except (QbtError, np.linalg.LinAlgError) as error:
        if len(rows) == 1:
            return [replace(rows[0], error=str(error))]
    half = len(rows) // 2
    return _attempt(step, rows[:half]) + _attempt(step, rows[half:])
