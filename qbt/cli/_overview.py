"""What `qbt simulate` shows of a case when no outputs are named: a picture, a file, a summary."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qbt._checks import Array
from qbt.grid._diagnostics import OutOfStep
from qbt.grid._overview import Curves, Overview
from qbt.io._curves import Panel, draw_panels, largest
from qbt.simulation._runs import Run

#: The picture shows the operating point for this share of the run, before the event.
_LEAD_IN = 0.04
_LISTED_SWINGS = 3


def plot_overview(path: Path, run: Overview, title: str) -> None:
    """Draw all rotor angles and frequencies, and the voltages that move most."""
    named = largest(run.angles.movement())
    machines = tuple(f"unit {place}" for place in run.angles.places)
    speeds = np.vstack([_with_lead_in(run.speeds), _with_lead_in(run.centre_speeds)])
    panels = [
        Panel(
            label="rotor angle against the\ncentre of inertia [degrees]",
            names=machines,
            values=np.degrees(_with_lead_in(run.angles)),
            named=named,
        ),
        Panel(
            label="frequency [Hz]",
            names=machines + run.centre_speeds.places,
            values=run.hertz(speeds),
            named=named,
            bold=range(len(machines), len(speeds)),
        ),
    ]
    if (voltages := _moving_voltages(run)) is not None:
        panels.append(
            Panel(
                label="voltages that\nmove most [pu]",
                names=[f"bus {place}" for place in voltages.places],
                values=_with_lead_in(voltages),
                named=range(len(voltages.places)),
            )
        )
    start, end = run.t[[0, -1]]
    t = np.concatenate([[start - _LEAD_IN * (end - start), start], run.t])
    draw_panels(path, t, panels, title)


def write_overview(path: Path, run: Overview) -> None:
    """Write the curves of the picture in the units of all files: rad, rad/s and per unit."""
    groups = [
        ("rotor angle at bus {} [rad]", run.angles),
        ("frequency at bus {} [rad/s]", run.speeds),
        ("frequency of the {} [rad/s]", run.centre_speeds),
    ]
    if (voltages := _moving_voltages(run)) is not None:
        groups.append(("voltage magnitude at bus {} [pu]", voltages))
    labels = tuple(form.format(place) for form, curves in groups for place in curves.places)
    # As in all runs, the outputs of a machine that has tripped are zero.
    values = np.nan_to_num(np.vstack([curves.values for _, curves in groups]))
    Run(run.t, values, labels).to_csv(path)


def summary_rows(run: Overview) -> list[tuple[str, str]]:
    """Say whether step is kept, and how far the angles, frequencies and voltages go."""
    rows = [synchronism_row(run.lost, run.t[-1])]
    swings = np.degrees(run.angles.movement())
    for rank, k in enumerate(np.argsort(-swings, kind="stable")[:_LISTED_SWINGS]):
        text = f"{swings[k]:.1f} degrees, unit {run.angles.places[k]}"
        rows.append(("" if rank else "largest swings", text))

    for word, sign in ("lowest", -1), ("highest", 1):
        speed, place, time = _extreme(run.centre_speeds, run.t, sign)
        text = f"{run.hertz(speed):.3f} Hz at {time:.4g} s, {place}"
        is_furthest = abs(speed) >= run.centre_speeds.movement().max()
        if is_furthest and time == run.t[-1] and run.lost is None:
            text += "; it has not turned yet, so raise --duration"
        rows.append((f"{word} frequency", text))
        speed, place, time = _extreme(run.speeds, run.t, sign)
        rows.append(("", f"{run.hertz(speed):.3f} Hz at {time:.4g} s, unit {place}"))

    if run.voltages is not None:
        rows.append(("lowest voltage", _lowest_voltage(run.voltages, run.t)))
        if run.cleared.any() and not run.cleared.all():
            late = replace(run.voltages, values=run.voltages.values[:, run.cleared])
            rows.append(("  after clearing", _lowest_voltage(late, run.t[run.cleared])))
    return rows


def synchronism_row(lost: OutOfStep | None, end: float) -> tuple[str, str]:
    """Say whether all machines stay in step."""
    if lost is None:
        return "synchronism", f"kept for the {end:g} s of the run"
    return "synchronism", f"lost by {lost.time:.3g} s, first by unit {lost.machine}"


def _moving_voltages(run: Overview) -> Curves | None:
    if run.voltages is None:
        return None
    return run.voltages.only(np.array(largest(run.voltages.movement())))


def _with_lead_in(curves: Curves) -> Array:
    return np.column_stack([curves.before, curves.before, curves.values])


def _extreme(curves: Curves, t: Array, sign: int) -> tuple[Array, str, float]:
    """Return the highest value if the sign is 1 and the lowest if it is −1, and where and when."""
    row, sample = np.unravel_index(np.nanargmax(sign * curves.values), curves.values.shape)
    return curves.values[row, sample], curves.places[row], t[sample]


def _lowest_voltage(voltages: Curves, t: Array) -> str:
    magnitude, place, time = _extreme(voltages, t, -1)
    return f"{magnitude:.3f} pu at {time:.4g} s, bus {place}"
