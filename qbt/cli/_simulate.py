"""The command `qbt simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

import qbt
from qbt import _memory
from qbt._checks import Array, integer, number
from qbt._errors import warn
from qbt.cli import _common
from qbt.cli._faults import parse_fault
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates, describe_model
from qbt.cli._model_files import AS_SAVED, FileKind, SystemOptions, kind_of
from qbt.cli._overview import plot_overview, summary_rows, synchronism_row, write_overview
from qbt.grid._diagnostics import first_few
from qbt.grid._events import describe_event
from qbt.grid._overview import lost_synchronism, overview, port_labels
from qbt.io._plots import picture_format

#: A run holds its samples, and about two more arrays of their size while it measures the drift.
_RUN_COPIES = 3
#: A number on its way to a file is a Python object, and then text in several copies.
_DOUBLES_PER_WRITTEN_NUMBER = 20
#: The tolerances of a case's run. The error is then far below the width of a line in the picture.
_PICTURE_TOLERANCES = {"rtol": 1e-5, "atol": 1e-6}
#: The default seconds of a run: for the first few swings, and for governors to turn the frequency.
_SWING_SECONDS, _GOVERNOR_SECONDS = 5.0, 20.0
#: The step of the first input, if neither --u nor --fault says what happens.
_DEFAULT_STEP = 0.1
_NAMED_INPUTS = 3  # So many fit a picture's title.


def simulate(
    file: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    stored: SystemOptions = AS_SAVED,
    fault: str | None = None,
    clear: float | None = None,
    inputs: Annotated[list[str] | None, Parameter(alias="--input")] = None,
    u: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    until: float | None = None,
    outputs: Annotated[list[str] | None, Parameter(alias="--output")] = None,
    duration: float | None = None,
    samples: int | None = None,
    integrator: str | None = None,
    csv: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Run a grid or a saved model through a fault or a step.

    Parameters
    ----------
    file
        A case, such as case118 or a .raw, .rawx, .m or .mat file; a model from qbt reduce --save;
        or a quadratic system (.mat, .npz).
    fault
        BUS (a short circuit), :FROM-TO/CIRCUIT (a trip), :BUS-BUS-BUS/CIRCUIT (a trip of three
        windings), unit:BUS/ID or load:BUS=MW. After BUS, as in 8:8-9, a change is made on clearing.
        A saved model runs only the faults that it was built for.
    clear
        The short circuit's duration in seconds.
    inputs
        A case's inputs: BUS or BUS/ID (power added at a machine), and in the detailed model
        load:BUS and vref:BUS/ID. By default one input scales the power of all machines.
    u
        The inputs' values per unit, with commas or spaces. With no fault, the default is 0.1 on
        the first.
    until
        End the input at this time, which makes the step a pulse.
    outputs
        A case's outputs: angle:BUS, relative_angle:BUS, frequency:BUS, coi_angle, coi_frequency,
        mean_angle, mean_frequency, and in the detailed model voltage:BUS, field:BUS/ID and
        power:BUS/ID. By default, all rotor angles and frequencies, and the voltages that move most.
    duration
        Seconds to run: by default 5, or 20 if a case loses a unit or gains a load.
    samples
        Times at which the outputs are written; by default 100 a second, from 501 to 100,001.
    integrator
        dopri5, exponential, rosenbrock, bdf or radau. By default it is chosen by the stiffness.
    csv
        Write time and outputs, in rad, rad/s and per unit.
    plot
        Draw the outputs, in degrees, Hz and per unit.
    """
    _common.check_targets([csv, plot], [file, grid.machines])
    if plot:
        picture_format(plot)
    kind = kind_of(file)
    stored.check(file, kind)
    input_names, output_names = _common.split(inputs) or None, _common.split(outputs) or None
    is_case = kind is FileKind.CASE
    event = _Event(fault=parse_fault(fault) if fault else None, clear=clear, u=u, until=until)
    if duration is None:
        duration = _GOVERNOR_SECONDS if is_case and event.unbalances else _SWING_SECONDS
    duration = number("duration", duration)
    if samples is None:
        samples = round(np.clip(100 * duration, 500, 100_000)) + 1
    samples = integer("samples", samples, 2)

    stages = _common.Stages()
    with stages.bars:
        with stages.stage("reading"):
            model = _opened(file, kind, grid, stored, inputs=input_names, outputs=output_names)
        shows_all = is_case and output_names is None
        _require_memory(model, samples, shows_all=shows_all, writes=bool(csv or plot))
        t = np.linspace(0, duration, samples)
        event.warn_of_late_ends(duration)
        input_labels, _ = port_labels(model)
        levels = event.levels(input_labels)
        options: dict[str, Any] = {"fault": event.fault, "clear": clear, "integrator": integrator}
        options |= _PICTURE_TOLERANCES if is_case else {}
        words = event.describe(input_labels)
        name = f"{model.grid.name}, {describe_model(model.grid)}" if is_case else Path(file).name
        with stages.stage("run"):
            if shows_all:
                whole = overview(model, t, event.signal(levels), **options)
            else:
                run = model.simulate(t, event.signal(levels), **options)

    if shows_all:
        if csv:
            write_overview(csv, whole)
        if plot:
            plot_overview(plot, whole, f"{name}: {words}")
        _print_case(grid, model.grid, [("event", words), *summary_rows(whole)])
        return
    if csv:
        run.to_csv(csv)
    if plot:
        run.plot(plot, title=f"{name}: {words}")
    if is_case:
        in_step = synchronism_row(lost_synchronism(run), duration)
        _print_case(grid, model.grid, [("event", words), in_step])
    else:
        if event.fault is not None:
            _common.print_table([("event", words)])
        _common.print_table(zip(input_labels, levels, strict=True), ("input", "value"))
    _print_outputs(run)


