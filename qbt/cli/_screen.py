"""`qbt screen`"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import qbt
from qbt._errors import missing_extra
from qbt.cli import _common
from qbt.cli._common import DEFAULT_GRID, GridOptions, Several
from qbt.io._plots import picture_format
from qbt.security._clearing import HORIZON, LONGEST
from qbt.security._screening import ORDER
from qbt.security._table import milliseconds


def screen(
    case: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    buses: Annotated[list[str] | None, Several, Parameter(alias="--bus")] = None,
    order: int = ORDER,
    confirm: int = 0,
    longest: float = LONGEST,
    horizon: float = HORIZON,
    csv: Path | None = None,
    plot: Path | None = None,
    scheduler: str | None = None,
) -> None:
    """Rank faults by their critical clearing time.

    Parameters
    ----------
    case
        A name such as case118, or a .m or .mat file.
    buses
        BUS, or BUS:FROM-TO to clear by a trip. By default, every bus with a generator.
    order
        Oscillators of each fault's reduced model.
    confirm
        Search this many of the worst faults again on the full model.
    longest
        The longest fault searched, in seconds.
    horizon
        Seconds after clearing for which synchronism is watched.
    csv
        Write the table as results come. The same command resumes an interrupted screening.
    plot
        Draw the most critical faults.
    scheduler
        The address of a Dask scheduler whose workers have qbt.
    """
    _common.check_targets([csv, plot], [case, grid.machines])
    if plot:
        picture_format(plot)
    faults = [_common.fault(text) for text in _common.split(buses)] or None
    stages = _common.Stages()
    with _cluster(scheduler) as executor, stages.bars:
        with stages.stage("case, power flow and swing model"):
            swing = grid.build(case)
        result = qbt.screen(
            swing, faults, order=order, confirm=confirm, longest=longest, horizon=horizon,
            csv=csv, executor=executor, progress=stages,
        )  # fmt: skip
    if all(row.seconds is None for row in result.rows):
        raise qbt.QbtError("no fault could be screened")
    if plot:
        result.plot(plot)
    print(f"Machine data is {_common.estimates(swing)}.")
    if swing.estimated:
        print("Estimates, of D above all, can make clearing times far too hopeful.")
    rows = (
        (
            rank,
            row.fault,
            milliseconds(row.seconds, longest),
            "" if row.confirmed is None else milliseconds(row.confirmed, longest),
            row.note,
        )
        for rank, row in enumerate(result.rows, 1)
    )
    _common.print_table(rows, ("rank", "fault", "clearing time [ms]", "full model [ms]", "note"))


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask", "--scheduler") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise qbt.QbtError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        yield client
