"""The accuracy figures of the docs.

python -m benchmarks.accuracy machines [CASE ...] | real FOLDER | fifty | clearing | gaps | drift
"""

import functools
import itertools
import sys
import warnings
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import qbt
from benchmarks import study
from benchmarks.study import PULSE, STEP, T
from qbt._threads import parallel_map
from qbt.grid._diagnostics import TRUSTED_DRIFT
from qbt.security._clearing import HORIZON, LONGEST, Trials, search, shorter_loss
from qbt.systems._model import core_of

GRIDS = ("case118", "sm"), ("case1354pegase", "sm"), ("case_ACTIVSg2000", "en")


FORMS = "quadratic", "sampled"


def _error(rom: qbt.ReducedModel, scenario: dict, full: qbt.Run) -> str:
    try:
        return f"{study.worst(rom.simulate(T, **scenario), full):.1e}".replace("e-0", "e-")
    except qbt.SimulationError:
        return "blows up"


def machines(*cases: str) -> None:
    """The worst output at order 40, as quadratic / sampled. A fault has a model of its own."""
    for (case, model), (name, decay) in itertools.product(study.BOUNDS, study.DAMPINGS.items()):
        if cases and case not in cases:
            continue
        grid, cells = study.grid(case, model, decay), []
        for faulted, scenarios in (False, [STEP, PULSE]), (True, [study.fault(grid)]):
            system = study.system(grid, faulted)
            roms = [qbt.reduce(system, 40, form=form) for form in FORMS]
            for scenario in scenarios:
                full = system.simulate(T, **scenario, rtol=1e-7)
                cells.append(" / ".join(_error(rom, scenario, full) for rom in roms))
        print("", f"{case} {model.upper()}", name, *cells, "", sep=" | ", flush=True)


def real(folder: str) -> None:
    """The order that `tol=1e-3` takes on each pair of RAW and DYR files, and its worst output."""
    for name, grid in study.real_grids(folder).items():
        system, cells = study.real_system(grid), []
        for form in FORMS:
            try:
                rom = qbt.reduce(system, tol=1e-3, form=form)
                cells.append(f"{rom.order}: {rom.errors.max():.1e}")
            except qbt.ConvergenceError as error:
                cells.append(str(error))
        largest = np.argsort(-grid.mechanical_power)[:20]
        units = [(grid.bus[i], grid.machine_id[i]) for i in largest]
        nadirs = qbt.screen_units(grid, units, order=40, confirm=20).rows
        cells.append(
            f"{1e3 * max(abs(row.nadir - row.confirmed) for row in nadirs if not row.lost):.2g} mHz"
        )
        for order in None, 40:
            rows = qbt.screen(grid, study.sample_faults(grid, 20), order=order, confirm=20).rows
            wrong = sum(_is_off(row) and not row.doubtful for row in rows)
            cells.append(
                f"{sum(row.doubtful for row in rows)} marked, {wrong} wrong of {len(rows)}"
            )
        print("", name, len(grid.bus), *cells, "", sep=" | ", flush=True)


def fifty() -> None:
    """Random steps at the buses of the fifty largest machines, which are the outputs too."""
    u = np.random.default_rng(0).normal(0, 0.1, 50)
    for (case, order), (name, decay) in itertools.product(
        {"case118": 70, "case300": 70, "case_ACTIVSg2000": 100}.items(), study.DAMPINGS.items()
    ):
        grid = study.grid(case, "sm", decay)
        buses = list(dict.fromkeys(grid.bus[np.argsort(-grid.mechanical_power)].tolist()))[:50]
        system = qbt.lift(grid, inputs=buses, outputs=buses)
        rom = qbt.reduce(system, order, form="sampled")
        print(
            case, order, name, _error(rom, {"u": u}, system.simulate(T, u)), sep=" | ", flush=True
        )


def _is_off(row: Any) -> bool:
    return not np.isclose(row.seconds, row.confirmed, 0, 5.5e-3)


def clearing_times(decay: float | None, count: int, order: int | None = 20) -> list[Any]:
    """Faults on each grid, screened and confirmed."""
    grids = (study.grid(case, model, decay) for case, model in GRIDS)
    tables = (
        qbt.screen(g, study.sample_faults(g, count), order=order, confirm=count) for g in grids
    )
    return [row for table in tables for row in table.rows]


