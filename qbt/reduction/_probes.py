"""Runs of the full model: to measure a reduced one against, and to train on."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array, check_shape
from qbt._errors import InputError, SimulationError, held_warnings
from qbt._threads import parallel_map
from qbt.simulation._runs import Run
from qbt.simulation._signals import Steps
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import Probe, Reducible

#: An output's error counts against its own norm in that run, but at least against these shares
#: of its largest norm in any probe, and of the largest norm of any output.
_FLOORS = 1e-2, 1e-6
_RETRIES = 5


class Errors(NamedTuple):
    """The worst relative L2 errors over some runs: of all outputs together, and of each."""

    pooled: float
    each: Array


def checked_probe(system: Reducible, name: str, probe: Any) -> Probe:
    known = inspect.signature(system.simulate).parameters.keys() - {"states"}
    given = isinstance(probe, Mapping) and {key for key in probe if probe[key] is not None}
    if not given or "t" not in given or not given <= known:
        raise InputError(
            f'each of {name} must be a dict of simulate\'s arguments, like {{"t": t, "u": [0.1]}}'
        )
    return dict(probe)


def _listed(name: str, runs: Any) -> list[Any]:
    single = isinstance(runs, Mapping) or not isinstance(runs, Iterable)
    if not (listed := [runs] if single else list(runs)):
        raise InputError(f"{name} must not be empty")
    return listed


def _quarter(u: Callable[[float], Array], t: float) -> Array:
    return u(t) / 4


def _tamed(system: Reducible, probe: Probe) -> tuple[Probe, Run]:
    """Quarter a default probe until the full model rides it out."""
    for _ in range(_RETRIES):
        if (run := system.probe(probe)) is not None:
            return probe, run
        if callable(u := probe.get("u")):
            probe = probe | {"u": functools.partial(_quarter, u)}
        elif u is not None:
            probe = probe | {"u": Steps(u.times, u.values / 4)}
        elif "clear" in probe:
            probe = probe | {"clear": probe["clear"] / 4}
        else:
            break
    return probe, system.simulate(**probe)


def references(system: Reducible, probes: Any = None) -> list[tuple[Probe, Run]]:
    """The probes that move the outputs, with the full model's runs. Default ones are kept."""
    if probes is None:
        runs = system.memo.get(
            "probes", None, lambda: parallel_map(lambda p: _tamed(system, p), system.probes())
        )
    else:
        given = [checked_probe(system, "probes", probe) for probe in _listed("probes", probes)]
        runs = parallel_map(lambda probe: (probe, system.simulate(**probe)), given)
    if not (moving := [(probe, run) for probe, run in runs if run.outputs.any()]):
        raise InputError("no probe run moves the outputs, so there is no error to measure")
    return moving


def errors(model: ReducedModel, runs: list[tuple[Probe, Run]]) -> Errors:
    """The model's errors against the full model's runs; infinite if it blows up."""

    def misses(pair: tuple[Probe, Run]) -> Array:
        try:
            with held_warnings():  # the true error says more than the drift
                return np.linalg.norm(model.simulate(**pair[0]).outputs - pair[1].outputs, axis=1)
        except SimulationError:
            return np.full(len(model.C), math.inf)

    missed = np.array(parallel_map(misses, runs))
    norms = np.array([np.linalg.norm(run.outputs, axis=1) for _, run in runs])
    floor = np.maximum(_FLOORS[0] * norms.max(axis=0), _FLOORS[1] * norms.max())
    pooled = np.linalg.norm(missed, axis=1) / np.linalg.norm(norms, axis=1)
    return Errors(float(pooled.max()), (missed / np.maximum(norms, floor)).max(axis=0))


def survives(model: ReducedModel, trials: Iterable[Probe]) -> bool:
    """Whether the model gets to the end of each run."""
    try:
        with held_warnings():
            for probe in trials:
                loose: Probe = {"states": False, "rtol": 1e-4}
                model.simulate(**probe | loose)
    except SimulationError:
        return False
    return True


def training_runs(system: Reducible, training: Any) -> list[tuple[Probe, Any]]:
    """The user's runs or else the system's, with their states. A finished `Run` has no probe."""
    own = system.training() if training is None else []
    if training is None and not own:
        training = [probe for probe, _ in references(system)]

    def with_states(item: Any) -> tuple[Probe, Run]:
        if own:
            probe, run = _tamed(system, item | {"states": True})
        elif isinstance(item, Run):
            probe, run = {}, item
        else:
            probe = checked_probe(system, "training", item)
            run = system.simulate(**probe, states=True)
        if run.states is None:
            raise InputError("a training run must come from simulate(..., states=True)")
        check_shape("the states of a training run", run.states.shape, (len(system.origin), None))
        return probe, run

    return parallel_map(with_states, own or _listed("training", training))
