"""Balanced truncation against POD, on an input that POD was not trained on."""

import warnings
from collections.abc import Sequence

import numpy as np

import qbt

TOLERANCES = {"rtol": 1e-7, "atol": 1e-8}


def compare(
    system: qbt.QuadraticSystem,
    t: np.ndarray,
    training: np.ndarray,
    test: np.ndarray,
    orders: Sequence[int],
) -> dict[tuple[str, int], float]:
    """The relative L2 output error by method and order; infinite if a model blows up."""
    full = system.simulate(t, test, **TOLERANCES)
    trained = system.simulate(t, training, states=True, **TOLERANCES)
    errors = {}
    for method, options in {"balanced": {}, "pod": {"training": [trained]}}.items():
        for order in orders:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qbt.QbtWarning)  # the error speaks for itself
                rom = qbt.reduce(system, order, method=method, **options)
            try:
                errors[method, order] = qbt.l2_error(rom.simulate(t, test, **TOLERANCES), full)
            except qbt.SimulationError:
                errors[method, order] = np.inf
    return errors


def show(errors: dict[tuple[str, int], float]) -> None:
    print("order  balanced       POD")
    for order in sorted({order for _, order in errors}):
        print(f"{order:5}  {errors['balanced', order]:8.1e}  {errors['pod', order]:8.1e}")
