"""Checks of a machine table: impossible values are refused, and unlikely ones get a warning."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.io import _columns as c
from qbt.io._case import first_true
from qbt.io._machine_csv import VALUES
from qbt.io._machine_data import CaseGenerators


class _Limit(NamedTuple):
    """The values beyond which one machine, or most machines of a table, look wrong.

    One machine may be an odd one, or stand for a whole area. Most of a table cannot.
    """

    one: float
    most: float


# These limits only decide on warnings. They are on the machine's own rating, where x′d is about
# 0.15 to 0.5 per unit, Xd about 1 to 2.3, and H about 2 to 10 s.
_REACTANCE_IN_PERCENT = _Limit(one=5, most=3)  # above even a synchronous reactance
_REACTANCE_SYNCHRONOUS = _Limit(one=1.1, most=0.8)  # between x′d and Xd
_INERTIA_AS_ENERGY = _Limit(one=80, most=20)  # H in MW·s is larger by the rating
_INERTIA_AS_COEFFICIENT = _Limit(one=0.1, most=0.5)  # 2H/ω is about 0.03, and a diesel's H 0.5 s
_REACTANCE_AS_RESISTANCE = _Limit(one=0.005, most=0.02)  # far below even a subtransient reactance
_INFINITE_BUS_REACTANCE = 0.01  # A machine this stiff is meant to have a huge inertia.
_LARGEST_DROOP = 0.5  # Droops are about 0.05, which is 5 in percent and 20 as a gain.
_SMALLEST_DROOP = 0.01  # An armature resistance, also called R, is about 0.003.
_LONGEST_LAG = 100  # seconds; a lag in milliseconds is in the hundreds or thousands
_LARGEST_RESERVE = 3  # A PMAX above this times the output may only mean "no limit".

_MEANINGS = {
    "x_d": "reactance x_d",
    "H": "inertia H",
    "D": "damping D",
    "R": "droop R",
    "T": "time constant T",
}
_MAY_BE_ZERO = ("D", "R")  # A droop of zero means that there is no governor.


@dataclass(frozen=True)
class MachineTable:
    """Machine data as the user gave them, with one row for each row of `case.gen`.

    Attributes
    ----------
    values
        x′d, H, D, R and T, with shape (generators, 5). NaN marks a value that is not given.
    places
        Where each row was given, for messages.
    base
        The base of x′d, H and D in MVA, or NaN where the system base is meant.
    """

    values: Array
    places: list[str]
    base: Array


def refuse_impossible_values(table: MachineTable, generators: CaseGenerators) -> None:
    """Refuse an infinite value, or one of the wrong sign, for a generator in service."""
    in_service = generators.case.gen[:, c.GEN_STATUS] > 0
    for name, values in zip(VALUES, table.values.T, strict=True):
        if name in _MAY_BE_ZERO:
            wrong_sign = values < 0
            wanted = "not negative"
        else:
            wrong_sign = values <= 0
            wanted = "positive"
        row = first_true(in_service & (np.isinf(values) | wrong_sign))
        if row is not None:
            raise InputError(
                f"{table.places[row]}, at bus {generators.bus[row]:.0f}: the {_MEANINGS[name]} "
                f"must be finite and {wanted}, not {values[row]:g}"
            )


def warn_of_unlikely_values(table: MachineTable, generators: CaseGenerators) -> None:
    """Warn of values that look as if they had a wrong unit, a wrong base or a wrong column."""

    def warn_of(unlikely: Array, values: Array, message: str) -> None:
        row = first_true(unlikely)
        if row is None:
            return
        place = f"{table.places[row]} (bus {generators.bus[row]:.0f})"
        if others := unlikely.sum() - 1:
            place += f" and {others} more"
        warn(f"{place}: {message.format(values[row])}")

    x, H, _, R, T = np.where(generators.on[:, None], table.values, np.nan).T
    low, high = _ratings_over_base(table, generators)
    # Cases state ratings loosely, so each test takes the estimate that is kinder to the value.
    least_x, most_x = x * low, x * high
    least_H, most_H = H / high, H / low
    is_infinite_bus = least_x < _INFINITE_BUS_REACTANCE
    given_x, given_H = x, H
    x, H = least_x, np.where(is_infinite_bus, np.nan, least_H)
    own = "on the machine's own rating"
    or_base = ", or not on the system base" if np.isnan(table.base).all() else ""

    in_percent = _exceeds(x, _REACTANCE_IN_PERCENT)
    if in_percent.any():
        warn_of(
            in_percent, x, f"x_d is {{:.3g}} per unit {own}; is it in percent or ohms{or_base}?"
        )
    else:
        question = f"is it the synchronous reactance Xd in place of the transient X′d{or_base}?"
        synchronous = _exceeds(x, _REACTANCE_SYNCHRONOUS)
        warn_of(synchronous, x, f"x_d is {{:.3g}} per unit {own}; {question}")

    question = f"is it in MW·s, or a moment of inertia{or_base}?"
    warn_of(_exceeds(H, _INERTIA_AS_ENERGY), H, f"H is {{:.3g}} s {own}; {question}")

    too_little = "far too little for a machine of this rating"
    question = f"is it the coefficient M = 2H/ω, or in other units than seconds{or_base}?"
    too_light = _falls_below(most_H, _INERTIA_AS_COEFFICIENT)
    warn_of(too_light, given_H, f"H is only {{:.3g}} s, {too_little}; {question}")

    # A tiny reactance is meant where the inertia is huge, and may be where none is given.
    most_x[~(least_H < _INERTIA_AS_ENERGY.most)] = np.nan
    question = f"is it the armature resistance{or_base}?"
    too_stiff = _falls_below(most_x, _REACTANCE_AS_RESISTANCE)
    warn_of(too_stiff, given_x, f"x_d is only {{:.3g}} per unit, {too_little}; {question}")

    too_large = R >= _LARGEST_DROOP
    warn_of(too_large, R, "the droop R is {:.3g} per unit; is it in percent, or the gain 1/R?")
    too_small = (R > 0) & (R < _SMALLEST_DROOP)
    warn_of(too_small, R, "the droop R is {:.3g} per unit; is it the armature resistance?")

    warn_of(T > _LONGEST_LAG, T, "the time constant T is {:.3g} s; is it in milliseconds?")
    if np.isnan(R).all():
        warn_of(~np.isnan(T), T, "T is {:.3g} s, but there is no governor without a droop R")


def _ratings_over_base(table: MachineTable, generators: CaseGenerators) -> tuple[Array, Array]:
    """Return a low and a high estimate of each machine's rating, per unit of its row's base.

    On their own ratings, all machines are alike. NaN marks a rating that cannot be judged.
    """
    has_base = ~np.isnan(table.base)
    base = np.where(has_base, table.base, generators.case.base_mva)
    capacity = np.where(generators.has_pmax, generators.pmax, np.where(has_base, base, 0))
    capacity = np.maximum(capacity, generators.output)

    high_rating = np.maximum(capacity, np.where(has_base, base, generators.rating))
    credible = np.maximum(_LARGEST_RESERVE * generators.output, generators.rating)
    low_rating = np.minimum(capacity, np.fmax(credible, table.base))

    return np.where(low_rating > 0, low_rating / base, np.nan), high_rating / base


def _falls_below(values: Array, limit: _Limit) -> Array:
    """Mark the values below the limit: the higher one if most that are given fall short of it."""
    return _exceeds(-values, _Limit(one=-limit.one, most=-limit.most))


def _exceeds(values: Array, limit: _Limit) -> Array:
    """Mark the values above the limit: the lower one if most that are given pass it."""
    given = np.sum(~np.isnan(values))
    above = values > limit.most
    if above.sum() > given / 2:
        return above
    return values > limit.one
