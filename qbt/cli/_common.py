"""Options and terminal output that the commands share."""

import json
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Table

import qbt
from qbt._checks import choice
from qbt.io._files import PathLike, check_writable

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]

#: A table that goes to a pipe or a file gets this many columns, so that its lines are not wrapped.
_UNWRAPPED_WIDTH = 1000

#: A number has at most 18 digits, so that it fits in a 64-bit integer. `(?(bus):)` asks for a colon
#: only after a bus.
_FAULT = re.compile(
    r"""
    (?P<bus>\d{1,18})?                                  # a short circuit at BUS
    (?:
        :(?P<from_bus>\d{1,18})-(?P<to_bus>\d{1,18})    # a trip of :FROM-TO, perhaps of one circuit
        (?:-(?P<circuit_number>\d{1,18})|/(?P<circuit>.+))?
      | (?(bus):)unit:(?P<unit_bus>\d{1,18})            # the loss of unit:BUS, perhaps with /ID
        (?:/(?P<unit_id>.+))?
      | (?(bus):)load:(?P<load_bus>\d{1,18})            # a change of load:BUS=MW
        =(?P<megawatts>[-+]?\d+\.?\d*(?:e[-+]?\d+)?)(?:mw)?
    )?
    """,
    re.ASCII | re.VERBOSE | re.IGNORECASE,
)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """How a case becomes a swing model.

    Parameters
    ----------
    model
        en, the effective network (generators only), or sm, synchronous motors (loads too).
    convention
        How missing machine data is estimated.
    machines
        A DYR file, or a CSV file with the columns bus, id, x_d, H, D, R, T and base_mva.
    frequency
        The grid's frequency in Hz; 60 unless the case says otherwise.
    governors
        Whether to model the governors that the machines' file has.
    """

    model: str = "en"
    convention: Literal["physical", "pg_sync"] = "physical"
    machines: Path | None = None
    frequency: float | None = None
    governors: Annotated[bool, Parameter(negative="--no-governors")] = True

    def build(self, case: "PathLike | qbt.Case") -> "qbt.SwingModel":
        """Make the swing model of a case with these options."""
        choice("--model", self.model, ("en", "sm"))
        return qbt.swing_model(case, **vars(self))


DEFAULT_GRID = GridOptions()


def estimates(grid: "qbt.SwingModel") -> str:
    """Say how much machine data was estimated, in words that follow "Machine data is"."""
    if grid.estimated:
        text = f"estimated for {grid.estimated} of {grid.generators} generators"
        counts = zip(("x_d", "H", "D"), grid.provenance.estimated, strict=True)
        details = [f"{name} for {count}" for name, count in counts if count]
        if details:
            text += f" ({', '.join(details)})"
    else:
        text = f"given for all {grid.generators} generators"
    motors = len(grid.bus) - grid.generators
    if motors:
        text += f", and estimated for {motors} motors"
    return text


def split(values: Iterable[str] | None) -> list[str]:
    """Return the items of a flag's values, which commas or white space separate."""
    return re.findall(r"[^,\s]+", ",".join(values or ()))


def fault(text: str) -> "qbt.Fault":
    """Read a short circuit at BUS, a lasting change, or both with a colon between."""
    match = _FAULT.fullmatch(text)
    if match is None:
        raise qbt.InputError(
            f'cannot read the fault "{text}": write BUS, BUS:FROM-TO, :FROM-TO/CIRCUIT, '
            "unit:BUS/ID or load:BUS=MW"
        )
    bus = int(match["bus"]) if match["bus"] else None
    return qbt.Fault(bus, **_lasting_change(match))


def _lasting_change(match: re.Match[str]) -> dict[str, Any]:
    """Return the argument of `Fault` for the trip, unit or load that was matched, if any."""
    if match["from_bus"]:
        ends = int(match["from_bus"]), int(match["to_bus"])
        circuit = match["circuit_number"] or match["circuit"]
        return {"trip": (*ends, circuit) if circuit else ends}
    if match["unit_bus"]:
        bus = int(match["unit_bus"])
        return {"generator": (bus, match["unit_id"]) if match["unit_id"] else (bus,)}
    if match["load_bus"]:
        return {"load": (int(match["load_bus"]), float(match["megawatts"]))}
    return {}


def check_targets(targets: Iterable[Path | None], sources: Iterable[PathLike | None]) -> None:
    """Refuse at once to write where it will fail, twice to one file, or over an input."""
    taken = {Path(source).resolve() for source in sources if source and Path(source).is_file()}
    for target in targets:
        if target is None:
            continue
        resolved = check_writable(target).resolve()
        if resolved in taken:
            raise qbt.InputError(f"{target} is already an input or an output of this command")
        taken.add(resolved)


class Stages:
    """A progress callback that draws bars on a terminal, and times each stage.

    Attributes
    ----------
    bars
        The display, which is shown while it is used as a context manager.
    seconds
        The time from each stage's first report to its latest.
    """

    def __init__(self) -> None:
        console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
        self.bars = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self.seconds: dict[str, float] = {}
        self._tasks: dict[str, tuple[TaskID, float]] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        """Note that `done` of a stage's `total` steps are done."""
        if stage not in self._tasks:
            task = self.bars.add_task(stage, total=None)
            self._tasks[stage] = task, time.perf_counter()
        task, start = self._tasks[stage]
        self.seconds[stage] = time.perf_counter() - start
        # A stage of one step has no progress to show, so its bar pulses until it ends.
        if done or total > 1:
            self.bars.update(task, completed=done, total=total)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Show and time a block as a stage of one step."""
        self(name, 0, 1)
        yield
        self(name, 1, 1)


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print aligned columns. The cells are shown as plain text, whatever markup they hold."""
    table = Table(box=None, show_header=bool(header), pad_edge=False)
    for title in header:
        table.add_column(title)
    for row in rows:
        table.add_row(*map(str, row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else _UNWRAPPED_WIDTH
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_json(content: object) -> None:
    """Print strict JSON, which has no NaN or infinity."""
    print(json.dumps(content, indent=2, allow_nan=False))
