"""The methods against each other, on inputs that none was trained on."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

import qbt
from qbt.systems._model import core_of

BANDWIDTH = 3.0
METHODS = {
    "default": {},
    "pod": {"method": "pod"},
    "balanced": {"method": "balanced"},
    "bandwidth": {"bandwidth": BANDWIDTH},
}
Errors = dict[tuple[str, int], float]


def compare(
    system: qbt.QuadraticSystem,
    duration: float,
    inputs: Sequence[Callable],
    orders: Sequence[int],
    methods: Sequence[str] = ("balanced", "pod"),
    rtol: float = 1e-9,
) -> Errors:
    """The worst relative L2 output error by method and order; infinite if a model blows up.

    POD trains on the same runs as the default method. `rtol` is that of the full runs.
    """
    t = np.linspace(0, duration, 401)
    references = [system.simulate(t, u, rtol=rtol, atol=rtol / 100) for u in inputs]
    errors = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbt.QbtWarning)  # the errors speak for themselves
        for name in methods:
            options: Mapping = METHODS[name]
            if name == "pod":  # made once, not for each order
                runs = [system.simulate(**run, states=True) for run in core_of(system).training()]
                options = {**options, "training": runs}
            for order in orders:
                rom = qbt.reduce(system, order, **options)
                try:
                    pairs = zip(inputs, references, strict=True)
                    worst = max(qbt.l2_error(rom.simulate(t, u), full) for u, full in pairs)
                except qbt.SimulationError:
                    worst = np.inf
                errors[name, order] = worst
    return errors


def gains(errors: Errors) -> np.ndarray:
    """POD's error over the default's, at each order."""
    orders = [order for name, order in errors if name == "default"]
    return np.array([errors["pod", order] / errors["default", order] for order in orders])
