"""Runs of the full model: to measure a reduced one against, and to train on.

A *probe* is a dict of the arguments of `simulate`.
"""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array, check_shape
from qbt._errors import InputError, SimulationError, held_warnings
from qbt._threads import parallel_map
from qbt.reduction._stability import default_probes
from qbt.simulation._runs import Run
from qbt.simulation._signals import Steps
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import Probe, Reducible

#: An output's error counts against its own norm in that run, but at least against this share of its
#: largest norm in any probe. Else a probe that hardly moves it would decide the order.
_FLOOR_OWN = 1e-2

#: It also counts at least against this share of the largest norm of any output, below which the
#: integrator's tolerance shows.
_FLOOR_ALL = 1e-6

_RETRIES = 5  # Quartering a probe this often makes it a thousand times smaller.
_TRIAL_RTOL = 1e-4  # A run that only has to survive needs no accuracy.

#: A probe, and the full model's run of it.
Reference = tuple[Probe, Run]


class Errors(NamedTuple):
    """The worst relative L2 errors over some runs: of all outputs together, and of each."""

    pooled: float
    each: Array


def references(system: Reducible, probes: Any = None) -> list[Reference]:
    """The probes that move the outputs, with the full model's runs. Default ones are kept."""

    def default_runs() -> list[Reference]:
        return parallel_map(functools.partial(_ridden_out, system), default_probes(system))

    if probes is None:
        runs = system.memo.get("probes", None, default_runs)
    else:
        given = [checked_probe(system, "probes", probe) for probe in _listed("probes", probes)]
        runs = parallel_map(lambda probe: (probe, system.simulate(**probe)), given)
    moving = [(probe, run) for probe, run in runs if run.outputs.any()]
    if not moving:
        raise InputError("no probe run moves the outputs, so there is no error to measure")
    return moving


def errors(model: ReducedModel, runs: list[Reference]) -> Errors:
    """The model's errors against the full model's runs; infinite if it blows up."""

    def differences(reference: Reference) -> Array:
        probe, full = reference
        try:
            with held_warnings():  # the true error says more than the drift
                return np.linalg.norm(model.simulate(**probe).outputs - full.outputs, axis=1)
        except SimulationError:
            return np.full(len(model.C), math.inf)

    missed = np.array(parallel_map(differences, runs))  # a row for each run
    norms = np.array([np.linalg.norm(run.outputs, axis=1) for _, run in runs])
    floor = np.maximum(_FLOOR_OWN * norms.max(axis=0), _FLOOR_ALL * norms.max())
    pooled = np.linalg.norm(missed, axis=1) / np.linalg.norm(norms, axis=1)
    each = missed / np.maximum(norms, floor)
    return Errors(float(pooled.max()), each.max(axis=0))


def survives(model: ReducedModel, trials: Iterable[Probe]) -> bool:
    """Whether the model gets to the end of each run."""
    loose: Probe = {"states": False, "rtol": _TRIAL_RTOL}
    try:
        with held_warnings():
            for probe in trials:
                model.simulate(**probe | loose)
    except SimulationError:
        return False
    return True


def training_runs(system: Reducible, training: Any) -> list[tuple[Probe, Any]]:
    """The user's runs or else the system's, with their states. A finished `Run` has no probe."""

    def default_run(probe: Probe) -> Reference:
        probe, run = _ridden_out(system, probe | {"states": True})
        return probe, _without_algebraic_states(system, run)

    if training is None:
        if own := system.training():
            return parallel_map(default_run, own)
        training = [probe for probe, _ in references(system)]
    return parallel_map(functools.partial(_with_states, system), _listed("training", training))


def checked_probe(system: Reducible, name: str, probe: Any) -> Probe:
    """A copy of the user's probe, once its keys are known to be arguments of `simulate`."""
    known = inspect.signature(system.simulate).parameters.keys() - {"states"}
    given = set()
    if isinstance(probe, Mapping):
        given = {key for key, value in probe.items() if value is not None}
    if "t" not in given or not given <= known:
        raise InputError(
            f'each of {name} must be a dict of simulate\'s arguments, like {{"t": t, "u": [0.1]}}'
        )
    return dict(probe)


def _with_states(system: Reducible, item: Any) -> Reference:
    if isinstance(item, Run):
        probe: Probe = {}
        run = item
    else:
        probe = checked_probe(system, "training", item)
        run = system.simulate(**probe, states=True)
    if run.states is None:
        raise InputError("a training run must come from simulate(..., states=True)")
    rows = len(system.equations.origin)
    check_shape("the states of a training run", run.states.shape, (rows, None))
    return probe, _without_algebraic_states(system, run)


def _without_algebraic_states(system: Reducible, run: Run) -> Run:
    assert run.states is not None
    return replace(run, states=run.states[system.state_rows])


def _listed(name: str, runs: Any) -> list[Any]:
    single = isinstance(runs, Mapping) or not isinstance(runs, Iterable)
    listed = [runs] if single else list(runs)
    if not listed:
        raise InputError(f"{name} must not be empty")
    return listed


def _ridden_out(system: Reducible, probe: Probe) -> Reference:
    """Quarter a default probe until the full model rides it out."""
    for _ in range(_RETRIES):
        if (run := system.probe(probe)) is not None:
            return probe, run
        u = probe.get("u")
        if callable(u):
            probe = probe | {"u": functools.partial(_quarter, u)}
        elif u is not None:
            probe = probe | {"u": Steps(u.times, u.values / 4)}
        elif "clear" in probe:
            probe = probe | {"clear": probe["clear"] / 4}
        else:
            break
    return probe, system.simulate(**probe)


def _quarter(u: Callable[[float], Array], t: float) -> Array:
    return u(t) / 4
