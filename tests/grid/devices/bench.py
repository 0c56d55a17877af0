"""One device on a test bench: traced, started, and integrated by SciPy from its graph."""

import numpy as np
from scipy.integrate import solve_ivp

from qbt.grid.devices._blocks import Unit
from qbt.grid.devices._graph import evaluated
from qbt.grid.devices._start import start
from qbt.grid.devices._tracing import OUTPUT, parameters_of, trace

#: What a device sees unless a test says otherwise. Other signals are zero.
SIGNALS = {"voltage": 1.0, "v_q": 1.0, "power": 0.8, "mechanical": 0.8, "field_current": 2.0}
CONSTANTS = {"rating": 100.0, "base_load": 0.0, "omega_r": 120 * np.pi}


def value_at(given, time):
    return given(time) if callable(given) else given


def started(function, values, inputs, output=None, time=0.0):
    """The device at rest. `inputs` may also hold the unit's constants."""
    values = [*values, *(parameter.default for parameter in parameters_of(function)[len(values) :])]
    table = np.array([[0.0 if isinstance(value, str) else value for value in values]], float)
    constants = {name: np.array([inputs.get(name, value)]) for name, value in CONSTANTS.items()}
    (device,) = trace(function.__name__.upper(), function, Unit(), table, constants, ["a record"])
    given = SIGNALS | inputs
    first = {name: np.array([value_at(given.get(name, 0.0), time)]) for name in device.inputs}
    return start(device, first, {} if output is None else {OUTPUT: output}, ["a record"])


def respond(function, values, t, inputs, output=None, reference=None, **options):
    """The output at the times t. The options go to `solve_ivp`."""
    rest = started(function, values, inputs, output, t[0])
    device, given = rest.device, SIGNALS | inputs | {"reference_step": reference or 0.0}

    def nodes(roots, time, x):
        point = {node: value_at(given.get(name, 0.0), time) for name, node in device.inputs.items()}
        found = evaluated(roots, point | dict(zip(device.states, x, strict=True)))
        return [found[root].item() for root in roots]

    X = np.zeros((len(t), 0))
    if device.states:
        options = {"rtol": 1e-7, "atol": 1e-9, "max_step": (t[-1] - t[0]) / 50} | options
        X = solve_ivp(
            lambda time, x: nodes(device.derivatives, time, x),
            (t[0], t[-1]),
            rest.states[:, 0],
            t_eval=t,
            **options,
        ).y.T
    return np.array([nodes([device.outputs[OUTPUT]], *pair)[0] for pair in zip(t, X, strict=True)])
