"""Critical clearing times of many faults, each on a reduced model of its own or on the full one."""

import contextlib
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from qbt._errors import QbtError
from qbt.grid.classical._model import TRUSTED_DRIFT
from qbt.grid.classical._swing import SwingModel
from qbt.grid.network._faults import Fault, stages
from qbt.grid.reduced._sampled_form import SampledGrid
from qbt.io._files import PathLike
from qbt.reduction._bases import Progress
from qbt.reduction._stability import growth, matters
from qbt.security import _local
from qbt.security._campaign import Study, campaign, whole_system
from qbt.security._clearing import (
    HORIZON,
    LONGEST,
    RINGING,
    Search,
    Trials,
    limits,
    search,
    shorter_loss,
)
from qbt.security._tables import Row, Screening

_ORDER = 20
_MARGIN = 5  # ms by which a reduced model's clearing time may be off
_NEGLECTED = 0.08  # rad; in 860 faults on seven grids, wrong results with no other sign had 0.14 up
_CLEARANCE = 2  # times the swings of a harmless fault would still be no slip
_SEARCH = 14  # seconds of runs in a typical search


@dataclass(frozen=True, eq=False)
class _Faults(Study):
    longest: float
    horizon: float

    def reduction_pays(self) -> bool:
        checks = 0.3 if _local.is_ringing(self.system) else 0.0  # of a search, on the full model
        saved = (1 - 2 * checks) * _SEARCH * _local.full_run_cost(self.system)
        return saved > _local.local_model_cost(self.system)

    def first(self, rows: list[Row]) -> list[Row]:
        (row,) = rows
        if self.order is not None:
            return [self.reduced(row)]
        with contextlib.suppress(QbtError):  # the full model then answers, or names the cause
            if self.reduces and not (found := self.reduced(row)).doubtful:
                return [found]
        return [replace(row, seconds=self._full(row), drift=0.0, model="full")]

    def reduced(self, row: Row) -> Row:
        """Any sign of doubt is put to the full model, in a run on each side of the result."""
        judged = functools.cache(functools.partial(self._judged, row.fault))

        def harmless(rough: SampledGrid) -> bool:
            trials, tripped = Trials(rough, row.fault, self.horizon), rough.event(row.fault).tripped
            pieces = trials.run(self._last(row.fault)) or []
            calm = not any(rough.out_of_step(_CLEARANCE * X, tripped) for X in pieces)
            return bool(pieces) and calm and not judged(rough)[1]

        model = _local.local_model(self.system, [row.fault], self.order or _ORDER, harmless)
        found, suspect = judged(model)
        doubtful = suspect and not self._agrees(row.fault, found.seconds)
        return replace(row, seconds=found.seconds, drift=found.drift, doubtful=doubtful)

    def _judged(self, fault: Fault, model: SampledGrid) -> tuple[Search, bool]:
        """The search on a reduced model, and whether its result is suspect."""
        found, after = search(model, fault, self.longest, self.horizon), stages(fault)
        return found, (
            not found.seconds
            or found.drift > TRUSTED_DRIFT
            or found.ringing > RINGING
            or matters(growth(model), self.duration)
            or any(
                _local.neglected(self.system, model, fault, X, on) > _NEGLECTED
                for X, on in ((found.before, ~after), (found.after, after))
                if X is not None
            )
        )

    def _last(self, fault: Fault) -> int:
        return 1 if fault.bus is None else limits(self.longest, self.horizon)[0]

    def _agrees(self, fault: Fault, seconds: float) -> bool:
        trials, last = Trials(self.system, fault, self.horizon), self._last(fault)
        if seconds == math.inf:
            return all(trials.run(ms) is not None for ms in {last, (last + 1) // 2})
        below, above = round(1e3 * seconds) - _MARGIN, min(round(1e3 * seconds) + _MARGIN + 1, last)
        return trials.run(above) is None and (below < 1 or trials.run(below) is not None)

    def _full(self, row: Row) -> float:
        return search(self.system, row.fault, self.longest, self.horizon).seconds

    def full(self, row: Row) -> Row:
        known = row.seconds if row.model == "full" else None
        seconds = self._full(row) if known is None else known
        lost = shorter_loss(self.system, row.fault, Search(seconds), self.horizon)
        return replace(row, confirmed=seconds, lost_at=lost)


def screen(
    grid: SwingModel,
    faults: Iterable[int | Fault] | None = None,
    *,
    order: int | None = None,
    confirm: int = 0,
    longest: float = LONGEST,
    horizon: float = HORIZON,
    csv: PathLike | None = None,
    executor: Any = None,
    progress: Progress | None = None,
) -> Screening:
    """Rank faults (or buses; by default those with a generator) by critical clearing time.

    With an `order`, each fault gets a reduced model of that order. Without, the full model is used
    where it is faster or a reduced one is in doubt. The worst `confirm` are searched again on the
    full model. With `csv`, a journal is kept beside the table, from which the same call resumes.
    """
    limits(longest, horizon)
    study = _Faults(*whole_system(grid, order), longest + horizon, float(longest), float(horizon))
    if faults is None:
        faults = grid.bus[: grid.generators][study.system.linear.m[: grid.generators] > 0].tolist()
    given, names = faults if isinstance(faults, Iterable) else [faults], grid.bus_names
    listed = (fault if isinstance(fault, Fault) else Fault(fault) for fault in given)
    rows = [
        Row(fault, name=names.get(-1 if fault.bus is None else fault.bus, "")) for fault in listed
    ]
    table = functools.partial(Screening, grid.name, study.longest)
    return campaign(study, rows, table, confirm, csv, executor, progress)
