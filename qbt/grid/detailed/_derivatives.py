"""The first and second derivatives of a tape, as sparse matrices.

To second order, each nonlinear instruction adds to its result a few *terms*, each a product of the
first-order changes of two of its arguments. From there a term spreads through the tape linearly.
So the second derivative of the whole tape is known from first derivatives alone: those of the
terms' factors by the variables, and those of the results by the terms.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt.grid.detailed._tape import Tape
from qbt.grid.devices._graph import LIMITS, PARTIALS, SECOND_ORDER, Op


@dataclass(frozen=True, eq=False, kw_only=True)
class TapeLimits:
    """Every limit of every unit. Each array has one entry for each."""

    result: Array
    passed: Array
    """The slots of the limit's result, and of the signal that it lets through."""
    watched: Array
    bound: Array
    sign: Array
    """+1 for an upper limit, and −1 for a lower one."""

    def margins(self, space: Array) -> Array:
        """How far each watched signal is from its bound."""
        return self.sign * (space[self.bound] - space[self.watched])


def tape_limits(tape: Tape) -> TapeLimits:
    """List the limits, in the order of the instructions."""
    parts = [np.zeros((5, 0), int)]
    for op, target, *operands, count in tape.instructions.tolist():
        if op in LIMITS:
            watched, bound, sign = LIMITS[op]
            slots = np.array([target, operands[0], operands[watched], operands[bound]])[:, None]
            parts.append(np.vstack([slots + np.arange(count), np.full(count, sign)]))
    results, passed, watched_slots, bound_slots, signs = np.hstack(parts)
    return TapeLimits(
        result=results,
        passed=passed,
        watched=watched_slots,
        bound=bound_slots,
        sign=signs,
    )


class TapeDerivatives:
    """The derivatives at the point that `space` holds, by the slots `variables`.

    `held` marks the limits that act, in the order of `tape_limits`.

    Attributes
    ----------
    targets, left, right, weights
        For each term: the slot that it adds to, the slots of its two factors, and its weight.
    """

    def __init__(self, tape: Tape, space: Array, variables: Array, held: Array) -> None:
        self._variables = variables
        self._varies = np.zeros(len(space), bool)
        self._varies[variables] = True
        self._links: list[tuple[Array, Array, Array]] = []
        terms = [np.zeros((4, 0))]
        limits_seen = 0
        for op, target, *operands, count in tape.instructions.tolist():
            within = np.arange(count)
            targets = target + within
            if op == Op.VARIABLE:
                self._link(targets, tape.gathered[operands[0] + within].astype(int), 1.0)
                continue
            slots = [operand + within for operand in operands[: _ARGUMENTS[op]]]
            values = [space[targets], *(space[slot] for slot in slots)]
            if op in LIMITS:
                partials = _limit_partials(Op(op), held[limits_seen : limits_seen + count])
                limits_seen += count
            else:
                with np.errstate(all="ignore"):  # a branch that is not taken may be singular
                    partials = PARTIALS[op](*values)
                    terms += self._terms(Op(op), targets, slots, values)
            for slot, partial in zip(slots, partials, strict=False):
                self._link(targets, slot, partial)

        table = np.hstack(terms)
        self.targets, self.left, self.right = table[:3].astype(int)
        self.weights = table[3]
        rows, columns, entries = map(np.concatenate, zip(*self._links, strict=True))
        self._steps = sp.csr_array((entries, (rows, columns)), shape=(len(space),) * 2)

    def by_variables(self, slots: Array) -> sp.csr_array:
        """The derivatives of some slots by the variables."""
        return self._spread(slots, self._variables, np.ones(len(self._variables)))

    def by_terms(self, slots: Array) -> sp.csr_array:
        """What each term's product adds to some slots."""
        return self._spread(slots, self.targets, self.weights)

    def _spread(self, slots: Array, sources: Array, weights: Array) -> sp.csr_array:
        """Sum over all paths from the sources, by length. The tape has no loop, so that ends."""
        shape = self._steps.shape[0], len(sources)
        front = sp.csr_array((weights, (sources, np.arange(len(sources)))), shape=shape)
        distinct, places = np.unique(slots, return_inverse=True)
        total = sp.csr_array((len(distinct), len(sources)))
        while front.nnz:
            total = total + front[distinct]
            front = self._steps @ front
        return total[places]

    def _link(self, targets: Array, slots: Array, partial: Array | float) -> None:
        entries = np.broadcast_to(partial, len(targets)).astype(float)
        used = self._varies[slots] & (entries != 0) & np.isfinite(entries)
        self._varies[targets] |= self._varies[slots]
        self._links.append((targets[used], slots[used], entries[used]))

    def _terms(
        self, op: Op, targets: Array, slots: list[Array], values: list[Array]
    ) -> list[Array]:
        terms = []
        for i, j, weight in SECOND_ORDER[op](*values) if op in SECOND_ORDER else ():
            used = self._varies[slots[i]] & self._varies[slots[j]] & np.isfinite(weight)
            if used.any():
                weights = np.broadcast_to(weight, len(targets))
                terms.append(np.array([targets, slots[i], slots[j], weights])[:, used])
        return terms


_ARGUMENTS = {op: partials.__code__.co_argcount - 1 for op, partials in PARTIALS.items()}


def _limit_partials(op: Op, held: Array) -> tuple[Array | float, ...]:
    """A signal that is held follows its bound. A state that is held returns to where it is."""
    free = 1.0 - held
    return (free, held) if op in (Op.CEILING, Op.FLOOR) else (free, -1.0 * held)
