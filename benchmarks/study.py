"""The three-machine study, on which accuracy and speed are measured."""

import functools
from typing import Any

import numpy as np

import qbt

T = np.linspace(0, 5, 251)
STEP = {"u": [-0.2, 0, 0]}
PULSE = {"u": qbt.Steps([0, 0.15], [[-1, 0, 0], [0, 0, 0]])}
LOOSE = {"rtol": 1e-6, "atol": 1e-8}

#: The errors allowed at order 40, for the step, the pulse and the fault: twice those of a plain
#: SciPy and pyMOR prototype of the method, but at least 3e-4, and 1e-3 at 70,000 buses.
BOUNDS = {
    ("case118", "sm"): (3e-4, 3e-4, 3e-4),
    ("case1354pegase", "sm"): (2e-3, 6e-3, 6e-3),
    ("case_ACTIVSg2000", "en"): (3e-4, 3e-4, 3e-4),
    ("case_ACTIVSg2000", "sm"): (3e-4, 3e-4, 3e-4),
    ("case9241pegase", "en"): (8e-3, 1.6e-2, 1.6e-2),
    ("case_ACTIVSg10k", "sm"): (3e-4, 3e-4, 3e-4),
    ("case_ACTIVSg70k", "sm"): (1e-3, 1e-3, 1e-3),
}

grid = functools.cache(qbt.swing_model)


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


def sample_faults(model: qbt.SwingModel, case: qbt.Case, count: int) -> list[int]:
    """Random buses: half with a generator, half with a load and no generator."""
    rng, generators = np.random.default_rng(0), np.unique(model.bus[: model.generators])
    loads = np.setdiff1d(case.bus[case.bus[:, 2] > 0, 0], generators)
    return [int(b) for buses in (generators, loads) for b in rng.permutation(buses)[: count // 2]]
