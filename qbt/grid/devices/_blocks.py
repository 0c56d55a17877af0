"""The blocks that device models are made of. A model's function reads like its block diagram."""

from qbt.grid.devices._graph import Node, Op, Value, apply, signal, variable
from qbt.grid.devices._tracing import Feedback, WrongValuesError, current_trace

#: The lowest and the highest value. None stands for no limit.
Limits = tuple[Value | None, Value | None] | None

#: A state follows a limit that moves with this time constant, in seconds. A hard stop would make
#: the integrator chatter along such a limit. It is a quarter of the usual step of PSS/E.
_FOLLOWING = 2e-3

#: The time constant in seconds of the filter that turns a bus's angle into its frequency, which is
#: PSS/E's default of four steps of half a cycle.
_FREQUENCY_FILTER = 1 / 30


class _UnitInput:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, unit: object, owner: type) -> Node:
        return current_trace().input(self._name)


class _UnitConstant(_UnitInput):
    def __get__(self, unit: object, owner: type) -> Node:
        return signal(current_trace().constants[self._name])


class Unit:
    """What a device sees of its generating unit. All values are per unit on the machine's base."""

    voltage = _UnitInput()
    """The magnitude of the terminal voltage."""
    speed = _UnitInput()
    """The rotor's speed less the nominal one."""
    power = _UnitInput()
    """The active power at the terminal."""
    reactive = _UnitInput()
    """The reactive power at the terminal."""
    v_d = _UnitInput()
    v_q = _UnitInput()
    """The terminal voltage is v_d + j v_q in the rotor's frame."""
    i_d = _UnitInput()
    i_q = _UnitInput()
    """The current is i_d + j i_q in the rotor's frame."""
    field_current = _UnitInput()
    """Xad · Ifd."""
    field = _UnitInput()
    """The field voltage, which the exciter gives."""
    mechanical = _UnitInput()
    """The mechanical power, which the governor gives."""
    stabilizer = _UnitInput()
    """The stabilizer's signal, or zero."""
    reference_step = _UnitInput()
    """What an input of the grid adds to the device's set-point."""

    rating = _UnitConstant()
    """The machine's base in MVA."""
    base_load = _UnitConstant()
    """0 if the governor is free, 1 if it only lowers the power, 2 if fixed, 3 if it only raises."""
    omega_r = _UnitConstant()
    """The nominal angular frequency in rad/s."""

    def reference(self) -> Node:
        """The device's set-point. The start finds its value."""
        return solved(1.0, "reference") + self.reference_step

    def bus_frequency(self) -> Node:
        """The frequency at the terminal less the nominal one, through a short filter."""
        behind_rotor = atan2(self.v_d, self.v_q)
        slip = washout(behind_rotor, 1 / self.omega_r, _FREQUENCY_FILTER)
        return lag(self.speed, _FREQUENCY_FILTER) - slip


# Dynamic blocks


def integrator(rate: Value, limits: Limits = None, guess: Value = 0.0) -> Node:
    """A state with this time derivative. It stops at its limits, and does not wind up."""
    x = state(guess)
    return _integrate(x, signal(rate), limits)


def lag(u: Value, T: Value, limits: Limits = None) -> Node:
    """1 / (1 + sT), with limits that do not wind up."""
    if not _time_constant(T):
        return limit(u, *limits) if limits else signal(u)
    x = state(0.0)
    return _integrate(x, (u - x) / T, limits)


def lead_lag(u: Value, T_lead: Value, T_lag: Value) -> Node:
    """(1 + s T_lead) / (1 + s T_lag). With no T_lag, the block is left out."""
    if not _time_constant(T_lag):
        return signal(u)
    x = lag(u, T_lag)
    return x + (u - x) * (signal(T_lead) / T_lag)


def washout(u: Value, K: Value, T: Value) -> Node:
    """The derivative filter sK / (1 + sT)."""
    if not signal(K):
        return signal(0.0)
    require(_time_constant(T), f"{_called(T, 'a washout time')} must be positive")
    return (u - lag(u, T)) * (signal(K) / T)


def second_order(u: Value, above: tuple[Value, Value], below: tuple[Value, Value]) -> Node:
    """(1 + b₁s + b₂s²) / (1 + a₁s + a₂s²), with (b₁, b₂) above and (a₁, a₂) below."""
    b1, b2 = map(signal, above)
    a1, a2 = map(signal, below)
    if not _time_constant(a2):
        proper = b2 == 0 and (a1 != 0 or b1 == 0)
        require(proper, "a filter has a higher order above than below")
        return lead_lag(u, b1, a1)
    x = state(0.0)
    slope = state(0.0)
    curvature = (u - x - a1 * slope) / a2
    derive(x, slope)
    derive(slope, curvature)
    return x + b1 * slope + b2 * curvature


def pi(u: Value, KP: Value, KI: Value, limits: Limits = None) -> Node:
    """KP + KI / s. Both the integral and the sum are limited."""
    total = signal(KP) * u
    if signal(KI):
        total = total + integrator(signal(KI) * u, limits)
    return limit(total, *limits) if limits else total


