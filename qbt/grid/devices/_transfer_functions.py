"""The governors' records as transfer functions on the system base, grouped by their degree."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.grid.devices._governor_models import MODELS, Block, Polynomial, Unit
from qbt.grid.network._fleet import Fleet
from qbt.io._machine_data import GovernorRecord

#: A valve this close to a limit, per unit, is at it: a file rounds the dispatch by about so much.
_AT_LIMIT = 1e-4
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
            block = _block_diagram(model, of_model, machines[:, at] * fleet.base_mva / base, base)
            polynomials = _polynomials(block, base, fleet)
            headroom = _headroom(block, base)
        found, stable = _group_by_degree(at, polynomials, headroom, np.asarray(block.gain) > 0)
        groups += found

        left_out = [(f"the {feature}", units) for feature, units in block.omitted]
        left_out.append(("as their values give no stable block, all", ~stable))
        places = np.array([record.place for record in of_model])
        for what, units in left_out:
            if units.any():
                notes.append(f"{what} of {units.sum()} {model} (the first in {places[units][0]})")
    if notes:
        warn(f"these governors, or parts of them, are left out: {'; '.join(notes)}")
    return groups


def companion(denominator: Array) -> Array:
    """Return each unit's state matrix for the states sʲ e / denominator(s), where e is an input."""
    units, terms = denominator.shape
    A = np.tile(np.eye(terms - 1, k=1), (units, 1, 1))
    A[:, -1:] = -denominator[:, None, :-1]
    return A


def _block_diagram(
    model: str, records: list[GovernorRecord], machines: Array, base: Array
) -> Block:
    """Evaluate a model for all its units. Here `machines` is on each unit's own base."""
    function, count = MODELS[model]
    for record in records:
        if len(record.values) < count:
            raise InputError(
                f"{record.place}: {model} has {count} values, not {len(record.values)}"
            )
    values = np.array([record.values[:count] for record in records]).T
    P, H, D = machines
    return function(Unit(P, H, D, base), *values)


def _polynomials(block: Block, base: Array, fleet: Fleet) -> Array:
    """Return the denominator and the numerators of power and valve, as (units, 3, powers of s)."""
    parts = block.poles, block.power, block.valve
    width = max(len(part.terms) for part in parts)
    polynomials = np.stack([_coefficients(part, len(base), width) for part in parts], axis=1)
    # A block's input is the fall of the speed, per unit. Ours is its rise, in rad/s.
    scale = np.column_stack([base / fleet.base_mva, base * block.gain])
    polynomials[:, 1:] *= -scale[:, :, None] / fleet.omega_r
    return polynomials


def _coefficients(polynomial: Polynomial, units: int, width: int) -> Array:
    """Return the coefficients as an array (units, width), padded with zeros."""
    coefficients = np.zeros((units, width))
    for power, term in enumerate(polynomial.terms):
        coefficients[:, power] = term
    return coefficients


def _headroom(block: Block, base: Array) -> Array:
    """Return the MW by which each valve can close and open."""
    lower, upper = block.limits
    travel = np.column_stack([block.position - lower, upper - block.position])
    return np.where(travel > _AT_LIMIT, travel * (base * block.gain)[:, None], 0.0)


def _group_by_degree(
    at: Array, polynomials: Array, headroom: Array, positive_gain: Array
) -> tuple[list[TransferFunctions], Array]:
    """Return the groups of stable units whose valves can move, and which units are stable.

    A time constant of zero lowers a unit's degree, and so does a factor s that cancels.
    """
    nonzero = polynomials != 0
    power_is_used = nonzero.any(axis=1)
    lowest = power_is_used.argmax(axis=1)
    highest = power_is_used.shape[1] - 1 - power_is_used[:, ::-1].argmax(axis=1)
    proper = nonzero[np.arange(len(at)), 0, highest]
    valid = np.isfinite(polynomials).all(axis=(1, 2)) & proper & positive_gain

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
