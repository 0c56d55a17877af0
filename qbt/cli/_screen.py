"""The command `qbt screen`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import qbt
from qbt._errors import missing_extra, warn
from qbt.cli import _common
from qbt.cli._faults import parse_fault
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates
from qbt.io._plots import picture_format
from qbt.security._clearing import HORIZON, LONGEST
from qbt.security._frequency import DURATION
from qbt.security._tables import ranking

#: The seconds to wait for a Dask scheduler, so that a wrong address is soon reported.
_CONNECT_TIMEOUT = 10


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
        A name such as case118, or a .raw, .rawx, .m or .mat file.
    buses
        BUS; or to clear by a trip BUS:FROM-TO/CIRCUIT, or BUS:BUS-BUS-BUS/CIRCUIT for three
        windings. By default, only the buses with a generator; "all" takes every bus.
    units
        Rank the loss of each unit by the nadir of the frequency. --buses then lists BUS or BUS/ID.
    order
        Oscillators of the reduced models, which have classical machines. By default, the full
        model is used where it is faster.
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
    items = _common.split(buses)
    everywhere = any(text.lower() == "all" for text in items)
    if everywhere and len(items) > 1:
        raise qbt.InputError("--buses takes either all or a list, and not both")
    faults = [] if everywhere else [_read_fault(text, units=units) for text in items]

    stages = _common.Stages()
    with _cluster(scheduler) as executor, stages.bars:
        with stages.stage("case, power flow and swing model"):
            swing = grid.build_as_described(case) if order is None else grid.build(case)
        if order is not None and swing.provenance.model == "detailed":
            warn("--order has no effect: only the full detailed model runs faults and trips")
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
            chosen: Any = "all" if everywhere else faults or None
            result = qbt.screen(swing, chosen, longest=longest, horizon=horizon, **options)

    if all(row.error is not None for row in result.rows):
        raise qbt.QbtError("no fault could be screened")
    if plot:
        result.plot(plot)
    print(f"The model has {grid.describe_choice(swing)}.")
    _print_caveats(swing, result)
    table = ranking(result)
    for note in table.notes:
        print(note)
    _common.print_table(table.rows, table.header)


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
        print("Estimates, of D above all, can make the results far too hopeful; see --machines.")
    full = sum(row.model == "full" for row in result.rows)
    if grid.provenance.model == "detailed":
        print(f"The full model gave {full} of {len(result.rows)} rows.")
    elif full:
        print(f"The full model gave {full} of {len(result.rows)} rows, being faster or surer here.")
    else:
        print("Reduced models gave all rows.")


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
