"""Reduced states on which the sampled form is fitted. They need no run of the full model."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.grid.classical import _forcing
from qbt.grid.network import _faults
from qbt.grid.reduced._reduced_grid import ReducedGrid
from qbt.simulation._integrators import Sampling
from qbt.simulation._signals import Signal, Steps, as_signal

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem

_T = np.linspace(0, 4, 101)
_FARTHEST = 3.3  # rad against the centre, in any training state
_DURATIONS = (0.06, 0.12, 0.2, 0.3, 0.45, 0.67, 1.0)  # of short circuits, until one is too long


class Trainer:
    """V is the basis against the centres of inertia, and A the linear model on (x, x′)."""

    def __init__(self, system: "LiftedSystem", V: Array, W: Array, A: Array) -> None:
        r, self._rng, self._system = V.shape[1], np.random.default_rng(0), system
        self._rows = V[np.argsort(-np.einsum("ij,ij->i", V, V), kind="stable")[: 10 * r]]
        inputs = system.inputs * _forcing.input_sizes(system)[0]
        faults = [-part.real for f in system.faults for part in _forcing.fault_power(system, f)]
        power = np.column_stack([inputs, system.net, *faults])
        force = W.T @ (system.linear.m[:, None] * power[:, power.any(axis=0)])
        whole = np.block([[A, np.eye(2 * r, r, -r)], [np.zeros((r, 3 * r))]])
        advance = scipy.linalg.expm(_T[1] * whole)[: 2 * r]
        x, pushed, steps = np.zeros((2 * r, force.shape[1])), advance[:, 2 * r :] @ force, []
        for _ in _T:
            steps.append(x[:r].T)
            x = advance[:, : 2 * r] @ x + pushed
        self._steps = np.array(steps) if force.size else np.zeros((len(_T), 1, r))

    def _size(self, states: Array) -> Array:
        return abs(states @ self._rows.T).max(axis=1, keepdims=True, initial=0)

    def _pulses(self, count: int) -> Array:
        """States of the linear model under pulses of any length, which are steps until they end."""
        rng, steps = self._rng, self._steps
        time = 1 + ((len(_T) - 1) * rng.random(count) ** 2).astype(int)
        length = np.round(np.exp(rng.uniform(0.5, 3.2, count))).astype(int)
        column = rng.integers(steps.shape[1], size=count)
        return steps[time, column] - steps[np.maximum(time - length, 0), column]

    def _spread(self, states: Array, others: Array) -> Array:
        """With some of other states, and a little of every direction, to keep the fit tame."""
        rng, count = self._rng, len(states)
        states = (
            states + others * rng.standard_normal((count, 1)) * rng.uniform(0, 1, (count, 1)) ** 2
        )
        noise = rng.standard_normal(states.shape)
        return states + 0.02 * np.maximum(self._size(states), 0.01) * noise / (
            self._size(noise) + 0.1
        )

    def linear(self, count: int) -> Array:
        signs = self._rng.choice([-1, 1], (count, 1), p=[0.25, 0.75])
        states = self._spread(signs * self._pulses(count), self._pulses(count))
        limit = _FARTHEST * self._rng.uniform(0.3, 1, (count, 1))
        return states / np.maximum(self._size(states) / limit, 1)

    def nonlinear(self, model: ReducedGrid, count: int) -> Array:
        """Mostly states of the model's own runs, up to where they lose synchronism."""
        rng, own = self._rng, 3 * count // 4
        if not (runs := [X for X in self._runs(model) if X.any()]):
            return self.linear(count)
        chances = np.concatenate([(p := self._size(X)[:, 0] + 1e-3) / p.sum() for X in runs])
        pool = np.concatenate(runs)
        first, second = pool[rng.choice(len(pool), (2, own), p=chances / chances.sum())]
        share = np.minimum(1, 1 / np.maximum(self._size(first), self._size(second)).clip(1e-9) ** 2)
        return rng.permutation(
            np.vstack([self._spread(first, share * second), self.linear(count - own)])
        )

    def _runs(self, model: ReducedGrid) -> Iterator[Array]:
        def run(signal: Signal, compiled: object) -> Array:
            result = model.advance(
                model.restrict(None), Sampling(_T), signal, (1e-4, 1e-6), None, compiled
            )
            X = result.samples[0, :, : model.order]
            return X[np.logical_and.accumulate(self._size(X)[:, 0] < _FARTHEST)]

        system, m = self._system, model.B.shape[1]
        for probe in (probe for probe in _forcing.probes(system) if "u" in probe):
            for scale in 1, 2:
                yield run(
                    as_signal(Steps(probe["u"].times, scale * probe["u"].values), _T, m),
                    model.until_lost(None),
                )
        for fault in system.faults:
            compiled, found = model.until_lost(model.event(fault)), []
            for clear in _DURATIONS[: None if fault.bus is not None else 1]:
                found.append(
                    run(as_signal(None, _T, m).beside(_faults.switches(fault, clear, _T)), compiled)
                )
                if len(found[-1]) < len(_T):
                    break
            yield from found[-3:]
