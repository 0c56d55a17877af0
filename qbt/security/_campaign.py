"""What the two screenings share: tasks on any executor, results kept as they come, confirmation."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from qbt._checks import integer
from qbt._errors import InputError, QbtError, held_warnings, warn
from qbt._threads import serial_blas
from qbt._version import __version__
from qbt.grid._contract import LocalModels, Screened
from qbt.grid._lift import screened
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, on_base
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress, silent
from qbt.security._journal import Files, digest
from qbt.security._tables import Screening
from qbt.simulation._executors import run_tasks

_NOTHING_SAVED = "Nothing was saved. A screening can be resumed if it has a file: --csv, or csv=."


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
    """The rows that share a task."""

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
    def confirm(self, row: Any) -> Any:
        """The row with the full model's result as `confirmed`."""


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
        # The groups do not depend on what was done before, so a resumed study gives the same rows.
        rows, size = list(self._blank.values()), self._study.group
        groups = [rows[first : first + size] for first in range(0, len(rows), size)]
        pending = [g for g in groups if any(self._key(row) not in self._rows for row in g)]
        study = self._study
        with serial_blas():
            # Even with no row left to do, since these warnings bear on the saved rows too.
            study.models.check_stability(study.duration, study.local is not None)
            if not pending:
                return
            with held_warnings():
                self._study = study.tuned(rows)
        self._run_tasks("screening", _solve, pending, len(rows))

    def _confirm(self, count: int) -> None:
        # Earlier confirmations do not count in this ranking, so that the same rows are chosen.
        found = (self._rows[key] for key in self._blank)
        usable = [replace(row, confirmed=None) for row in found if row.error is None]
        ranked = sorted(usable, key=self._row_type.rank)
        if worst := [self._rows[self._key(row)] for row in ranked[:count]]:
            pending = [[row] for row in worst if row.confirmed is None]
            self._run_tasks("confirming", _confirm, pending, len(worst))

    def _run_tasks(
        self,
        stage: str,
        step: Callable[[Study, list[Any]], list[Any]],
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
            run_tasks(functools.partial(step, self._study), tasks, self._executor, deliver)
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


def _solve(study: Study, rows: list[Any]) -> list[Any]:
    try:
        with held_warnings(), serial_blas():  # the rows' notes stand for the warnings
            return study.solve(rows)
    except (QbtError, np.linalg.LinAlgError) as error:
        if len(rows) > 1:  # one row must not fail the others of its group
            return [found for row in rows for found in _solve(study, [row])]
        return [replace(rows[0], error=str(error))]


def _confirm(study: Study, rows: list[Any]) -> list[Any]:
    try:
        with held_warnings():
            return [study.confirm(rows[0])]
    except QbtError as error:
        return [replace(rows[0], error=str(error))]
