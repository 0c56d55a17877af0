"""Evaluation of a MATLAB case file: assignments and `if`, on a fixed list of functions."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io._case import Locator
from qbt.io._columns import INDEX_FUNCTIONS
from qbt.io._files import read_text
from qbt.io.matpower import _values as values
from qbt.io.matpower._source import Source, SyntaxNode
from qbt.io.matpower._syntax import Parser

#: The limit on the elements that a whole file computes, which take a few seconds.
MAX_WORK = 200_000_000
# An indexed assignment copies its table. Copying is cheap, and files do it once for each edit.
_COPIES_PER_WORK = 20

# A function of version 1 returns these tables by position, whatever it calls them.
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch")


class Cell:
    """A cell array or a block of text. Only its texts are kept, for they may be names."""

    def __init__(self, texts: Sequence[str] = ()) -> None:
        self.texts = texts


def read_m(path: Path) -> tuple[dict[str, Any], Locator]:
    """Evaluate a file, and return its variables or outputs, and the lines of its tables' rows."""
    source = Source(str(path), read_text(path))
    outputs, body = Parser(source).file()
    evaluator = _Evaluator(source)
    with np.errstate(all="ignore"):
        evaluator.run(body)
    fields = evaluator.variables
    if outputs is not None:
        fields = _returned_values(path, outputs, evaluator.variables)

    def line(table: str, row: int) -> int | None:
        offsets = evaluator.row_offsets.get(table, ())
        return source.line(offsets[row]) if row < len(offsets) else None

    return fields, line


def _returned_values(path: Path, outputs: list[str], variables: dict[str, Any]) -> dict[str, Any]:
    """Pick the outputs of a file's function from its variables."""
    required = outputs[: len(_VERSION_1_OUTPUTS)]
    if unset := [name for name in required if name not in variables]:
        raise InputError(f'{path} never sets its output "{unset[0]}"; it may be cut off')
    keys = _VERSION_1_OUTPUTS if len(required) == len(_VERSION_1_OUTPUTS) else required
    return {key: variables[name] for key, name in zip(keys, required, strict=True)}


def _dotted_name(target: SyntaxNode) -> list[str]:
    """Split the target of an assignment, such as `mpc.bus`, into its names."""
    names: list[str] = []
    while target.kind == "field":
        target, field = target.parts
        names.insert(0, field)
    if target.kind != "name":
        raise ValueError("cannot assign to this")
    return [target.parts[0], *names]


