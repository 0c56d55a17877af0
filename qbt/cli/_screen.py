"""The command `qbt screen`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import qbt
from qbt._errors import missing_extra
from qbt.cli import _common
from qbt.cli._faults import parse_fault
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates
from qbt.io._plots import picture_format
from qbt.security._clearing import HORIZON, LONGEST
from qbt.security._frequency import DURATION
from qbt.security._tables import Row, UnitRow, milliseconds, title

#: The seconds to wait for a Dask scheduler, so that a wrong address is soon reported.
_CONNECT_TIMEOUT = 10

#: The headers of the columns between the rank and the note. The last is the confirmation.
_FAULT_HEADER = ("fault", "clearing time [ms]", "full model [ms]")
_UNIT_HEADER = (
    "event",
    "MW",
    "nadir [Hz]",
    "at [s]",
    "rate [Hz/s]",
    "settled [Hz]",
    "full model [Hz]",
)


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
    _check_times(units=units, longest=longest, horizon=horizon, duration=duration)
    faults = [_read_fault(text, units=units) for text in _common.split(buses)]

    stages = _common.Stages()
    with _cluster(scheduler) as executor, stages.bars:
        with stages.stage("case, power flow and swing model"):
            swing = grid.build(case)
        options: dict[str, Any] = {
            "order": order,
            "confirm": confirm,
            "csv": csv,
            "executor": executor,
            "progress": stages,
        }
        if units:
            losses = [loss for fault in faults for loss in _each_unit(swing, fault)]
            result = qbt.screen_units(swing, losses or None, duration=duration, **options)
        else:
            result = qbt.screen(swing, faults or None, longest=longest, horizon=horizon, **options)

    if all(row.error is not None for row in result.rows):
        raise qbt.QbtError("no fault could be screened")
    if plot:
        result.plot(plot)
    _print_caveats(swing, result)
    _print_ranking(result, units=units, with_confirmation=bool(confirm))


def _check_times(*, units: bool, longest: float, horizon: float, duration: float) -> None:
    """Refuse a time that the chosen kind of screening would ignore."""
    has_fault_times = longest != LONGEST or horizon != HORIZON
    has_unit_time = duration != DURATION
    if (units and has_fault_times) or (not units and has_unit_time):
        raise qbt.InputError("--duration goes with --units, and --longest and --horizon without")


def _read_fault(text: str, *, units: bool) -> "qbt.Fault":
    """Read one item of --buses. With --units, a plain BUS or BUS/ID stands for a unit."""
    if units and ":" not in text:
        text = f"unit:{text}"
    return parse_fault(text)


def _each_unit(grid: "qbt.SwingModel", fault: "qbt.Fault") -> list["qbt.Fault"]:
    """Expand the loss of a bus's unit without an id into one loss for each unit there."""
    network = grid.network
    if network is None or fault.generator is None:
        return [fault]
    bus, *unit_id = fault.generator
    if unit_id:
        return [fault]
    units_at_bus = (network.topology.gen_at == network.bus(bus)).nonzero()[0]
    losses = [replace(fault, generator=(bus, network.ids[unit])) for unit in units_at_bus]
    return losses or [fault]  # If the bus has no unit, the fault's row will say so.


def _print_caveats(grid: "qbt.SwingModel", result: "qbt.Screening") -> None:
    """Say what the results rest on: the machine data, and the kind of model."""
    print(f"Machine data is {describe_estimates(grid)}.")
    has_motors = len(grid.bus) > grid.generators
    if grid.estimated or has_motors:
        print("Estimates, of D above all, can make the results far too hopeful.")
    full = sum(row.model == "full" for row in result.rows)
    if full:
        print(f"The full model gave {full} of {len(result.rows)} rows, being faster or surer here.")
    else:
        print("Reduced models gave all rows.")


def _print_ranking(result: "qbt.Screening", *, units: bool, with_confirmation: bool) -> None:
    """Print the table, with the full model's column only if rows were to be confirmed."""
    header = _UNIT_HEADER if units else _FAULT_HEADER
    width = len(header) if with_confirmation else len(header) - 1
    lines = []
    for rank, row in enumerate(result.rows, start=1):
        cells = _unit_cells(row) if units else _fault_cells(row, result.longest)
        lines.append((rank, *cells[:width], row.note))
    _common.print_table(lines, ("rank", *header[:width], "note"))


def _fault_cells(row: Row, longest: float) -> list[str]:
    """Return the cells under `_FAULT_HEADER`."""
    confirmed = "" if row.confirmed is None else milliseconds(row.confirmed, longest)
    return [title(row), milliseconds(row.seconds, longest), confirmed]


def _unit_cells(row: UnitRow) -> list[str]:
    """Return the cells under `_UNIT_HEADER`."""
    return [
        title(row),
        _fixed(row.megawatts, decimals=0),
        _fixed(row.nadir, decimals=4),
        _fixed(row.nadir_time, decimals=2),
        _fixed(row.rocof, decimals=4),
        _fixed(row.settled, decimals=4),
        _fixed(row.confirmed, decimals=4),
    ]


def _fixed(value: float | None, *, decimals: int) -> str:
    """Write a number with this many decimals, and a missing one as an empty cell."""
    return "" if value is None else f"{value:.{decimals}f}"


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at this address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask", "--scheduler") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise qbt.QbtError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        yield client
