"""The valve or gate of a turbine. Here the base-load flag acts, for all governors alike."""

from qbt.grid.devices._blocks import (
    Unit,
    feedback,
    initial,
    integrator,
    lag,
    limit,
    not_modelled,
)
from qbt.grid.devices._graph import Node, Value

#: The values of the base-load flag with which a valve can only close, not move, or only open.
_DOWN_ONLY, _FIXED, _UP_ONLY = 1, 2, 3


class Valve:
    """A valve between two positions, which the unit's base-load flag may narrow to its start.

    A governor has one, and calls either `follow` or `move` once.

    Parameters
    ----------
    low, high
        The limits of the position.
    gain
        The power that a unit of travel gives in the steady state, on the machine's base.
    load_limit
        The position at which a load limiter holds the valve in the steady state, if there is one.

    The last two change no equation. They tell the classical model how far a valve can go.
    """

    def __init__(
        self,
        unit: Unit,
        low: Value,
        high: Value,
        gain: Value = 1.0,
        load_limit: Value | None = None,
    ) -> None:
        self.position = feedback()
        if unit.base_load == _FIXED:
            low = high = initial(self.position)
        elif unit.base_load == _DOWN_ONLY:
            high = initial(self.position)
        elif unit.base_load == _UP_ONLY:
            low = initial(self.position)
        self.limits = low, high
        self.gain = gain
        self.load_limit = load_limit
        if isinstance(unit, WatchedUnit):
            unit.valve = self

    def follow(self, demand: Node, T: Value = 0.0, rates: tuple[Node, Node] | None = None) -> Node:
        """The position behind a servo with the time constant T.

        `rates` are the fastest closing and opening. Files write the first with either sign.
        """
        if rates is not None and T > 0:
            closing, opening = rates
            return self.move(limit((demand - self.position) / T, -abs(closing), abs(opening)))
        not_modelled(rates is not None, "its valve has no lag, so its rate is not limited")
        return self.position.close(lag(demand, T, self.limits))

    def move(self, rate: Node) -> Node:
        """The position of a valve that moves at this rate until it meets a limit."""
        return self.position.close(integrator(rate, self.limits))


class WatchedUnit(Unit):
    """A unit that remembers the valve of the governor that was last traced with it."""

    valve: Valve
