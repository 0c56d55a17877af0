"""The text of a MATLAB file, and the nodes of syntax that point into it."""

import re
from typing import Any, NamedTuple, NoReturn

from qbt._errors import InputError

_QUOTE_LENGTH = 100  # An error quotes about one line of a terminal.
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


class SyntaxNode(NamedTuple):
    """A piece of syntax, and the offset in the text where it starts.

    The parts depend on the kind:

    ========================  ==============================================================
    assign                    the target and the expression
    unpack                    the names in `[a, b] = call`, and the call
    if                        pairs of a condition (None for `else`) and a list of statements
    return, define_constants  none
    number, text, name        the value or the name
    all                       none; it is a lone colon as an index
    field                     the struct and the field's name
    call                      the function or matrix, and a list of arguments or indices
    transpose                 the operand
    unary                     the sign and the operand
    chain                     the first operand, and a list of (operator, operand)
    table, cell               the rows in [ ] or in { }
    row                       its expressions
    plain                     the numbers in a run of literal rows, and each row's offset
    names                     the texts in a run of rows that hold one text each
    ========================  ==============================================================
    """

    kind: str
    offset: int
    parts: tuple[Any, ...] = ()


class Source:
    """The text of a file, for errors that quote a line."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text

    def line(self, offset: int) -> int:
        """Return the line, from 1, on which an offset lies."""
        return self.text.count("\n", 0, min(offset, len(self.text) - 1)) + 1

    def fail(self, offset: int, problem: str) -> NoReturn:
        """Raise an `InputError` that names and quotes the line at an offset."""
        offset = min(offset, len(self.text) - 1)
        start = self.text.rfind("\n", 0, offset) + 1
        line, _, _ = self.text[start : start + _QUOTE_LENGTH].partition("\n")
        quote = " ".join(line.split())
        quote = "".join(c if c.isprintable() else "?" for c in quote)
        quote = f' in "{quote}"' if quote else ""
        raise InputError(f"{self.name}, line {self.line(offset)}: {problem}{quote}")


def without_block_comments(source: Source) -> str:
    """Blank out %{ ... %}, which may nest, keeping every offset."""
    text = source.text
    if "%{" not in text and "#{" not in text:
        return text
    pieces = []
    depth = 0
    start = 0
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
