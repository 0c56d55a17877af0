"""The governors' records as transfer functions on the system base, grouped by their degree."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import warn
from qbt.grid.devices._governor_models import MODELS, LinearGovernors, Rotors, linearized
from qbt.grid.devices._graph import AT_LIMIT
from qbt.grid.network._fleet import Fleet
from qbt.io._machine_data import GovernorRecord

#: A pole counts as stable up to this real part, in 1/s, which lets a rounded integrator pass.
_STABLE = 1e-9


class TransferFunctions(NamedTuple):
    """Units of one model and degree, from the speed in rad/s to the power and the valve.

    The power is per unit, and the valve in MW. Coefficients ascend in powers of s.
    """

    at: Array  # the oscillator of each unit
    headroom: Array  # (units, 2): the MW by which the valve can close and open
    denominator: Array  # (units, degree + 1), monic
    numerators: Array  # (units, 2, degree + 1): those of the power and the valve

    @property
    def degree(self) -> int:
        """The number of states of each unit."""
        return self.denominator.shape[1] - 1


def transfer_functions(
    records: Mapping[int, GovernorRecord], machines: Array, fleet: Fleet
) -> list[TransferFunctions]:
    """Linearize the governors, and warn once of all that is left out.

    The arguments are those of `governors`.
    """
    groups = []
    notes = []
    for model in MODELS:
        at = np.array([i for i, record in records.items() if record.model == model])
        if not len(at):
            continue
        of_model = [records[i] for i in at]
        base = np.array([record.base_mva for record in of_model])
        with np.errstate(all="ignore"):  # Units whose values overflow are left out below.
            own = Rotors(*machines[:, at] * fleet.base_mva / base)
            linear = linearized(model, of_model, own)
            polynomials = _on_system_base(linear, base, fleet)
            headroom = _headroom(linear, base)
        found, stable = _group_by_degree(at, polynomials, headroom)
        groups += found

        left_out = [(f"the {feature}", units) for feature, units in linear.omitted.items()]
        left_out.append(("as their values give no stable block, all", ~stable))
        places = np.array([record.place for record in of_model])
        for what, units in left_out:
            if units.any():
                notes.append(f"{what} of {units.sum()} {model} (the first in {places[units][0]})")
        if model == "IEEEG1":
            _warn_of_fractions(linear, own.P, of_model)
    if notes:
        warn(f"these governors, or parts of them, are left out: {'; '.join(notes)}")
    return groups


def companion(denominator: Array) -> Array:
    """Return each unit's state matrix for the states sʲ e / denominator(s), where e is an input."""
    units, terms = denominator.shape
    A = np.tile(np.eye(terms - 1, k=1), (units, 1, 1))
    A[:, -1:] = -denominator[:, None, :-1]
    return A


def _on_system_base(linear: LinearGovernors, base: Array, fleet: Fleet) -> Array:
    """Scale the numerators to a speed in rad/s, a power on the system base, and a valve in MW."""
    scale = np.column_stack([base / fleet.base_mva, base * linear.gain]) / fleet.omega_r
    return linear.polynomials * np.column_stack([np.ones(len(base)), scale])[:, :, None]


def _headroom(linear: LinearGovernors, base: Array) -> Array:
    """Return the MW by which each valve can close and open."""
    travel = np.column_stack([linear.position - linear.low, linear.high - linear.position])
    return np.where(travel > AT_LIMIT, travel * (base * linear.gain)[:, None], 0.0)


def _warn_of_fractions(
    linear: LinearGovernors, dispatch: Array, records: list[GovernorRecord]
) -> None:
    """Name the IEEEG1s that are at a limit only because their fractions do not sum to 1."""

    def within_limits(position: Array) -> Array:
        return np.minimum(position - linear.low, linear.high - position) > AT_LIMIT

    responsive = np.array([not record.base_load for record in records])
    units = np.flatnonzero(responsive & within_limits(dispatch) & ~within_limits(linear.position))
    if len(units):
        first = units[0]
        warn(
            f"the valves of {len(units)} IEEEG1 start at a limit, and so respond one way only, "
            f"because the fractions K1, K3, K5 and K7 do not sum to 1. In {records[first].place} "
            f"they sum to {linear.gain[first]:.3g}, so a dispatch of {dispatch[first]:.3g} needs "
            f"the position {linear.position[first]:.3g}. Check the fractions, PMAX and PMIN"
        )


def _group_by_degree(
    at: Array, polynomials: Array, headroom: Array
) -> tuple[list[TransferFunctions], Array]:
    """Return the groups of stable units whose valves can move, and which units are stable.

    A time constant of zero lowers a unit's degree, and so does a factor s that cancels.
    """
    nonzero = polynomials != 0
    power_is_used = nonzero.any(axis=1)
    lowest = power_is_used.argmax(axis=1)
    highest = power_is_used.shape[1] - 1 - power_is_used[:, ::-1].argmax(axis=1)
    proper = nonzero[np.arange(len(at)), 0, highest]
    valid = np.isfinite(polynomials).all(axis=(1, 2)) & proper

    groups = []
    stable = np.zeros(len(at), bool)
    for low, high in np.unique(np.column_stack([lowest, highest])[valid], axis=0):
        units = np.flatnonzero(valid & (lowest == low) & (highest == high))
        monic = polynomials[units, :, low : high + 1] / polynomials[units, :1, high, None]
        poles = np.linalg.eigvals(companion(monic[:, 0]))
        stable[units] = (poles.real < _STABLE).all(axis=1)
        keep = stable[units] & headroom[units].any(axis=1)
        if keep.any():
            group = TransferFunctions(
                at=at[units[keep]],
                headroom=headroom[units[keep]],
                denominator=monic[keep, 0],
                numerators=monic[keep, 1:],
            )
            groups.append(group)
    return groups, stable
