"""Elimination, triangular solves and selected inversion for a complex sparse LU.

Several right-hand sides are solved together as a panel. One row of a panel holds `PANEL` real
parts and then `PANEL` imaginary parts, so that an update is a few vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.linalg._dense_kernels import aligned

#: Kernels pass constants as np.bool_: Numba would compile once more for each literal.
Flag = bool | np.bool_

PANEL = 8  # right-hand sides in a panel: eight doubles fill a cache line and the widest register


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
    A vector is scattered to K's rows `entries`, and the solution is gathered from its `exits`.
    """

    lower: Triangle
    pivots: Array
    upper: Triangle
    diagonal: Array
    left: Array
    exits: Array
    right: Array
    entries: Array


@part
def _sweep(triangle: Triangle, transpose: Flag, x: Array) -> None:
    """Solve with a unit triangle or its transpose, in place on the vector x."""
    target, source, value = triangle
    if transpose:
        for e in range(len(value) - 1, -1, -1):
            x[source[e]] -= value[e] * x[target[e]]
    else:
        for e in range(len(value)):
            x[target[e]] -= value[e] * x[source[e]]


@kernel
def apply_vector(S: Sandwich, transpose: Flag, z: Array, x: Array, out: Array) -> None:
    """Set out = S z or Sᵀ z. The work space x has one entry for each row of K."""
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


