"""All governors of a grid as one linear block of states."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qbt._checks import Array
from qbt._errors import InputError, warn
from qbt.grid.devices._governor_models import MODELS, Polynomial, Unit
from qbt.grid.network._fleet import Fleet

_AT_LIMIT = 1e-4  # of a valve's travel: the rounding of a dispatch in a file
#: The points s at which the response to an island's common frequency is matched.
_COMMON = (1e-9, 0.05, 0.2j, 0.6j, 1.5j, 1, 3, 3j, 6j, 10)


@dataclass(frozen=True, eq=False)
class Governors:
    """g′ = A g + B e. The machines gain the power C g + D e, and `valves` maps (g, e) to MW.

    The signals e are the oscillators' speeds, then for each island the rise and the fall of its
    centre's speed. A unit at a limit gets only the one of those two that moves it off the limit.
    Each unit's states are scaled so that their norm measures the power that they will give. That
    makes A dissipative, so any Galerkin projection of it is stable.
    """

    A: sp.csr_array
    B: sp.csr_array
    C: sp.csr_array
    D: sp.csr_array
    valves: sp.csr_array
    at: Array  # each unit's oscillator
    headroom: Array  # (units, 2): the MW by which its valve can close and open
    signal: Array  # of each state
    first: Array  # the first state of each state's block
    transfer: Array  # (2, states, powers of s): each state's numerator and denominator

    @property
    def size(self) -> int:
        return len(self.signal)

    def resolvent(self, sigma: complex) -> sp.csr_array:
        """(A − σI)⁻¹. A is block diagonal, so one solve gives the same column of every block."""
        order = np.bincount(self.first)[self.first]
        place = np.arange(self.size) - self.first
        units = np.eye(order.max(), dtype=complex)[place]
        X = splu(sp.csc_array(self.A - complex(sigma) * sp.eye_array(self.size))).solve(units)
        rows, k = np.nonzero(np.arange(X.shape[1]) < order[:, None])
        return sp.csr_array((X[rows, k], (rows, self.first[rows] + k)), shape=self.A.shape)

    def response(self, s: Array, signals: Array) -> Array:
        """(sₖ − A)⁻¹ B eₖ for each column."""
        above, below = self.transfer @ s ** np.arange(self.transfer.shape[2])[:, None]
        return above / below * signals[self.signal]

    def basis(self, rigid: Array, speeds: Array, s: Array, count: int) -> Array:
        """Orthonormal states that answer the islands' common speeds, and the `speeds` at each s.

        `rigid` has a column for each island. The answer to a lasting speed is kept exactly.
        """
        n, islands = rigid.shape
        if self.size <= count:
            return np.eye(self.size)
        common = sp.block_diag([rigid, np.eye(2 * islands)]).toarray()
        slow = [self.response(np.full(3 * islands, point), common) for point in _COMMON]
        modes = self.response(s, np.pad(speeds, ((0, len(common) - n), (0, 0))))
        exact = _leading(_normalized(slow[0].real), self.size)
        rest = np.hstack(
            [_normalized(np.hstack(slow[1:])), modes / np.linalg.norm(modes, axis=0).max()]
        )
        rest = np.hstack([rest.real, rest.imag])
        rest -= exact @ (exact.T @ rest)
        extra = len(_COMMON) * exact.shape[1]
        return np.linalg.qr(np.hstack([exact, _leading(rest, count + extra)]))[0]


def _normalized(Z: Array) -> Array:
    return Z / np.maximum(np.linalg.norm(Z, axis=0), 1e-300)


def _leading(Z: Array, count: int) -> Array:
    values, vectors = np.linalg.eigh(Z.T @ Z)
    keep = np.flatnonzero(values > 1e-12 * values[-1])[::-1][:count]
    return Z @ (vectors[:, keep] / np.sqrt(values[keep]))


class _Group(NamedTuple):
    """Units of one degree. `outputs` are the numerators of power and valve, over `poles`."""

    at: Array
    headroom: Array
    poles: Array  # (units, degree + 1), monic
    outputs: Array  # (units, 2, degree + 1)


def _coefficients(polynomial: Polynomial, units: int, count: int) -> Array:
    terms = [np.broadcast_to(term, units) for term in polynomial.terms]
    return np.pad(np.transpose(terms).astype(float), ((0, 0), (0, count - len(terms))))


def _groups(
    model: str, records: dict[int, Any], machines: Array, fleet: Fleet, notes: list[str]
) -> Iterator[_Group]:
    """One model's units, with the speed in rad/s, the power per unit and the valve in MW."""
    (function, count), at = MODELS[model], np.array(list(records))
    for record in (record for record in records.values() if len(record.values) < count):
        raise InputError(f"{record.place}: {model} has {count} values, not {len(record.values)}")
    base = np.array([record.base_mva for record in records.values()])
    values = np.array([record.values[:count] for record in records.values()]).T
    with np.errstate(all="ignore"):
        P, H, D = machines[:, at] * fleet.base_mva / base
        block = function(Unit(P, H, D, base), *values)
        parts = block.poles, block.power, block.valve
        width = max(len(part.terms) for part in parts)
        terms = np.stack([_coefficients(part, len(at), width) for part in parts], axis=1)
        scale = np.column_stack([base / fleet.base_mva, base * block.gain])
        terms[:, 1:] *= -scale[:, :, None] / fleet.omega_r
        travel = np.column_stack(
            [block.position - block.limits[0], block.limits[1] - block.position]
        )
        headroom = np.where(travel > _AT_LIMIT, travel * scale[:, 1:], 0.0)
    places = np.array([record.place for record in records.values()])

    def note(which: Array, text: str) -> None:
        if which.any():
            notes.append(f"{text} of {which.sum()} {model} (the first in {places[which][0]})")

    for feature, which in block.omitted:
        note(which, f"the {feature}")
    used = terms != 0
    first = used.any(axis=1).argmax(axis=1)  # powers of s that cancel
    last = width - 1 - used.any(axis=1)[:, ::-1].argmax(axis=1)
    sound = np.isfinite(terms).all(axis=(1, 2)) & used[np.arange(len(at)), 0, last]
    sound &= np.asarray(block.gain) > 0
    for low, high in np.unique(np.column_stack([first, last])[sound], axis=0):
        units = np.flatnonzero(sound & (first == low) & (last == high))
        monic = terms[units, :, low : high + 1] / terms[units, :1, high, None]
        roots = np.linalg.eigvals(_companion(monic[:, 0])).real
        sound[units] = roots.max(axis=1, initial=-1) < 1e-9
        if (keep := sound[units] & headroom[units].any(axis=1)).any():
            yield _Group(at[units[keep]], headroom[units[keep]], monic[keep, 0], monic[keep, 1:])
    note(~sound, "as their values give no stable block, all")


