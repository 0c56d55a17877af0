"""A parser for the part of MATLAB that case files use. It builds trees and runs nothing."""

import re
from array import array
from typing import Any, NamedTuple, NoReturn

from qbt._errors import InputError

MAX_NESTING = 40
MAX_NODES = 2_000_000


class Node(NamedTuple):
    """A piece of syntax, and the offset in the text where it starts."""

    kind: str
    offset: int
    parts: tuple[Any, ...] = ()


_SPACE = re.compile(r"(?:[ \t\f\xa0]+|\.\.\.[^\n]*(?:\n(?:[ \t]*%[^\n]*\n)*)?|[%#][^\n]*)*+")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)", re.ASCII)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_OPERATOR = re.compile(r"\|\||&&|[=~!<>]=|\.[*/]|[-+*/<>&|:]")
_ROW_END = r"(?:;[ \t]*\n?|\n|%[^\n]*\n)"
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,]*+)" + _ROW_END)
_NAME_ROW = re.compile(r"[ \t]*+'((?:[^'\n]|'')*+)'[ \t]*+" + _ROW_END)
_NAME_ROWS = re.compile(r"(?:[ \t]*+'(?:[^'\n]|'')*+'[ \t]*+" + _ROW_END + ")++")
_EMPTY_CELL = re.compile(r"(?:^|,)[ \t]*,")
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_CLOSERS = ("end", "endif", "endfunction", "else", "elseif", "function")
_UNSUPPORTED = ("for", "parfor", "while", "switch", "try", "global", "persistent", "do")


