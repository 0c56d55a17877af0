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
from qbt.grid.devices._graph import Signal, Value, signal

#: The codes of a stabilizer's input.
_NONE, _SPEED, _FREQUENCY, _POWER, _ACCELERATING_POWER, _VOLTAGE, _VOLTAGE_RATE = range(7)
#: The lag in seconds through which a voltage is differentiated. It is as short as the fastest lags
#: of exciters, so it costs the integrator no steps.
_DERIVATIVE_LAG = 0.02
#: The most lags that PSS/E allows in a ramp-tracking filter.
_MOST_LAGS = 8


def ieeest(
    unit: Unit,
    ICS: Signal,
    IB: Signal,
    A1: Signal,
    A2: Signal,
    A3: Signal,
    A4: Signal,
    A5: Signal,
    A6: Signal,
    T1: Signal,
    T2: Signal,
    T3: Signal,
    T4: Signal,
    T5: Signal,
    T6: Signal,
    KS: Signal,
    LSMAX: Signal,
    LSMIN: Signal,
    VCU: Value = 0.0,
    VCL: Value = 0.0,
) -> Signal:
    """IEEE stabilizer of 1981, with one input and a notch filter."""
    filtered = _notch(_input(unit, ICS, IB), (A5, A6), (A1, A2), (A3, A4))
    shifted = lead_lag(lead_lag(filtered, T1, T2), T3, T4)
    output = limit(KS * _washout_or_lag(shifted, T5, T6), LSMIN, LSMAX)
    return _cut_off(output, unit.voltage, VCL, VCU)


def st2cut(
    unit: Unit,
    ICS1: Signal,
    IB1: Signal,
    ICS2: Signal,
    IB2: Signal,
    K1: Signal,
    K2: Signal,
    T1: Signal,
    T2: Signal,
    T3: Signal,
    T4: Signal,
    T5: Signal,
    T6: Signal,
    T7: Signal,
    T8: Signal,
    T9: Signal,
    T10: Signal,
    LSMAX: Signal,
    LSMIN: Signal,
    VCU: Value = 0.0,
    VCL: Value = 0.0,
) -> Signal:
    """Stabilizer on the sum of two inputs, which a large change of the voltage cuts off."""
    total = K1 * lag(_input(unit, ICS1, IB1), T1) + K2 * lag(_input(unit, ICS2, IB2), T2)
    washed = _washout_or_lag(total, T3, T4)
    output = limit(lead_lag(lead_lag(lead_lag(washed, T5, T6), T7, T8), T9, T10), LSMIN, LSMAX)
    return _cut_off(output, unit.voltage - initial(unit.voltage), VCL, VCU)


def pss2a(
    unit: Unit,
    ICS1: Signal,
    REMBUS1: Signal,
    ICS2: Signal,
    REMBUS2: Signal,
    M: Signal,
    N: Signal,
    TW1: Signal,
    TW2: Signal,
    T6: Signal,
    TW3: Signal,
    TW4: Signal,
    T7: Signal,
    KS2: Signal,
    KS3: Signal,
    T8: Signal,
    T9: Signal,
    KS1: Signal,
    T1: Signal,
    T2: Signal,
    T3: Signal,
    T4: Signal,
    VSTMAX: Signal,
    VSTMIN: Signal,
) -> Signal:
    """IEEE stabilizer of 1992 with two inputs, which makes the integral of accelerating power."""
    first = _transducer(_input(unit, ICS1, REMBUS1), TW1, TW2, T6)
    second = KS2 * _transducer(_input(unit, ICS2, REMBUS2), TW3, TW4, T7)
    speed = _ramp_tracking(first + KS3 * second, T8, T9, M, N) - second
    return limit(lead_lag(lead_lag(KS1 * speed, T1, T2), T3, T4), VSTMIN, VSTMAX)


