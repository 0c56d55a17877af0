"""The parts that several excitation systems share."""

import math

from qbt.grid.devices._blocks import (
    Unit,
    cos,
    derive,
    lag,
    limit,
    maximum,
    minimum,
    not_modelled,
    quadratic_saturation,
    require,
    sin,
    sqrt,
    state,
    washout,
    where_positive,
)
from qbt.grid.devices._graph import Node, Value, signal

#: Two points of an exciter's saturation curve: E1, SE(E1), E2 and SE(E2).
SaturationPoints = tuple[Node, Node, Node, Node]

#: The time constant in seconds that stands for "at once" where a zero cannot be used. It is far
#: below any field winding's, and yet no shorter than the usual step of a simulation.
_SHORT_TIME = 0.01

_ROOT_3 = math.sqrt(3)

#: A floor under a square root, which keeps the root's derivatives finite where it is not used.
_TINY = 1e-12


def voltage_error(unit: Unit, TR: Value) -> Node:
    """The set-point less the measured voltage, plus the stabilizer's signal."""
    return unit.reference() - lag(unit.voltage, TR) + unit.stabilizer


def bus_fed(unit: Unit, VRMIN: Node, VRMAX: Node) -> tuple[Node, Node]:
    """The limits of a regulator that draws its power from the machine's terminal."""
    require(VRMIN <= VRMAX, "VRMIN is above VRMAX")
    return VRMIN * unit.voltage, VRMAX * unit.voltage


def lagged_washout(u: Node, KF: Node, TF1: Node, TF2: Node) -> Node:
    """The rate feedback s KF / ((1 + s TF1) (1 + s TF2)), in which one time may be zero."""
    if TF1 == 0:
        return washout(u, KF, TF2)
    return lag(washout(u, KF, TF1), TF2)


def non_windup_pi(u: Node, KP: Value, KI: Node, limits: tuple[Node, Node]) -> Node:
    """KP + KI / s as in IEEE 421.5: the integral stands still while the sum is beyond a limit.

    A switch would chatter where the sum slides along the limit. So the integration fades out over
    the distance that it would cover in a short time.
    """
    if not KI:
        return limit(KP * u, *limits)
    integral = state(0.0)
    total = KP * u + integral
    output = limit(total, *limits)
    rate = KI * u
    excess = (total - output) / _SHORT_TIME
    above = minimum(excess, maximum(rate, 0.0))
    below = maximum(excess, minimum(rate, 0.0))
    withheld = where_positive(abs(excess), where_positive(excess, above, below), 0.0)
    derive(integral, rate - withheld)
    return output


def saturation(voltage: Node, points: SaturationPoints) -> Node:
    """The field current SE(E) · E that a rotating exciter loses. A zero SE turns it off."""
    E1, SE1, E2, SE2 = points
    if not (SE1 and SE2):
        return signal(0.0)
    return quadratic_saturation(voltage, E1, SE1, E2, SE2)


def exciter_time(TE: Node) -> Value:
    """The time constant of a rotating exciter, which must have one."""
    require(TE >= 0, "TE must not be negative")
    not_modelled(TE == 0, f"its TE of zero is replaced by {_SHORT_TIME} s")
    return TE if TE > 0 else _SHORT_TIME


def rectifier(unit: Unit, VE: Node, KC: Node) -> Node:
    """The voltage VE · FEX(IN) behind a bridge with the load IN = KC · IFD / VE.

    The three modes of commutation are multiplied out, so that VE may fall to zero. The standard's
    0.433, 0.577 and 1.732 are taken unrounded, which joins the modes without a jump or a kink.
    """
    if not KC:
        return VE
    load = maximum(KC * unit.field_current, 0.0)
    light = VE - load / _ROOT_3
    medium = sqrt(maximum(0.75 * VE**2 - load**2, _TINY))
    heavy = _ROOT_3 * maximum(VE - load, 0.0)
    beyond_light = where_positive(0.75 * VE - load, medium, heavy)
    return where_positive(_ROOT_3 / 4 * VE - load, light, beyond_light)


def compound_source(unit: Unit, KP: Node, KI: Node, XL: Value = 0.0, THETAP: Value = 0.0) -> Node:
    """The supply |K V + j (KI + K XL) I|, where K is KP at the angle THETAP in degrees."""
    require(KP != 0 or KI != 0, "KP and KI are both zero, so the bridge has no supply")
    if not (KI or XL):
        return abs(KP) * unit.voltage

    # Turning the phasor back by THETAP leaves KP V + (R + jX) I.
    angle = signal(THETAP) * (math.pi / 180)
    R = KI * sin(angle)
    X = KI * cos(angle) + KP * XL
    d_axis = KP * unit.v_d + R * unit.i_d - X * unit.i_q
    q_axis = KP * unit.v_q + R * unit.i_q + X * unit.i_d
    return sqrt(d_axis**2 + q_axis**2)
