"""The runs on which a general system is measured and trained, if the user gives none."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.simulation._signals import Steps
from qbt.systems._contracts import StateMatrix
from qbt.systems._system import Probe

_RTOL = 1e-5  # of training runs: their errors lie in the directions that the runs reach anyway
import os
_SCALES, _SAMPLES = int(os.environ.get("SC",4)), int(os.environ.get("SA",32))  # each time scale has its own even samples, and is a quarter of the next


def _duration(A: StateMatrix) -> float:
    """Five times the slowest decay time."""
    spectrum = A.spectrum()
    rates = -spectrum.real[-spectrum.real > 1e-10 * abs(spectrum).max()]
    if not len(rates):
        return 10.0
    return min(5 / rates.min(), 500 / abs(spectrum[spectrum.real < 0]).min())


def probes(A: StateMatrix, inputs: int) -> list[Probe]:
    """A unit step and a unit pulse on all inputs."""
    duration, ones = _duration(A), np.ones(inputs)
    t = np.linspace(0, duration, 251)
    return [
        {"t": t, "u": Steps([0], [ones])},
        {"t": t, "u": Steps([0, duration / 10], [ones, 0 * ones])},
    ]


@dataclass(frozen=True)
class _Sweep:
    """middle + swing · sin(turns · log(1 + t/first) + phase): ever slower, for each input."""

    first: float
    middle: float
    swing: float
    turns: Array
    phases: Array

    def __call__(self, t: float) -> Array:
        angles = np.multiply.outer(np.log1p(t / self.first), self.turns) + self.phases
        return (self.middle + self.swing * np.sin(angles)).T


def training(A: StateMatrix, forcing: Array) -> list[Probe]:
    """Sweeps of several sizes through the time scales. `forcing` is the constant, and then B."""
    duration, m = float(os.environ.get("DF",1))*_duration(A), forcing.shape[1] - 1
    edges = np.append(0, duration / 4.0 ** np.arange(_SCALES)[::-1])
    t = np.append(0, np.linspace(edges[:-1], edges[1:], _SAMPLES + 1)[1:].T)
    size = abs(A.factorize(4 / duration)(forcing, False)).max()
    control = {"t": t, "rtol": _RTOL, "atol": 1e-2 * _RTOL * size or None}
    spread = np.arange(m) * (5**0.5 - 1) / 2 % 1  # no two inputs move alike
    import json
    spec = json.loads(os.environ.get("SPEC", "[[0.5,0.5,3,-0.25],[1,1,5,0],[0,0.5,4,0.25]]"))
    return [
        control | {"u": _Sweep(edges[1] / 2, middle, swing, turns * (1 + spread), 2 * np.pi * (phase + spread))}
        for middle, swing, turns, phase in spec
    ]
