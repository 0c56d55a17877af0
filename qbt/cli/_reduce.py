"""The command `qbt reduce`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

import qbt
from qbt._errors import held_warnings
from qbt.cli import _common
from qbt.cli._common import Json
from qbt.cli._comparison import Comparison, plot_comparison
from qbt.cli._faults import parse_fault
from qbt.cli._grid_options import DEFAULT_GRID, GridOptions, describe_estimates, describe_model
from qbt.cli._model_files import AS_SAVED, FileKind, SystemOptions, kind_of
from qbt.grid._diagnostics import first_few
from qbt.grid._events import describe_event
from qbt.io._plots import picture_format
from qbt.reduction._methods import checked_system
from qbt.reduction._probes import references
from qbt.systems._reduced import describe_bound, describe_error, describe_growth

_NAMED_INPUTS = 3  # So many fit the heading of a picture's column.


def reduce(
    case: str,
    /,
    *,
    grid: GridOptions = DEFAULT_GRID,
    stored: SystemOptions = AS_SAVED,
    order: int | None = None,
    tol: float | None = None,
    method: str | None = None,
    form: str | None = None,
    inputs: Annotated[list[str] | None, Parameter(alias="--input")] = None,
    outputs: Annotated[list[str] | None, Parameter(alias="--output")] = None,
    faults: Annotated[list[str] | None, Parameter(alias="--fault")] = None,
    about: Literal["equilibrium", "flat"] = "equilibrium",
    terms: int | None = None,
    alpha: float | None = None,
    plot: Path | None = None,
    save: Path | None = None,
    as_json: Json = False,
) -> None:
    """Reduce a grid, run both models, and report the error.

    Parameters
    ----------
    case
        A name such as case118, or a .raw, .rawx, .m or .mat file; or a quadratic system
        (.mat, .npz).
    order
        The size of the reduced model: oscillators of a classical grid, and else states.
    tol
        Choose a small order at which every output's error is at most this; by default 1e-3.
    method
        balanced (for grids, the default), empirical (for other systems), ritschel or pod.
    form
        quadratic (the default), or sampled, which is faster and goes to higher orders.
    inputs
        BUS or BUS/ID (power added at a machine), and in the detailed model load:BUS and
        vref:BUS/ID. By default one input scales the power of all machines.
    outputs
        BUS (its angle), frequency:BUS, relative_angle:BUS, mean_angle (the default),
        mean_frequency, coi_angle or coi_frequency. The detailed model also has voltage:BUS,
        field:BUS/ID and power:BUS/ID, and its default is coi_frequency.
    faults
        Faults that the reduced model can run: BUS, BUS:FROM-TO (with a trip), :FROM-TO/CIRCUIT,
        :BUS-BUS-BUS/CIRCUIT (three windings), unit:BUS/ID or load:BUS=MW. A reduced detailed model
        runs only the last.
    about
        The reference point.
    terms
        Terms of the Gramian series; odd, and 3 by default.
    alpha
        The shift of the Lyapunov equations.
    plot
        Draw both responses to a step, a pulse and the faults, and the singular values.
    save
        Write the reduced model, for qbt simulate or qbt.load. MATLAB reads a .mat file too.
    """
    _common.check_targets([plot, save], [case, grid.machines])
    if plot:
        picture_format(plot)
    listed = [parse_fault(text) for text in _common.split(faults)]
    stages = _common.Stages()
    with stages.bars:
        swing, ports = None, (_common.split(inputs) or None, _common.split(outputs) or None)
        kind = kind_of(case)
        stored.check(case, kind)
        if kind is not FileKind.CASE:
            if any(ports) or listed or grid != DEFAULT_GRID or about != "equilibrium":
                raise qbt.InputError(f"{case} is no grid: it takes no ports, faults or grid flags")
            with stages.stage("reading"):
                system: Any = stored.read(case)
        else:
            with stages.stage("case, power flow and swing model"):
                swing = grid.build(case)
            with stages.stage("lifting"):
                system = qbt.lift(
                    swing, about=about, inputs=ports[0], outputs=ports[1], faults=listed
                )
        rom = qbt.reduce(
            system, order, tol=tol, method=method, form=form, terms=terms, alpha=alpha,
            measure=True, progress=stages,
        )  # fmt: skip
        if save:
            rom.save(save)
        probes = references(checked_system(system))
        with held_warnings():  # the true error is reported, which says more than the drift
            start = stages.clock()
            runs = [rom.simulate(**probe) for probe, _ in probes]
            stages.seconds["reduced model"] = stages.clock() - start
        results = [
            Comparison(words=_describe(probe), is_fault="fault" in probe, full=full, reduced=run)
            for (probe, full), run in zip(probes, runs, strict=True)
        ]
        if plot:
            with stages.stage("plot"):
                name = Path(case).stem + (f", {describe_model(swing)}" if swing else "")
                plot_comparison(plot, rom, results, f"{name}: order {rom.order}")
    errors = [{"run": result.words, "error": result.error} for result in results]
    report = {
        "case": Path(case).stem,
        **rom.settings,
        **({} if swing is None else _sizes(swing)),
        "states": len(system.B),
        "order": rom.order,
        "reduced_states": len(rom.B),
        "inputs": rom.input_labels,
        "outputs": rom.output_labels,
        "error": rom.error,
        "errors": np.asarray(rom.errors).tolist(),
        "error_bound": rom.error_bound,
        "probes": errors,
        "seconds": stages.seconds,
    }
    if as_json:
        _common.print_json(report)
    else:
        _print(report, rom, describe_estimates(swing) if swing else None)


def _sizes(grid: "qbt.SwingModel") -> dict[str, int]:
    return {
        "oscillators": len(grid.bus),
        "generators": grid.generators,
        "estimated": grid.estimated,
    }


def _describe(probe: dict[str, Any]) -> str:
    if "fault" in probe:
        return describe_event(probe["fault"], probe.get("clear"))
    if not isinstance(probe["u"], qbt.Steps) or len(probe["u"].times) > 2:
        return f"a varying input over {probe['t'][-1]:.3g} s"
    times, values = probe["u"].times, probe["u"].values[0]
    moved = [f"u{k + 1} = {values[k]:.3g}" for k in np.flatnonzero(values)]
    levels = first_few(moved, _NAMED_INPUTS)
    return f"step, {levels}" if len(times) == 1 else f"pulse of {times[1]:g} s, {levels}"


def _print(report: dict[str, Any], rom: "qbt.ReducedModel", estimates: str | None) -> None:
    source = (report[key] for key in ("case", "model", "convention") if key in report)
    full = f"{report['states']:,} states"
    rows = [("grid" if estimates else "system", ", ".join(source))]
    if estimates:
        rows.append(("machine data", estimates))
        if report.get("model") == "detailed":
            full = f"{report['generators']:,} machines, {full}"
        else:
            full = f"{report['oscillators']:,} oscillators, {report['states']:,} lifted states"
    each = zip(report["errors"], report["outputs"], strict=True)
    rows += [
        ("full model", full),
        ("reduced model", f"order {report['order']}, {report['reduced_states']} states"),
        ("method", f"{report['method']}, {report['form']} form"),
        ("inputs", "; ".join(report["inputs"])),
        ("error", describe_error(rom)),
        *(("" if k else "by output", f"{e:.2e}  {label}") for k, (e, label) in enumerate(each)),
    ]
    if growth := describe_growth(rom):
        rows.append(("unstable", growth))
    if report["error_bound"] is not None:
        rows.append(("error bound", describe_bound(report["error_bound"])))
    for k, probe in enumerate(report["probes"]):
        rows.append(("" if k else "by run, all outputs", f"{probe['error']:.2e}  {probe['run']}"))
    for k, (stage, seconds) in enumerate(report["seconds"].items()):
        rows.append(("" if k else "time", f"{seconds:7.3f} s  {stage}"))
    _common.print_table(rows)