class _Evaluator:
    """The state of one file's evaluation.

    A node of the kind "x" is evaluated by the method `_x`, which takes the node's parts. A value
    is a matrix, a string, a `Cell`, or a dict for a struct.

    Attributes
    ----------
    variables
        The file's variables, by name.
    row_offsets
        For each variable or field that was written as a table, where its rows are in the text.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.variables: dict[str, Any] = {}
        self.row_offsets: dict[str, Sequence[int]] = {}
        self._latest_row_offsets: list[int] = []  # those of the table that was evaluated last
        self._end_values: list[int] = []  # what `end` means in each index that is being evaluated
        self._work = 0

    def run(self, body: list[SyntaxNode]) -> bool:
        """Run statements, and tell whether the file goes on after them, or has returned."""
        for statement in body:
            if statement.kind == "return":
                return False
            goes_on = self._evaluate(statement)
            if statement.kind == "if" and not goes_on:
                return False
        return True

    def _evaluate(self, node: SyntaxNode) -> Any:
        """Evaluate a node and count its work. A mistake gets the node's line."""
        method = getattr(self, f"_{node.kind}")
        try:
            result = method(*node.parts)
            if isinstance(result, np.ndarray):
                self._count_work(result.size)
        except InputError:
            raise
        except ValueError as error:
            self.source.fail(node.offset, str(error).strip())
        return result

    def _count_work(self, elements: int) -> None:
        self._work += elements
        if self._work > MAX_WORK:
            raise ValueError(f"the file computes more than the limit of {MAX_WORK:,} elements")

    def _value(self, node: SyntaxNode) -> Any:
        """Evaluate an expression. Reading a variable is no work, so tables can be indexed often."""
        if node.kind == "name" and node.parts[0] in self.variables:
            return self.variables[node.parts[0]]
        if node.kind == "field":
            struct_node, field = node.parts
            struct = self._value(struct_node)
            if not isinstance(struct, dict) or field not in struct:
                self.source.fail(node.offset, f'there is no field "{field}"')
            return struct[field]
        return self._evaluate(node)

    # Statements

    def _if(self, *branches: tuple[SyntaxNode | None, list[SyntaxNode]]) -> bool:
        """Run the first branch whose condition holds, and tell whether the file goes on."""
        for condition, body in branches:
            if condition is None or self._holds(condition):
                return self.run(body)
        return True

    def _holds(self, condition: SyntaxNode) -> bool:
        """Test a condition as MATLAB does: a matrix holds if it has entries and all are true."""
        entries = values.truth(self._value(condition))
        return bool(entries.size and entries.all())

    def _define_constants(self) -> None:
        """Define the names of all MATPOWER's columns."""
        for table in INDEX_FUNCTIONS.values():
            self.variables.update({name: values.matrix(v) for name, v in table.items()})

    def _unpack(self, names: list[str], call: SyntaxNode) -> None:
        """Run `[a, b, ...] = call`."""
        function, arguments = call.parts if call.kind == "call" else (call, [])
        name = function.parts[0] if function.kind == "name" else ""
        if name in INDEX_FUNCTIONS and not arguments:
            results = list(INDEX_FUNCTIONS[name].values())
        elif name == "size" and len(arguments) == 1 and len(names) == 2:
            results = list(self._value(call).ravel())
        else:
            raise ValueError(f"only size and {', '.join(INDEX_FUNCTIONS)} give several outputs")
        if len(names) > len(results):
            raise ValueError(f"{name} has only {len(results)} outputs")
        self.variables.update(zip(names, map(values.matrix, results), strict=False))

    def _assign(self, target: SyntaxNode, expression: SyntaxNode) -> None:
        """Run `target = expression`, where the target may have fields and indices."""
        value = self._value(expression)
        arguments = None
        if target.kind == "call":
            target, arguments = target.parts
        *structs, name = _dotted_name(target)
        scope = self._writable_scope(structs)
        if arguments is None:
            self.row_offsets[name] = self._latest_row_offsets if expression.kind == "table" else ()
            scope[name] = value
            return

        old = values.numeric(scope.get(name, np.zeros((0, 0))))
        indices = self._indices(old, arguments)
        is_deletion = expression.kind == "table" and not expression.parts
        if is_deletion:
            scope[name] = values.delete(old, indices)
            self.row_offsets[name] = ()
        else:
            scope[name] = values.assign(old, indices, value)
        self._count_work(1 + scope[name].size // _COPIES_PER_WORK)

    def _writable_scope(self, structs: list[str]) -> dict[str, Any]:
        """Return the innermost of these nested structs, or the variables if there is none.

        MATLAB's structs are values, so each is copied on the way down.
        """
        scope = self.variables
        for name in structs:
            struct = scope.get(name, {})
            if not isinstance(struct, dict):
                raise ValueError(f'"{name}" is not a struct')
            scope[name] = dict(struct)
            scope = scope[name]
        return scope

    # Expressions

    def _number(self, value: float) -> Array:
        return np.array([[value]])

    def _text(self, value: str) -> str:
        return value

    def _all(self) -> None:
        raise ValueError("a lone colon is only an index")

    def _cell(self, *rows: SyntaxNode) -> Cell:
        items: list[Any] = []
        for row in rows:
            items += row.parts if row.kind == "names" else map(self._value, row.parts)
        return Cell(items if all(isinstance(item, str) for item in items) else ())

    def _name(self, name: str, arguments: Sequence[SyntaxNode] = ()) -> Any:
        """Evaluate a name that is not a variable's: `end`, or a function."""
        if name == "end" and self._end_values and not arguments:
            return values.matrix(self._end_values[-1])
        if name not in values.FUNCTIONS:
            raise ValueError(f'"{name}" is not a variable, nor a function that qbt evaluates')
        try:
            return values.FUNCTIONS[name](*map(self._value, arguments))
        except TypeError:
            raise ValueError(f"wrong arguments for {name}") from None

    def _call(self, target: SyntaxNode, arguments: list[SyntaxNode]) -> Any:
        """Call a function or index a matrix, which look alike in MATLAB."""
        if target.kind == "name" and target.parts[0] not in self.variables:
            return self._name(target.parts[0], arguments)
        value = self._value(target)
        return values.select(value, self._indices(value, arguments))

    def _indices(self, value: Array, arguments: list[SyntaxNode]) -> list[Any]:
        """Evaluate indices into `value`, each with its own meaning of `end`."""
        indices = []
        for node, end in zip(arguments, values.extents(value, len(arguments)), strict=True):
            self._end_values.append(end)
            indices.append(values.ALL if node.kind == "all" else self._value(node))
            self._end_values.pop()
        return indices

    def _transpose(self, operand: SyntaxNode) -> Array:
        return values.numeric(self._value(operand)).T

    def _unary(self, sign: str, operand: SyntaxNode) -> Array:
        value = values.real(self._value(operand))
        if sign in ("~", "!"):
            return ~values.truth(value)
        return -value if sign == "-" else value

    def _chain(self, first: SyntaxNode, terms: list[tuple[str, SyntaxNode]]) -> Array:
        """Apply a run of operators of one precedence, from left to right."""
        value = self._value(first)
        first_operator, _ = terms[0]
        if first_operator == ":":
            return self._range(value, [operand for _, operand in terms])
        for operator, operand in terms:
            if operator in ("&&", "||"):
                value = self._short_circuit(value, operator, operand)
            else:
                value = values.OPERATORS[operator](value, self._value(operand))
                self._count_work(value.size)
        return value

    def _range(self, first: Any, operands: list[SyntaxNode]) -> Array:
        """Evaluate `first:last` or `first:step:last`."""
        if len(operands) > 2:
            raise ValueError("a range has at most two colons")
        numbers = [values.scalar(self._value(operand)) for operand in operands]
        step = numbers[0] if len(numbers) == 2 else 1.0
        return values.span(values.scalar(first), step, numbers[-1])

    def _short_circuit(self, left: Any, operator: str, right: SyntaxNode) -> Array:
        """Evaluate `&&` or `||`, and the right operand only if the left does not decide."""
        result = bool(values.scalar(values.truth(left)))
        is_decided = result if operator == "||" else not result
        if not is_decided:
            result = bool(values.scalar(values.truth(self._value(right))))
        return np.array([[result]])

    def _plain(self, numbers: Any, offsets: Sequence[int]) -> Array:
        return np.frombuffer(numbers).reshape(len(offsets), -1)

    def _row(self, *cells: SyntaxNode) -> Any:
        """Join the entries of a row side by side."""
        parts = [self._value(cell) for cell in cells]
        if all(isinstance(part, str) for part in parts):
            return Cell(parts if len(parts) == 1 else ())
        parts = [part for part in map(values.numeric, parts) if part.size]
        if len({len(part) for part in parts}) > 1:
            raise ValueError("the parts of this row differ in height")
        values.check_size(sum(part.size for part in parts))
        return np.hstack(parts) if parts else np.zeros((0, 0))

    def _table(self, *rows: SyntaxNode) -> Any:
        """Stack the rows of a table, and note where each of them is in the text."""
        blocks = [(row, self._evaluate(row)) for row in rows]
        if blocks and all(isinstance(block, Cell) for _, block in blocks):
            return Cell([block.texts[0] for _, block in blocks if len(block.texts) == 1])
        blocks = [(row, block) for row, block in blocks if values.numeric(block).size]
        self._latest_row_offsets = []
        if not blocks:
            return np.zeros((0, 0))
        self._check_widths(blocks)
        for row, block in blocks:
            if row.kind == "plain":
                _, offsets = row.parts
            else:
                offsets = [row.offset] * len(block)
            self._latest_row_offsets += offsets
        return np.vstack([block for _, block in blocks])

    def _check_widths(self, blocks: list[tuple[SyntaxNode, Array]]) -> None:
        """Refuse a table that is too large, or the first row whose width is not the commonest."""
        widths: Counter[int] = Counter()
        for _, block in blocks:
            widths[block.shape[1]] += len(block)
        usual, _ = widths.most_common(1)[0]
        values.check_size(widths.total(), usual)
        for row, block in blocks:
            if block.shape[1] != usual:
                problem = f"ragged table: this row has {block.shape[1]} values, others have {usual}"
                self.source.fail(row.offset, problem)
