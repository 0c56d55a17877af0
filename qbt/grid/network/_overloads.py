"""The warning about units that a power flow leaves far beyond their limits or their rating."""

import numpy as np

from qbt._checks import Array
from qbt._errors import warn
from qbt.grid.network._dispatch import NO_LIMIT, Units
from qbt.io import _columns as c
from qbt.io._case import Case

#: A unit is far beyond a reactive limit if it exceeds it by this part of its size, which is about
#: a usual machine's whole range of absorption. The IEEE test grids stay below a quarter.
_FAR_BEYOND_LIMIT = 1 / 3
#: A unit is far beyond its rating if it exceeds it by this part. No machine bears that for long.
_FAR_BEYOND_RATING = 0.5
#: Many files give every unit this MBASE, or the system base, whatever its size.
_CUSTOMARY_BASE = 100
#: The power flow is accurate to about this many decimals of a MW.
_DECIMALS = 6


def warn_of_overloads(
    case: Case, units: Units, output: Array, *, at_reference: Array, q_limits: bool
) -> None:
    """Give one warning that names the worst unit. `output` is each unit's MW + i Mvar."""
    rating = _ratings(units, case.base_mva)
    size = np.where(rating > 0, rating, np.maximum(abs(output.real), _largest_limit(units)))
    excess = np.maximum(output.imag - units.q_max, units.q_min - output.imag)
    # Files write limits of zero for a slack that has none.
    has_no_limits = (units.q_min == 0) & (units.q_max == 0) & at_reference
    beyond_limit = _part(np.where(has_no_limits, 0, excess), size) / _FAR_BEYOND_LIMIT
    beyond_rating = _part(abs(output) - rating, rating) / _FAR_BEYOND_RATING
    is_machine = np.array([not record.device for record in units.records])
    severity = np.where(is_machine, np.maximum(beyond_limit, beyond_rating), 0)
    count = np.count_nonzero(severity > 1)
    if not count:
        return

    worst = int(np.argmax(severity))
    shown = output[worst].round(_DECIMALS) + 0  # Adding zero drops the sign of a −0.
    finding = f"gives {shown.real:,.5g} MW and {shown.imag:,.5g} Mvar"
    bounds = []
    if beyond_limit[worst] > 1:
        bounds.append(f"limits of {units.q_min[worst]:,.5g} to {units.q_max[worst]:,.5g} Mvar")
    if beyond_rating[worst] > 1:
        bounds.append(f"a rating of {rating[worst]:,.5g} MVA")

    if not q_limits and np.any((beyond_limit > 1) & ~at_reference):
        advice = "Enforce the reactive limits with q_limits=True (--q-limits)"
    elif at_reference[worst]:
        advice = "It is at a reference bus, so check the dispatch and the voltage set-points"
    else:
        advice = "Check its output, its voltage set-point, its limits and its rating (MBASE)"
    warn(
        f"{case.name}: {count} unit(s) start far beyond their reactive limits or rating. "
        f"The worst, {_name(units, worst)}, {finding}, with {' and '.join(bounds)}. {advice}"
    )


def _name(units: Units, unit: int) -> str:
    place_at_bus = np.count_nonzero(units.at[: unit + 1] == units.at[unit])
    identifier = units.records[unit].id or place_at_bus
    return f"unit {identifier} at bus {units.gen[unit, c.GEN_BUS]:.0f}"


def _stated(limit: Array) -> Array:
    """Return the size of each limit, or zero if it stands for none."""
    return np.where(abs(limit) < NO_LIMIT, abs(limit), 0)


def _largest_limit(units: Units) -> Array:
    return np.maximum(_stated(units.q_min), _stated(units.q_max))


def _ratings(units: Units, base_mva: float) -> Array:
    """Return each unit's rating in MVA, or zero if it is unknown.

    Where MBASE is only a customary number, the unit's limits tell its size. A rating is at least
    the active power that the unit's own limits allow.
    """
    mbase = units.gen[:, c.MBASE]
    is_stated = (mbase > 0) & ~np.isin(mbase, (_CUSTOMARY_BASE, base_mva))
    most_power = _stated(units.gen[:, [c.PMIN, c.PMAX]]).max(axis=1)
    by_limits = np.where(most_power > 0, np.hypot(most_power, _largest_limit(units)), 0)
    return np.where(is_stated, np.maximum(mbase, most_power), by_limits)


def _part(amount: Array, whole: Array) -> Array:
    """Divide, with zero where the whole is unknown."""
    return np.divide(amount, whole, out=np.zeros(len(whole)), where=whole > 0)
