"""The accuracy figures of the docs.

python -m benchmarks.accuracy machines | clearing | drift [PICTURE]
"""

import itertools
import sys
import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import spearmanr

import qbt
from benchmarks import study
from benchmarks.study import PULSE, STEP, T
from qbt.grid._model import TRUSTED_DRIFT

GRIDS = ("case118", "sm"), ("case1354pegase", "sm"), ("case_ACTIVSg2000", "en")


def machines() -> None:
    """The three-machine study at order 40, against qbt's full model."""
    for case, model in study.BOUNDS:
        grid, errors = study.grid(case, model), []
        for faulted, scenarios in (False, [STEP, PULSE]), (True, [study.fault(grid)]):
            system = study.system(grid, faulted)
            rom = qbt.reduce(system, 40)
            errors += [
                qbt.l2_error(rom.simulate(T, **s), system.simulate(T, **s)) for s in scenarios
            ]
        print(
            case, model, len(grid.bus), *(f"{error:.1e}" for error in errors), sep=" | ", flush=True
        )


def clearing_times(count: int = 40) -> list[tuple[str, int, float, float, float]]:
    """Case, bus, reduced and full clearing time, and drift, for `count` faults on each grid."""
    found = []
    for case, model in GRIDS:
        grid = study.grid(case, model)
        buses = study.sample_faults(grid, count)
        rows = qbt.screen(grid, buses, confirm=len(buses)).rows
        found += [(case, r.fault.bus, r.seconds, r.confirmed, r.drift) for r in rows]
    return found


def clearing() -> None:
    rows = clearing_times()
    off = [row for row in rows if row[2] != row[3] and abs(row[2] - row[3]) > 5.5e-3]
    finite = sum(np.isfinite(row[3]) for row in rows)
    print(f"{len(rows)} faults, {finite} with a finite clearing time")
    print(f"{sum(row[2] == row[3] for row in rows)} equal, {len(off)} off by more than 5 ms")
    print(f"too hopeful by more than 5 ms: {sum(row[2] > row[3] for row in off)}")
    print(f"too hopeful at all: {sum(row[2] > row[3] for row in rows)}")
    print(f"marked for their drift: {sum(row[4] > 1 for row in rows)}")
    for row in off:
        print(*row, sep=" | ")


def drift(picture: str = "drift.png") -> None:
    """Drift against the true error, over orders and sizes of pulses, steps and faults."""
    models = []
    for case, model in GRIDS:
        grid = study.grid(case, model)
        system, scenarios = study.system(grid, faulted=True), _disturbances(grid)
        fulls = [system.simulate(T, **scenario) for scenario in scenarios]
        for order in 10, 15, 20, 30, 40:
            rom = qbt.reduce(system, order, measure=True)
            points = [_point(rom, *pair) for pair in zip(scenarios, fulls, strict=True)]
            models.append((rom.error, np.array([p for p in points if p is not None]).T))
    within = [spearmanr(*points)[0] for _, points in models]
    print(f"{len(models)} models, {len(scenarios)} runs each")
    typical = [(error, np.median(points[1])) for error, points in models]
    print(f"rom.error against a model's median error: {spearmanr(*np.transpose(typical))[0]:.2f}")
    print(f"rank correlation within a model: median {np.median(within):.2f}")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, good in ("rom.error below 1e-2", True), ("rom.error above 1e-2", False):
        drifts, errors = np.hstack([points for error, points in models if (error < 1e-2) == good])
        print(f"{name}: {len(drifts)} runs, rank correlation {spearmanr(drifts, errors)[0]:.2f}")
        for low, high in itertools.pairwise((0, 0.01, 0.1, TRUSTED_DRIFT, 1, np.inf)):
            if len(inside := errors[(drifts >= low) & (drifts < high)]):
                figures = f"{np.median(inside):.1e} | {inside.max():.1e} | {np.sum(inside > 0.1)}"
                print(f"{low} to {high} | {len(inside)} | {figures}")
        axes.loglog(drifts, errors, ".", alpha=0.6, label=name)
    axes.axvline(TRUSTED_DRIFT, color="C3", label="warning")
    axes.set(xlabel="drift of s² + c² from 1", ylabel="relative L2 output error")
    figure.legend(frameon=False, loc="outside upper center", ncols=3, fontsize="small")
    figure.savefig(picture, dpi=100)


def _disturbances(grid: qbt.SwingModel) -> list[dict]:
    found = [study.fault(grid) | {"clear": clear} for clear in (0.05, 0.1, 0.2, 0.25, 0.3, 0.4)]
    for unit in np.eye(3):
        found += [{"u": qbt.Steps([0, 0.15], [a * unit, 0 * unit])} for a in (-0.3, -1, -2, -3, -4)]
        found += [{"u": a * unit} for a in (0.3, 1, 1.5)]
    return found


def _point(rom: qbt.ReducedModel, scenario: dict, full: qbt.Run) -> tuple | None:
    """Drift and error; None if the reduced run blows up, which needs no warning."""
    try:
        run = rom.simulate(T, **scenario)
    except qbt.SimulationError:
        return None
    return run.drift, qbt.l2_error(run, full)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qbt.QbtWarning)
    {"machines": machines, "clearing": clearing, "drift": drift}[sys.argv[1]](*sys.argv[2:])