@dataclass(frozen=True, kw_only=True)
class _Event:
    """What the flags say happens in the run."""

    fault: "qbt.Fault | None"
    clear: float | None
    u: str | None
    until: float | None

    def __post_init__(self) -> None:
        if self.fault is not None and self.fault.bus is not None and self.clear is None:
            raise qbt.InputError("a short circuit needs --clear, its duration in seconds")

    @property
    def unbalances(self) -> bool:
        """Whether generation or load changes for good."""
        return self.fault is not None and bool(self.fault.generator or self.fault.load)

    def levels(self, labels: tuple[str, ...]) -> Array:
        """The values of the inputs that have these labels."""
        if self.u is None:
            return np.append(0.0 if self.fault else _DEFAULT_STEP, np.zeros(len(labels) - 1))
        try:
            return np.array([float(part) for part in _common.split([self.u])]).reshape(len(labels))
        except ValueError:
            raise qbt.InputError(
                f'--u needs {len(labels)} number(s), for {"; ".join(labels)}, not "{self.u}"'
            ) from None

    def signal(self, levels: Array) -> Any:
        """The step or the pulse, as `simulate` takes it."""
        if self.until is None:
            return levels
        return qbt.Steps([0, number("until", self.until)], [levels, 0 * levels])

    def describe(self, labels: tuple[str, ...]) -> str:
        """Put the fault and the inputs in words."""
        parts = [] if self.fault is None else [describe_event(self.fault, self.clear)]
        levels = self.levels(labels)
        moved = [f"{levels[k]:g} in {labels[k]}" for k in np.flatnonzero(levels)]
        if moved:
            shape = "step" if self.until is None else f"{self.until:g} s pulse"
            parts.append(f"{shape} of {first_few(moved, _NAMED_INPUTS)}")
        return "; ".join(parts) or "no event"

    def warn_of_late_ends(self, duration: float) -> None:
        """Warn of a pulse or a short circuit that outlasts the run."""
        for flag, end in ("--until", self.until), ("--clear", self.clear):
            if end is not None and end >= duration:
                warn(f"{flag} is {end:g} seconds, but the run ends at {duration:g}")


def _opened(
    file: str,
    kind: FileKind,
    grid: GridOptions,
    stored: SystemOptions,
    *,
    inputs: list[str] | None,
    outputs: list[str] | None,
) -> Any:
    """Return the model to run."""
    if kind is FileKind.CASE:
        swing = grid.build_as_described(file)
        return qbt.lift(swing, inputs=inputs, outputs=outputs)
    if kind is FileKind.SYSTEM and Path(file).expanduser().is_file():
        model: Any = stored.read(file)
    else:
        model = qbt.load(file)
    if inputs or outputs or grid != DEFAULT_GRID:
        raise qbt.InputError(
            f"{file} is {kind.value}, which takes no --inputs, --outputs or grid flags"
        )
    return model


def _require_memory(model: Any, samples: int, *, shows_all: bool, writes: bool) -> None:
    """Refuse too many samples before any array of their size is made."""
    if isinstance(model, qbt.LiftedSystem):  # Its matrices are costly, and a run needs none.
        curves = 2 * len(model.grid.bus) if shows_all else len(port_labels(model)[1])
        doubles = _RUN_COPIES * (curves + 1)
    else:
        curves = len(model.C)
        doubles = _RUN_COPIES * (len(model.B) + curves + 1)
    if writes:
        doubles += _DOUBLES_PER_WRITTEN_NUMBER * (curves + 1)
    _memory.require(samples * doubles, "this run", "lower --samples")


def _print_case(options: GridOptions, swing: "qbt.SwingModel", rows: list[tuple[str, str]]) -> None:
    """Print what the run rests on, and then these rows."""
    head = [("case", swing.name), ("model", options.describe_choice(swing))]
    if swing.estimated or len(swing.bus) > swing.generators:
        hint = "; give yours with --machines" if options.machines is None else ""
        head.append(("machine data", describe_estimates(swing) + hint))
    _common.print_table([*head, *rows])


def _print_outputs(run: "qbt.Run") -> None:
    peaks = run.outputs[np.arange(len(run.labels)), abs(run.outputs).argmax(axis=1)]
    rows = zip(run.labels, peaks, run.outputs[:, -1], strict=True)
    _common.print_table(
        ((label, f"{peak:.6g}", f"{last:.6g}") for label, peak, last in rows),
        ("output", "largest sample", f"at {run.t[-1]:g} s"),
    )
