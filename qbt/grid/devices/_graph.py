"""The graph that a device's function builds when it is traced.

Each signal of a block diagram is a `Node`. It stands for one value in each of the units that are
traced together. Arithmetic on constants is done at once, so a graph holds only what changes.
"""

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from qbt._checks import Array


class Op(enum.IntEnum):
    """The operations of a graph, on the arguments a, b and c."""

    CONSTANT = enum.auto()
    VARIABLE = enum.auto()  # a state, an input, or a value that is not known yet
    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    SQRT = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    ATAN2 = enum.auto()
    SELECT = enum.auto()  # b if a > 0, else c
    MAXIMUM = enum.auto()
    # Pairs of operations, which a tape joins.
    MULTIPLY_ADD = enum.auto()  # a b + c
    MULTIPLY_SUBTRACT = enum.auto()  # c − a b
    SCALED_DIFFERENCE = enum.auto()  # (a − b) c
    # The limits. Each gives its first argument while it does not act.
    CEILING = enum.auto()  # a, but at most b
    FLOOR = enum.auto()  # a, but at least b
    STOP_RISING = enum.auto()  # the derivative a, but at most zero once the state b has reached c
    STOP_FALLING = enum.auto()  # the same from above


#: Within this of a limit, per unit and on either side, a signal stands at it: the files' rounding.
AT_LIMIT = 1e-4

#: For each limit: the argument that is watched, the bound, and the sign of a move towards it.
LIMITS = {
    Op.CEILING: (0, 1, 1),
    Op.FLOOR: (0, 1, -1),
    Op.STOP_RISING: (1, 2, 1),
    Op.STOP_FALLING: (1, 2, -1),
}

_FUNCTIONS: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.ATAN2: np.arctan2,
    Op.SELECT: lambda a, b, c: np.where(a > 0, b, c),
    Op.MAXIMUM: np.maximum,
    Op.CEILING: np.minimum,
    Op.FLOOR: np.maximum,
    Op.STOP_RISING: lambda a, b, c: np.where(b >= c, np.minimum(a, 0), a),
    Op.STOP_FALLING: lambda a, b, c: np.where(b <= c, np.maximum(a, 0), a),
}

#: The first derivatives of each operation by its arguments, from those and its result y.
PARTIALS: dict[Op, Callable[..., tuple[Array | float, ...]]] = {
    Op.ADD: lambda y, a, b: (1.0, 1.0),
    Op.SUBTRACT: lambda y, a, b: (1.0, -1.0),
    Op.MULTIPLY: lambda y, a, b: (b, a),
    Op.DIVIDE: lambda y, a, b: (1 / b, -y / b),
    Op.SQRT: lambda y, a: (0.5 / y,),
    Op.EXP: lambda y, a: (y,),
    Op.LOG: lambda y, a: (1 / a,),
    Op.SIN: lambda y, a: (np.cos(a),),
    Op.COS: lambda y, a: (-np.sin(a),),
    Op.ATAN2: lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    Op.SELECT: lambda y, a, b, c: (0.0, a > 0, a <= 0),
    Op.MAXIMUM: lambda y, a, b: (a >= b, a < b),
    Op.MULTIPLY_ADD: lambda y, a, b, c: (b, a, 1.0),
    Op.MULTIPLY_SUBTRACT: lambda y, a, b, c: (-b, -a, 1.0),
    Op.SCALED_DIFFERENCE: lambda y, a, b, c: (c, -c, a - b),
    Op.CEILING: lambda y, a, b: (a <= b, a > b),
    Op.FLOOR: lambda y, a, b: (a >= b, a < b),
    Op.STOP_RISING: lambda y, a, b, c: (y == a, 0.0, 0.0),
    Op.STOP_FALLING: lambda y, a, b, c: (y == a, 0.0, 0.0),
}


def _atan2_terms(y: Array, a: Array, b: Array) -> list[tuple[int, int, Array | float]]:
    scale = (a * a + b * b) ** -2
    return [(0, 0, -a * b * scale), (1, 1, a * b * scale), (0, 1, (a * a - b * b) * scale)]