class Source:
    """The text of a file, for errors that quote a line."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self.text = name, text

    def line(self, offset: int) -> int:
        return self.text.count("\n", 0, min(offset, len(self.text) - 1)) + 1

    def fail(self, offset: int, problem: str) -> NoReturn:
        offset = min(offset, len(self.text) - 1)
        start = self.text.rfind("\n", 0, offset) + 1
        quote = " ".join(self.text[start : start + 100].partition("\n")[0].split())
        quote = "".join(c if c.isprintable() else "?" for c in quote)
        quote = f' in "{quote}"' if quote else ""
        raise InputError(f"{self.name}, line {self.line(offset)}: {problem}{quote}")


def _without_block_comments(source: Source) -> str:
    """Blank out %{ ... %}, which may nest, keeping every offset."""
    text, pieces, depth, start = source.text, [], 0, 0
    if "%{" not in text and "#{" not in text:
        return text
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("%" * (mark.end() - start))
                start = mark.end()
    if depth:
        source.fail(start, "this block comment is never closed")
    return "".join(pieces) + text[start:]


class Parser:
    """Recursive descent straight on the text, because blanks mean something inside brackets."""

    def __init__(self, source: Source) -> None:
        self.source, self.text = source, _without_block_comments(source) + "\n"
        self.at = self.depth = self.nodes = 0

    def file(self) -> tuple[list[str] | None, list[Node]]:
        """The function's outputs (None for a script) and its statements."""
        self._separators()
        outputs = self._header() if self._word() == "function" else None
        body = self._block()
        if outputs is not None and self._word() in ("end", "endfunction"):
            self._name()
            self._separators()
        if self.at < len(self.text):
            self._fail(f'unexpected "{self._word()}": a case file holds one function')
        return outputs, body

    def _fail(self, problem: str) -> NoReturn:
        self.source.fail(self.at, problem)

    def _skip(self) -> bool:
        """Pass blanks, comments and continuations; say whether there were any."""
        before = self.at
        if match := _SPACE.match(self.text, self.at):
            self.at = match.end()
        return self.at > before

    def _next(self) -> str:
        self._skip()
        return self.text[self.at : self.at + 1]

    def _take(self, symbol: str) -> bool:
        self._skip()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            self._fail(f'expected "{symbol}"')

    def _word(self) -> str:
        self._skip()
        match = _NAME.match(self.text, self.at)
        return match[0] if match else ""

    def _name(self) -> str:
        if not (word := self._word()):
            self._fail("expected a name")
        self.at += len(word)
        return word

    def _separators(self) -> None:
        while self._next() in (";", ",", "\n"):
            self.at += 1

    def _enter(self) -> None:
        self.depth += 1
        self.nodes += 1
        if self.depth > MAX_NESTING:
            self._fail(f"nested deeper than the limit of {MAX_NESTING}")
        if self.nodes > MAX_NODES:
            self._fail(f"more terms outside plain rows than the limit of {MAX_NODES:,}")

    def _names(self, closer: str) -> list[str]:
        names = []
        while not self._take(closer):
            names.append("~" if self._take("~") else self._name())
            self._take(",")
        return names

    def _header(self) -> list[str]:
        self._name()
        outputs = self._names("]") if self._take("[") else [self._name()]
        self._expect("=")
        self._name()
        if self._take("("):
            self._names(")")
        return outputs

    def _block(self) -> list[Node]:
        self._enter()
        body = []
        self._separators()
        while self.at < len(self.text) and self._word() not in _CLOSERS:
            body.append(self._statement())
            if self._next() not in (";", ",", "\n", ""):
                self._fail("cannot read this statement")
            self._separators()
        self.depth -= 1
        return body

    def _statement(self) -> Node:
        word, start = self._word(), self.at
        if word == "if":
            return self._conditional()
        if word in _UNSUPPORTED:
            self._fail(f'"{word}" is not supported; run the file in MATLAB and save it as .mat')
        if word in ("return", "define_constants"):
            self._name()
            if self._take("("):
                self._expect(")")
            return Node(word, start)
        if self._take("["):
            names = self._names("]")
            self._expect("=")
            return Node("unpack", start, (names, self._expression()))
        target = self._operand(False) if word else None
        if target is None or not self._take("="):
            self.source.fail(start, "cannot read this statement: it is not an assignment")
        return Node("assign", start, (target, self._expression()))

    def _conditional(self) -> Node:
        start, branches, word = self.at, [], self._name()
        while word in ("if", "elseif", "else"):
            condition = None if word == "else" else self._expression()
            branches.append((condition, self._block()))
            if self._word() in ("", "function", "endfunction"):
                self.source.fail(start, 'this "if" has no "end"')
            word = self._name()
        return Node("if", start, tuple(branches))

    def _expression(self, in_table: bool = False, level: int = 0) -> Node:
        """A run of operators of one precedence is one flat node, so long sums do not nest."""
        left = self._unary(in_table)
        while (operator := self._operator(in_table)) and _PRECEDENCE[operator] >= level:
            here, terms = _PRECEDENCE[operator], []
            while operator and _PRECEDENCE[operator] == here:
                self._take(operator)
                terms.append((operator, self._expression(in_table, here + 1)))
                operator = self._operator(in_table)
            left = Node("chain", left.offset, (left, terms))
        return left

    def _operator(self, in_table: bool) -> str:
        """The binary operator ahead, not consumed. In a table, `1 -2` has none."""
        before, spaced = self.at, self._skip()
        match, self.at = _OPERATOR.match(self.text, self.at), before
        if match is None:
            return ""
        signed = match[0] in "+-" and self.text[match.end()] not in " \t\xa0"
        if in_table and spaced and signed and not self.text.startswith("...", match.end()):
            return ""
        return match[0]

    def _unary(self, in_table: bool, exponent: bool = False) -> Node:
        self._enter()
        sign, start = self._next(), self.at
        if sign in ("-", "+", "~", "!"):
            self.at += 1
            node = Node("unary", start, (sign, self._unary(in_table, exponent)))
        else:
            node, terms = self._operand(in_table), []
            before = self.at
            while not exponent and (power := "^" * self._take("^") or ".^" * self._take(".^")):
                terms.append((power, self._unary(in_table, exponent=True)))
                before = self.at
            self.at = before
            if terms:
                node = Node("chain", start, (node, terms))
        self.depth -= 1
        return node

    def _operand(self, in_table: bool) -> Node:
        node, depth = self._atom(), self.depth
        while True:
            before = self.at
            if self._skip() and in_table:
                break
            if self._take("("):
                node = Node("call", node.offset, (node, self._arguments()))
            elif self._take("'") or self._take(".'"):
                if before < self.at - 2 and self.text[self.at - 2] != ".":
                    self._fail("cannot read this statement")
                node = Node("transpose", node.offset, (node,))
            elif self._next() == "." and _NAME.match(self.text, self.at + 1):
                self.at += 1
                node = Node("field", node.offset, (node, self._name()))
            else:
                break
            self._enter()
        self.at, self.depth = before, depth
        return node

    def _arguments(self) -> list[Node]:
        arguments: list[Node] = []
        while not self._take(")"):
            if arguments and not self._take(","):
                self._fail('expected "," or ")"')
            arguments.append(Node("all", self.at) if self._take(":") else self._expression())
        return arguments

    def _atom(self) -> Node:
        symbol, start = self._next(), self.at
        if symbol in ("[", "{"):
            return self._table(symbol)
        if self._take("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if match := _NUMBER.match(self.text, start):
            node = Node("number", start, (float(match[0].lower().replace("d", "e")),))
        elif match := _TEXT.match(self.text, start):
            node = Node("text", start, (match[0][1:-1].replace(symbol * 2, symbol),))
        elif match := _NAME.match(self.text, start):
            node = Node("name", start, (match[0],))
        else:
            self._fail(f"expected a value, found {symbol!r}" if symbol.strip() else "no value")
        self.at = match.end()
        return node

    def _table(self, opener: str) -> Node:
        """Rows are `row` nodes of expressions, or `plain` nodes that hold runs of literal rows."""
        start, rows = self.at, []
        self.at += 1
        while True:
            if opener == "[":
                rows += self._plain_rows()
            elif match := _NAME_ROWS.match(self.text, self.at):
                names = tuple(name.replace("''", "'") for name in _NAME_ROW.findall(match[0]))
                rows.append(Node("names", self.at, names))
                self.at = match.end()
            if self._take("]" if opener == "[" else "}"):
                return Node("table" if opener == "[" else "cell", start, tuple(rows))
            if self.at >= len(self.text):
                self.source.fail(start, "this table is never closed; the file may be cut off")
            if not (self._take(";") or self._take("\n")):
                rows.append(self._row(start))

    def _row(self, table: int) -> Node:
        start, cells = self.at, list[Node]()
        while self._next() not in (";", "\n", "]", "}", "") or not cells:
            if self._next() == "=":
                line = self.source.line(self.at)
                self.source.fail(table, f"this table is not closed before line {line}")
            cells.append(self._expression(in_table=True))
            if not (self._skip() | self._take(",")) and self._next() not in ";\n]}":
                self._fail("cannot read this row")
        return Node("row", start, tuple(cells))

    def _plain_rows(self) -> list[Node]:
        """The fast path: consecutive rows of equal width that hold nothing but numbers."""
        values, offsets, width = array("d"), array("q"), 0
        while match := _PLAIN_ROW.match(self.text, self.at):
            row = match[1]
            if "," in row:
                if _EMPTY_CELL.search(row):
                    break
                row = row.replace(",", " ")
            try:
                cells = list(map(float, row.split()))
            except ValueError:
                break
            if cells:
                if width not in (0, len(cells)):
                    break
                width = len(cells)
                values.fromlist(cells)
                offsets.append(self.at)
            self.at = match.end()
        return [Node("plain", offsets[0], (values, offsets))] if offsets else []
