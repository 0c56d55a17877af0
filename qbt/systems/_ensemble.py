"""Many runs of one reduced model, batched so that right-hand sides are matrix products."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.simulation._executors import run_tasks
from qbt.simulation._integrators import RTOL, Sampling, tolerances
from qbt.simulation._signals import Signal, as_signal, increasing, sampled
from qbt.systems._reduced import ReducedModel

_BATCH = 24  # fixed, so that results do not depend on who runs them


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`outputs` is (members, outputs, len(t)); the other arrays have one value a member.

    A member that blew up is marked in `failed`, and its outputs are NaN after `reached`.
    `doubts` lists the members that ran to the end with a warning, by its name.
    """

    t: Array = field(repr=False)
    outputs: Array = field(repr=False)
    labels: tuple[str, ...]
    failed: Array = field(repr=False)
    reached: Array = field(repr=False)
    drift: Array | None = field(repr=False)
    doubts: dict[str, list[int]] = field(default_factory=dict, repr=False)


_Batch = tuple[tuple[Array, ...], list[dict[str, str]]]  # the arrays, and each member's doubts


def _run_batch(
    model: ReducedModel,
    t: Array,
    tolerance: tuple[float, float | None],
    batch: tuple[Array, list[Signal]],
) -> _Batch:
    starts, signals = batch
    with serial_blas():
        compiled = model.compiled(len(starts))
        run = functools.partial(model.advance_all, starts, Sampling(t), signals, compiled=compiled)
        result = model.integrate(run, *tolerance)
        X = result.samples.swapaxes(1, 2)
        drift, failed = model.drift(X), result.status != 0
        largest = np.zeros(len(X)) if drift is None else np.fmax.reduce(drift, axis=1)
        doubts = [{} if lost else model.doubts(x) for x, lost in zip(X, failed, strict=True)]
        return (model.outputs(X), failed, result.reached, largest), doubts


def ensemble(
    model: ReducedModel,
    t: ArrayLike,
    u: Iterable[Any] | None = None,
    *,
    angles: Iterable[ArrayLike] | None = None,
    frequencies: Iterable[ArrayLike] | None = None,
    initial: Iterable[ArrayLike] | None = None,
    rtol: float = RTOL,
    atol: float | None = None,
    executor: Any = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Ensemble:
    """Run many scenarios. Each list holds, for every member, what `simulate` takes for one."""
    if not isinstance(model, ReducedModel):
        raise InputError(f"ensemble takes a reduced model, not {type(model).__name__}")
    times, tolerance = increasing("t", t), tolerances(rtol, atol)
    members = _members(u=u, angles=angles, frequencies=frequencies, initial=initial)
    count, p = len(members), len(model.C)
    _memory.require(count * len(times) * (p + 2), "this ensemble", "split it, or sample less often")
    starts, signals, inputs = [], [], [member.pop("u") for member in members]
    with held_warnings() as messages:
        model.judge_duration(times)
        for index, member in enumerate(members):
            try:
                signals.append(as_signal(inputs[index], times, model.B.shape[1], rtol))
                starts.append(model.start(**member))
            except InputError as error:
                raise InputError(f"member {index}: {error}") from None
    parts = [slice(first, first + _BATCH) for first in range(0, count, _BATCH)]
    results = np.empty((count, p, len(times))), np.empty(count, bool), *np.empty((2, count))
    done, signs = 0, [dict[str, str]()] * count

    def deliver(index: int, found: _Batch) -> None:
        nonlocal done
        batch, signs[parts[index]] = found
        for whole, part in zip(results, batch, strict=True):
            whole[parts[index]] = part
        done += len(batch[0])
        if progress:
            progress("ensemble", done, count)

    batches = [(np.array(starts[part]), signals[part]) for part in parts]
    run_tasks(functools.partial(_run_batch, model, times, tolerance), batches, executor, deliver)
    outputs, failed, reached, drift = results
    if model.feedthrough is not None:
        for outputs_of, given in zip(outputs, inputs, strict=True):
            outputs_of += model.feedthrough @ sampled(given, times, model.B.shape[1])
    if failed.any():
        messages.append(f"{failed.sum()} of {count} members blew up; see .failed")
    doubts = {}
    for name, text in sorted({item for sign in signs for item in sign.items()}):
        doubts[name] = [k for k, sign in enumerate(signs) if name in sign]
        messages.append(f'{len(doubts[name])} of {count} members {text}; see .doubts["{name}"]')
    for message in dict.fromkeys(messages):
        warn(message)
    drifts = None if model.drift(starts[0][:, None]) is None else drift
    return Ensemble(times, outputs, model.output_labels, failed, reached, drifts, doubts)


def _members(**given: Iterable[Any] | None) -> list[dict[str, Any]]:
    lists = {}
    for name, values in given.items():
        if values is not None and not isinstance(values, Iterable):
            raise InputError(f"{name} must be a list with one entry for each member")
        if values is not None:
            lists[name] = list(values)
    lengths = {name: len(values) for name, values in lists.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise InputError(f"an ensemble needs non-empty lists of one length, not {lengths}")
    members = zip(*lists.values(), strict=True)
    return [dict.fromkeys(given) | dict(zip(lists, member, strict=True)) for member in members]
