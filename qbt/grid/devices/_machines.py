"""The synchronous machines, in the conventions of PSS/E.

Each is a voltage behind its armature's impedance. The stator's equations have no term in the speed,
and the subtransient reactance is the same on both axes.
"""

from collections.abc import Callable

from qbt.grid.devices._blocks import (
    Unit,
    atan2,
    cos,
    derive,
    log,
    quadratic_saturation,
    require,
    sin,
    solved,
    sqrt,
    state,
)
from qbt.grid.devices._graph import Node, Value, signal
from qbt.grid.devices._tracing import current_trace

#: The saturation S(x), for its values at 1.0 and at 1.2.
Saturation = Callable[[Node, Node, Node], Node]

#: A machine's signals by name: those of `Unit`, and its internal voltage in the network's frame.
MachineSignals = dict[str, Node]


class _Rotor:
    """The angle and the speed of a machine, and its current in the rotor's frame.

    The reactance on the q-axis, beyond the one in the armature's impedance, only serves to guess
    the angle. `first_e_d` and `first_e_q` are the internal voltage at the start, for that angle.
    """

    def __init__(self, unit: Unit, extra_q_reactance: Value) -> None:
        trace = current_trace()
        self._unit = unit
        self._resistance = signal(trace.constants["resistance"])
        self._reactance = signal(trace.constants["reactance"])
        i_real, i_imag = trace.input("i_real"), trace.input("i_imag")
        e_real, e_imag = signal(trace.constants["e_real"]), signal(trace.constants["e_imag"])
        q_real = e_real - extra_q_reactance * i_imag
        q_imag = e_imag + extra_q_reactance * i_real
        self._angle = state(atan2(q_imag, q_real), "angle")
        self._omega = state(0.0, "speed")  # in rad/s
        self._sin, self._cos = sin(self._angle), cos(self._angle)
        self.first_e_d = e_real * self._sin - e_imag * self._cos
        self.first_e_q = e_real * self._cos + e_imag * self._sin
        self.i_d = i_real * self._sin - i_imag * self._cos
        self.i_q = i_real * self._cos + i_imag * self._sin

    def swing(
        self, e_d: Value, e_q: Node, H: Node, D: Node, *, by_torque: bool = True
    ) -> MachineSignals:
        """Give the rotor its equation of motion, behind the internal voltage e_d + j e_q."""
        unit, i_d, i_q = self._unit, self.i_d, self.i_q
        speed = self._omega / unit.omega_r
        air_gap = e_d * i_d + e_q * i_q
        driving = unit.mechanical + current_trace().input("power_step") - D * speed
        torque = driving / (1 + speed) - air_gap if by_torque else (driving - air_gap) / (1 + speed)
        derive(self._angle, self._omega)
        if H > 0:
            derive(self._omega, torque * (unit.omega_r / (2 * H)))
        else:  # an infinite bus, whose speed stays zero
            derive(self._omega, -self._omega)

        v_d = e_d + self._reactance * i_q - self._resistance * i_d
        v_q = e_q - self._reactance * i_d - self._resistance * i_q
        return {
            "e_real": e_d * self._sin + e_q * self._cos,
            "e_imag": e_q * self._sin - e_d * self._cos,
            "speed": speed,
            "voltage": sqrt(v_d**2 + v_q**2),
            "power": v_d * i_d + v_q * i_q,
            "reactive": v_q * i_d - v_d * i_q,
            "v_d": v_d,
            "v_q": v_q,
            "i_d": i_d,
            "i_q": i_q,
        }


def gencls(unit: Unit, H: Node, D: Node) -> MachineSignals:
    """Classical machine: a constant voltage behind the RAW file's impedance."""
    return _Rotor(unit, 0.0).swing(0.0, solved(1.0), H, D, by_torque=False)


def _first_flux() -> Node:
    """The magnitude of the internal voltage at the start."""
    constants = current_trace().constants
    return signal(abs(constants["e_real"] + 1j * constants["e_imag"]))


def _quadratic(x: Node, S10: Node, S12: Node) -> Node:
    if not (S10 > 0 and S12 > 0):
        return signal(0.0)
    return quadratic_saturation(x, 1.0, S10, 1.2, S12) / x


def _exponential(x: Node, S10: Node, S12: Node) -> Node:
    if not (S10 > 0 and S12 > 0):
        return signal(0.0)
    require(S12 >= S10, "the saturation must rise with the voltage")
    return S10 * x ** (log(S12 / S10) / log(1.2))


