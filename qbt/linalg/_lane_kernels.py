"""Arithmetic on vector *lanes*, each of which belongs to another run, and a sparse solve in them.

In a kernel, a value of the type `Lanes` is `LANES` doubles in registers. It has +, −, × and ÷, also
with scalars. Numba's own vectoriser gives up on loops as short as these.

A real array in lanes has the shape (rows, LANES). A complex one is a *panel* of the shape
(rows, 2, LANES), with the real parts first. No operation mixes lanes or reorders a sum, so a lane's
result does not depend on the others, even if they hold NaN.

The Python bodies below say what each function means. Kernels get the instructions beside them.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from qbt._checks import Array
from qbt._jit import kernel, part
from qbt.linalg._sparse_kernels import PANEL, Sandwich, Triangle

F = TypeVar("F", bound=Callable[..., Any])

LANES = PANEL

#: One value for each lane. In Python it is an array of the shape (LANES,).
Lanes = Any
#: Kernels pass constants as np.int64: Numba would compile once more for each literal.
Row = int | np.int64

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="qbt.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Emit the lanes themselves, or a copy of a scalar in each lane."""
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    int32 = ir.IntType(32)
    empty = ir.Constant(_VECTOR, ir.Undefined)
    all_from_first = ir.Constant(ir.VectorType(int32, LANES), [0] * LANES)
    first = builder.insert_element(empty, scalar, int32(0))
    return builder.shuffle_vector(first, empty, all_from_first)


def _lowered(function: Any, emit: Callable[..., Any], *patterns: tuple[Any, ...]) -> None:
    """Compile calls of a function whose types fit a pattern to `emit(builder, *vectors)`."""

    def result_type(*given: Any) -> Any:
        fits = (all(map(isinstance, given, pattern)) for pattern in patterns)
        return _LANES if any(fits) else None

    # Numba reads the number of arguments from the signature.
    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        4: lambda a, b, c, d: result_type(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[len(patterns[0])])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    for pattern in patterns:
        lower_builtin(function, *pattern)(generate)


def _compiled_to(emit: Callable[..., Any]) -> Callable[[F], F]:
    """Return a decorator for a function of lanes, any of which may be given as a scalar."""

    def register(function: F) -> F:
        _lowered(function, emit, (types.Type,) * function.__code__.co_argcount)
        return function

    return register


def _instruction(name: str) -> Callable[..., Any]:
    """Return an emitter of one instruction, which LLVM may fuse with another but not reorder."""
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _intrinsic(name: str) -> Callable[..., Any]:
    """Return an emitter of a call of one of LLVM's functions of a vector."""

    def emit(builder: Any, a: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR])
        full_name = f"llvm.{name}.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, full_name), [a]
        )

    return emit


def _select(builder: Any, a: Any, b: Any, chosen: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), chosen, other)


def _register_operators() -> None:
    patterns = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
    for name, functions in {
        "fadd": (operator.add, operator.iadd),
        "fsub": (operator.sub, operator.isub),
        "fmul": (operator.mul, operator.imul),
        "fdiv": (operator.truediv,),
    }.items():
        for function in functions:
            _lowered(function, _instruction(name), *patterns)


_register_operators()


@_compiled_to(lambda builder, value: value)
def repeated(value: float) -> Lanes:
    """Return the same value in each lane."""
    return np.full(LANES, value)


@_compiled_to(_intrinsic("fabs"))
def magnitude(a: Lanes) -> Lanes:
    """Return |a|."""
    return abs(a)


@_compiled_to(_intrinsic("rint"))
def rounded(a: Lanes) -> Lanes:
    """Return the nearest whole numbers."""
    return np.rint(a)


@_compiled_to(_select)
def if_above(a: Lanes, b: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    """Return `chosen` in the lanes where a > b, and `other` in the rest."""
    return np.where(a > b, chosen, other)


@_compiled_to(lambda builder, a, b: _select(builder, a, b, a, b))
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger value in each lane, or b where one is NaN."""
    return np.where(a > b, a, b)


def load(array: Array, row: Row) -> Lanes:
    """Return a row of a contiguous array of doubles, which is read as if it were (rows, LANES)."""
    return array.reshape(-1)[row * LANES : (row + 1) * LANES].copy()


def store(array: Array, row: Row, value: Lanes) -> None:
    """Write the row that `load` reads."""
    array.reshape(-1)[row * LANES : (row + 1) * LANES] = value


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@type_callable(load)
def _load_type(context: Any) -> Any:
    return lambda array, row: _LANES if _holds_lanes(array) else None


@type_callable(store)
def _store_type(context: Any) -> Any:
    return lambda array, row, value: types.none if _holds_lanes(array) else None


@lower_builtin(load, types.Array, types.Integer)
def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_row_pointer(context, builder, signature, arguments), align=8)


@lower_builtin(store, types.Array, types.Integer, types.Type)
def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _as_vector(context, builder, arguments[2], signature.args[2])
    builder.store(value, _row_pointer(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def in_lanes(*shape: int) -> Array:
    """Return zeros of the shape (*shape, LANES), each row of which lies on one cache line."""
    size = int(np.prod(shape)) * LANES
    space = np.zeros(size + LANES)
    first = -(space.ctypes.data // space.itemsize) % LANES
    return space[first : first + size].reshape(*shape, LANES)


@part
def _sweep_lanes(triangle: Triangle, x: Array) -> None:
    """Solve with a unit triangle, in place on the panel x."""
    target, source, value = triangle
    for e in range(len(value)):
        written, read = 2 * np.int64(target[e]), 2 * np.int64(source[e])
        a, b = value[e].real, value[e].imag
        real, imag = load(x, read), load(x, read + 1)
        store(x, written, load(x, written) - a * real + b * imag)
        store(x, written + 1, load(x, written + 1) - a * imag - b * real)


@kernel
def apply_lanes(S: Sandwich, z: Array, x: Array, out: Array) -> None:
    """Set out = S z for panels, if S has one term. The work space x has a row for each of K's."""
    for i in range(2 * len(x)):
        store(x, i, 0.0)
    for i in range(len(z)):
        row = 2 * np.int64(S.entries[0, i])
        a, b = S.right[0, i].real, S.right[0, i].imag
        real, imag = load(z, 2 * i), load(z, 2 * i + 1)
        store(x, row, load(x, row) + a * real - b * imag)
        store(x, row + 1, load(x, row + 1) + a * imag + b * real)

    _sweep_lanes(S.lower, x)
    for i in range(len(x)):
        a, b = S.pivots[i].real, S.pivots[i].imag
        real, imag = load(x, 2 * i), load(x, 2 * i + 1)
        store(x, 2 * i, a * real - b * imag)
        store(x, 2 * i + 1, a * imag + b * real)
    _sweep_lanes(S.upper, x)

    for i in range(len(z)):
        row = 2 * np.int64(S.exits[0, i])
        a, b = S.left[0, i].real, S.left[0, i].imag
        c, d = S.diagonal[i].real, S.diagonal[i].imag
        real, imag = load(x, row), load(x, row + 1)
        own_real, own_imag = load(z, 2 * i), load(z, 2 * i + 1)
        store(out, 2 * i, a * real - b * imag + c * own_real - d * own_imag)
        store(out, 2 * i + 1, a * imag + b * real + c * own_imag + d * own_real)
