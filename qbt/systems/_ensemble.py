"""Many runs of one model, in batches on any executor."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sized
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, held_warnings, warn
from qbt._threads import serial_blas
from qbt.simulation._diagnostics import Diagnostic, reported
from qbt.simulation._executors import run_tasks
from qbt.simulation._integrators import RTOL, tolerances
from qbt.simulation._signals import increasing
from qbt.systems._members import Member, Members, Outcome, ReducedMembers, members_of
from qbt.systems._model import Input, core_of
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

#: The most members. Each is checked and kept as Python objects before the first one runs.
_MOST_MEMBERS = 1_000_000
#: Those objects take about this many doubles for each member, beside its arrays.
_DOUBLES_PER_MEMBER = 200


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The runs of many scenarios, as `ensemble` returns them.

    Attributes
    ----------
    t : ndarray of shape (samples,)
        The times.
    outputs : ndarray of shape (members, p, samples)
        Each member's outputs. They are NaN after the time at which a member blew up.
    labels : tuple of str
        The name of each output.
    failed : ndarray of bool, of shape (members,)
        Whether each member blew up.
    reached : ndarray of shape (members,)
        The time that each member reached.
    drift : ndarray of shape (members,), or None
        For a reduced grid, each member's largest drift.
    doubts : dict
        For each kind of diagnostic, the members that ran to the end with one.
    """

    t: Array = field(repr=False)
    outputs: Array = field(repr=False)
    labels: tuple[str, ...]
    failed: Array = field(repr=False)
    reached: Array = field(repr=False)
    drift: Array | None = field(repr=False)
    doubts: dict[str, list[int]] = field(default_factory=dict, repr=False)