#: The second-order terms of each smooth operation that has any. An entry (i, j, weight) adds the
#: weight times the product of the changes of the arguments i and j.
SECOND_ORDER: dict[Op, Callable[..., list[tuple[int, int, Array | float]]]] = {
    Op.MULTIPLY: lambda y, a, b: [(0, 1, 1.0)],
    Op.DIVIDE: lambda y, a, b: [(0, 1, -1 / b**2), (1, 1, y / b**2)],
    Op.SQRT: lambda y, a: [(0, 0, -0.125 / y**3)],
    Op.EXP: lambda y, a: [(0, 0, y / 2)],
    Op.LOG: lambda y, a: [(0, 0, -0.5 / a**2)],
    Op.SIN: lambda y, a: [(0, 0, -y / 2)],
    Op.COS: lambda y, a: [(0, 0, -y / 2)],
    Op.ATAN2: _atan2_terms,
    Op.MULTIPLY_ADD: lambda y, a, b, c: [(0, 1, 1.0)],
    Op.MULTIPLY_SUBTRACT: lambda y, a, b, c: [(0, 1, -1.0)],
    Op.SCALED_DIFFERENCE: lambda y, a, b, c: [(0, 2, 1.0), (1, 2, -1.0)],
}


class UnitsDifferError(Exception):
    """A test on constants holds for some units and not for others, so they need separate graphs."""

    def __init__(self, holds: Array) -> None:
        self.holds = holds


