"""The runs on which a general system is measured and trained, if the user gives none."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._signals import Steps
from qbt.systems._system import Probe

_LARGE = 20_000  # states, above which training runs are coarser
_SCALES = range(4, 11)  # how many time scales a training run may have, each a quarter of the next
#: The middle, the amplitude, the turns and the phase of each training run's input.
_SWEEPS = (0.5, 0.5, 3, -0.25), (1.0, 1.0, 5, 0.0), (0.0, 0.5, 4, 0.25)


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
    """middle + amplitude · sin(turns · log(1 + t/first) + phase): ever slower, for each input."""

    first: float
    middle: float
    amplitude: float
    turns: Array
    phases: Array

    def __call__(self, t: float) -> Array:
        argument = np.multiply.outer(np.log1p(t / self.first), self.turns) + self.phases
        return (self.middle + self.amplitude * np.sin(argument)).T


def _time_scales(A: StateMatrix, forcing: Array, C: Array, duration: float) -> tuple[Array, float]:
    """Times from zero to `duration`, the first so short that the linear part's outputs have
    hardly begun to move; and the size of its states.
    """
    gains, size = [], 0.0
    for count in range(1, _SCALES.stop):
        X = A.factorize(4.0**count / duration)(forcing, False)
        gains.append(np.linalg.norm(C @ X))
        size = size or abs(X).max()
        if count in _SCALES and gains[-1] <= 0.2 * max(gains):
            break
    return np.append(0, duration / 4.0 ** np.arange(count)[::-1]), size


def training(A: StateMatrix, forcing: Array, C: Array) -> list[Probe]:
    """Sweeps of three sizes through the time scales. `forcing` is the constant, and then B."""
    edges, size = _time_scales(A, forcing, C, 2 * _duration(A))
    # A run's errors lie in directions that it reaches anyway, so the tolerance can be loose.
    samples, rtol = (240, 1e-5) if len(forcing) <= _LARGE else (120, 1e-3)
    each = samples // (len(edges) - 1)
    t = np.append(0, np.linspace(edges[:-1], edges[1:], each + 1)[1:].T)
    control = {"t": t, "rtol": rtol, "atol": 1e-2 * rtol * size or None}
    spread = np.arange(forcing.shape[1] - 1) * (5**0.5 - 1) / 2 % 1  # no two inputs move alike
    sweeps = (
        _Sweep(edges[1] / 2, middle, amplitude, turns * (1 + spread), 2 * np.pi * (phase + spread))
        for middle, amplitude, turns, phase in _SWEEPS
    )
    return [control | {"u": sweep} for sweep in sweeps]
