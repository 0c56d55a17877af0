"""Triangular solves and selected inversion with the factors of a complex sparse LU."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qbt._checks import Array
from qbt._jit import kernel
from qbt.linalg._dense_kernels import aligned

#: Kernels pass constants as np.bool_: Numba would compile once more for each literal.
Flag = bool | np.bool_

PANEL = 8  # right-hand sides solved together, as 8 real parts and then 8 imaginary ones


class Triangle(NamedTuple):
    """A unit triangular solve as the flat list of updates x[target] -= value · x[source].

    A grid's factors have a few entries a row, so one long loop beats a loop for each row.
    The list read backwards, with targets and sources swapped, solves with the transpose.
    """

    target: Array
    source: Array
    value: Array


class Sandwich(NamedTuple):
    """The matrix diag(diagonal) + Σₜᵤ diag(left[t]) K⁻¹[exits[t], entries[u]] diag(right[u]).

    K = lower · diag(1 / pivots) · upper, with rows and columns in the order of elimination.
    """

    lower: Triangle
    pivots: Array
    upper: Triangle
    diagonal: Array
    left: Array
    exits: Array
    right: Array
    entries: Array


@kernel
def _sweep(triangle: Triangle, transpose: Flag, x: Array) -> None:
    target, source, value = triangle
    if transpose:
        for e in range(len(value) - 1, -1, -1):
            x[source[e]] -= value[e] * x[target[e]]
    else:
        for e in range(len(value)):
            x[target[e]] -= value[e] * x[source[e]]


@kernel
def apply_vector(S: Sandwich, transpose: Flag, z: Array, x: Array, out: Array) -> None:
    """out = S z or Sᵀ z, with work space x."""
    inward, entries = (S.left, S.exits) if transpose else (S.right, S.entries)
    outward, exits = (S.right, S.entries) if transpose else (S.left, S.exits)
    x[:] = 0
    for t in range(len(inward)):
        for i in range(len(z)):
            x[entries[t, i]] += inward[t, i] * z[i]
    _sweep(S.upper if transpose else S.lower, transpose, x)
    for i in range(len(x)):
        x[i] *= S.pivots[i]
    _sweep(S.lower if transpose else S.upper, transpose, x)
    for i in range(len(z)):
        out[i] = S.diagonal[i] * z[i]
    for t in range(len(outward)):
        for i in range(len(z)):
            out[i] += outward[t, i] * x[exits[t, i]]


@intrinsic
def add_row(_: Any, x: Any, target: Any, y: Any, source: Any, weight: Any, keep: Any) -> Any:
    """x[target] = keep · x[target] + weight · y[source] on panels, in vector instructions.

    Numba unrolls so short a loop before it would vectorise it, and leaves it scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, zero = ir.VectorType(ir.DoubleType(), PANEL), ir.Constant(ir.IntType(32), 0)

        def halves(k: int) -> list[Any]:
            data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
            panels, row = builder.bitcast(data, vector.as_pointer()), arguments[k + 1]
            first = builder.add(row, row)
            return [builder.gep(panels, [builder.add(first, row.type(half))]) for half in (0, 1)]

        def spread(scalar: Any) -> Any:
            one = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, zero)
            batch = ir.Constant(ir.VectorType(zero.type, PANEL), [0] * PANEL)
            return builder.shuffle_vector(one, one, batch)

        a, b = (spread(builder.extract_value(arguments[4], part)) for part in (0, 1))
        real, imag = (builder.load(half, align=8) for half in halves(2))
        terms, fused = ((real, builder.fsub, imag), (imag, builder.fadd, real)), ("contract",)
        for half, (same, combine, other) in zip(halves(0), terms, strict=True):
            value = builder.fmul(builder.load(half, align=8), spread(arguments[5]))
            value = builder.fadd(value, builder.fmul(a, same, flags=fused), flags=fused)
            value = combine(value, builder.fmul(b, other, flags=fused), flags=fused)
            builder.store(value, half, align=8)

    return types.void(x, types.int64, y, types.int64, types.complex128, types.float64), generate


