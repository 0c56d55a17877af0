"""Exact runs of a linear system x′ = A x + B u + constant, under a piecewise-polynomial input.

A run steps from each knot or sample to the next. Evenly spaced samples leave only a few different
steps, and the transition over each of those is computed once.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt.simulation._integrators import Sampling, Trajectories, blank
from qbt.simulation._modal import modal_form
from qbt.simulation._runge_kutta_kernels import BLOWN_UP
from qbt.simulation._signals import Signal

#: Modes that are conditioned worse than this would leave a run fewer than ten digits.
_WORST_MODE = 1e5

#: Up to this |x|, φₚ(x) comes from so many terms of its series: 4³²/32! is below rounding.
_SERIES_RADIUS, _SERIES_TERMS = 4.0, 32

#: The states times the steps that are worked on at a time, which bounds the memory.
_BLOCK = 250_000


def _phi(x: Array, count: int) -> Array:
    """Return φₚ(x) = Σ xʲ / (j + p)! for p from 0 to `count`, stacked along a new first axis."""
    phi = np.empty((count + 1, *x.shape), complex)
    phi[0] = np.exp(x)
    for p in range(count):
        phi[p + 1] = (phi[p] - 1 / math.factorial(p)) / x
    # That recurrence cancels for a small x, for which it is run backwards.
    is_small = abs(x) <= _SERIES_RADIUS
    small = x[is_small]
    value = np.zeros_like(small)
    for p in range(count + _SERIES_TERMS, 0, -1):
        value = 1 / math.factorial(p) + small * value
        if p <= count:
            phi[p, is_small] = value
    return phi


class ExactFlow:
    """The transitions of one linear system. Threads may share it.

    They come from the modes of A. Where those are defective or badly conditioned, they come from
    matrix exponentials, each of which costs about as much as all the modes.
    """

    def __init__(self, A: Array, B: Array, constant: Array) -> None:
        self._A = A
        self._forcing = np.column_stack([B, constant])
        form = modal_form(A, _WORST_MODE)
        self.rates = form.rates
        self._form = None
        if not form.coupling.any() and form.condition <= _WORST_MODE:
            self._form = form
            self._forcing = form.W @ self._forcing

    def exponentials(self, sampling: Sampling, signal: Signal) -> int:
        """The matrix exponentials that a run needs."""
        if self._form is not None:
            return 0
        return len(np.unique(np.diff(_timeline(sampling, signal))))

    def run(
        self, starts: Array, sampling: Sampling, signals: Sequence[Signal], bounds: Array
    ) -> Trajectories:
        """Run each row of `starts` under its own signal, until a state passes its bound."""
        result = blank(len(starts), starts.shape[1], sampling)
        with np.errstate(all="ignore"):
            for member, signal in enumerate(signals):
                self._run_one(starts[member], sampling, signal, bounds, result, member)
        return result

    def _run_one(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        bounds: Array,
        result: Trajectories,
        member: int,
    ) -> None:
        form = self._form
        timeline = _timeline(sampling, signal)
        observer = None if sampling.observer is None else sampling.observer.tocsr()

        def record(times: Array, X: Array) -> None:
            targets = (sampling.t, result.samples), (sampling.snapshot_times, result.snapshots)
            for wanted, target in targets:
                due = np.flatnonzero((wanted >= times[0]) & (wanted <= times[-1]))
                found = X[np.searchsorted(times, wanted[due])]
                if target is result.samples and observer is not None:
                    found = (observer @ found.T).T
                target[member, due] = found
            result.reached[member] = times[-1]

        record(timeline[:1], start[None])
        z = start if form is None else form.W @ start
        block = max(1, _BLOCK // len(start))
        for first in range(0, len(timeline) - 1, block):
            times = timeline[first : first + block + 1]
            steps, powers = np.diff(times), _with_constant(signal.at(times[:-1]).powers)
            if form is None:
                X = self._by_exponentials(z, steps, powers)
                z = X[-1]
            else:
                Z = self._by_modes(z, steps, powers)
                z = Z[-1]
                # Viewed as pairs of doubles, this is the real part of Z Vᵀ.
                X = Z.view(float) @ np.ascontiguousarray(form.V.conj(), complex).view(float).T
            sound = np.logical_and.accumulate((abs(X) <= bounds).all(axis=1))
            if sound[0]:
                record(times[1:][sound], X[sound])
            if not sound[-1]:
                result.status[member] = BLOWN_UP
                return

    def _by_modes(self, z: Array, steps: Array, powers: Array) -> Array:
        """The modal state after each step."""
        lengths, which = np.unique(steps, return_inverse=True)
        phi = _phi(lengths[:, None] * self.rates.astype(complex), powers.shape[1])
        Z = np.zeros((len(steps), len(z)), complex)
        for p in range(powers.shape[1]):
            answer = math.factorial(p) * lengths[:, None] ** (p + 1) * phi[p + 1]
            Z += answer[which] * (powers[:, p] @ self._forcing.T)
        for row, decay in zip(Z, phi[0, which], strict=True):
            row += decay * z
            z = row
        return Z

    def _by_exponentials(self, x: Array, steps: Array, powers: Array) -> Array:
        """The state after each step. The input's derivatives join the state, as a linear system."""
        n = len(x)
        _, terms, inputs = powers.shape
        # Inputs of unit size keep the exponential's scaling and squaring as short as for A alone.
        sizes = abs(self._forcing).max(axis=0)
        sizes[sizes == 0] = 1
        joined = np.zeros((n + terms * inputs,) * 2)
        joined[n:, n:] = np.kron(np.diag(np.arange(1.0, terms), 1), np.eye(inputs))
        joined[:n, n : n + inputs] = self._forcing / sizes
        scaled = powers * sizes * steps[:, None, None] ** np.arange(1, terms + 1)[:, None]

        transitions = {}
        for step in set(steps.tolist()):
            joined[:n, :n] = step * self._A
            transitions[step] = scipy.linalg.expm(joined)[:n]
        X = np.empty((len(steps), n))
        for index, step in enumerate(steps.tolist()):
            x = X[index] = transitions[step] @ np.append(x, scaled[index])
        return X


def _timeline(sampling: Sampling, signal: Signal) -> Array:
    """All times at which a run stops."""
    knots = signal.knots[(signal.knots > sampling.t[0]) & (signal.knots < sampling.t[-1])]
    return np.unique(np.concatenate([sampling.t, sampling.snapshot_times, knots]))


def _with_constant(powers: Array) -> Array:
    """Drop the powers that no segment has, and add an input that is always one."""
    terms = 1 + int(np.flatnonzero(powers.any(axis=(0, 2))).max(initial=0))
    one = np.zeros((len(powers), terms, 1))
    one[:, 0] = 1
    return np.concatenate([powers[:, :terms], one], axis=2)
