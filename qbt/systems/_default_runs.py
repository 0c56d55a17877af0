"""The runs on which a general system is measured and trained, if the user gives none.

docs/method-systems.md describes them. `python -m benchmarks.examples` measures the accuracy of the
models that they give.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt.linalg._state_matrix import StateMatrix
from qbt.simulation._signals import Steps
from qbt.systems._system import Probe, Reducible

#: A probe lasts this many decay times of the slowest mode, after which under 1% of it is left.
_DECAY_TIMES = 5
#: With light damping, that could take very long. So a probe also ends once the decaying mode of the
#: smallest |λ| has turned through this many radians, which is about 80 periods.
_MOST_RADIANS = 500
#: A decay rate below this share of the largest |λ| is taken for a zero with rounding error.
_LEAST_DECAY = 1e-10
#: If no mode decays, the system suggests no duration, and this one is arbitrary.
_FALLBACK_DURATION = 10.0
#: The 250 intervals put 50 in each decay time, and a sample at the end of the pulse.
_PROBE_SAMPLES = 251
#: The pulse is this many times shorter than its probe, so that most of that is a free response.
_PROBE_OVER_PULSE = 10

#: A training run is this many probes long, since its input keeps moving while a step settles.
_TRAINING_OVER_PROBE = 2
#: Each time scale of a training run is this many times as long as the one before. With the limits
#: on their number, the shortest is 1/64 to 1/262,144 of the run, and has at least 12 samples.
_SCALE_RATIO = 4.0
_FEWEST_SCALES = 4
_MOST_SCALES = 10
#: On a time scale where the gain is below this share of its peak, the outputs have hardly begun
#: to move, so a shorter one would teach little.
_SMALL_GAIN = 0.2

#: A training run's errors lie in directions that it reaches anyway, so its tolerance can be loose.
_TRAINING_RTOL = 1e-5
#: The samples of a training run are the columns of a factor, so each costs a vector of states.
_TRAINING_SAMPLES = 240
#: Above this many states, the runs are coarser, to limit their time and their memory.
_LARGE_SYSTEM = 20_000
_LARGE_TRAINING_RTOL = 1e-3
_LARGE_TRAINING_SAMPLES = 120
#: atol is this share of rtol times the size of the states, as the defaults are for a size of one.
_ATOL_OVER_RTOL = 1e-2


class _SweepShape(NamedTuple):
    """The input of a training run, apart from its time scale."""

    middle: float
    amplitude: float
    pace: float  # radians for each unit of log t
    phase: float  # in turns


#: The inputs range over [0, 1], [0, 2] and [−0.5, 0.5], so that the quadratic term is seen at
#: several sizes and with both signs. Their paces and phases differ so that the runs do.
_SWEEP_SHAPES = (
    _SweepShape(middle=0.5, amplitude=0.5, pace=3, phase=-0.25),
    _SweepShape(middle=1.0, amplitude=1.0, pace=5, phase=0.0),
    _SweepShape(middle=0.0, amplitude=0.5, pace=4, phase=0.25),
)


@dataclass(frozen=True)
class _Sweep:
    """A sine that slows down: middle + amplitude · sin(pace · log(1 + t/time_scale) + phase)."""

    time_scale: float
    middle: float
    amplitude: float
    paces: Array  # (inputs,)
    phases: Array  # (inputs,), in radians

    def __call__(self, t: float) -> Array:
        """Return the inputs at a time, or as (inputs, times) at an array of times."""
        argument = np.multiply.outer(np.log1p(t / self.time_scale), self.paces) + self.phases
        return (self.middle + self.amplitude * np.sin(argument)).T


def probes(A: StateMatrix, inputs: int) -> list[Probe]:
    """Return the runs that measure errors: a unit step and a unit pulse on all inputs."""
    duration = _probe_duration(A)
    t = np.linspace(0, duration, _PROBE_SAMPLES)
    on, off = np.ones(inputs), np.zeros(inputs)
    step = Steps([0], [on])
    pulse = Steps([0, duration / _PROBE_OVER_PULSE], [on, off])
    return [{"t": t, "u": step}, {"t": t, "u": pulse}]


def training(system: Reducible) -> list[Probe]:
    """Return the runs that methods learn from: three sweeps through the system's time scales.

    The first column of the system's `forcing` must be its constant term, and the others B.
    """
    A = system.linear
    forcing = system.forcing()
    duration = _TRAINING_OVER_PROBE * _probe_duration(A)
    edges, state_size = _time_scales(system, forcing, duration)
    is_large = len(forcing) > _LARGE_SYSTEM
    t = _sample_times(edges, _LARGE_TRAINING_SAMPLES if is_large else _TRAINING_SAMPLES)
    rtol = _LARGE_TRAINING_RTOL if is_large else _TRAINING_RTOL
    atol = _ATOL_OVER_RTOL * rtol * state_size
    # If nothing drives the states, their size is zero, and the run is left to choose its atol.
    settings = {"t": t, "rtol": rtol, "atol": atol or None}
    sweeps = _sweeps(inputs=forcing.shape[1] - 1, shortest_scale=edges[1])
    return [settings | {"u": sweep} for sweep in sweeps]


def _probe_duration(A: StateMatrix) -> float:
    """Return the time that the linear part needs to settle."""
    spectrum = A.spectrum()
    decay_rates = -spectrum.real
    decay_rates = decay_rates[decay_rates > _LEAST_DECAY * abs(spectrum).max()]
    if not len(decay_rates):
        return _FALLBACK_DURATION
    smallest_modulus = abs(spectrum[spectrum.real < 0]).min()
    return min(_DECAY_TIMES / decay_rates.min(), _MOST_RADIANS / smallest_modulus)


def _time_scales(system: Reducible, forcing: Array, duration: float) -> tuple[Array, float]:
    """Return the edges of the time scales from zero to `duration`, and the size of the states.

    Shorter scales are added until the linear part's outputs hardly move within the shortest.
    The response within a time τ is judged by the transfer function at s = 1/τ.
    """
    C = system.observed().T
    gains = []
    state_size = 0.0
    for count in range(1, _MOST_SCALES + 1):
        solve = system.linear.factorize(_SCALE_RATIO**count / duration)
        response = solve(forcing, False)  # The flag would ask for the transpose.
        gain = np.linalg.norm(C @ response)
        if system.quadratic_output is not None:
            Z = np.pad(response.real, ((0, system.equations.input_count), (0, 0)))
            gain += np.linalg.norm(system.quadratic_output.value(Z))
        gains.append(gain)
        if state_size == 0:
            state_size = abs(response).max()
        if count >= _FEWEST_SCALES and gains[-1] <= _SMALL_GAIN * max(gains):
            break
    ends = duration / _SCALE_RATIO ** np.arange(count)[::-1]
    return np.append(0, ends), state_size


def _sample_times(edges: Array, samples: int) -> Array:
    """Share the samples equally among the time scales, and space them evenly within each."""
    per_scale = samples // (len(edges) - 1)
    by_scale = np.linspace(edges[:-1], edges[1:], per_scale + 1)[1:].T
    return np.append(0, by_scale)


def _sweeps(inputs: int, shortest_scale: float) -> list[_Sweep]:
    """Return a sweep of each shape, which begins to slow down within the shortest time scale."""
    # Multiples of the golden ratio spread evenly over [0, 1), so no two inputs move alike.
    offsets = np.arange(inputs) * (5**0.5 - 1) / 2 % 1
    return [
        _Sweep(
            time_scale=shortest_scale / 2,
            middle=shape.middle,
            amplitude=shape.amplitude,
            paces=shape.pace * (1 + offsets),
            phases=2 * np.pi * (shape.phase + offsets),
        )
        for shape in _SWEEP_SHAPES
    ]
