"""How the generation that a power flow finds at a bus is shared among the units there.

Both rules change `gen`, the rows of the units in service, in place. `at` is the bus of each unit.
`bus_type` and `generation`, in MVA, have a value for each bus.
"""

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c


def share_difference(gen: Array, at: Array, bus_type: Array, generation: Array) -> None:
    """Let the units of a bus keep their output, and share equally what more the bus needs."""
    units_at_bus = np.bincount(at)[at]
    for column, needed, is_free in (
        (c.PG, generation.real, bus_type == c.REF),
        (c.QG, generation.imag, bus_type != c.PQ),
    ):
        lacking = needed[at] - np.bincount(at, gen[:, column])[at]
        gen[:, column] += np.where(is_free[at], lacking / units_at_bus, 0)


def share_as_matpower(gen: Array, at: Array, bus_type: Array, generation: Array) -> None:
    """Give the slack to a reference bus's first unit, and share reactive power by the limits.

    All units of a bus end up at the same fraction of their range from QMIN to QMAX.
    """

    def bus_total(values: Array) -> Array:
        """Return for each unit the sum over the units of its bus."""
        return np.bincount(at, values, len(bus_type))[at]

    _, first_units = np.unique(at, return_index=True)
    slack = first_units[bus_type[at[first_units]] == c.REF]
    gen[slack, c.PG] += (generation.real[at] - bus_total(gen[:, c.PG]))[slack]

    Q = generation.imag[at]
    limits = gen[:, [c.QMIN, c.QMAX]]
    # An infinite limit is replaced by one that is large enough never to bind.
    finite_limits = np.where(np.isinf(limits), 0, limits)
    large = abs(Q) + bus_total(abs(finite_limits).sum(axis=1))
    low, high = np.where(np.isinf(limits), np.sign(limits) * large[:, None], limits).T

    units_at_bus = bus_total(np.ones(len(at)))
    bus_range = bus_total(high - low)
    no_range = abs(bus_range) < 10 * np.finfo(float).eps  # It is zero but for rounding.
    share = np.where(no_range, 1 / units_at_bus, (high - low) / np.where(no_range, 1, bus_range))
    shared = np.where(units_at_bus == 1, Q, low + share * (Q - bus_total(low)))
    gen[:, c.QG] = np.where(bus_type[at] == c.PQ, gen[:, c.QG], shared)