def state(guess: Value, name: str = "") -> Node:
    """A state, whose derivative is given later by `derive`. The start begins at the guess."""
    x = variable(name)
    current_trace().guesses[x] = signal(guess)
    return x


def derive(x: Node, derivative: Value) -> None:
    """Give a state its time derivative."""
    current_trace().derivatives[x] = signal(derivative)


def feedback() -> Feedback:
    """A signal that is used before it is computed. Its `close` says what it is."""
    y = Feedback()
    current_trace().feedbacks.append(y)
    return y


# Limits


def limit(u: Value, low: Value | None, high: Value | None) -> Node:
    """The signal, held between two limits."""
    if low is not None and high is not None:
        low, high = signal(low), signal(high)
        if low.is_constant and high.is_constant:
            names = f"{_called(low, 'a lower limit')} is above {_called(high, 'its upper limit')}"
            require(low <= high, names)
    y = signal(u)
    if high is not None:
        y = low_gate(y, high)
    return y if low is None else high_gate(y, low)


def low_gate(main: Value, other: Value) -> Node:
    """The lower of two signals. `main` is in control at the start."""
    return apply(Op.CEILING, main, other)


def high_gate(main: Value, other: Value) -> Node:
    """The higher of two signals. `main` is in control at the start."""
    return apply(Op.FLOOR, main, other)


# Functions. Those in pieces are no limits: the start and the linearization follow them.


def maximum(a: Value, b: Value) -> Node:
    return apply(Op.MAXIMUM, a, b)


def minimum(a: Value, b: Value) -> Node:
    return where_positive(signal(a) - b, b, a)


def where_positive(test: Value, a: Value, b: Value) -> Node:
    """The signal a where the test is positive, and else b. Both are always evaluated."""
    return apply(Op.SELECT, test, a, b)


def sqrt(x: Value) -> Node:
    return apply(Op.SQRT, x)


def exp(x: Value) -> Node:
    return apply(Op.EXP, x)


def log(x: Value) -> Node:
    return apply(Op.LOG, x)


def sin(x: Value) -> Node:
    return apply(Op.SIN, x)


def cos(x: Value) -> Node:
    return apply(Op.COS, x)


def atan2(y: Value, x: Value) -> Node:
    return apply(Op.ATAN2, y, x)


def quadratic_saturation(x: Value, E1: Value, S1: Value, E2: Value, S2: Value) -> Node:
    """S(x) · x = B (x − A)² beyond A, for the curve through the points (E1, S1) and (E2, S2).

    The result is zero if the points define no curve, which is how files turn saturation off.
    """
    E1, S1, E2, S2 = map(signal, (E1, S1, E2, S2))
    if not (E1 * E2 > 0 and S1 + S2 > 0 and E1 != E2):
        return signal(0.0)
    require(minimum(S1, S2) >= 0, "the saturation must not be negative")
    root1, root2 = sqrt(S1 * E1), sqrt(S2 * E2)
    slope = (root2 - root1) / (E2 - E1)
    require(slope > 0, "the saturation must rise with the voltage")
    beyond = maximum(signal(x) - (E1 - root1 / slope), 0.0)
    return slope**2 * beyond**2


# The start, and checks of the values


def solved(guess: Value, name: str = "") -> Node:
    """A constant that the start determines. Each but a set-point needs one `at_start`."""
    constant = state(guess, name)
    current_trace().solved.add(constant)
    return constant


def at_start(expression: Value) -> None:
    """Say that an expression is zero at the start."""
    current_trace().conditions.append(signal(expression))


def initial(value: Value) -> Node:
    """The value of a signal at the start, as a constant."""
    constant = solved(1.0)
    at_start(constant - value)
    return constant


def require(condition: bool, problem: str) -> None:
    """Refuse the record, with its line, unless the condition holds."""
    if not condition:
        raise WrongValuesError(problem)


def not_modelled(condition: bool, how: str) -> None:
    """Count the unit as not modelled as it is written, if the condition holds."""
    if condition:
        current_trace().caveats.append(how)


def _integrate(x: Node, rate: Node, limits: Limits) -> Node:
    low, high = limits or (None, None)
    for bound, stop, gate in (high, Op.STOP_RISING, low_gate), (low, Op.STOP_FALLING, high_gate):
        if bound is None:
            continue
        if _is_fixed(signal(bound)):
            rate = apply(stop, rate, x, bound)
        else:
            rate = gate(rate, (bound - x) / _FOLLOWING)
    derive(x, rate)
    return limit(x, low, high)  # a step of the integrator may carry the state a little beyond


def _is_fixed(bound: Node) -> bool:
    """Whether a signal is constant in a run: it may depend on constants that the start solves."""
    if bound.op is Op.VARIABLE:
        return bound in current_trace().solved
    return all(map(_is_fixed, bound.args))


def _time_constant(T: Value) -> bool:
    """Whether a time constant is there, that is, positive."""
    require(signal(T) >= 0, f"{_called(T, 'a time constant')} must not be negative")
    return signal(T) > 0


def _called(value: Value, otherwise: str) -> str:
    return signal(value).name or otherwise
