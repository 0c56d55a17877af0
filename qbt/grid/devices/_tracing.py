"""Tracing: running a device's function on signals, which gives its equations as a graph."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.devices._graph import (
    LIMITS,
    SECOND_ORDER,
    Node,
    Op,
    UnitsDifferError,
    Value,
    in_order,
    rebuilt,
    signal,
    substituted,
    variable,
)

#: The name of the output of a function that returns one signal.
OUTPUT = "output"


class WrongValuesError(Exception):
    """The values of the units that are being traced cannot be right. The message says why."""


class Feedback(Node):
    """A signal that is used before it is computed."""

    __slots__ = ("source",)

    def __init__(self) -> None:
        super().__init__(Op.VARIABLE)
        self.source = signal(0.0)

    def close(self, value: Value) -> Node:
        """Say what the signal is, and return it."""
        self.source = signal(value)
        return self


@dataclass
class Trace:
    """What the blocks record while one function runs."""

    constants: Mapping[str, Array]
    """What is known of each unit beside its record, such as its rating."""
    inputs: dict[str, Node] = field(default_factory=dict)
    derivatives: dict[Node, Node] = field(default_factory=dict)
    """The time derivative of each state."""
    guesses: dict[Node, Node] = field(default_factory=dict)
    """A first guess of each state, and of each constant that the start determines."""
    solved: set[Node] = field(default_factory=set)
    conditions: list[Node] = field(default_factory=list)
    feedbacks: list[Feedback] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def input(self, name: str) -> Node:
        if name not in self.inputs:
            self.inputs[name] = variable(name)
        return self.inputs[name]


_current: ContextVar[Trace] = ContextVar("trace")


def current_trace() -> Trace:
    return _current.get()


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """The equations of one model, for those units in which it has the same structure."""

    model: str
    units: Array
    """The indices of the records that were traced together."""
    inputs: Mapping[str, Node]
    outputs: Mapping[str, Node]
    states: Sequence[Node]
    derivatives: Sequence[Node]
    guesses: Mapping[Node, Node]
    """The unknowns of the start, which are the states and some constants, with a guess of each."""
    conditions: Sequence[Node]
    """Signals that are zero at the start."""
    caveats: Sequence[str]
    """The ways in which these units are not modelled as they are written."""

    @property
    def roots(self) -> list[Node]:
        return [*self.derivatives, *self.outputs.values(), *self.conditions]

    def with_roots(self, roots: Sequence[Node]) -> "Device":
        """The same device with a changed graph, in the order of `roots`."""
        first_output = len(self.derivatives)
        first_condition = first_output + len(self.outputs)
        outputs = roots[first_output:first_condition]
        return replace(
            self,
            derivatives=roots[:first_output],
            outputs=dict(zip(self.outputs, outputs, strict=True)),
            conditions=roots[first_condition:],
        )


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The values of a model's record, in the file's order."""
    return list(inspect.signature(function).parameters.values())[1:]


def trace(
    model: str,
    function: Callable[..., Any],
    unit: object,
    values: Array,
    constants: Mapping[str, Array],
    places: Sequence[str],
) -> list[Device]:
    """Trace a function for many records, and split them wherever its tests tell them apart.

    Parameters
    ----------
    model
        The model's name, for messages.
    function, unit
        The model, and its first argument.
    values : ndarray of shape (records, parameters)
        Its other arguments.
    constants
        Arrays with one value for each record, which the function reads through `unit`.
    places
        Where each record was written, for messages.

    Raises
    ------
    InputError
        If a record's values cannot be right.
    """
    names = [parameter.name for parameter in parameters_of(function)]

    def traced(units: Array) -> Iterator[Device]:
        recorded = Trace({name: array[units] for name, array in constants.items()})
        arguments = [signal(values[units, k], name) for k, name in enumerate(names)]
        token = _current.set(recorded)
        try:
            devices = [_finished(model, units, recorded, function(unit, *arguments))]
        except UnitsDifferError as split:
            devices = [*traced(units[split.holds]), *traced(units[~split.holds])]
        except WrongValuesError as error:
            raise InputError(f"{places[units[0]]}: in this {model}, {error}") from None
        finally:
            _current.reset(token)
        yield from devices

    return list(traced(np.arange(len(values))))


