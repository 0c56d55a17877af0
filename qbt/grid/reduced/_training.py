"""Reduced states on which the sampled form is fitted. They need no run of the full model.

The shares and sizes below shape a random sample, so the fit hardly depends on their exact values.
benchmarks/constants/sampled.py measures it with the main ones changed.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.grid._runs import grid_signal
from qbt.grid.classical import _forcing
from qbt.grid.classical._lifting import Lifting
from qbt.grid.classical._scenario import ClassicalScenario
from qbt.grid.reduced._grid import ReducedSwing
from qbt.linalg._qdeim import longest_rows
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import Signal, Steps, as_signal

_TIMES = np.linspace(0, 4, 101)  # A few swings of the slowest modes.
_TOLERANCE = 1e-4, 1e-6  # A run's errors give states that are just as good for training.

#: The largest angle against the centre in any training state: a little beyond the loss of step.
_FARTHEST = 3.3

#: The durations of short circuits, each half as long again, which are run until one is too long.
#: The last `_KEPT_RUNS` are kept: the one that is lost, and those nearest to it.
_DURATIONS = (0.06, 0.12, 0.2, 0.3, 0.45, 0.67, 1.0)
_KEPT_RUNS = 3

#: The share of noise in each state, which keeps the fit tame in directions that no run takes.
_NOISE = 0.02


class Trainer:
    """Draws training states, as rows of reduced angles.

    V is the basis against the centres of inertia, and A the linear model on (x, x′).
    """

    def __init__(self, lifting: Lifting, V: Array, W: Array, A: Array) -> None:
        self._lifting = lifting
        self._rng = np.random.default_rng(0)
        self._longest_rows = V[longest_rows(V, 10 * V.shape[1])]  # these hold the largest angle
        self._step_responses = _step_responses(lifting, W, A)

    def linear(self, count: int) -> Array:
        """States of the linear model under pulses. Most have the sign of the real disturbances."""
        signs = self._rng.choice([-1, 1], (count, 1), p=[0.25, 0.75])
        states = self._spread(signs * self._pulses(count), self._pulses(count))
        limit = _FARTHEST * self._rng.uniform(0.3, 1, (count, 1))
        return states / np.maximum(self._size(states) / limit, 1)

    def nonlinear(self, model: ReducedSwing, count: int) -> Array:
        """Three quarters of these come from the model's own runs, up to where they lose step."""
        runs = [X for X in self._runs(model) if X.any()]
        if not runs:
            return self.linear(count)

        # Each run counts alike, and within a run the large states count most.
        sizes = [self._size(X)[:, 0] + 1e-3 for X in runs]
        chances = np.concatenate([size / size.sum() for size in sizes])
        pool = np.concatenate(runs)
        own = 3 * count // 4
        first, second = pool[self._rng.choice(len(pool), (2, own), p=chances / chances.sum())]

        # Large states are mixed less, so that they stay near the paths on which step is lost.
        larger = np.maximum(self._size(first), self._size(second))
        share = np.minimum(1, 1 / larger.clip(1e-9) ** 2)
        mixed = self._spread(first, share * second)
        return self._rng.permutation(np.vstack([mixed, self.linear(count - own)]))

    def _size(self, states: Array) -> Array:
        """Each state's largest angle, as a column."""
        return abs(states @ self._longest_rows.T).max(axis=1, keepdims=True, initial=0)

    def _pulses(self, count: int) -> Array:
        """States under pulses of 2 to 25 samples, mostly early ones. A pulse is two steps."""
        rng, steps = self._rng, self._step_responses
        time = 1 + ((len(_TIMES) - 1) * rng.random(count) ** 2).astype(int)
        length = np.round(np.exp(rng.uniform(0.5, 3.2, count))).astype(int)
        column = rng.integers(steps.shape[1], size=count)
        return steps[time, column] - steps[np.maximum(time - length, 0), column]

    def _spread(self, states: Array, others: Array) -> Array:
        """Add a random part of other states, and a little of every direction."""
        rng, shape = self._rng, (len(states), 1)
        states = states + others * rng.standard_normal(shape) * rng.uniform(0, 1, shape) ** 2
        noise = rng.standard_normal(states.shape)
        size = np.maximum(self._size(states), 0.01)
        return states + _NOISE * size * noise / (self._size(noise) + 0.1)

    def _runs(self, model: ReducedSwing) -> Iterator[Array]:
        """The probes of the inputs at once and twice their size, and each fault."""
        for probe in _forcing.probes(self._lifting):
            if "u" not in probe:
                continue
            for scale in 1, 2:
                steps = Steps(probe["u"].times, scale * probe["u"].values)
                signal = as_signal(steps, _TIMES, model.input_count)
                yield self._run(model, ClassicalScenario(model, until_lost=True), signal)

        for fault in self._lifting.faults:
            scenario = model.scenario(fault, until_lost=True)
            runs = []
            for clear in _DURATIONS[:1] if fault.bus is None else _DURATIONS:
                signal = grid_signal(None, _TIMES, model.input_count, fault, clear)
                runs.append(self._run(model, scenario, signal))
                if len(runs[-1]) < len(_TIMES):
                    break
            yield from runs[-_KEPT_RUNS:]

    def _run(self, model: ReducedSwing, scenario: ClassicalScenario, signal: Signal) -> Array:
        """The reduced angles of one run, until they first go too far."""
        result = scenario.stepper.advance(model.rest(), Sampling(_TIMES), signal, _TOLERANCE)
        X = result.samples[0, :, model.coordinates.angles().states]
        return X[np.logical_and.accumulate(self._size(X)[:, 0] < _FARTHEST)]


def _step_responses(lifting: Lifting, W: Array, A: Array) -> Array:
    """The linear model's angles under a step of each force, of shape (times, forces, r)."""
    r = W.shape[1]
    columns = [lifting.input_power * _forcing.input_sizes(lifting)[0], lifting.net_power]
    for fault in lifting.faults:
        columns += [-change.real for change in _forcing.fault_power(lifting, fault)]
    power = np.column_stack(columns)
    forces = W.T @ (lifting.linear.m[:, None] * power[:, power.any(axis=0)])
    if not forces.size:
        return np.zeros((len(_TIMES), 1, r))

    # One exponential gives both the free motion and the answer to a constant force.
    with_forces = np.block([[A, np.eye(2 * r, r, -r)], [np.zeros((r, 3 * r))]])
    transition = scipy.linalg.expm(_TIMES[1] * with_forces)[: 2 * r]
    pushed = transition[:, 2 * r :] @ forces
    x = np.zeros((2 * r, forces.shape[1]))
    responses = []
    for _ in _TIMES:
        responses.append(x[:r].T)
        x = transition[:, : 2 * r] @ x + pushed
    return np.array(responses)