def _companion(poles: Array) -> Array:
    """For the states sʲ e / poles(s)."""
    A = np.tile(np.eye(poles.shape[1] - 1, k=1), (len(poles), 1, 1))
    A[:, -1:] = -poles[:, None, :-1]
    return A


def _scaling(group: _Group, c: Array, weights: Array) -> Array:
    """T for which T A T⁻¹ is dissipative, from the observability Gramian of the power c."""
    units, k = c.shape
    if not k:
        return np.zeros((units, 0, 0))
    size = np.maximum(group.poles[:, :-1], 1e-3 * group.poles[:, 1:])  # makes the states alike
    A = size[:, :, None] * _companion(group.poles) / size[:, None] - 1e-3 * np.eye(k)
    c, eye = c * weights[:, None] / size, np.eye(k)
    source = c[:, :, None] * c[:, None] + (1e-4 * (c * c).sum(axis=1) + 1e-30)[:, None, None] * eye
    both = np.einsum("uki,jl->uijkl", A, eye) + np.einsum("ulj,ik->uijkl", A, eye)
    Q = np.linalg.solve(both.reshape(units, k * k, -1), -source.reshape(units, -1, 1))
    return np.linalg.cholesky(Q.reshape(units, k, k)).swapaxes(1, 2) * size[:, None]


def governors(records: Mapping[int, Any], machines: Array, fleet: Fleet) -> Governors:
    """`records` go by oscillator; `machines` has rows of mechanical power, inertia and damping."""
    n, notes, groups = len(fleet.bus), list[str](), list[_Group]()
    for model in MODELS:
        if own := {i: record for i, record in records.items() if record.model == model}:
            groups += _groups(model, own, machines, fleet, notes)
    if notes:
        warn(f"these governors, or parts of them, are left out: {'; '.join(notes)}")
    size = sum(group.poles[:, 1:].size for group in groups)
    width = max((group.poles.shape[1] for group in groups), default=1)
    at = np.concatenate([np.zeros(0, int), *(group.at for group in groups)])
    headroom = np.vstack([np.zeros((0, 2)), *(group.headroom for group in groups)])
    sources = np.where(headroom.all(axis=1), at, n + 2 * fleet.island[at] + (headroom[:, 0] == 0))
    (signal, first), transfer = np.zeros((2, size), int), np.zeros((2, size, width))
    entries, state, unit = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))], 0, 0
    for group in groups:  # the entries of [[A, B], [C, D], [valves]], unit by unit
        count, k = len(group.at), group.poles.shape[1] - 1
        states = state + np.arange(count * k).reshape(count, k)
        units, state, unit = unit + np.arange(count), state + count * k, unit + count
        direct = group.outputs[:, :, -1:]
        c = (group.outputs - direct * group.poles[:, None])[:, :, :-1]
        T = _scaling(group, c[:, 0], fleet.omega_r / np.sqrt(machines[1, group.at] * fleet.typical))
        inverse = np.linalg.inv(T)
        A, b = (
            T @ _companion(group.poles) @ inverse,
            T.sum(axis=2, keepdims=True, where=np.arange(k) == k - 1),
        )
        whole = np.block([[A, b], [c @ inverse, direct]])
        rows = np.column_stack([states, size + group.at, size + n + units])
        columns = np.column_stack([states, size + sources[units]])
        places = np.broadcast_arrays(whole, rows[:, :, None], columns[:, None])
        entries.append((places[0].ravel(), places[1].ravel(), places[2].ravel()))
        signal[states], first[states] = sources[units, None], states[:, :1]
        transfer[0, states, :k], transfer[1, states, : k + 1] = T, group.poles[:, None]
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    M = sp.csr_array((values, (i, j)), shape=(size + n + len(at), size + n + 2 * fleet.islands))
    M.eliminate_zeros()
    top, power = M[:size], M[size : size + n]
    blocks = top[:, :size], top[:, size:], power[:, :size], power[:, size:]
    return Governors(*blocks, M[size + n :], at, headroom, signal, first, transfer)