def _axis(
    transient: Node, current: Node, X: Node, X1: Node, X2: Node, Xl: Node, T2: Node
) -> tuple[Node, Node]:
    """One axis of a rotor, with a damper winding behind its transient voltage.

    Returns the subtransient voltage, and the current of the transient winding without saturation.
    X, X1 and X2 are the synchronous, transient and subtransient reactances.
    """
    require(Xl < X1, f"{X1.name} must be above the leakage reactance Xl")
    require(T2 > 0, f"{T2.name} must be positive")
    damper = state(transient)
    driving = transient - damper - (X1 - Xl) * current
    derive(damper, driving / T2)
    subtransient = damper + (transient - damper) * ((X2 - Xl) / (X1 - Xl))
    return subtransient, transient + (X - X1) * (current + driving * ((X1 - X2) / (X1 - Xl) ** 2))


def _round_rotor(saturation: Saturation, summary: str) -> Callable[..., MachineSignals]:
    def model(
        unit: Unit,
        Td1: Node,
        Td2: Node,
        Tq1: Node,
        Tq2: Node,
        H: Node,
        D: Node,
        Xd: Node,
        Xq: Node,
        Xd1: Node,
        Xq1: Node,
        Xd2: Node,
        Xl: Node,
        S10: Node,
        S12: Node,
    ) -> MachineSignals:
        require(Td1 > 0, "Td1 must be positive")
        require(Tq1 >= 0, "Tq1 must not be negative")
        q_share = (Xq - Xl) / (Xd - Xl)  # of the d-axis's saturation
        rotor = _Rotor(unit, (Xq - Xd2) / (1 + q_share * saturation(_first_flux(), S10, S12)))
        transient_q = state(rotor.first_e_q)
        transient_d = state(rotor.first_e_d) if Tq1 else signal(0.0)
        e_q, field_current = _axis(transient_q, rotor.i_d, Xd, Xd1, Xd2, Xl, Td2)
        e_d, q_current = _axis(transient_d, -rotor.i_q, Xq, Xq1 if Tq1 else Xq, Xd2, Xl, Tq2)

        S = saturation(sqrt(e_d**2 + e_q**2), S10, S12)
        field_current = field_current + S * e_q
        derive(transient_q, (unit.field - field_current) / Td1)
        if Tq1:
            derive(transient_d, (q_current + S * e_d * q_share) / -Tq1)
        return rotor.swing(e_d, e_q, H, D) | {"field_current": field_current}

    model.__doc__ = summary
    return model


def _salient_pole(saturates_both_axes: bool, summary: str) -> Callable[..., MachineSignals]:
    def model(
        unit: Unit,
        Td1: Node,
        Td2: Node,
        Tq2: Node,
        H: Node,
        D: Node,
        Xd: Node,
        Xq: Node,
        Xd1: Node,
        Xd2: Node,
        Xl: Node,
        S10: Node,
        S12: Node,
    ) -> MachineSignals:
        require(Td1 > 0 and Tq2 > 0, "Td1 and Tq2 must be positive")
        rotor = _Rotor(unit, Xq - Xd2)
        transient_q = state(rotor.first_e_q)
        e_d = state(rotor.first_e_d)
        e_q, field_current = _axis(transient_q, rotor.i_d, Xd, Xd1, Xd2, Xl, Td2)
        q_current = e_d - (Xq - Xd2) * rotor.i_q

        if saturates_both_axes:
            S = _exponential(sqrt(e_d**2 + e_q**2), S10, S12)
            field_current = field_current + S * e_q
            q_current = q_current + S * e_d * ((Xq - Xl) / (Xd - Xl))
        else:
            field_current = field_current + _quadratic(transient_q, S10, S12) * transient_q
        derive(transient_q, (unit.field - field_current) / Td1)
        derive(e_d, q_current / -Tq2)
        return rotor.swing(e_d, e_q, H, D) | {"field_current": field_current}

    model.__doc__ = summary
    return model


#: In the names of their parameters, 1 stands for transient and 2 for subtransient.
MACHINE_MODELS: dict[str, Callable[..., MachineSignals]] = {
    "GENCLS": gencls,
    "GENROU": _round_rotor(_quadratic, "Round rotor, with quadratic saturation."),
    "GENROE": _round_rotor(_exponential, "Round rotor, with exponential saturation."),
    "GENSAL": _salient_pole(False, "Salient poles, with quadratic saturation on the d-axis."),
    "GENSAE": _salient_pole(True, "Salient poles, with exponential saturation on both axes."),
}
