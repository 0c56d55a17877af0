"""Critical clearing times of many faults, each on a reduced model of its own."""

import functools
import hashlib
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qbt._checks import integer
from qbt._errors import InputError, QbtError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.grid._faults import Fault
from qbt.grid._lifted import LiftedSystem, lift
from qbt.grid._swing import SwingModel
from qbt.io import _columns as c
from qbt.io._files import PathLike, check_writable
from qbt.reduction._gramians import Progress, lean_gramians, silent
from qbt.reduction._reduce import reduce
from qbt.reduction._stability import check_stability, is_unstable
from qbt.security._clearing import DRIFT_LIMIT, HORIZON, LONGEST, limits, search
from qbt.security._table import Row, Screening, ranked, read_journal, write_journal
from qbt.simulation._executors import run_tasks
from qbt.systems._memo import Memo
from qbt.systems._reduced import ReducedModel

ORDER = 40
_ALPHA = 2.0  # synchronism is decided within a second, and this shift takes a third of the steps
_GROWTH = 0.1  # a mode that grows by less than this over a whole run cannot decide it
_received = Memo()  # in a worker process: the latest study, whose factorizations its tasks share


@dataclass(frozen=True, eq=False)
class _Study:
    system: LiftedSystem
    order: int
    longest: float
    horizon: float
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Callable[..., "_Study"], tuple[Any, ...]]:
        return _receive, (self.system, self.order, self.longest, self.horizon, self.token)

    def digest(self) -> str:
        """Names the grid and the settings in a journal."""
        grid = self.system.grid
        case = grid.network.case if grid.network else None
        tables = (case.bus[:, : c.BS + 1], case.branch[:, : c.BR_STATUS + 1]) if case else ()
        settings = self.order, self.longest, self.horizon, grid.omega_r
        parts = *tables, settings, grid.inertia, grid.damping, grid.power, grid.equilibrium
        # Rounded, so that the last bits of another machine's power flow do not matter.
        data = b"".join((np.round(part, 6) + 0.0).astype(np.float32).tobytes() for part in parts)
        return hashlib.sha256(data).hexdigest()

    def reduced(self, row: Row) -> Row:
        grid, n = self.system.grid, len(self.system.grid.bus)
        system = LiftedSystem(
            grid, grid.equilibrium, np.zeros(n), "coi_angle", [row.fault], self.system.A
        )
        results = []
        for model in self._models(system, min(self.order, n)):
            found = search(model, row.fault, self.longest, self.horizon)
            drift = math.inf if self._unstable(model) else found.drift or 0.0
            results.append(replace(row, seconds=found.seconds, drift=drift))
            if drift <= DRIFT_LIMIT:
                break
        return min(results, key=lambda result: result.drift or 0.0)

    def _unstable(self, model: ReducedModel) -> bool:
        return is_unstable(model, _GROWTH / (self.longest + self.horizon))

    def _models(self, system: LiftedSystem, order: int) -> Iterator[ReducedModel]:
        """A cheap model, and a better one in case the first result is doubtful."""
        factors = lean_gramians(system, _ALPHA, rank=16, residual=3e-3)
        model, islands = reduce(system, order, gramians=factors), system._kept()[0].shape[1]
        for _ in range(2):  # the last few directions of a basis are what makes a model unstable
            if self._unstable(model):
                model = reduce(system, max(round(0.9 * model.order), islands), gramians=factors)
        yield model
        factors = lean_gramians(system, _ALPHA, rank=32, residual=1e-4)
        yield reduce(system, min(round(1.5 * order), len(system.grid.bus)), gramians=factors)

    def full(self, row: Row) -> Row:
        found = search(self.system, row.fault, self.longest, self.horizon)
        return replace(row, confirmed=found.seconds)


def _receive(*fields: Any) -> _Study:
    return _received.get("study", fields[-1], lambda: _Study(*fields))


def _attempt(step: Callable[[Row], Row], row: Row) -> Row:
    try:
        with held_warnings():  # the row's drift and note stand for them
            return step(row)
    except (QbtError, np.linalg.LinAlgError) as error:
        return replace(row, error=str(error))


def screen(
    grid: SwingModel,
    faults: Iterable[int | Fault] | None = None,
    *,
    order: int = ORDER,
    confirm: int = 0,
    longest: float = LONGEST,
    horizon: float = HORIZON,
    csv: PathLike | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Screening:
    """Rank faults (or buses; by default those with a generator) by critical clearing time.

    The worst `confirm` are searched again on the full model. With `csv`, the table is written
    as results come, with a journal beside it from which the same call resumes.
    """
    if not isinstance(grid, SwingModel):
        raise InputError(f"screen takes the result of swing_model, not {type(grid).__name__}")
    limits(longest, horizon)
    study = _Study(lift(grid), integer("order", order), float(longest), float(horizon))
    confirm = integer("confirm", confirm, 0)
    listed = _faults(grid, faults)
    table = None if csv is None else check_writable(csv)
    journal = None if table is None else table.with_name(table.name + ".journal")
    digest = study.digest()
    rows = {} if journal is None else read_journal(journal, digest)
    report = progress or silent

    def result(finished: bool = False) -> Screening:
        found = Screening(grid.name, study.longest, ranked(rows[f] for f in listed if f in rows))
        if table is not None and journal is not None:
            write_journal(journal, digest, rows.values(), finished)
            found.to_csv(table)
        return found

    def run(stage: str, step: Callable[[Row], Row], tasks: list[Row], total: int) -> None:
        done = total - len(tasks)

        def deliver(_: int, row: Row) -> None:
            nonlocal done
            rows[row.fault], done = row, done + 1
            result()
            report(stage, done, total)

        report(stage, done, total)
        run_tasks(functools.partial(_attempt, step), tasks, executor, deliver)

    if pending := [Row(fault) for fault in listed if fault not in rows]:
        with serial_blas():
            check_stability(study.system, _ALPHA)
        run("screening", study.reduced, pending, len(listed))
    usable = [rows[fault] for fault in listed if rows[fault].seconds is not None]
    if worst := sorted(usable, key=lambda row: row.seconds or 0)[:confirm]:
        run("confirming", study.full, [row for row in worst if row.confirmed is None], len(worst))
    found = result(finished=True)
    if failed := [row for row in found.rows if row.error is not None]:
        warn(f"{len(failed)} of {len(listed)} faults failed, the first because {failed[0].error}")
    return found


def _faults(grid: SwingModel, faults: Iterable[int | Fault] | None) -> list[Fault]:
    if grid.network is None:
        raise InputError("screening needs a network, which a model made from parameters lacks")
    if faults is None:
        faults = grid.bus[: grid.generators].tolist()
    given = faults if isinstance(faults, Iterable) else [faults]
    if not (listed := [f if isinstance(f, Fault) else Fault(f) for f in given]):
        raise InputError("there are no faults to screen")
    return list(dict.fromkeys(listed))