def _row_pointers(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> list[Any]:
    """Emit pointers to the real half and the imaginary half of a panel's row."""
    data = context.make_array(array_type)(context, builder, array).data
    halves = builder.bitcast(data, ir.VectorType(ir.DoubleType(), PANEL).as_pointer())
    first = builder.add(row, row)
    return [builder.gep(halves, [builder.add(first, row.type(half))]) for half in (0, 1)]


def _broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector of `PANEL` copies of a scalar."""
    int32 = ir.IntType(32)
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), PANEL), ir.Undefined)
    vector = builder.insert_element(empty, scalar, int32(0))
    all_from_first = ir.Constant(ir.VectorType(int32, PANEL), [0] * PANEL)
    return builder.shuffle_vector(vector, vector, all_from_first)


@intrinsic
def add_row(_: Any, x: Any, target: Any, y: Any, source: Any, weight: Any, keep: Any) -> Any:
    """Set x[target] = keep · x[target] + weight · y[source] on panels, in vector instructions.

    Numba unrolls so short a loop before it would vectorise it, and leaves it scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x_array, x_row, y_array, y_row, weight_value, keep_value = arguments
        x_real, x_imag = _row_pointers(context, builder, signature.args[0], x_array, x_row)
        y_pointers = _row_pointers(context, builder, signature.args[2], y_array, y_row)
        weight_real = _broadcast(builder, builder.extract_value(weight_value, 0))
        weight_imag = _broadcast(builder, builder.extract_value(weight_value, 1))
        y_real, y_imag = (builder.load(pointer, align=8) for pointer in y_pointers)
        fused = ("contract",)  # lets LLVM fuse a product and a sum

        def update(pointer: Any, same_part: Any, combine: Any, other_part: Any) -> None:
            value = builder.fmul(builder.load(pointer, align=8), _broadcast(builder, keep_value))
            direct = builder.fmul(weight_real, same_part, flags=fused)
            value = builder.fadd(value, direct, flags=fused)
            crossed = builder.fmul(weight_imag, other_part, flags=fused)
            builder.store(combine(value, crossed, flags=fused), pointer, align=8)

        update(x_real, y_real, builder.fsub, y_imag)
        update(x_imag, y_imag, builder.fadd, y_real)

    return types.void(x, types.int64, y, types.int64, types.complex128, types.float64), generate


@intrinsic
def prefetch(_: Any, x: Any, index: Any) -> Any:
    """Ask for the cache line of x[index], to be written soon. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        for_writing = int32(1)
        highest_locality = int32(3)
        data_cache = int32(1)
        builder.call(function, [address, for_writing, highest_locality, data_cache])

    return types.void(x, types.int64), generate


@part
def _sweep_panels(triangle: Triangle, transpose: Flag, x: Array, panels: int) -> None:
    """Do what `_sweep` does on several panels, whose rows for one node follow each other in x."""
    target, source, value = triangle
    if transpose:
        for e in range(len(value) - 1, -1, -1):
            written = source[e] * panels
            read = target[e] * panels
            weight = -value[e]
            for p in range(panels):
                add_row(x, written + p, x, read + p, weight, 1.0)
    else:
        for e in range(len(value)):
            written = target[e] * panels
            read = source[e] * panels
            weight = -value[e]
            for p in range(panels):
                add_row(x, written + p, x, read + p, weight, 1.0)


@kernel
def solve_panels(S: Sandwich, transpose: Flag, x: Array) -> None:
    """Set x = K⁻¹ x or K⁻ᵀ x. Each node has one row in x for each panel."""
    panels = len(x) // len(S.pivots)
    _sweep_panels(S.upper if transpose else S.lower, transpose, x, panels)
    for i, pivot in enumerate(S.pivots):
        for row in range(i * panels, (i + 1) * panels):
            add_row(x, row, x, row, pivot, 0.0)
    _sweep_panels(S.lower if transpose else S.upper, transpose, x, panels)


@kernel
def apply_panels(S: Sandwich, transpose: bool, Z: Array, out: Array) -> None:
    """Do what `apply_vector` does for each row of Z, one panel at a time."""
    inward, entries = (S.left, S.exits) if transpose else (S.right, S.entries)
    outward, exits = (S.right, S.entries) if transpose else (S.left, S.exits)
    x = aligned(len(S.pivots), 2 * PANEL)
    z = aligned(Z.shape[1], 2 * PANEL)
    for first in range(0, len(Z), PANEL):
        width = min(PANEL, len(Z) - first)
        if first:
            x[:] = 0.0  # the columns are independent, so stale ones in z do no harm
        for i in range(len(z)):
            for k in range(width):
                value = Z[first + k, i]
                z[i, k] = value.real
                z[i, PANEL + k] = value.imag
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
    """Add the fill of elimination to a strictly lower pattern. Both are in CSR form.

    Row i of the factor holds every node on the paths up the elimination tree from its entries to i.
    """
    n = len(starts) - 1
    parent = np.full(n, -1)
    last_visitor = np.full(n, -1)  # the latest row whose paths passed each node
    filled_starts = np.zeros(n + 1, np.int64)
    filled = np.empty(len(columns) + n, np.int64)
    count = 0
    for i in range(n):
        if count + i > len(filled):  # row i may add up to i entries
            filled = np.concatenate((filled, np.empty(len(filled), np.int64)))
        last_visitor[i] = i
        for j in columns[starts[i] : starts[i + 1]]:
            while last_visitor[j] != i:
                last_visitor[j] = i
                filled[count] = j
                count += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        filled_starts[i + 1] = count
    return filled_starts, filled[:count]


@kernel
def takahashi(starts: Array, rows: Array, L: Array, Ut: Array, pivots: Array) -> tuple[Array, ...]:
    """Return the entries of X = K⁻¹ on a filled pattern in CSC form: diagonal, below and above.

    For K = L D U, the identities X = U⁻¹ D⁻¹ + X (I − L) and X = D⁻¹ L⁻¹ + (I − U) X give column
    and row j from later ones, without leaving the pattern. Like `Ut`, `above` is stored transposed.
    """
    diagonal = pivots.copy()
    below = np.zeros_like(L)
    above = np.zeros_like(L)
    slot_in_column = np.full(len(pivots), -1)  # where column j stores each row, if it has it
    for j in range(len(pivots) - 1, -1, -1):
        for e in range(starts[j], starts[j + 1]):
            slot_in_column[rows[e]] = e
        for e in range(starts[j], starts[j + 1]):
            k = rows[e]
            below[e] -= diagonal[k] * L[e]
            above[e] -= Ut[e] * diagonal[k]
            for f in range(starts[k], starts[k + 1]):
                p = slot_in_column[rows[f]]
                if p >= 0:
                    below[p] -= below[f] * L[e]
                    below[e] -= above[f] * L[p]
                    above[p] -= Ut[e] * above[f]
                    above[e] -= Ut[p] * below[f]
        for e in range(starts[j], starts[j + 1]):
            diagonal[j] -= Ut[e] * below[e]
            slot_in_column[rows[e]] = -1
    return diagonal, below, above


@kernel
def eliminate(starts: Array, rows: Array, L: Array, Ut: Array, diagonal: Array) -> float:
    """Factorize in place by left-looking elimination, with no exchange of rows.

    `L` and `Ut` come in as the matrix's lower part and transposed upper part, on a filled pattern
    in CSC form, and are left as the unit triangles. `diagonal` is left as the pivots' reciprocals.
    The result is the largest squared multiplier, which tells whether pivoting was needed.
    """
    n = len(diagonal)
    updates = np.zeros((n, 2), np.complex128)  # what to take off column j of L and of Ut
    # Each column's next entry. Unsigned indices spare Numba its test for negative ones.
    cursor = starts[:-1].astype(np.uint64)
    # Each finished column waits in a linked list for the row of its next entry.
    head = np.full(n, -1)
    link = np.full(n, -1)
    for j in range(n):
        pivot = diagonal[j]
        k = head[j]
        while k >= 0:  # each earlier column that has an entry in row j
            e = cursor[k]
            stop = np.uint64(starts[k + 1])
            next_column = link[k]
            below = L[e] * diagonal[k]
            above = Ut[e] * diagonal[k]
            pivot -= below * Ut[e]
            e = e + np.uint64(1)
            cursor[k] = e
            for f in range(e, stop):
                i = np.uint64(rows[f])
                updates[i, 0] += L[f] * above
                updates[i, 1] += Ut[f] * below
            if e < stop:
                link[k] = head[rows[e]]
                head[rows[e]] = k
            k = next_column
        diagonal[j] = pivot.conjugate() / (pivot.real**2 + pivot.imag**2)
        for g in range(starts[j], starts[j + 1]):
            row = rows[g]
            L[g] -= updates[row, 0]
            Ut[g] -= updates[row, 1]
            updates[row, 0] = updates[row, 1] = 0
        if starts[j] < starts[j + 1]:
            first_row = rows[starts[j]]
            link[j] = head[first_row]
            head[first_row] = j

    largest = 0.0
    for j in range(n):
        for g in range(starts[j], starts[j + 1]):
            L[g], Ut[g] = L[g] * diagonal[j], Ut[g] * diagonal[j]
            largest = max(largest, L[g].real ** 2 + L[g].imag ** 2)
    return largest
