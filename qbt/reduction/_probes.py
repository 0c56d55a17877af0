"""Runs of the full model: to measure a reduced one against, and to train POD on."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qbt._checks import Array, check_shape
from qbt._errors import InputError, SimulationError, held_warnings
from qbt._threads import parallel_map
from qbt.simulation._runs import Run, l2_error
from qbt.simulation._signals import Steps
from qbt.systems._reduced import ReducedModel
from qbt.systems._system import System

Probe = dict[str, Any]

_KEYS = {
    "t",
    "u",
    "angles",
    "frequencies",
    "initial",
    "fault",
    "clear",
    "rtol",
    "atol",
    "integrator",
}
_RETRIES = 5


def _checked(name: str, probe: Any) -> Probe:
    if not isinstance(probe, Mapping) or "t" not in probe or not probe.keys() <= _KEYS:
        raise InputError(
            f'each of {name} must be a dict of simulate\'s arguments, like {{"t": t, "u": [0.1]}}'
        )
    return dict(probe)


def _listed(name: str, runs: Any) -> list[Any]:
    single = isinstance(runs, Mapping) or not isinstance(runs, Iterable)
    if not (listed := [runs] if single else list(runs)):
        raise InputError(f"{name} must not be empty")
    return listed


def _tamed(system: System, probe: Probe) -> tuple[Probe, Run]:
    """Quarter a default probe until the full model rides it out."""
    for _ in range(_RETRIES):
        if (run := system._probe(probe)) is not None:
            return probe, run
        if "u" in probe:
            probe = probe | {"u": Steps(probe["u"].times, probe["u"].values / 4)}
        else:
            probe = probe | {"clear": probe["clear"] / 4}
    return probe, system.simulate(**probe)


def references(system: System, probes: Any = None) -> list[tuple[Probe, Run]]:
    """The probes that move the outputs, with the full model's runs. Default ones are kept."""
    if probes is None:
        runs = system._memo.get(
            "probes", None, lambda: parallel_map(lambda p: _tamed(system, p), system._probes())
        )
    else:
        given = [_checked("probes", probe) for probe in _listed("probes", probes)]
        runs = parallel_map(lambda probe: (probe, system.simulate(**probe)), given)
    if not (moving := [(probe, run) for probe, run in runs if run.outputs.any()]):
        raise InputError("no probe run moves the outputs, so there is no error to measure")
    return moving


def worst_error(model: ReducedModel, runs: list[tuple[Probe, Run]]) -> float:
    """The largest relative L2 error; infinite if the reduced model blows up."""

    def error(pair: tuple[Probe, Run]) -> float:
        try:
            with held_warnings():  # the true error says more than the drift
                return l2_error(model.simulate(**pair[0]), pair[1])
        except SimulationError:
            return math.inf

    return max(parallel_map(error, runs))


def snapshots(system: System, training: Any) -> Array:
    """Shifted states of the training runs, side by side."""
    if training is None:
        training = [probe for probe, _ in references(system)]

    def states(item: Any) -> Array:
        run = item if isinstance(item, Run) else None
        run = run or system.simulate(**_checked("training", item), states=True)
        if run.states is None:
            raise InputError("a training run must come from simulate(..., states=True)")
        check_shape("the states of a training run", run.states.shape, (len(system.B), None))
        return run.states - system._origin[:, None]

    return np.hstack(parallel_map(states, _listed("training", training)))
