"""What the two screenings share: tasks on any executor, results kept as they come, confirmation."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, cast

import numpy as np

from qbt import __version__
from qbt._checks import integer
from qbt._errors import InputError, QbtError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.grid.classical._lifted import LiftedSystem, lift
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, on_base
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress, silent
from qbt.reduction._stability import check_stability
from qbt.security._journal import Files, digest
from qbt.security._local import ALPHA
from qbt.security._tables import Screening
from qbt.simulation._executors import run_tasks
from qbt.systems._system import Reducible


@dataclass(frozen=True, eq=False)
class Study(ABC):
    """With no `order`, a study takes the faster model, and the full one wherever it is in doubt."""

    system: LiftedSystem
    order: int | None
    duration: float  # of a run, at most

    group: ClassVar[int] = 1  # rows that share a task

    @functools.cached_property
    def reduces(self) -> bool:
        return self.order is not None or self.reduction_pays()

    @abstractmethod
    def reduction_pays(self) -> bool:
        """By a count of operations, and not by the clock, so that results repeat."""

    def tuned(self, rows: list[Any]) -> "Study":
        """The study as it is to run on these rows."""
        return self

    @abstractmethod
    def first(self, rows: list[Any]) -> list[Any]:
        """The rows with their results."""

    @abstractmethod
    def full(self, row: Any) -> Any:
        """The row with the full model's result as `confirmed`."""


def whole_system(grid: Any, order: int | None) -> tuple[LiftedSystem, int | None]:
    if not isinstance(grid, SwingModel):
        raise InputError(f"a screening takes the result of swing_model, not {type(grid).__name__}")
    if grid.network is None:
        raise InputError("screening needs a network, which a model made from parameters lacks")
    return lift(grid), None if order is None else integer("order", order)


def _first(study: Study, rows: list[Any]) -> list[Any]:
    try:
        with held_warnings(), serial_blas():  # the rows' notes stand for them
            return study.first(rows)
    except (QbtError, np.linalg.LinAlgError) as error:
        if len(rows) > 1:
            return [found for row in rows for found in _first(study, [row])]
        return [replace(rows[0], error=str(error))]


def _confirmed(study: Study, rows: list[Any]) -> list[Any]:
    try:
        with held_warnings():
            return [study.full(rows[0])]
    except QbtError as error:
        return [replace(rows[0], error=str(error))]


def campaign(
    study: Study,
    blank: Iterable[Any],
    table: Callable[[tuple[Any, ...]], Screening],
    confirm: int,
    csv: PathLike | None,
    executor: Any,
    progress: Progress | None,
) -> Screening:
    """Fill in the `blank` rows, confirm the worst, and give back their ranked `table`."""
    grid, confirm, report = study.system.grid, integer("confirm", confirm, 0), progress or silent

    def key(row: Any) -> Fault:
        return on_base(row.fault, grid.fleet.base_mva)

    if not (listed := {key(row): row for row in blank}):
        raise InputError("there are no faults to screen")
    settings = [getattr(study, field.name) for field in fields(study)[1:]]
    files = None if csv is None else Files(csv, digest((__version__, grid, settings)))
    kind = type(next(iter(listed.values())))
    rows = {key(row): row for row in files.earlier(kind)} if files else {}

    def result(finished: bool = False) -> Screening:
        found = table(tuple(sorted((rows[f] for f in listed if f in rows), key=kind.rank)))
        if files:
            files.keep(rows.values(), found, finished)
        return found

    def run(stage: str, step: Any, tasks: list[list[Any]], total: int) -> None:
        done = total - sum(map(len, tasks))

        def deliver(_: int, found: list[Any]) -> None:
            nonlocal done
            rows.update((key(row), row) for row in found)
            if files and files.due():
                result()
            report(stage, done := done + len(found), total)

        report(stage, done, total)
        try:
            run_tasks(functools.partial(step, study), tasks, executor, deliver)
        except BaseException:
            result()
            raise

    everything = list(listed.values())  # groups do not depend on what was done before
    groups = (everything[k : k + study.group] for k in range(0, len(listed), study.group))
    if pending := [group for group in groups if any(key(row) not in rows for row in group)]:
        if study.reduces or study.system.linear.is_small:  # else the check would outlast the work
            with serial_blas():
                check_stability(cast(Reducible, study.system), ALPHA, study.duration)
        with held_warnings(), serial_blas():
            study = study.tuned(everything)
        run("screening", _first, pending, len(listed))
    usable = (replace(rows[f], confirmed=None) for f in listed if rows[f].error is None)
    if worst := [rows[key(row)] for row in sorted(usable, key=kind.rank)[:confirm]]:
        run("confirming", _confirmed, [[r] for r in worst if r.confirmed is None], len(worst))
    found = result(finished=True)
    if failed := [row for row in found.rows if row.error is not None]:
        warn(f"{len(failed)} of {len(listed)} faults failed, the first because {failed[0].error}")
    return found
