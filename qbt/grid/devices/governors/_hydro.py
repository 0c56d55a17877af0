"""Water turbines and their governors."""

from qbt.grid.devices._blocks import (
    Unit,
    feedback,
    integrator,
    lag,
    limit,
    maximum,
    not_modelled,
    pi,
    require,
)
from qbt.grid.devices._graph import Node
from qbt.grid.devices.governors._valve import Valve

#: The water column settles in the time gate · Tw / 2, which vanishes as the gate shuts. Below this
#: opening it would be too fast to integrate, and it settles no faster than it does here.
_NEARLY_SHUT = 0.01


def hygov(
    unit: Unit,
    R: Node,
    r: Node,
    Tr: Node,
    Tf: Node,
    Tg: Node,
    VELM: Node,
    GMAX: Node,
    GMIN: Node,
    Tw: Node,
    At: Node,
    Dturb: Node,
    qNL: Node,
) -> Node:
    """Water turbine with a rigid water column, and a governor with temporary droop."""
    require(r > 0 and Tr > 0, "the temporary droop r and its time constant Tr must be positive")
    require(At > 0, "the turbine's gain At must be positive")
    valve = Valve(unit, GMIN, GMAX, gain=At)
    error = unit.reference() - unit.speed - R * valve.position
    filtered = lag(error, Tf)
    if Tf > 0:
        # The rate of (1 + s Tr) / (s r Tr) on the filtered error.
        rate = ((error - filtered) / Tf + filtered / Tr) / r
        wanted = valve.move(limit(rate, -abs(VELM), abs(VELM)))
    else:
        not_modelled(True, "its filter has no lag, so its gate's rate is not limited")
        wanted = valve.follow(pi(error, 1 / r, 1 / (r * Tr), valve.limits))
    gate = lag(wanted, Tg)
    return At * _water_power(gate, Tw, qNL) - Dturb * gate * unit.speed


def _water_power(gate: Node, Tw: Node, qNL: Node) -> Node:
    """The head at the turbine, times the flow beyond the one of no load."""
    require(Tw >= 0, "Tw must not be negative")
    if Tw == 0:
        return gate - qNL
    flow = feedback()
    head = (1 + (flow - gate) / maximum(gate, _NEARLY_SHUT)) ** 2  # This is (flow / gate)².
    flow.close(integrator((1 - head) / Tw))
    return head * (flow - qNL)
