"""How the members of an ensemble run on each kind of model."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbt._checks import Array, real_array
from qbt._errors import InputError, SimulationError
from qbt.simulation._diagnostics import Diagnostic
from qbt.simulation._integrators import Sampling
from qbt.simulation._runs import Run
from qbt.simulation._signals import Signal, as_signal, sampled
from qbt.systems._equations import Equations
from qbt.systems._model import Input
from qbt.systems._reduced import ReducedCore
from qbt.systems._simulate import Simulator, Start


@dataclass(frozen=True)
class Outcome:
    """How one member's run ended."""

    failed: bool = False
    reached: float = 0.0
    drift: float | None = None
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class Member:
    """One scenario, checked and ready to run.

    `signal` is its input in the form that its `Members` take, and `levels` are the samples of that
    input, if the outputs read them.
    """

    start: Start
    signal: Any
    levels: Array | None = None


class Members(Protocol):
    """Runs the members of an ensemble on one model. It must be picklable."""

    @property
    def batch(self) -> int:
        """How many run together. It is fixed, so that results do not depend on who runs them."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the outputs."""

    @property
    def size(self) -> int:
        """The length of a member's start."""

    def check(self, t: Array) -> list[Diagnostic]:
        """Refuse times that the model cannot run, and find what is wrong with any run over them."""

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        """Check one member's input, and those arguments of `simulate` that say where it begins."""

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        """Run a batch. The outputs are (members, p, times), and NaN after a blow-up."""


def members_of(core: Any) -> Members:
    """The way to run members on the core of a full model. A core may bring its own."""
    if own := getattr(core, "members", None):
        return own
    if isinstance(core.simulate, Simulator):
        return _OrdinaryMembers(core.simulate)
    return _SimulatedMembers(core.equations, core.simulate)


def _member(equations: Equations, start: Start, t: Array, u: Input, rtol: float) -> Member:
    signal = as_signal(u, t, equations.input_count, rtol)
    levels = sampled(u, t, equations.input_count) if equations.outputs_read_inputs else None
    return Member(start, signal, levels)


@dataclass(frozen=True, eq=False)
class ReducedMembers:
    """A reduced model runs a batch as one, so that its right-hand sides are matrix products."""

    core: ReducedCore
    batch = 24

    @property
    def labels(self) -> tuple[str, ...]:
        return self.core.equations.output_labels

    @property
    def size(self) -> int:
        return len(self.core.equations.B)

    def check(self, t: Array) -> list[Diagnostic]:
        if check_times := getattr(self.core.simulate, "check_times", None):  # if it limits runs
            check_times(t)
        return self.core.simulate.diagnose_duration(t)

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        return _member(self.core.equations, self.core.simulate.start(arguments), t, u, rtol)

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        simulator, equations = self.core.simulate, self.core.equations
        starts = np.array([member.start.state for member in members])
        signals: list[Signal] = [member.signal for member in members]
        stepper = simulator.stepper(len(starts))
        run = functools.partial(stepper.advance_all, starts, Sampling(t), signals)
        result = simulator.integrate(run, rtol, atol)
        X = result.samples.swapaxes(1, 2)
        drifts = simulator.drift(X)
        outcomes = []
        for index, (member, states) in enumerate(zip(members, X, strict=True)):
            failed = bool(result.status[index])
            drift = None if drifts is None else drifts[index]
            diagnostics = [] if failed else simulator.diagnose(states, t, member.levels, drift)
            outcome = Outcome(
                failed=failed,
                reached=result.reached[index],
                drift=None if drift is None else np.fmax.reduce(drift),
                diagnostics=tuple(diagnostics),
            )
            outcomes.append(outcome)
        levels = None
        if equations.outputs_read_inputs:
            levels = np.array([member.levels for member in members])
        return equations.outputs(X, levels), outcomes


@dataclass(frozen=True, eq=False)
class _OrdinaryMembers:
    """A full system of differential equations. Each member gets the integrator that suits it."""

    simulator: Simulator
    batch = 1

    @property
    def labels(self) -> tuple[str, ...]:
        return self.simulator.equations.output_labels

    @property
    def size(self) -> int:
        return self.simulator.coordinates.size

    def check(self, t: Array) -> list[Diagnostic]:
        return self.simulator.diagnose_duration(t)

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        return _member(self.simulator.equations, self.simulator.start(arguments), t, u, rtol)

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        (member,) = members
        simulator, equations = self.simulator, self.simulator.equations
        observer = None
        if simulator.observer is not None and equations.quadratic_output is None:
            observer = simulator.observer()
        stepper, sampling = simulator.stepper(1), Sampling(t, observer)
        run = functools.partial(stepper.advance, member.start.state, sampling, member.signal)
        count = len(self.labels)
        gauge = slice(0 if observer is None else count, None)
        result = simulator.integrate(run, rtol, atol, gauge)
        X = result.samples[0].T
        if observer is None:
            outputs = equations.outputs(X, member.levels)
        else:
            outputs = X[:count] + equations.offset[:, None]
            if member.levels is not None:
                outputs += equations.D @ member.levels
        return outputs[None], [Outcome(bool(result.status[0]), result.reached[0])]


@dataclass(frozen=True, eq=False)
class _SimulatedMembers:
    """Any other full system, such as one with algebraic equations: each member is one `simulate`.

    A run that fails gives nothing back, so the samples that it can reach are found by bisection.
    """

    equations: Equations
    simulate: Callable[..., Run]
    batch = 1

    @property
    def labels(self) -> tuple[str, ...]:
        return self.equations.output_labels

    @property
    def size(self) -> int:
        return len(self.equations.origin)

    def check(self, t: Array) -> list[Diagnostic]:
        return []

    def member(self, t: Array, u: Input, arguments: Mapping[str, Any], rtol: float) -> Member:
        for name, value in arguments.items():
            if name != "initial" and value is not None:
                raise InputError(f"this system has no argument {name}; it starts from initial")
        start = np.zeros(0)
        if arguments.get("initial") is not None:
            start = real_array("initial", arguments["initial"], (self.size,))
        member = Member(Start(start), u, sampled(u, t, self.equations.input_count))
        if len(start):
            with contextlib.suppress(SimulationError):  # the member will be marked
                self._outputs(member, t[:1], rtol, None)  # refuses a start that breaks an equation
        return member

    def run(
        self, t: Array, rtol: float, atol: float | None, members: list[Member]
    ) -> tuple[Array, list[Outcome]]:
        (member,) = members
        outputs = np.full((1, len(self.labels), len(t)), np.nan)
        good, bad, count = 0, len(t) + 1, len(t)
        while bad - good > 1:
            try:
                outputs[0, :, :count] = self._outputs(member, t[:count], rtol, atol)
                good = count
            except SimulationError:
                bad = count
            count = (good + bad) // 2
        return outputs, [Outcome(failed=good < len(t), reached=t[max(good - 1, 0)])]

    def _outputs(self, member: Member, t: Array, rtol: float, atol: float | None) -> Array:
        """The outputs at the first of the ensemble's times."""
        u, start = member.signal, member.start.state
        if np.ndim(u) and member.levels is not None and np.size(u) == member.levels.size:
            u = member.levels[:, : len(t)]
        initial = start if len(start) else None
        return self.simulate(t, u, initial=initial, rtol=rtol, atol=atol).outputs