def clearing() -> None:
    print("damping | faults | finite | equal | marked | off by over 5 ms, marked | not marked")
    for name, decay in study.DAMPINGS.items():
        rows = clearing_times(decay, 120)
        counts = [
            (
                np.isfinite(r.confirmed),
                r.seconds == r.confirmed,
                r.doubtful,
                _is_off(r) and r.doubtful,
                _is_off(r) and not r.doubtful,
            )
            for r in rows
        ]
        print(name, len(rows), *np.sum(counts, axis=0), sep=" | ", flush=True)


def gaps() -> None:
    """How often the full model loses a fault that is up to 60 ms shorter than its clearing time."""
    print("damping | finite clearing times | with a shorter fault lost | by up to | not warned of")
    for name, decay in study.DAMPINGS.items():
        grid = study.grid("case118", "sm", decay)
        faults = [qbt.Fault(bus) for bus in study.sample_faults(grid, 100)]
        found = parallel_map(functools.partial(_gap, qbt.lift(grid)), faults)
        sizes, warned = np.transpose([gap for gap in found if gap is not None])
        missed = sorted(sizes[(sizes > 0) & (warned == 0)].tolist())
        print(name, len(sizes), np.count_nonzero(sizes), f"{max(sizes)} ms", missed, sep=" | ")


def _gap(system: qbt.LiftedSystem, fault: qbt.Fault) -> tuple[int, bool] | None:
    model = core_of(system).dynamics
    if np.isinf((found := search(model, fault, LONGEST, HORIZON)).seconds):
        return None
    trials, longest = Trials(model, fault, HORIZON), round(1e3 * found.seconds)
    lost = (k for k in range(60, 0, -1) if k < longest and trials.run(longest - k) is None)
    return next(lost, 0), shorter_loss(model, fault, found, HORIZON) is not None


def drift() -> None:
    """Drift against the worst output's error, over orders and sizes of disturbance."""
    points = {form: [] for form in FORMS}
    for (case, model), decay in itertools.product(GRIDS[:2], (None, 0.25)):
        grid = study.grid(case, model, decay)
        system, scenarios = study.system(grid, faulted=True), _disturbances(grid)
        fulls = [system.simulate(T, **scenario, **study.LOOSE) for scenario in scenarios]
        for order, form in itertools.product((20, 30, 40), FORMS):
            rom = qbt.reduce(system, order, form=form)
            points[form] += filter(None, map(functools.partial(_point, rom), scenarios, fulls))
    print("form | drift | runs | median error | share above 0.1")
    for form, found in points.items():
        drifts, errors = np.transpose(found)
        for low, high in itertools.pairwise((0, 0.03, TRUSTED_DRIFT, np.inf)):
            inside = errors[(drifts >= low) & (drifts < high)]
            figures = f"{np.median(inside):.1e} | {np.mean(inside > 0.1):.0%}"
            print(f"{form} | {low} to {high} | {len(inside)} | {figures}")
        print(f"{form}: rank correlation {spearmanr(drifts, errors)[0]:.2f}")


def _disturbances(grid: qbt.SwingModel) -> list[dict]:
    found = [study.fault(grid) | {"clear": clear} for clear in (0.05, 0.1, 0.2, 0.25, 0.3, 0.4)]
    for unit in np.eye(3):
        found += [{"u": qbt.Steps([0, 0.15], [a * unit, 0 * unit])} for a in (-0.3, -1, -2, -3, -4)]
        found += [{"u": a * unit} for a in (0.3, 1, 1.5)]
    return found


def _point(rom: qbt.ReducedModel, scenario: dict, full: qbt.Run) -> tuple | None:
    """Drift and error; None if the reduced run blows up, which needs no warning."""
    try:
        run = rom.simulate(T, **scenario, **study.LOOSE)
    except qbt.SimulationError:
        return None
    return run.drift, study.worst(run, full)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qbt.QbtWarning)
    commands = machines, real, fifty, clearing, gaps, drift
    {command.__name__: command for command in commands}[sys.argv[1]](*sys.argv[2:])
