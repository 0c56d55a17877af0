"""Evaluation of a MATLAB case file: assignments and `if`, on a fixed list of functions."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io._columns import INDEX_FUNCTIONS
from qbt.io._files import read_text
from qbt.io.matpower import _values as values
from qbt.io.matpower._syntax import Node, Parser, Source

MAX_WORK = 200_000_000  # elements computed in the whole file


class Cell:
    """A cell array or a block of text. Only its texts are kept, for they may be names."""

    def __init__(self, texts: Sequence[str] = ()) -> None:
        self.texts = texts


def read_m(path: Path) -> tuple[dict[str, Any], Callable[[str, int], int | None]]:
    """The case's fields, and a function from a table's name and row to its line, if known."""
    source = Source(str(path), read_text(path))
    outputs, body = Parser(source).file()
    evaluator = _Evaluator(source)
    with np.errstate(all="ignore"):
        evaluator.run(body)
    fields = evaluator.variables
    if outputs is not None:
        if unset := [name for name in outputs[:4] if name not in fields]:
            raise InputError(f'{path} never sets its output "{unset[0]}"; it may be cut off')
        if len(outputs) >= 4:  # version 1 returns its tables by position
            names = ("baseMVA", "bus", "gen", "branch")
            fields = {key: fields[name] for key, name in zip(names, outputs, strict=False)}
        else:
            fields = {name: fields[name] for name in outputs}

    def line(table: str, row: int) -> int | None:
        offsets = evaluator.row_offsets.get(table, ())
        return source.line(offsets[row]) if row < len(offsets) else None

    return fields, line


class _Evaluator:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.variables: dict[str, Any] = {}
        self.row_offsets: dict[str, Sequence[int]] = {}
        self._last_offsets: list[int] = []
        self._ends: list[int] = []
        self._work = 0

    def run(self, body: list[Node]) -> bool:
        """Run statements; False once the file returns."""
        return all(node.kind != "return" and self._guarded(node) is not False for node in body)

    def _guarded(self, node: Node) -> Any:
        try:
            return self._counted(getattr(self, f"_{node.kind}")(*node.parts))
        except InputError:
            raise
        except ValueError as error:
            self.source.fail(node.offset, str(error).strip())

    def _counted(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self._work += value.size
            if self._work > MAX_WORK:
                raise ValueError(f"the file computes more than the limit of {MAX_WORK:,} elements")
        return value

    def _value(self, node: Node) -> Any:
        """Like `_guarded`, but reading a variable is free, so big tables can be indexed often."""
        if node.kind == "name" and node.parts[0] in self.variables:
            return self.variables[node.parts[0]]
        if node.kind == "field":
            owner = self._value(node.parts[0])
            if not isinstance(owner, dict) or node.parts[1] not in owner:
                self.source.fail(node.offset, f'there is no field "{node.parts[1]}"')
            return owner[node.parts[1]]
        return self._guarded(node)

    # Statements

    def _if(self, *branches: tuple[Node | None, list[Node]]) -> bool:
        for condition, body in branches:
            if condition is not None:
                test = values.truth(self._value(condition))
                if not (test.size and test.all()):
                    continue
            return self.run(body)
        return True

    def _define_constants(self) -> None:
        for table in INDEX_FUNCTIONS.values():
            self.variables.update({name: values.matrix(v) for name, v in table.items()})

    def _unpack(self, names: list[str], call: Node) -> None:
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

    def _assign(self, target: Node, expression: Node) -> None:
        value, arguments = self._value(expression), None
        if target.kind == "call":
            target, arguments = target.parts
        path: list[str] = []
        while target.kind == "field":
            target, field = target.parts
            path.insert(0, field)
        if target.kind != "name":
            raise ValueError("cannot assign to this")
        *owners, name = target.parts[0], *path
        scope = self.variables
        for owner in owners:  # structs are values: copy on the way down
            if not isinstance(scope.get(owner, {}), dict):
                raise ValueError(f'"{owner}" is not a struct')
            scope[owner] = dict(scope.get(owner, {}))
            scope = scope[owner]
        if arguments is None:
            self.row_offsets[name] = self._last_offsets if expression.kind == "table" else ()
        else:
            old = values.numeric(scope.get(name, np.zeros((0, 0))))
            indices = self._indices(old, arguments)
            if expression.kind == "table" and not expression.parts:
                value, self.row_offsets[name] = values.delete(old, indices), ()
            else:
                value = values.assign(old, indices, value)
            self._work += value.size // 20  # a copy costs less than arithmetic
            self._counted(values.matrix(0))
        scope[name] = value

    # Expressions

    def _number(self, value: float) -> Array:
        return np.array([[value]])

    def _text(self, value: str) -> str:
        return value

    def _all(self) -> None:
        raise ValueError("a lone colon is only an index")

    def _cell(self, *rows: Node) -> Cell:
        items: list[Any] = []
        for row in rows:
            items += row.parts if row.kind == "names" else map(self._value, row.parts)
        return Cell(items if all(isinstance(item, str) for item in items) else ())

    def _name(self, name: str, arguments: Sequence[Node] = ()) -> Any:
        if name == "end" and self._ends and not arguments:
            return values.matrix(self._ends[-1])
        if name not in values.FUNCTIONS:
            raise ValueError(f'"{name}" is not a variable, nor a function that qbt evaluates')
        try:
            return values.FUNCTIONS[name](*map(self._value, arguments))
        except TypeError:
            raise ValueError(f"wrong arguments for {name}") from None

    def _call(self, target: Node, arguments: list[Node]) -> Any:
        if target.kind == "name" and target.parts[0] not in self.variables:
            return self._name(target.parts[0], arguments)
        value = self._value(target)
        return values.select(value, self._indices(value, arguments))

    def _indices(self, value: Array, arguments: list[Node]) -> list[Any]:
        indices = []
        for node, end in zip(arguments, values.extents(value, len(arguments)), strict=True):
            self._ends.append(end)
            indices.append(values.ALL if node.kind == "all" else self._value(node))
            self._ends.pop()
        return indices

    def _transpose(self, operand: Node) -> Array:
        return values.numeric(self._value(operand)).T

    def _unary(self, sign: str, operand: Node) -> Array:
        value = values.real(self._value(operand))
        return ~values.truth(value) if sign in "~!" else -value if sign == "-" else value

    def _chain(self, first: Node, terms: list[tuple[str, Node]]) -> Array:
        value = self._value(first)
        if terms[0][0] == ":":
            if len(terms) > 2:
                raise ValueError("a range has at most two colons")
            *step, last = (values.scalar(self._value(node)) for _, node in terms)
            return values.span(values.scalar(value), step[0] if step else 1.0, last)
        for operator, node in terms:
            if operator not in ("&&", "||"):
                value = self._counted(values.OPERATORS[operator](value, self._value(node)))
                continue
            if bool(values.scalar(values.truth(value))) != (operator == "||"):
                value = self._value(node)
            value = values.matrix(values.scalar(values.truth(value))) != 0
        return value

    def _plain(self, numbers: Any, offsets: Sequence[int]) -> Array:
        return np.frombuffer(numbers).reshape(len(offsets), -1)

    def _row(self, *cells: Node) -> Any:
        parts = [self._value(cell) for cell in cells]
        if all(isinstance(part, str) for part in parts):
            return Cell(parts if len(parts) == 1 else ())
        parts = [part for part in map(values.numeric, parts) if part.size]
        if len({len(part) for part in parts}) > 1:
            raise ValueError("the parts of this row differ in height")
        values.bounded(sum(part.size for part in parts))
        return np.hstack(parts) if parts else np.zeros((0, 0))

    def _table(self, *rows: Node) -> Any:
        blocks = [(row, self._guarded(row)) for row in rows]
        if blocks and all(isinstance(block, Cell) for _, block in blocks):
            return Cell([block.texts[0] for _, block in blocks if len(block.texts) == 1])
        blocks = [(row, block) for row, block in blocks if values.numeric(block).size]
        self._last_offsets = []
        if not blocks:
            return np.zeros((0, 0))
        widths: Counter[int] = Counter()
        for _, block in blocks:
            widths[block.shape[1]] += len(block)
        usual = widths.most_common(1)[0][0]
        values.bounded(widths.total(), usual)
        for row, block in blocks:
            if block.shape[1] != usual:
                problem = f"ragged table: this row has {block.shape[1]} values, others have {usual}"
                self.source.fail(row.offset, problem)
            self._last_offsets += row.parts[1] if row.kind == "plain" else [row.offset] * len(block)
        return np.vstack([block for _, block in blocks])
