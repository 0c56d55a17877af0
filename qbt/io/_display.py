"""Small tables that show a result in a terminal and in a notebook."""

import html
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

#: A result shows this many rows of itself, which leaves room on a screen for what came before.
SHOWN_ROWS = 20

_GAP = "  "
#: Unicode's categories of control characters and of breaks, which would steer a terminal.
_CONTROLS = {"Cc", "Cs", "Zl", "Zp"}
#: Unicode's classes of the marks that reverse the direction of all the text after them.
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


@dataclass(frozen=True, kw_only=True)
class TextTable:
    """A table of texts. Return `text()` from `__repr__`, and `html()` from `_repr_html_`.

    Whatever a text holds, it is shown as text. Columns of numbers are aligned to the right.

    Attributes
    ----------
    title
        The line above the table, if any.
    header
        The name of each column, or nothing for a table of names and values.
    rows
        The cells, with their numbers already formatted.
    notes
        Sentences that stand under the table.
    limit
        The most rows that are shown, or None for all. A last line counts the others.
    """

    title: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()
    limit: int | None = SHOWN_ROWS

    def text(self) -> str:
        """Return the table as lines with aligned columns."""
        body = self._body()
        lines = [[printable(name) for name in self.header], *body] if self.header else body
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        numeric = self._numeric_columns()
        aligned = [_GAP.join(map(_padded, line, widths, numeric)).rstrip() for line in lines]
        title = [printable(self.title)] if self.title else []
        return "\n".join([*title, *aligned, *self._footer()])

    def html(self) -> str:
        """Return the table as HTML."""
        sides = ["right" if numeric else "left" for numeric in self._numeric_columns()]

        def line(tag: str, cells: Sequence[str]) -> str:
            marked = (
                f'<{tag} style="text-align: {side}">{_escaped(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(marked)}</tr>"

        title = f"<p><strong>{_escaped(self.title)}</strong></p>" if self.title else ""
        head = f"<thead>{line('th', self.header)}</thead>" if self.header else ""
        body = "".join(line("td", cells) for cells in self._body())
        footer = "".join(f"<p>{_escaped(note)}</p>" for note in self._footer())
        # These classes keep a notebook's MathJax from reading dollar signs as formulas.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title}'
            f"<table>{head}<tbody>{body}</tbody></table>{footer}</div>"
        )

    def _body(self) -> list[list[str]]:
        return [[printable(str(cell)) for cell in row] for row in self.rows[: self.limit]]

    def _footer(self) -> list[str]:
        hidden = len(self.rows) - len(self.rows[: self.limit])
        count = [f"... and {hidden:,} more"] if hidden else []
        return [*count, *map(printable, self.notes)]

    def _numeric_columns(self) -> list[bool]:
        """Tell for each column whether it holds only numbers."""
        body = self._body()
        if not body:
            return [False for _ in self.header]
        return [all(map(_is_number, column)) for column in zip(*body, strict=True)]


def printable(text: str) -> str:
    """Spell out the characters that would steer a terminal, such as an escape or a line break."""
    return "".join(ascii(letter)[1:-1] if _steers(letter) else letter for letter in text)


def _steers(letter: str) -> bool:
    is_control = unicodedata.category(letter) in _CONTROLS
    return is_control or unicodedata.bidirectional(letter) in _REORDERING


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _is_number(cell: str) -> bool:
    """Tell whether a cell is empty, or a number such as 1,200, 5 % or > 1000."""
    try:
        float(cell.strip("<> %").replace(",", "") or 0)
    except ValueError:
        return False
    return True


def _width(text: str) -> int:
    """Count a terminal's columns: two for an East Asian letter, and none for an accent."""
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    padding = " " * (width - _width(cell))
    return padding + cell if to_the_right else cell + padding
