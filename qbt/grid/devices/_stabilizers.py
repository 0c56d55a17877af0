"""Power system stabilizers, each one function that reads like its block diagram."""

from collections.abc import Callable

from qbt.grid.devices._blocks import (
    Unit,
    initial,
    lag,
    lead_lag,
    limit,
    not_modelled,
    require,
    second_order,
    washout,
    where_positive,
)
from qbt.grid.devices._graph import Node, Value, signal

#: The codes of a stabilizer's input.
_NONE, _SPEED, _FREQUENCY, _POWER, _ACCELERATING_POWER, _VOLTAGE, _VOLTAGE_RATE = range(7)
#: The lag in seconds through which a voltage is differentiated. It is as short as the fastest lags
#: of exciters, so it costs the integrator no steps.
_DERIVATIVE_LAG = 0.02
#: The most lags that PSS/E allows in a ramp-tracking filter.
_MOST_LAGS = 8


def ieeest(
    unit: Unit,
    ICS: Node,
    IB: Node,
    A1: Node,
    A2: Node,
    A3: Node,
    A4: Node,
    A5: Node,
    A6: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    T4: Node,
    T5: Node,
    T6: Node,
    KS: Node,
    LSMAX: Node,
    LSMIN: Node,
    VCU: Value = 0.0,
    VCL: Value = 0.0,
) -> Node:
    """IEEE stabilizer of 1981, with one input and a notch filter."""
    filtered = _notch(_input(unit, ICS, IB), (A5, A6), (A1, A2), (A3, A4))
    shifted = lead_lag(lead_lag(filtered, T1, T2), T3, T4)
    output = limit(KS * _washout_or_lag(shifted, T5, T6), LSMIN, LSMAX)
    return _cut_off(output, unit.voltage, VCL, VCU)


def st2cut(
    unit: Unit,
    ICS1: Node,
    IB1: Node,
    ICS2: Node,
    IB2: Node,
    K1: Node,
    K2: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    T4: Node,
    T5: Node,
    T6: Node,
    T7: Node,
    T8: Node,
    T9: Node,
    T10: Node,
    LSMAX: Node,
    LSMIN: Node,
    VCU: Value = 0.0,
    VCL: Value = 0.0,
) -> Node:
    """Stabilizer on the sum of two inputs, which a large change of the voltage cuts off."""
    total = K1 * lag(_input(unit, ICS1, IB1), T1) + K2 * lag(_input(unit, ICS2, IB2), T2)
    washed = _washout_or_lag(total, T3, T4)
    output = limit(lead_lag(lead_lag(lead_lag(washed, T5, T6), T7, T8), T9, T10), LSMIN, LSMAX)
    return _cut_off(output, unit.voltage - initial(unit.voltage), VCL, VCU)


def pss2a(
    unit: Unit,
    ICS1: Node,
    REMBUS1: Node,
    ICS2: Node,
    REMBUS2: Node,
    M: Node,
    N: Node,
    TW1: Node,
    TW2: Node,
    T6: Node,
    TW3: Node,
    TW4: Node,
    T7: Node,
    KS2: Node,
    KS3: Node,
    T8: Node,
    T9: Node,
    KS1: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    T4: Node,
    VSTMAX: Node,
    VSTMIN: Node,
) -> Node:
    """IEEE stabilizer of 1992 with two inputs, which makes the integral of accelerating power."""
    first = _transducer(_input(unit, ICS1, REMBUS1), TW1, TW2, T6)
    second = KS2 * _transducer(_input(unit, ICS2, REMBUS2), TW3, TW4, T7)
    speed = _ramp_tracking(first + KS3 * second, T8, T9, M, N) - second
    return limit(lead_lag(lead_lag(KS1 * speed, T1, T2), T3, T4), VSTMIN, VSTMAX)


