"""`qbt screen`"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import qbt
from qbt._errors import missing_extra
from qbt.cli import _common
from qbt.cli._common import DEFAULT_GRID, GridOptions
from qbt.io._plots import picture_format
from qbt.security._clearing import HORIZON, LONGEST
from qbt.security._frequency import DURATION
from qbt.security._tables import milliseconds, title


def screen(
    case: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    buses: Annotated[list[str] | None, Parameter(alias="--bus")] = None,
    units: bool = False,
    order: int | None = None,
    confirm: int = 0,
    longest: float = LONGEST,
    horizon: float = HORIZON,
    duration: float = DURATION,
    csv: Path | None = None,
    plot: Path | None = None,
    scheduler: str | None = None,
) -> None:
    """Rank faults by critical clearing time, or losses of units by nadir.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .m or .mat file.
    buses
        BUS, or BUS:FROM-TO to clear by a trip. By default, every bus with a generator.
    units
        Rank the loss of each unit by the nadir of the frequency. --buses then lists BUS or BUS/ID.
    order
        Oscillators of the reduced models. By default, the full model is used where it is faster.
    confirm
        Search this many of the worst faults again on the full model.
    longest
        The longest fault searched, in seconds.
    horizon
        Seconds after clearing for which synchronism is watched.
    duration
        Seconds for which the frequency is watched, with --units.
    csv
        Write the table. The same command resumes an interrupted screening.
    plot
        Draw the most critical faults.
    scheduler
        The address of a Dask scheduler whose workers have qbt.
    """
    _common.check_targets([csv, plot], [case, grid.machines])
    if plot:
        picture_format(plot)
    if (units and (longest, horizon) != (LONGEST, HORIZON)) or (not units and duration != DURATION):
        raise qbt.InputError("--duration goes with --units, and --longest and --horizon without")
    texts = _common.split(buses)
    faults = [_common.fault("unit:" * (units and ":" not in text) + text) for text in texts]
    stages = _common.Stages()
    with _cluster(scheduler) as executor, stages.bars:
        with stages.stage("case, power flow and swing model"):
            swing = grid.build(case)
        shared: dict[str, Any] = {"order": order, "confirm": confirm, "csv": csv}
        shared |= {"executor": executor, "progress": stages}
        if units:
            listed = [unit for fault in faults for unit in _each_unit(swing, fault)]
            result = qbt.screen_units(swing, listed or None, duration=duration, **shared)
        else:
            result = qbt.screen(swing, faults or None, longest=longest, horizon=horizon, **shared)
    if all(row.error is not None for row in result.rows):
        raise qbt.QbtError("no fault could be screened")
    if plot:
        result.plot(plot)
    print(f"Machine data is {_common.estimates(swing)}.")
    if swing.estimated or len(swing.bus) > swing.generators:
        print("Estimates, of D above all, can make the results far too hopeful.")
    if count := sum(row.model == "full" for row in result.rows):
        print(
            f"The full model gave {count} of {len(result.rows)} rows, being faster or surer here."
        )
    else:
        print("Reduced models gave all rows.")
    header, cells = (_UNITS, _unit_cells) if units else (_FAULTS, _fault_cells)
    shown = slice(None if confirm else -1)  # the last column is the confirmation
    rows = ((k, title(r), *cells(r, longest)[shown], r.note) for k, r in enumerate(result.rows, 1))
    _common.print_table(rows, ("rank", *header[shown], "note"))


_FAULTS = "fault", "clearing time [ms]", "full model [ms]"
_UNITS = "event", "MW", "nadir [Hz]", "at [s]", "rate [Hz/s]", "settled [Hz]", "full model [Hz]"


def _fault_cells(row: Any, longest: float) -> list[str]:
    confirmed = "" if row.confirmed is None else milliseconds(row.confirmed, longest)
    return [milliseconds(row.seconds, longest), confirmed]


def _unit_cells(row: Any, _: float) -> list[str]:
    values = row.megawatts, row.nadir, row.nadir_time, row.rocof, row.settled, row.confirmed
    digits = zip(values, (0, 4, 2, 4, 4, 4), strict=True)
    return ["" if value is None else f"{value:.{count}f}" for value, count in digits]


def _each_unit(grid: "qbt.SwingModel", fault: "qbt.Fault") -> list["qbt.Fault"]:
    """A bus without an id stands for each of its units."""
    if grid.network is None or fault.generator is None or len(fault.generator) == 2:
        return [fault]
    (bus,), network = fault.generator, grid.network
    there = (network.topology.gen_at == network.bus(bus)).nonzero()[0]
    return [replace(fault, generator=(bus, network.ids[k])) for k in there] or [fault]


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
