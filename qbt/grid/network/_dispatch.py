"""How the generation that a power flow finds at a bus is shared among the units there."""

from dataclasses import dataclass

import numpy as np

from qbt._checks import Array
from qbt.io import _columns as c
from qbt.io._extras import Dispatch, GeneratorRecord

#: Files write this many MW or Mvar, or a few more, to say that there is no limit.
NO_LIMIT = 9900


@dataclass(frozen=True)
class Units:
    """The generators in service. Powers are in MW and Mvar."""

    gen: Array  # their rows of the case's table
    at: Array  # the bus of each
    records: list[GeneratorRecord]
    q_min: Array  # the reactive limits that apply
    q_max: Array
    is_slack: Array  # whether the source names it as a slack, which no limit binds
    slack_weight: Array

    @classmethod
    def of(cls, gen: Array, at: Array, records: list[GeneratorRecord], q_limits: bool) -> "Units":
        """Gather the units' data. Capability curves count only if limits are enforced."""
        limits = gen[:, [c.QMIN, c.QMAX]]
        for unit, record in enumerate(records):
            if q_limits and record.capability:
                limits[unit] = record.capability
        return cls(
            gen=gen,
            at=at,
            records=records,
            q_min=limits[:, 0],
            q_max=limits[:, 1],
            is_slack=np.array([record.is_slack for record in records]),
            slack_weight=np.array([record.slack_weight for record in records]),
        )

    def bus_total(self, values: Array) -> Array:
        """Return for each unit the sum over the units of its bus."""
        return np.bincount(self.at, values)[self.at]

    def shares(self, weight: Array, otherwise: Array | float = 0.0) -> Array:
        """Scale weights so that they add up to 1 at each bus, if they add up to anything."""
        total = self.bus_total(weight)
        return np.where(total > 0, weight / np.where(total > 0, total, 1), otherwise)

    def ratings_differ(self) -> Array:
        """Tell where MBASE distinguishes the units of a bus. Many files give all the same one."""
        rating = self.gen[:, c.MBASE]
        some_rating = np.zeros(self.at.max() + 1)
        some_rating[self.at] = rating
        differ = self.bus_total(rating != some_rating[self.at]) > 0
        return differ & (self.bus_total(~(rating > 0)) == 0)

    def sizes(self) -> Array:
        """Return each unit's size in MVA, for comparing it with the others at its bus."""
        rating, most = self.gen[:, [c.MBASE, c.PMAX]].T
        all_have_most = self.bus_total(~((most > 0) & (most < NO_LIMIT))) == 0
        all_have_rating = self.bus_total(~(rating > 0)) == 0
        return np.select(
            [self.ratings_differ(), all_have_most, all_have_rating], [rating, most, rating], 1.0
        )


def share_active_power(units: Units, needed: Array, is_free: Array, rule: Dispatch) -> Array:
    """Return each unit's MW. Those at the buses marked `is_free` make up what is `needed` there."""
    is_first = np.zeros(len(units.at))
    is_first[np.unique(units.at, return_index=True)[1]] = 1
    if rule is Dispatch.MATPOWER:
        share = is_first
    elif rule is Dispatch.PANDAPOWER:
        share = units.shares(units.slack_weight, otherwise=is_first)
    else:
        share = units.shares(units.sizes())
    scheduled = units.gen[:, c.PG]
    lacking = needed[units.at] - units.bus_total(scheduled)
    return scheduled + np.where(is_free[units.at], share * lacking, 0)


def share_reactive_power(
    units: Units, needed: Array, is_free: Array, rule: Dispatch, q_limits: bool
) -> Array:
    """Return each unit's Mvar. Those at the buses marked `is_free` give what is `needed` there.

    The units of a bus end at the same fraction of their ranges. Those of a solved RAW file keep
    their stored output instead, and only a difference is shared by range.
    """
    total = needed[units.at]
    units_at_bus = units.bus_total(np.ones(len(total)))
    if rule in (Dispatch.MATPOWER, Dispatch.PANDAPOWER):
        low, high = _finite_limits(units, total)
        without_range = 1 / units_at_bus
    else:
        low, high = _credible_limits(units)
        without_range = units.shares(units.sizes())

    start = units.gen[:, c.QG] if rule is Dispatch.STORED else low
    if rule is Dispatch.PANDAPOWER:
        start = np.where(units.bus_total(high - low) > 0, low, 0)
    share = units.shares(high - low, otherwise=without_range)
    Q = start + share * (total - units.bus_total(start))
    if q_limits or rule is Dispatch.SCHEDULED:
        Q = _within_limits(units, Q)
    Q = np.where(units_at_bus == 1, total, Q)
    return np.where(is_free[units.at], Q, units.gen[:, c.QG])


def _finite_limits(units: Units, total: Array) -> tuple[Array, Array]:
    """Replace an infinite limit by one that is large enough never to bind, as MATPOWER does."""
    limits = np.column_stack([units.q_min, units.q_max])
    finite_limits = np.where(np.isinf(limits), 0, limits)
    large = abs(total) + units.bus_total(abs(finite_limits).sum(axis=1))
    low, high = np.where(np.isinf(limits), np.sign(limits) * large[:, None], limits).T
    return low, high


def _credible_limits(units: Units) -> tuple[Array, Array]:
    """Cut the limits down to each unit's size, where they say less about it than that does."""
    limits = np.array([units.q_min, units.q_max])
    size = units.sizes()
    same_range = np.isclose(*_range_and_mean(units))
    says_nothing = (abs(limits) >= NO_LIMIT) | (units.bus_total(~same_range) == 0)
    low, high = np.where(says_nothing | units.ratings_differ(), limits.clip(-size, size), limits)
    return low, np.maximum(low, high)


def _range_and_mean(units: Units) -> tuple[Array, Array]:
    """Return each unit's reactive range, and the mean range at its bus."""
    span = np.minimum(units.q_max, NO_LIMIT) - np.maximum(units.q_min, -NO_LIMIT)
    return span, units.bus_total(span) / units.bus_total(np.ones(len(span)))


def _within_limits(units: Units, Q: Array) -> Array:
    """Move what units give beyond their limits to those of their bus that have room, by size.

    If none has room, all exceed their limits by the same part of their size.
    """
    low = np.where(units.is_slack, -np.inf, units.q_min)
    high = np.where(units.is_slack, np.inf, units.q_max)
    size = units.sizes()
    for _ in range(np.bincount(units.at).max()):  # Each round fills at least one unit of a bus.
        clipped = Q.clip(low, high)
        excess = units.bus_total(Q - clipped)
        has_room = np.where(excess > 0, clipped < high, clipped > low)
        share = units.shares(np.where(has_room, size, 0), otherwise=units.shares(size))
        Q = clipped + share * excess
    return Q
