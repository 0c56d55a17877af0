"""Detailed grids for the benchmarks and the slow tests, with their inputs, outputs and events.

No public DYR file has more than a few thousand buses, so MATPOWER's large grids get machines of
typical values here.
"""

import contextlib
import dataclasses
import functools
import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import qbt
from benchmarks import study
from qbt.io import _columns as c

PUBLIC = "wecc179", "wecc240", "activsg2000", "texas2k"
T = np.linspace(0, 10, 251)

#: The size of the events, as a share of the total load.
SHARE = 0.003


def typical_dyr(case: qbt.Case) -> tuple[qbt.Case, str]:
    """The solved case with ratings that suit its dispatch, and records for all of its units."""
    solved = qbt.power_flow(case)
    gen = solved.gen.copy()
    P, Q = gen[:, c.PG], gen[:, c.QG]
    sizes = [gen[:, c.PMAX] / 0.9, 1.1 * np.hypot(P, Q), -5 * Q, np.full(len(gen), 5.0)]
    gen[:, c.MBASE] = np.max(sizes, axis=0)

    rng = np.random.default_rng(0)
    lines = []
    for bus, name in zip(gen[:, c.GEN_BUS].astype(int), solved.machine_ids(), strict=True):
        H, Td1, Xd, Xd1 = rng.uniform([3, 5, 1.6, 0.25], [6, 8, 2.1, 0.35]).round(3)
        reactances = f"{Xd} {0.95 * Xd:.3f} {Xd1} 0.55 {0.75 * Xd1:.3f} {0.5 * Xd1:.3f}"
        filters = "0 0 0 0 0 0 0.2 0.05 0.15 0.05 5 5"
        lines += [
            f"{bus} 'GENROU' {name} {Td1} 0.04 0.8 0.06 {H} 0 {reactances} 0.08 0.35 /",
            f"{bus} 'EXST1' {name} 0.03 99 -99 1 5 150 0.05 9 -9 0 0 1 /",
            f"{bus} 'IEEEST' {name} 1 0 {filters} {H} 0.1 -0.1 0 0 /",
            f"{bus} 'TGOV1' {name} 0.05 0.5 1 -1 2.1 7 0 /",
        ]
    return dataclasses.replace(solved, gen=gen), "\n".join(lines)


@functools.cache
def grid(name: str, model: str = "detailed") -> qbt.SwingModel:
    """One of the `PUBLIC` grids in the folder QBT_PSSE_DATA, or a MATPOWER case."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", qbt.QbtWarning)
        if not name.startswith("case"):
            stem = Path(os.environ["QBT_PSSE_DATA"], "grids", name)
            return qbt.swing_model(f"{stem}.raw", model, machines=f"{stem}.dyr")
        case, text = typical_dyr(qbt.load_case(name))
        path = Path(folder, "typical.dyr")
        path.write_text(text)
        return qbt.swing_model(case, model, machines=path)


def ports(model: qbt.SwingModel) -> dict[str, list[str]]:
    """Three large loads; the frequency, the angles of three large units, and two voltages."""
    bus = model.network.case.bus
    loads = bus[np.argsort(-bus[:, c.PD], kind="stable")[:9:3], c.BUS_I].astype(int)
    units = np.argsort(-model.mechanical_power, kind="stable")[:9:3]
    angles = [f"relative_angle:{model.bus[k]}/{model.machine_id[k]}" for k in units]
    return {
        "inputs": [f"load:{load}" for load in loads],
        "outputs": ["coi_frequency", *angles, *(f"voltage:{load}" for load in loads[:2])],
    }


def system(model: qbt.SwingModel) -> qbt.LiftedSystem:
    return qbt.lift(model, **ports(model))


def events(model: qbt.SwingModel) -> list[dict[str, Any]]:
    """Steps and pulses that are no probes: they mix the inputs, and have other times."""
    case = model.network.case
    size = SHARE * case.bus[:, c.PD].sum() / case.base_mva
    rest = np.zeros(3)
    return [
        {"u": qbt.Steps([0.3], [size * np.array([0.5, 0.3, 0.2])])},
        {"u": qbt.Steps([0, 2], [size * np.array([0, 0.6, 0]), size * np.array([0, 0.6, 0.4])])},
        {"u": qbt.Steps([0.1, 0.3], [size * np.array([0.7, 0, 0.3]), rest])},
        {"u": qbt.Steps([0, 1], [size * np.array([0.2, 0.8, 0]), rest])},
    ]


def fault(model: qbt.SwingModel) -> dict[str, Any]:
    """A short circuit of 50 ms at a unit that is larger than nine in ten."""
    unit = np.argsort(model.mechanical_power, kind="stable")[len(model.bus) * 9 // 10]
    return {"fault": qbt.Fault(model.bus[unit], impedance=0.01j), "clear": 0.05}


#: The tolerances that a user would try, the loosest first, and one that counts as exact.
LADDER = [{"rtol": 10 ** (-k / 2), "atol": 10 ** (-k / 2 - 3)} for k in range(2, 13)]
EXACT = {"rtol": 1e-6, "atol": 1e-9}


def cheapest(model: Any, scenario: dict[str, Any], wanted: qbt.Run, error: float) -> Callable:
    """The run at the loosest tolerance at which the worst output meets the error."""
    for tolerance in LADDER:
        run = functools.partial(model.simulate, wanted.t, **scenario, **tolerance)
        with contextlib.suppress(qbt.SimulationError):
            if study.worst(run(), wanted) <= error:
                return run
    raise AssertionError(f"no tolerance meets {error}")


def worst_error(rom: qbt.ReducedModel, scenarios: list[dict], wanted: list[qbt.Run]) -> float:
    """The worst output in the worst of some runs."""
    try:
        runs = [rom.simulate(T, **scenario, **EXACT) for scenario in scenarios]
    except qbt.SimulationError:
        return np.inf
    return max(map(study.worst, runs, wanted))