def _finished(model: str, units: Array, recorded: Trace, result: Any) -> Device:
    """Close the feedbacks, and drop the states on which nothing depends."""
    outputs = result if isinstance(result, Mapping) else {OUTPUT: result}
    device = Device(
        model=model,
        units=units,
        inputs=recorded.inputs,
        outputs={name: signal(value) for name, value in outputs.items()},
        states=list(recorded.derivatives),
        derivatives=list(recorded.derivatives.values()),
        guesses=recorded.guesses,
        conditions=recorded.conditions,
        caveats=recorded.caveats,
    )
    device = device.with_roots(_without_feedbacks(device.roots, recorded.feedbacks))

    derivatives = dict(zip(device.states, device.derivatives, strict=True))
    used: set[Node] = set()
    pending = [*device.outputs.values(), *device.conditions]
    while pending:
        new = [node for node in in_order(pending) if node not in used]
        used.update(new)
        pending = [derivatives[node] for node in new if node in derivatives]
    states = [state for state in device.states if state in used]
    return replace(
        device,
        inputs={name: node for name, node in device.inputs.items() if node in used},
        states=states,
        derivatives=[derivatives[state] for state in states],
        guesses={node: guess for node, guess in device.guesses.items() if node in used},
    )


def _without_feedbacks(roots: list[Node], feedbacks: Sequence[Feedback]) -> list[Node]:
    """Replace each feedback by its source, one after the other."""
    graph = [*(feedback.source for feedback in feedbacks), *roots]
    for index, feedback in enumerate(feedbacks):
        source = graph[index]
        if feedback in set(in_order([source])):
            source = _loop_solution(feedback, source)
        graph = substituted(graph, {feedback: source})
    return graph[len(feedbacks) :]


def _loop_solution(y: Node, source: Node) -> Node:
    """Solve y = source(y), for a loop with no state in it that is linear apart from its limits.

    Without the limits, source(y) = a + b y, and the solution is a / (1 − b). Passing that through
    the loop once more applies the limits. The result is exact, since the feedback is negative: a
    limit that holds the output back only strengthens the signal that it cuts off.
    """
    in_loop = {y}

    def without_limits(node: Node, args: list[Node]) -> Node | None:
        looped = [k for k, arg in enumerate(node.args) if arg in in_loop]
        if not looped:
            return None
        in_loop.add(node)
        if node.op in LIMITS:
            return args[0]
        scales = node.op is Op.MULTIPLY and len(looped) == 1
        divides = node.op is Op.DIVIDE and looped == [0]
        is_curved = node.op in SECOND_ORDER or node.op in (Op.SELECT, Op.MAXIMUM)
        if is_curved and not (scales or divides):
            raise WrongValuesError(
                "zero time constants close a nonlinear loop; give one of them a small value"
            )
        return None

    linear = rebuilt([source], without_limits)
    (at_zero,) = substituted(linear, {y: signal(0.0)})
    gain = _gain(linear[0], y)
    if gain.is_constant and not gain < 1:
        raise WrongValuesError("zero time constants close a loop with positive feedback")
    return substituted([source], {y: at_zero / (1 - gain)})[0]


def _gain(linear: Node, y: Node) -> Node:
    """The derivative by y of a signal that is linear in y."""
    zero = signal(0.0)
    gains = {y: signal(1.0)}
    for node in in_order([linear]):
        if not any(arg in gains for arg in node.args):
            continue
        a, b = node.args
        by_a, by_b = gains.get(a, zero), gains.get(b, zero)
        if node.op is Op.ADD:
            gains[node] = by_a + by_b
        elif node.op is Op.SUBTRACT:
            gains[node] = by_a - by_b
        elif node.op is Op.MULTIPLY:
            gains[node] = by_a * b + a * by_b
        else:
            gains[node] = by_a / b
    return gains.get(linear, zero)