class Node:
    """One node. Only constants can be compared, and so decide the structure of a graph."""

    __slots__ = ("args", "name", "op", "value")
    __array_ufunc__ = None  # so that a NumPy number times a signal is a signal

    def __init__(
        self, op: Op, args: tuple["Node", ...] = (), value: Array | float = 0.0, name: str = ""
    ) -> None:
        self.op = op
        self.args = args
        self.value = np.asarray(value, dtype=float)  # of a constant, for all units or for each
        self.name = name

    @property
    def is_constant(self) -> bool:
        return self.op is Op.CONSTANT

    def is_always(self, number: float) -> bool:
        """Whether the signal is this constant in every unit."""
        return self.is_constant and bool((self.value == number).all())

    def __add__(self, other: "Value") -> "Node":
        return apply(Op.ADD, self, other)

    def __radd__(self, other: float) -> "Node":
        return apply(Op.ADD, other, self)

    def __sub__(self, other: "Value") -> "Node":
        return apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: "Value") -> "Node":
        return apply(Op.MULTIPLY, self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply(Op.MULTIPLY, other, self)

    def __truediv__(self, other: "Value") -> "Node":
        return apply(Op.DIVIDE, self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply(Op.DIVIDE, other, self)

    def __neg__(self) -> "Node":
        return apply(Op.MULTIPLY, -1.0, self)

    def __abs__(self) -> "Node":
        return apply(Op.MAXIMUM, self, -self)

    def __pow__(self, exponent: "Value") -> "Node":
        if signal(exponent).is_always(2):
            return self * self
        return apply(Op.EXP, exponent * apply(Op.LOG, self))

    def __bool__(self) -> bool:
        return self != 0

    def __eq__(self, other: "Value") -> bool:  # type: ignore[override]
        return self._test(np.equal, other)

    def __ne__(self, other: "Value") -> bool:  # type: ignore[override]
        return self._test(np.not_equal, other)

    def __lt__(self, other: "Value") -> bool:
        return self._test(np.less, other)

    def __le__(self, other: "Value") -> bool:
        return self._test(np.less_equal, other)

    def __gt__(self, other: "Value") -> bool:
        return self._test(np.greater, other)

    def __ge__(self, other: "Value") -> bool:
        return self._test(np.greater_equal, other)

    __hash__ = object.__hash__

    def _test(self, comparison: np.ufunc, other: "Value") -> bool:
        other = signal(other)
        if not (self.is_constant and other.is_constant):
            raise TypeError("only constants can be compared; use a limit, a gate or where_positive")
        holds = comparison(self.value, other.value)
        if holds.any() and not holds.all():
            raise UnitsDifferError(holds)
        return bool(holds.all())


#: What may stand where a signal is expected.
Value: TypeAlias = Node | float


def signal(value: Value | Array, name: str = "") -> Node:
    """A signal as it is, or else a constant."""
    return value if isinstance(value, Node) else Node(Op.CONSTANT, value=value, name=name)


def variable(name: str = "") -> Node:
    return Node(Op.VARIABLE, name=name)


def apply(op: Op, *values: Value | Array) -> Node:
    """The result of an operation, simplified where constants allow it."""
    args = tuple(map(signal, values))
    name = next((arg.name for arg in args if arg.is_constant and arg.name), "")
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):  # the start refuses what is not finite
            return signal(_FUNCTIONS[op](*(arg.value for arg in args)), name)
    if op is Op.DIVIDE and args[1].is_constant:
        return args[0] * (1 / args[1])
    if op in (Op.ADD, Op.SUBTRACT) and args[1].is_always(0):
        return args[0]
    if op is Op.ADD and args[0].is_always(0):
        return args[1]
    if op is Op.MULTIPLY:
        factor, other = args if args[0].is_constant else args[::-1]
        if factor.is_always(0) or factor.is_always(1):
            return other if factor.is_always(1) else factor
        if factor.is_constant and other.op is Op.MULTIPLY and other.args[0].is_constant:
            return (factor * other.args[0]) * other.args[1]
        args = factor, other
    return Node(op, args, name=name)


def in_order(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they depend on, each once and after its arguments."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in found:
            for arg in node.args:
                visit(arg)
            found[node] = None

    for root in roots:
        visit(root)
    return list(found)


def rebuilt(roots: Sequence[Node], change: Callable[[Node, list[Node]], Node | None]) -> list[Node]:
    """A copy of a graph. `change` gets each node with its new arguments, and may replace it."""
    copies: dict[Node, Node] = {}
    for node in in_order(roots):
        args = [copies[arg] for arg in node.args]
        copy = change(node, args)
        if copy is None:
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            copy = node if same else apply(node.op, *args)
        copies[node] = copy
    return [copies[root] for root in roots]


def substituted(roots: Sequence[Node], values: Mapping[Node, Node]) -> list[Node]:
    """A copy of a graph with other signals in place of some nodes."""
    return rebuilt(roots, lambda node, args: values.get(node))


def evaluated(
    roots: Iterable[Node], variables: Mapping[Node, Array], *, limits: bool = True
) -> dict[Node, Array]:
    """The value of every node, in NumPy. Without `limits`, none of those acts."""
    values: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in in_order(roots):
            if node.is_constant:
                values[node] = node.value
            elif node.op is Op.VARIABLE:
                values[node] = np.asarray(variables[node], dtype=float)
            elif node.op in LIMITS and not limits:
                values[node] = values[node.args[0]]
            else:
                values[node] = _FUNCTIONS[node.op](*(values[arg] for arg in node.args))
    return values


def free_jacobian(
    roots: Sequence[Node], values: Mapping[Node, Array], by: Sequence[Node], units: int
) -> Array:
    """The derivatives of the roots by some variables, while no limit acts.

    `values` come from `evaluated`. The result has the shape (units, roots, variables).
    """
    gradients: dict[Node, Array] = dict(zip(by, np.eye(len(by))[:, :, None], strict=True))
    with np.errstate(all="ignore"):
        for node in in_order(roots):
            if not any(arg in gradients for arg in node.args):
                continue
            partials: tuple[Array | float, ...] = (1.0,)
            if node.op not in LIMITS:
                partials = PARTIALS[node.op](values[node], *(values[arg] for arg in node.args))
            gradients[node] = np.zeros((len(by), units))
            for arg, partial in zip(node.args, partials, strict=False):
                if arg in gradients:
                    gradients[node] += np.where(partial == 0, 0.0, partial * gradients[arg])
    jacobian = np.zeros((units, len(roots), len(by)))
    for row, root in enumerate(roots):
        if root in gradients:
            jacobian[:, row] = gradients[root].T
    return jacobian