def ensemble(
    model: ReducedModel | System[Any],
    t: ArrayLike,
    u: Iterable[Input] | None = None,
    *,
    angles: Iterable[ArrayLike] | None = None,
    frequencies: Iterable[ArrayLike] | None = None,
    initial: Iterable[ArrayLike] | None = None,
    rtol: float = RTOL,
    atol: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Ensemble:
    """Run many scenarios on one model. Each scenario is a *member* of the ensemble.

    Parameters
    ----------
    model : ReducedModel, LiftedSystem, QuadraticSystem or NonlinearSystem
        The model. Reduced models and grids run several members at once, which makes each faster.
    t : array_like of shape (samples,)
        Increasing times, which all members share.
    u, angles, frequencies, initial : list, optional
        For each member, what `simulate` takes for one run. The lists must be of one length,
        which is at most a million.
    rtol, atol : float
        The tolerances of the integrator, as for `simulate`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the batches run. By default they run on qbt's own threads.
    progress : callable, optional
        It is called with (stage, done, total) after each batch.

    Returns
    -------
    Ensemble
        The outputs of all members. A member that blows up is marked, and does not stop the others.

    Raises
    ------
    InputError
        If an argument is wrong. The message names the member.
    QbtError
        If the outputs would not fit into memory.

    Examples
    --------
    >>> import qbt
    >>> rom = qbt.reduce(qbt.lift(qbt.swing_model("case39")), order=4)
    >>> qbt.ensemble(rom, [0, 1, 2], u=[[0.05], [0.1]]).outputs.shape
    (2, 1, 3)
    """
    if not isinstance(model, ReducedModel | System):
        raise InputError(f"ensemble takes a system or a reduced model, not {type(model).__name__}")
    core: Any = core_of(model)
    runs: Members = ReducedMembers(core) if isinstance(model, ReducedModel) else members_of(core)
    times = increasing("t", t)
    rtol, atol = tolerances(rtol, atol)
    diagnostics = runs.check(times)
    lists = _lists(u=u, angles=angles, frequencies=frequencies, initial=initial)
    count = max(map(len, lists.values()))
    doubles = len(times) * (len(runs.labels) + 2) + 2 * runs.size + _DOUBLES_PER_MEMBER
    _memory.require(count * doubles, "this ensemble", "split it, or sample less often")

    with held_warnings() as messages:
        reported(diagnostics)
        members = _members(runs, times, rtol, lists)
    batches = [members[first : first + runs.batch] for first in range(0, count, runs.batch)]

    outputs = np.empty((count, len(runs.labels), len(times)))
    outcomes = [Outcome()] * count
    done = 0

    def deliver(index: int, found: tuple[Array, list[Outcome], list[str]]) -> None:
        nonlocal done
        part = slice(index * runs.batch, (index + 1) * runs.batch)
        outputs[part], outcomes[part], warned = found
        messages.extend(warned)
        done += len(batches[index])
        if progress:
            progress("ensemble", done, count)

    run_tasks(functools.partial(_run_batch, runs, times, rtol, atol), batches, executor, deliver)

    for message in dict.fromkeys(messages):
        warn(message)
    return _summed_up(times, outputs, runs.labels, outcomes)


def _lists(**given: Iterable[Any] | None) -> dict[str, list[Any]]:
    """The arguments that are given, as lists of one length."""
    lists = {}
    for name, values in given.items():
        if values is None:
            continue
        if not isinstance(values, Iterable):
            raise InputError(f"{name} must be a list with one entry for each member")
        is_too_long = isinstance(values, Sized) and len(values) > _MOST_MEMBERS
        # An iterator does not tell its length, and may have no end.
        lists[name] = [] if is_too_long else list(itertools.islice(values, _MOST_MEMBERS + 1))
        if is_too_long or len(lists[name]) > _MOST_MEMBERS:
            raise InputError(
                f"{name} has more than the {_MOST_MEMBERS:,} members that an ensemble may have",
                advice="split it",
            )
    lengths = {name: len(values) for name, values in lists.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise InputError(f"an ensemble needs non-empty lists of one length, not {lengths}")
    return lists


def _members(runs: Members, t: Array, rtol: float, lists: dict[str, list[Any]]) -> list[Member]:
    """Check the start and the input of each member."""
    members = []
    for index, values in enumerate(zip(*lists.values(), strict=True)):
        arguments = dict(zip(lists, values, strict=True))
        u = arguments.pop("u", None)
        try:
            member = runs.member(t, u, arguments, rtol)
        except InputError as error:
            raise InputError(f"member {index}: {error}") from None
        reported(member.start.diagnostics)
        members.append(member)
    return members


def _run_batch(
    runs: Members, t: Array, rtol: float, atol: float | None, members: list[Member]
) -> tuple[Array, list[Outcome], list[str]]:
    """The outputs, the outcomes and the warnings, which a worker could not show."""
    with serial_blas(), held_warnings() as messages:
        outputs, outcomes = runs.run(t, rtol, atol, members)
    return outputs, outcomes, messages


def _summed_up(
    t: Array, outputs: Array, labels: tuple[str, ...], outcomes: list[Outcome]
) -> Ensemble:
    """The result, with one warning for the failures and one for each kind of diagnostic."""
    count = len(outcomes)
    failed = np.array([outcome.failed for outcome in outcomes])
    if failed.any():
        warn(f"{failed.sum()} of {count} members blew up; see .failed")

    doubts: dict[str, list[int]] = {}
    examples: dict[str, Diagnostic] = {}
    for member, outcome in enumerate(outcomes):
        for diagnostic in outcome.diagnostics:
            doubts.setdefault(diagnostic.kind, []).append(member)
            examples[diagnostic.kind] = diagnostic
    doubts = dict(sorted(doubts.items()))
    for kind, members in doubts.items():
        finding = examples[kind].in_ensemble()
        warn(f'{len(members)} of {count} members {finding}; see .doubts["{kind}"]')

    has_drift = outcomes[0].drift is not None
    return Ensemble(
        t=t,
        outputs=outputs,
        labels=labels,
        failed=failed,
        reached=np.array([outcome.reached for outcome in outcomes]),
        drift=np.array([outcome.drift for outcome in outcomes]) if has_drift else None,
        doubts=doubts,
    )
