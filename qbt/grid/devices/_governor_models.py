"""Turbine governors, linearized: each is one function of its parameters, and a row of `MODELS`.

A function gets arrays with one value a unit: the dispatch `P`, the inertia `H` and the damping
`D` on the machine's `base`, then the record's values. Speed and power are per unit on that base.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qbt._checks import Array


class Polynomial:
    """Polynomials in s, one for each unit: `terms[k]` holds the coefficients of sᵏ."""

    __array_ufunc__ = None  # so that an array times a polynomial comes here

    def __init__(self, *terms: Any) -> None:
        self.terms = terms

    def __add__(self, other: Any) -> "Polynomial":
        short, long = sorted((self.terms, getattr(other, "terms", (other,))), key=len)
        return Polynomial(*(a + b for a, b in zip(short, long, strict=False)), *long[len(short) :])

    def __mul__(self, other: Any) -> "Polynomial":
        factors = enumerate(getattr(other, "terms", (other,)))
        parts = (Polynomial(*[0.0] * k, *(b * a for a in self.terms)) for k, b in factors)
        return sum(parts, Polynomial())

    def __sub__(self, other: Any) -> "Polynomial":
        return self + other * -1.0

    __radd__, __rmul__ = __add__, __mul__


s = Polynomial(0.0, 1.0)


class Unit(NamedTuple):
    P: Array
    H: Array
    D: Array
    base: Array


@dataclass(frozen=True)
class Block:
    """A governor's transfer functions.

    When the speed falls by one, the valve opens by `valve` / `poles`, and the power rises by
    `power` / `poles`. The valve stands at `position`, between `limits`, and gives `gain` power.
    """

    poles: Polynomial
    valve: Polynomial
    power: Polynomial
    position: Array
    limits: tuple[Any, Any]
    gain: Any = 1.0
    omitted: tuple[tuple[str, Array], ...] = ()  # features that are left out, and who has them


def lag(T: Array) -> Polynomial:
    return 1 + T * s


_Parts = tuple[Polynomial, Polynomial, Polynomial]


def _in_series(valve: tuple[Any, Any], turbine: tuple[Any, Any], damping: Any) -> _Parts:
    """Poles, valve and power of two transfer functions, each as (numerator, denominator)."""
    poles = valve[1] * turbine[1]
    return poles, valve[0] * turbine[1], valve[0] * turbine[0] + damping * poles


def droop(unit: Unit, R: Array, T: Array) -> Block:
    return Block(
        *_in_series((1 / R, lag(T)), (1.0, Polynomial(1.0)), 0.0), unit.P, (-np.inf, np.inf)
    )


def tgov1(unit: Unit, *values: Array) -> Block:
    R, T1, high, low, T2, T3, Dt = values
    return Block(*_in_series((1 / R, lag(T1)), (lag(T2), lag(T3)), Dt), unit.P, (low, high))


def gast(unit: Unit, *values: Array) -> Block:
    """The temperature loop is one more limit, at the load AT."""
    R, T1, T2, _, AT, _, high, low, Dturb = values
    parts = _in_series((1 / R, lag(T1)), (1.0, lag(T2)), Dturb)
    return Block(*parts, unit.P, (low, np.minimum(high, AT)))


def ieesgo(unit: Unit, *values: Array) -> Block:
    T1, T2, T3, T4, T5, T6, K1, K2, K3, high, low = values
    stages = (1 - K2) * lag(T5) * lag(T6) + K2 * (1 - K3) * lag(T6) + K2 * K3
    turbine = stages, lag(T4) * lag(T5) * lag(T6)
    return Block(*_in_series((K1 * lag(T2), lag(T1) * lag(T3)), turbine, 0.0), unit.P, (low, high))


def ieeeg1(unit: Unit, *values: Array) -> Block:
    second, _, K, T1, T2, T3, _, _, high, low = values[:10]
    (T4, T5, T6, T7), (K1, K3, K5, K7) = values[10::3], values[11::3]
    stages = ((K1 * lag(T5) + K3) * lag(T6) + K5) * lag(T7) + K7
    turbine, gain = (stages, lag(T4) * lag(T5) * lag(T6) * lag(T7)), K1 + K3 + K5 + K7
    parts = _in_series((K * lag(T2), lag(T1) * lag(T3)), turbine, 0.0)
    return Block(*parts, unit.P / gain, (low, high), gain, (("second shaft", second != 0),))


def hygov(unit: Unit, *values: Array) -> Block:
    """The water column is linearized at the gate of the dispatch."""
    R, r, Tr, Tf, Tg, _, high, low, Tw, At, Dturb, idle = values
    gate = unit.P / At + idle
    servo = lag(Tr), r * Tr * s * lag(Tf) + R * lag(Tr)
    water = At * lag((idle - gate) * Tw), lag(Tg) * lag(np.maximum(gate, 0) * Tw / 2)
    return Block(*_in_series(servo, water, Dturb * gate), gate, (low, high), At)


def ggov1(unit: Unit, *values: Array) -> Block:
    """The electrical power that it may feed back is the turbine's, less (2H s + D) ω.

    The load limiter is one more limit, and the engine's delay a second-order Padé approximant.
    """
    select, flag, R, Tpelec, _, _, Kp, Ki, Kd, Td, high, low, Tact, Kturb, idle = values[:15]
    Tb, Tc, Teng, _, _, _, load, Dm, _, _, Kimw, _, _, _, rating, band = values[15:31]
    size = np.where(rating > 0, rating / unit.base, 1.0)
    position, Dm = unit.P / size / Kturb + idle, np.maximum(Dm, 0)
    Td = Td * (Kd != 0)
    pid, pid_poles = (Kp * s + Ki) * lag(Td) + Kd * s * s, s * lag(Td)
    delay = 1 + Teng**2 / 12 * s * s
    turbine = Kturb * lag(Tc) * (delay - Teng / 2 * s)
    turbine_poles = lag(Tb) * (delay + Teng / 2 * s)
    sensed = (select == 1) * R * s + Kimw
    sensor_poles = s * lag(Tpelec * ((select == 1) | (Kimw != 0)))
    servo = lag(Tact) * pid_poles + pid * R * ((select == -2) * lag(Tact) + (select == -1) * 1.0)
    swing, fuel = (2 * unit.H * s + unit.D) * (1 / size) + Dm, (flag == 1) * position
    poles = servo * sensor_poles * turbine_poles + pid * sensed * turbine
    demand = pid * (sensor_poles - sensed * swing)
    valve = demand * turbine_poles + fuel * pid * sensed * turbine
    power = size * (turbine * (demand - fuel * servo * sensor_poles) + Dm * poles)
    limits = low, np.minimum(high, load / Kturb + idle)
    return Block(poles, valve, power, position, limits, size * Kturb, (("dead band", band != 0),))


#: Each model's function, and the number of values in its record.
MODELS: dict[str, tuple[Callable[..., Block], int]] = {
    "DROOP": (droop, 2),
    "TGOV1": (tgov1, 7),
    "GAST": (gast, 9),
    "IEESGO": (ieesgo, 11),
    "IEEEG1": (ieeeg1, 22),
    "HYGOV": (hygov, 12),
    "GGOV1": (ggov1, 35),
}
