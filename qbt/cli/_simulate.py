"""The command `qbt simulate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

import qbt
from qbt import _memory
from qbt._checks import integer, number
from qbt._errors import warn
from qbt.cli import _common
from qbt.cli._faults import parse_fault
from qbt.io._plots import axis_label, figure, literal, picture_format

#: A run holds its samples, and about two more arrays of their size while it measures the drift.
_RUN_COPIES = 3
#: A number on its way to a file is a Python object, and then text in several copies.
_DOUBLES_PER_WRITTEN_NUMBER = 20


def simulate(
    file: Path,
    /,
    *,
    u: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    until: float | None = None,
    fault: str | None = None,
    clear: float | None = None,
    duration: float = 5.0,
    samples: int | None = None,
    integrator: str | None = None,
    csv: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Run a saved model.

    Parameters
    ----------
    file
        A model from qbt reduce --save.
    u
        The inputs' values, with commas or spaces. With no fault, the default is 0.1 on the first.
    until
        End the input at this time, which makes the step a pulse.
    fault
        One of the faults that the model was built for.
    clear
        The fault's duration in seconds.
    duration
        Seconds to run; for a grid, at most 100,000.
    samples
        Times at which the outputs are written; by default 100 a second, from 501 to 100,001.
    integrator
        dopri5, rosenbrock, bdf or radau. By default it is chosen by the stiffness.
    csv
        Write time and outputs.
    plot
        Draw the outputs.
    """
    _common.check_targets([csv, plot], [file])
    if plot:
        picture_format(plot)
    rom = qbt.load(file)
    levels = _levels(u, rom.input_labels, 0.0 if fault else 0.1)
    signal = (
        levels if until is None else qbt.Steps([0, number("until", until)], [levels, 0 * levels])
    )
    duration = number("duration", duration)
    for flag, end in ("--until", until), ("--clear", clear):
        if end is not None and end >= duration:
            warn(f"{flag} is {end:g} seconds, but the run ends at {duration:g}")
    if samples is None:
        samples = round(np.clip(100 * duration, 500, 100_000)) + 1
    doubles = _RUN_COPIES * (len(rom.B) + len(rom.C) + 1)
    if csv or plot:
        doubles += _DOUBLES_PER_WRITTEN_NUMBER * (len(rom.C) + 1)
    _memory.require(integer("samples", samples, 2) * doubles, "this run", "lower --samples")
    t = np.linspace(0, duration, samples)
    event = parse_fault(fault) if fault else None
    run = rom.simulate(t, signal, fault=event, clear=clear, integrator=integrator)
    if csv:
        run.to_csv(csv)
    if plot:
        with figure(plot, 8, 4.5) as drawing:
            axes = drawing.subplots()
            lines = axes.plot(t, run.outputs.T)
            axes.set(xlabel="time [s]", ylabel=axis_label(run.labels), title=literal(file.name))
            if 1 < len(lines) <= 10:
                axes.legend(lines, list(map(literal, run.labels)), frameon=False)
    _common.print_table(zip(rom.input_labels, levels, strict=True), ("input", "value"))
    peaks = run.outputs[np.arange(len(run.labels)), abs(run.outputs).argmax(axis=1)]
    rows = zip(run.labels, peaks, run.outputs[:, -1], strict=True)
    _common.print_table(
        ((label, f"{peak:.6g}", f"{last:.6g}") for label, peak, last in rows),
        ("output", "largest sample", f"at {duration:g} s"),
    )


def _levels(u: str | None, labels: tuple[str, ...], default: float) -> np.ndarray:
    if u is None:
        return np.append(default, np.zeros(len(labels) - 1))
    try:
        return np.array([float(part) for part in _common.split([u])]).reshape(len(labels))
    except ValueError:
        raise qbt.InputError(
            f'--u needs {len(labels)} number(s), for {"; ".join(labels)}, not "{u}"'
        ) from None