def pss2b(
    unit: Unit,
    ICS1: Node,
    REMBUS1: Node,
    ICS2: Node,
    REMBUS2: Node,
    M: Node,
    N: Node,
    TW1: Node,
    TW2: Node,
    T6: Node,
    TW3: Node,
    TW4: Node,
    T7: Node,
    KS2: Node,
    KS3: Node,
    T8: Node,
    T9: Node,
    KS1: Node,
    T1: Node,
    T2: Node,
    T3: Node,
    T4: Node,
    T10: Node,
    T11: Node,
    VS1MAX: Node,
    VS1MIN: Node,
    VS2MAX: Node,
    VS2MIN: Node,
    VSTMAX: Node,
    VSTMIN: Node,
) -> Node:
    """IEEE stabilizer of 2005: PSS2A with limits on its inputs, and a third lead."""
    first = _transducer(limit(_input(unit, ICS1, REMBUS1), VS1MIN, VS1MAX), TW1, TW2, T6)
    second = KS2 * _transducer(limit(_input(unit, ICS2, REMBUS2), VS2MIN, VS2MAX), TW3, TW4, T7)
    speed = _ramp_tracking(first + KS3 * second, T8, T9, M, N) - second
    shifted = lead_lag(lead_lag(lead_lag(KS1 * speed, T1, T2), T3, T4), T10, T11)
    return limit(shifted, VSTMIN, VSTMAX)


def stab2a(
    unit: Unit,
    K2: Node,
    T2: Node,
    K3: Node,
    T3: Node,
    K4: Node,
    K5: Node,
    T5: Node,
    HLIM: Node,
) -> Node:
    """ASEA's stabilizer on the electrical power."""
    washed = -unit.power
    for _ in range(3):
        washed = washout(washed, K2 * T2, T2)
    shifted = K3 * lag(washed, T3) + K4 * washed
    return limit(K5 * lag(K5 * lag(shifted, T5), T5), -abs(HLIM), abs(HLIM))


def _input(unit: Unit, code: Node, bus: Node) -> Node:
    """The signal that an input's code stands for."""
    if code == _NONE:
        return signal(0.0)
    if code == _SPEED:
        return unit.speed
    if code == _POWER:
        return unit.power
    if code == _ACCELERATING_POWER:
        return unit.mechanical - unit.power
    not_modelled(bus != 0, "its remote bus is replaced by the terminal")
    if code == _FREQUENCY:
        return unit.bus_frequency()
    if code == _VOLTAGE:
        return unit.voltage
    require(code == _VOLTAGE_RATE, "the code of an input must be a whole number from 0 to 6")
    return washout(unit.voltage, 1, _DERIVATIVE_LAG)


_Quadratic = tuple[Node, Node]  # the coefficients a and b of 1 + a s + b s²


def _notch(u: Node, above: _Quadratic, first: _Quadratic, second: _Quadratic) -> Node:
    """One quadratic over the product of two. With nothing below, the filter is left out."""
    if first[1]:
        return second_order(second_order(u, above, first), (0, 0), second)
    if second[1]:
        return second_order(lag(u, first[0]), above, second)
    if first[0] or second[0]:
        return second_order(u, above, (first[0] + second[0], first[0] * second[0]))
    return u


def _washout_or_lag(u: Node, above: Node, below: Node) -> Node:
    """The washout sT / (1 + sT′), in which PSS/E reads sT as 1 if T is zero."""
    return washout(u, above, below) if above else lag(u, below)


def _transducer(u: Node, first_washout: Node, second_washout: Node, T: Node) -> Node:
    """Two washouts and a lag. Each is left out if its time constant is zero."""
    for time in first_washout, second_washout:
        u = _washout_or_lag(u, time, time)
    return lag(u, T)


def _ramp_tracking(u: Node, T8: Node, T9: Node, M: Node, N: Node) -> Node:
    """((1 + s T8) / (1 + s T9)ᴹ)ᴺ. With M or N zero, the filter is left out."""
    if M == 0 or N == 0:
        return u
    counts = range(1, _MOST_LAGS + 1)
    whole = any(count == M for count in counts) and any(count == N for count in counts)
    problem = f"M and N must be whole numbers, with a product of at most {_MOST_LAGS}"
    require(whole and M * N <= _MOST_LAGS, problem)
    for stage in range(_MOST_LAGS):
        if stage < N:
            u = lead_lag(u, T8, T9)
        elif stage < M * N:
            u = lag(u, T9)
    return u


def _cut_off(output: Node, voltage: Node, low: Value, high: Value) -> Node:
    """Zero while the voltage is outside two levels. A level of zero is ignored."""
    if low:
        output = where_positive(low - voltage, 0.0, output)
    if high:
        output = where_positive(voltage - high, 0.0, output)
    return output


STABILIZERS: dict[str, Callable[..., Node]] = {
    "IEEEST": ieeest,
    "PSS2A": pss2a,
    "PSS2B": pss2b,
    "ST2CUT": st2cut,
    "STAB2A": stab2a,
}