@intrinsic
def prefetch(_: Any, x: Any, index: Any) -> Any:
    """Ask for the cache line of x[index], to be written soon. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), byte)
        builder.call(function, [address, word(1), word(3), word(1)])

    return types.void(x, types.int64), generate


@kernel
def _sweep_panels(triangle: Triangle, transpose: Flag, x: Array, panels: int) -> None:
    target, source, value = triangle
    if transpose:
        for e in range(len(value) - 1, -1, -1):
            to, start, weight = source[e] * panels, target[e] * panels, -value[e]
            for p in range(panels):
                add_row(x, to + p, x, start + p, weight, 1.0)
    else:
        for e in range(len(value)):
            to, start, weight = target[e] * panels, source[e] * panels, -value[e]
            for p in range(panels):
                add_row(x, to + p, x, start + p, weight, 1.0)


@kernel
def solve_panels(S: Sandwich, transpose: Flag, x: Array) -> None:
    """x = K⁻¹ x or K⁻ᵀ x. Each node has the same number of rows in x, one for each panel."""
    panels = len(x) // len(S.pivots)
    _sweep_panels(S.upper if transpose else S.lower, transpose, x, panels)
    for i, pivot in enumerate(S.pivots):
        for row in range(i * panels, (i + 1) * panels):
            add_row(x, row, x, row, pivot, 0.0)
    _sweep_panels(S.lower if transpose else S.upper, transpose, x, panels)


@kernel
def apply_panels(S: Sandwich, transpose: bool, Z: Array, out: Array) -> None:
    """`apply_vector` on each row of Z."""
    inward, entries = (S.left, S.exits) if transpose else (S.right, S.entries)
    outward, exits = (S.right, S.entries) if transpose else (S.left, S.exits)
    x, z = aligned(len(S.pivots), 2 * PANEL), aligned(Z.shape[1], 2 * PANEL)
    for first in range(0, len(Z), PANEL):
        width = min(PANEL, len(Z) - first)
        if first:
            x[:] = 0.0  # the columns are independent, so stale ones in z do no harm
        for i in range(len(z)):
            for k in range(width):
                z[i, k], z[i, PANEL + k] = Z[first + k, i].real, Z[first + k, i].imag
        for i in range(len(z)):
            for t in range(len(inward)):
                add_row(x, entries[t, i], z, i, inward[t, i], 1.0)
        solve_panels(S, transpose, x)
        for i in range(len(z)):
            add_row(z, i, z, i, S.diagonal[i], 0.0)
            for t in range(len(outward)):
                add_row(z, i, x, exits[t, i], outward[t, i], 1.0)
        for i in range(len(z)):
            for k in range(width):
                out[first + k, i] = complex(z[i, k], z[i, PANEL + k])


@kernel
def filled_pattern(starts: Array, columns: Array) -> tuple[Array, Array]:
    """Close a strictly lower pattern, given by rows, under elimination; return it by rows."""
    n = len(starts) - 1
    parent, mark = np.full(n, -1), np.full(n, -1)
    filled_starts, filled, count = (
        np.zeros(n + 1, np.int64),
        np.empty(len(columns) + n, np.int64),
        0,
    )
    for i in range(n):
        if count + i > len(filled):
            filled = np.concatenate((filled, np.empty(len(filled), np.int64)))
        mark[i] = i
        for j in columns[starts[i] : starts[i + 1]]:
            while mark[j] != i:  # up the elimination tree
                mark[j], filled[count] = i, j
                count += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        filled_starts[i + 1] = count
    return filled_starts, filled[:count]


@kernel
def takahashi(starts: Array, rows: Array, L: Array, Ut: Array, pivots: Array) -> tuple[Array, ...]:
    """The entries of K⁻¹ on a closed pattern, given by columns: diagonal, below and above."""
    diagonal, below, above = pivots.copy(), np.zeros_like(L), np.zeros_like(L)
    place = np.full(len(pivots), -1)
    for j in range(len(pivots) - 1, -1, -1):
        for e in range(starts[j], starts[j + 1]):
            place[rows[e]] = e
        for e in range(starts[j], starts[j + 1]):
            k = rows[e]
            below[e] -= diagonal[k] * L[e]
            above[e] -= Ut[e] * diagonal[k]
            for f in range(starts[k], starts[k + 1]):
                p = place[rows[f]]
                if p >= 0:
                    below[p] -= below[f] * L[e]
                    below[e] -= above[f] * L[p]
                    above[p] -= Ut[e] * above[f]
                    above[e] -= Ut[p] * below[f]
        for e in range(starts[j], starts[j + 1]):
            diagonal[j] -= Ut[e] * below[e]
            place[rows[e]] = -1
    return diagonal, below, above


@kernel
def eliminate(starts: Array, rows: Array, L: Array, Ut: Array, diagonal: Array) -> float:
    """Factorize in place, on a closed pattern given by columns, with no exchange of rows.

    Leaves the unit triangles and the inverse pivots, and returns the largest squared multiplier.
    """
    n, largest = len(diagonal), 0.0
    work, cursor = np.zeros((n, 2), np.complex128), starts[:-1].astype(np.uint64)
    waiting, following = np.full(n, -1), np.full(n, -1)  # lists of columns, by their next row
    for j in range(n):
        k, entry = waiting[j], diagonal[j]
        while k >= 0:  # each earlier column that has an entry in row j
            e, last, after = cursor[k], np.uint64(starts[k + 1]), following[k]
            below, above = L[e] * diagonal[k], Ut[e] * diagonal[k]
            entry -= below * Ut[e]
            cursor[k] = e = e + np.uint64(1)
            for f in range(e, last):
                i = np.uint64(rows[f])
                work[i, 0] += L[f] * above
                work[i, 1] += Ut[f] * below
            if e < last:
                following[k], waiting[rows[e]] = waiting[rows[e]], k
            k = after
        diagonal[j] = entry.conjugate() / (entry.real**2 + entry.imag**2)
        for g in range(starts[j], starts[j + 1]):
            L[g], Ut[g] = L[g] - work[rows[g], 0], Ut[g] - work[rows[g], 1]
            work[rows[g], 0] = work[rows[g], 1] = 0
        if starts[j] < starts[j + 1]:
            following[j], waiting[rows[starts[j]]] = waiting[rows[starts[j]]], j
    for j in range(n):
        for g in range(starts[j], starts[j + 1]):
            L[g], Ut[g] = L[g] * diagonal[j], Ut[g] * diagonal[j]
            largest = max(largest, L[g].real ** 2 + L[g].imag ** 2)
    return largest