def pss2b(
    unit: Unit,
    ICS1: Signal,
    REMBUS1: Signal,
    ICS2: Signal,
    REMBUS2: Signal,
    M: Signal,
    N: Signal,
    TW1: Signal,
    TW2: Signal,
    T6: Signal,
    TW3: Signal,
    TW4: Signal,
    T7: Signal,
    KS2: Signal,
    KS3: Signal,
    T8: Signal,
    T9: Signal,
    KS1: Signal,
    T1: Signal,
    T2: Signal,
    T3: Signal,
    T4: Signal,
    T10: Signal,
    T11: Signal,
    VS1MAX: Signal,
    VS1MIN: Signal,
    VS2MAX: Signal,
    VS2MIN: Signal,
    VSTMAX: Signal,
    VSTMIN: Signal,
) -> Signal:
    """IEEE stabilizer of 2005: PSS2A with limits on its inputs, and a third lead."""
    first = _transducer(limit(_input(unit, ICS1, REMBUS1), VS1MIN, VS1MAX), TW1, TW2, T6)
    second = KS2 * _transducer(limit(_input(unit, ICS2, REMBUS2), VS2MIN, VS2MAX), TW3, TW4, T7)
    speed = _ramp_tracking(first + KS3 * second, T8, T9, M, N) - second
    shifted = lead_lag(lead_lag(lead_lag(KS1 * speed, T1, T2), T3, T4), T10, T11)
    return limit(shifted, VSTMIN, VSTMAX)


def stab2a(
    unit: Unit,
    K2: Signal,
    T2: Signal,
    K3: Signal,
    T3: Signal,
    K4: Signal,
    K5: Signal,
    T5: Signal,
    HLIM: Signal,
) -> Signal:
    """ASEA's stabilizer on the electrical power."""
    washed = -unit.power
    for _ in range(3):
        washed = washout(washed, K2 * T2, T2)
    shifted = K3 * lag(washed, T3) + K4 * washed
    return limit(K5 * lag(K5 * lag(shifted, T5), T5), -abs(HLIM), abs(HLIM))


def _input(unit: Unit, code: Signal, bus: Signal) -> Signal:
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


_Quadratic = tuple[Signal, Signal]  # the coefficients a and b of 1 + a s + b s²


def _notch(u: Signal, above: _Quadratic, first: _Quadratic, second: _Quadratic) -> Signal:
    """One quadratic over the product of two. With nothing below, the filter is left out."""
    if first[1]:
        return second_order(second_order(u, above, first), (0, 0), second)
    if second[1]:
        return second_order(lag(u, first[0]), above, second)
    if first[0] or second[0]:
        return second_order(u, above, (first[0] + second[0], first[0] * second[0]))
    return u


def _washout_or_lag(u: Signal, above: Signal, below: Signal) -> Signal:
    """The washout sT / (1 + sT′), in which PSS/E reads sT as 1 if T is zero."""
    return washout(u, above, below) if above else lag(u, below)


def _transducer(u: Signal, first_washout: Signal, second_washout: Signal, T: Signal) -> Signal:
    """Two washouts and a lag. Each is left out if its time constant is zero."""
    for time in first_washout, second_washout:
        u = _washout_or_lag(u, time, time)
    return lag(u, T)


def _ramp_tracking(u: Signal, T8: Signal, T9: Signal, M: Signal, N: Signal) -> Signal:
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


def _cut_off(output: Signal, voltage: Signal, low: Value, high: Value) -> Signal:
    """Zero while the voltage is outside two levels. A level of zero is ignored."""
    if low:
        output = where_positive(low - voltage, 0.0, output)
    if high:
        output = where_positive(voltage - high, 0.0, output)
    return output


STABILIZERS: dict[str, Callable[..., Signal]] = {
    "IEEEST": ieeest,
    "PSS2A": pss2a,
    "PSS2B": pss2b,
    "ST2CUT": st2cut,
    "STAB2A": stab2a,
}
