"""The three-machine study, on which accuracy and speed are measured."""

import dataclasses
import functools
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import qbt

T = np.linspace(0, 5, 251)
STEP = {"u": [-0.2, 0, 0]}
PULSE = {"u": qbt.Steps([0, 0.15], [[-1, 0, 0], [0, 0, 0]])}
LOOSE = {"rtol": 1e-6, "atol": 1e-8}

#: D/2H in 1/s. None stands for the estimate D = 50.
DAMPINGS = {"D = 50": None, "D/2H = 0.25": 0.25, "D = 0": 0.0}

#: The pooled errors that the tests allow at order 40 with D = 50: step, pulse and fault.
BOUNDS = {
    ("case118", "sm"): (3e-4, 3e-4, 3e-4),
    ("case1354pegase", "sm"): (2e-3, 6e-3, 6e-3),
    ("case_ACTIVSg2000", "en"): (3e-4, 3e-4, 3e-4),
    ("case_ACTIVSg2000", "sm"): (3e-4, 3e-4, 3e-4),
    ("case9241pegase", "en"): (8e-3, 1.6e-2, 1.6e-2),
    ("case_ACTIVSg10k", "sm"): (3e-4, 3e-4, 3e-4),
    ("case_ACTIVSg70k", "sm"): (1e-3, 1e-3, 1e-3),
}


@functools.cache
def _estimated(case: str, model: str) -> qbt.SwingModel:
    """Keep MATPOWER's operating point, although it leaves units beyond their reactive limits."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far beyond their reactive limits", qbt.QbtWarning)
        return qbt.swing_model(case, model)


def grid(case: str, model: str = "en", decay: float | None = None) -> qbt.SwingModel:
    """A MATPOWER case with estimated machines, whose D/2H is `decay` if that is given."""
    found = _estimated(case, model)
    return found if decay is None else dataclasses.replace(found, damping=2 * decay * found.inertia)


def real_grids(folder: str | None = None) -> dict[str, qbt.SwingModel]:
    """Each RAW file with a DYR file beside it, in `folder` or under QBT_PSSE_DATA."""
    if not (folder := folder or os.environ.get("QBT_PSSE_DATA")):
        return {}
    pairs = ((raw, raw.with_suffix(".dyr")) for raw in Path(folder).rglob("*.raw"))
    found = {raw.stem: qbt.swing_model(raw, machines=dyr) for raw, dyr in pairs if dyr.exists()}
    large = (item for item in found.items() if item[1].generators >= 3)
    return dict(sorted(large, key=lambda item: item[1].generators))


def machines(model: qbt.SwingModel) -> np.ndarray:
    """The three oscillators of largest mechanical power."""
    return np.argsort(-model.mechanical_power, kind="stable")[:3]


def ports(model: qbt.SwingModel) -> dict[str, np.ndarray]:
    """Inputs: those machines' power. Outputs: the mean angle, and their angles less the mean."""
    n, chosen = len(model.bus), machines(model)
    inputs, outputs = np.zeros((n, 3)), np.full((4, n), -1 / n)
    inputs[chosen, range(3)] = model.mechanical_power[chosen]
    outputs[0] *= -1
    outputs[[1, 2, 3], chosen] += 1
    return {"inputs": inputs, "outputs": outputs}


def fault(model: qbt.SwingModel) -> dict[str, Any]:
    return {"fault": qbt.Fault(int(model.bus[machines(model)[0]])), "clear": 0.1}


def system(model: qbt.SwingModel, faulted: bool = False) -> qbt.LiftedSystem:
    return qbt.lift(model, faults=[fault(model)["fault"]] * faulted, **ports(model))


def real_system(model: qbt.SwingModel) -> qbt.LiftedSystem:
    """Power at the three machines, with their relative angles and their frequencies as outputs."""
    names = [f"{model.bus[i]}/{model.machine_id[i]}" for i in machines(model)]
    outputs = [f"{kind}:{name}" for kind in ("relative_angle", "frequency") for name in names]
    return qbt.lift(model, inputs=names, outputs=outputs)


def worst(run: Any, reference: Any) -> float:
    """The relative L2 error of the worst output, for two runs or their outputs."""
    found, wanted = (getattr(each, "outputs", each) for each in (run, reference))
    return float((np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)).max())


def sample_faults(model: qbt.SwingModel, count: int) -> list[int]:
    """Random buses: half with a generator, half with a load and no generator."""
    rng, generators = np.random.default_rng(0), np.unique(model.bus[: model.generators])
    bus = model.network.case.bus
    loads = np.setdiff1d(bus[bus[:, 2] > 0, 0], generators)
    return [int(b) for buses in (generators, loads) for b in rng.permutation(buses)[: count // 2]]
