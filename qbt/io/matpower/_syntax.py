"""A parser for the part of MATLAB that case files use. It builds trees and runs nothing."""

import re
from array import array
from typing import NoReturn

from qbt.io.matpower._source import Source, SyntaxNode, without_block_comments

MAX_NESTING = 40  # Each level takes several of Python's 1,000 stack frames.
MAX_NODES = 2_000_000  # This bounds time and memory. Rows of plain numbers do not count.


# Blanks, continuations ("...") and comments, but not the end of a line.
_SPACE = re.compile(r"(?:[ \t\f\xa0]+|\.\.\.[^\n]*(?:\n(?:[ \t]*%[^\n]*\n)*)?|[%#][^\n]*)*+")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# A dot belongs to the number unless it begins an operator, as in 1./x, or a continuation.
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)", re.ASCII)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_OPERATOR = re.compile(r"\|\||&&|[=~!<>]=|\.[*/]|[-+*/<>&|:]")

# The fast paths, which take whole rows of numbers or of names at once.
_ROW_END = r"(?:;[ \t]*\n?|\n|%[^\n]*\n)"
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,]*+)" + _ROW_END)
_NAME_ROW = re.compile(r"[ \t]*+'((?:[^'\n]|'')*+)'[ \t]*+" + _ROW_END)
_EMPTY_CELL = re.compile(r"(?:^|,)[ \t]*,")

# The binary operators, from the loosest to the tightest. Powers are parsed with the signs.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function")
_UNSUPPORTED = ("for", "parfor", "while", "switch", "try", "global", "persistent", "do")


class Parser:
    """A recursive-descent parser for one file.

    It works straight on the text, without tokens, because blanks mean something inside brackets:
    `[1 -2]` has two entries and `[1 - 2]` has one. The argument `in_table` says where that holds.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.text = without_block_comments(source) + "\n"
        self.offset = 0
        self.depth = 0
        self.nodes = 0

    def file(self) -> tuple[list[str] | None, list[SyntaxNode]]:
        """Parse the file into its function's outputs (None for a script) and its statements."""
        self._skip_separators()
        outputs = self._header() if self._peek_word() == "function" else None
        body = self._block()
        if outputs is not None and self._peek_word() in ("end", "endfunction"):
            self._name()
            self._skip_separators()
        if self.offset < len(self.text):
            self._fail(f'unexpected "{self._peek_word()}": a case file holds one function')
        return outputs, body

    def _fail(self, problem: str) -> NoReturn:
        self.source.fail(self.offset, problem)

    def _skip(self) -> bool:
        """Pass blanks, comments and continuations, and tell whether there were any."""
        before = self.offset
        if match := _SPACE.match(self.text, self.offset):
            self.offset = match.end()
        return self.offset > before

    def _peek(self) -> str:
        """Return the next character without consuming it, or "" at the end of the text."""
        self._skip()
        return self.text[self.offset : self.offset + 1]

    def _take(self, symbol: str) -> bool:
        """Consume a symbol if it comes next, and tell whether it did."""
        self._skip()
        if not self.text.startswith(symbol, self.offset):
            return False
        self.offset += len(symbol)
        return True

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            self._fail(f'expected "{symbol}"')

    def _peek_word(self) -> str:
        """Return the next word without consuming it, or "" if something else comes next."""
        self._skip()
        match = _NAME.match(self.text, self.offset)
        return match[0] if match else ""

    def _name(self) -> str:
        """Consume the word that must come next."""
        if not (word := self._peek_word()):
            self._fail("expected a name")
        self.offset += len(word)
        return word

    def _skip_separators(self) -> None:
        while self._peek() in (";", ",", "\n"):
            self.offset += 1

    def _enter(self) -> None:
        """Count one more node and one more level of nesting, within their limits."""
        self.depth += 1
        self.nodes += 1
        if self.depth > MAX_NESTING:
            self._fail(f"nested deeper than the limit of {MAX_NESTING}")
        if self.nodes > MAX_NODES:
            self._fail(f"more terms outside plain rows than the limit of {MAX_NODES:,}")

    def _names(self, closer: str) -> list[str]:
        """Parse a list of names and its closing bracket."""
        names = []
        while not self._take(closer):
            names.append("~" if self._take("~") else self._name())
            self._take(",")
        return names

    def _header(self) -> list[str]:
        """Parse `function outputs = name(inputs)`, and return the outputs."""
        self._name()
        outputs = self._names("]") if self._take("[") else [self._name()]
        self._expect("=")
        self._name()
        if self._take("("):
            self._names(")")
        return outputs

    def _block(self) -> list[SyntaxNode]:
        """Parse statements up to a word that ends a block, or to the end of the text."""
        self._enter()
        body = []
        self._skip_separators()
        while self.offset < len(self.text) and self._peek_word() not in _BLOCK_ENDS:
            body.append(self._statement())
            if self._peek() not in (";", ",", "\n", ""):
                self._fail("cannot read this statement")
            self._skip_separators()
        self.depth -= 1
        return body

    def _statement(self) -> SyntaxNode:
        word = self._peek_word()
        start = self.offset
        if word == "if":
            return self._conditional()
        if word in _UNSUPPORTED:
            self._fail(f'"{word}" is not supported; run the file in MATLAB and save it as .mat')
        if word in ("return", "define_constants"):
            self._name()
            if self._take("("):
                self._expect(")")
            return SyntaxNode(word, start)
        if self._take("["):
            names = self._names("]")
            self._expect("=")
            return SyntaxNode("unpack", start, (names, self._expression()))
        target = self._operand(in_table=False) if word else None
        if target is None or not self._take("="):
            self.source.fail(start, "cannot read this statement: it is not an assignment")
        return SyntaxNode("assign", start, (target, self._expression()))

    def _conditional(self) -> SyntaxNode:
        """Parse an `if` with all its branches and its `end`."""
        start = self.offset
        branches = []
        word = self._name()
        while word in ("if", "elseif", "else"):
            condition = None if word == "else" else self._expression()
            branches.append((condition, self._block()))
            if self._peek_word() in ("", "function", "endfunction"):
                self.source.fail(start, 'this "if" has no "end"')
            word = self._name()
        return SyntaxNode("if", start, tuple(branches))

    def _expression(self, in_table: bool = False, level: int = 0) -> SyntaxNode:
        """Parse an expression whose operators have at least the precedence `level`.

        A run of operators of one precedence is one flat node, so that long sums do not nest.
        """
        left = self._unary(in_table)
        operator = self._peek_operator(in_table)
        while operator and _PRECEDENCE[operator] >= level:
            precedence = _PRECEDENCE[operator]
            terms = []
            while operator and _PRECEDENCE[operator] == precedence:
                self._take(operator)
                terms.append((operator, self._expression(in_table, precedence + 1)))
                operator = self._peek_operator(in_table)
            left = SyntaxNode("chain", left.offset, (left, terms))
        return left

    def _peek_operator(self, in_table: bool) -> str:
        """Return the binary operator ahead without consuming it, or "" if there is none."""
        before = self.offset
        blank_before = self._skip()
        match = _OPERATOR.match(self.text, self.offset)
        self.offset = before
        if match is None:
            return ""
        if in_table and blank_before and match[0] in ("+", "-"):
            blank_after = self.text.startswith((" ", "\t", "\xa0", "..."), match.end())
            if not blank_after:
                return ""  # It is the sign of the next entry, as in [1 -2].
        return match[0]

    def _unary(self, in_table: bool, is_exponent: bool = False) -> SyntaxNode:
        """Parse an operand with its signs and its powers.

        An exponent takes no power of its own, because MATLAB reads 2^3^2 as (2^3)^2.
        """
        self._enter()
        sign = self._peek()
        start = self.offset
        if sign in ("-", "+", "~", "!"):
            self.offset += 1
            node = SyntaxNode("unary", start, (sign, self._unary(in_table, is_exponent)))
        else:
            node = self._operand(in_table)
            if not is_exponent and (powers := self._powers(in_table)):
                node = SyntaxNode("chain", start, (node, powers))
        self.depth -= 1
        return node

    def _powers(self, in_table: bool) -> list[tuple[str, SyntaxNode]]:
        """Parse the operators and exponents of any powers ahead."""
        powers: list[tuple[str, SyntaxNode]] = []
        while True:
            before = self.offset
            if self._take("^"):
                operator = "^"
            elif self._take(".^"):
                operator = ".^"
            else:
                self.offset = before  # The blanks that were passed may separate two entries.
                return powers
            powers.append((operator, self._unary(in_table, is_exponent=True)))

    def _operand(self, in_table: bool) -> SyntaxNode:
        """Parse an atom with the indices, transposes and fields that follow it."""
        node = self._atom()
        depth = self.depth
        while True:
            before = self.offset
            if self._skip() and in_table:
                break
            if self._take("("):
                node = SyntaxNode("call", node.offset, (node, self._arguments()))
            elif self._take("'") or self._take(".'"):
                # After blanks, an apostrophe more likely opens a text than transposes.
                if before < self.offset - 2 and self.text[self.offset - 2] != ".":
                    self._fail("cannot read this statement")
                node = SyntaxNode("transpose", node.offset, (node,))
            elif self._peek() == "." and _NAME.match(self.text, self.offset + 1):
                self.offset += 1
                node = SyntaxNode("field", node.offset, (node, self._name()))
            else:
                break
            self._enter()
        self.offset = before
        self.depth = depth
        return node

    def _arguments(self) -> list[SyntaxNode]:
        """Parse arguments or indices, and their closing parenthesis."""
        arguments: list[SyntaxNode] = []
        while not self._take(")"):
            if arguments and not self._take(","):
                self._fail('expected "," or ")"')
            arguments.append(
                SyntaxNode("all", self.offset) if self._take(":") else self._expression()
            )
        return arguments

    def _atom(self) -> SyntaxNode:
        """Parse a number, a text, a name, a table or an expression in parentheses."""
        symbol = self._peek()
        start = self.offset
        if symbol in ("[", "{"):
            return self._table(symbol)
        if self._take("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if match := _NUMBER.match(self.text, start):
            node = SyntaxNode("number", start, (float(match[0].lower().replace("d", "e")),))
        elif match := _TEXT.match(self.text, start):
            node = SyntaxNode("text", start, (match[0][1:-1].replace(symbol * 2, symbol),))
        elif match := _NAME.match(self.text, start):
            node = SyntaxNode("name", start, (match[0],))
        else:
            self._fail(f"expected a value, found {symbol!r}" if symbol.strip() else "no value")
        self.offset = match.end()
        return node

    def _table(self, opener: str) -> SyntaxNode:
        """Parse a matrix in [ ] or a cell array in { }."""
        is_matrix = opener == "["
        start = self.offset
        self.offset += 1
        rows = []
        while True:
            rows += self._plain_rows() if is_matrix else self._name_rows()
            if self._take("]" if is_matrix else "}"):
                return SyntaxNode("table" if is_matrix else "cell", start, tuple(rows))
            if self.offset >= len(self.text):
                self.source.fail(start, "this table is never closed; the file may be cut off")
            if not (self._take(";") or self._take("\n")):
                rows.append(self._row(start))

    def _row(self, table_start: int) -> SyntaxNode:
        """Parse one row of any expressions."""
        start = self.offset
        cells: list[SyntaxNode] = []
        while self._peek() not in (";", "\n", "]", "}", "") or not cells:
            if self._peek() == "=":
                line = self.source.line(self.offset)
                self.source.fail(table_start, f"this table is not closed before line {line}")
            cells.append(self._expression(in_table=True))
            has_blank = self._skip()
            has_comma = self._take(",")
            if not (has_blank or has_comma) and self._peek() not in ";\n]}":
                self._fail("cannot read this row")
        return SyntaxNode("row", start, tuple(cells))

    def _name_rows(self) -> list[SyntaxNode]:
        """Take consecutive rows that hold one text each, as at most one node."""
        # One possessive pattern for the whole run would be wrong in Python 3.11.2, whose
        # matcher keeps the part of a last row that fails to match.
        start = self.offset
        names = []
        while match := _NAME_ROW.match(self.text, self.offset):
            names.append(match[1].replace("''", "'"))
            self.offset = match.end()
        return [SyntaxNode("names", start, tuple(names))] if names else []

    def _plain_rows(self) -> list[SyntaxNode]:
        """Take consecutive rows of equal width that hold nothing but numbers, as at most one node.

        Nearly all of a case file goes this way. `_row` reads, or refuses, whatever is left.
        """
        values = array("d")
        offsets = array("q")
        width = 0
        while match := _PLAIN_ROW.match(self.text, self.offset):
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
                offsets.append(self.offset)
            self.offset = match.end()
        return [SyntaxNode("plain", offsets[0], (values, offsets))] if offsets else []
