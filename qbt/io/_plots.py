"""Pictures, drawn without pyplot so that no backend or global figure is touched."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qbt._errors import InputError, warn
from qbt.io._display import printable
from qbt.io._files import PathLike, check_writable, write_whole

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_DOTS_PER_INCH = 110  # A figure of ten inches then fits a laptop's screen.
#: Matplotlib warns of each letter that its font lacks, and of each script, whenever it draws them.
_FONT_WARNINGS = "Glyph .* missing from|Matplotlib currently does not support"
_NAMED_LETTERS = 5  # So many of the missing letters are enough to recognize the name.
_filter_lock = threading.Lock()  # Python's filters of warnings are shared by all threads.


def picture_format(path: PathLike) -> str:
    """Return the format that a path asks for, or refuse a picture that cannot be written."""
    suffix = check_writable(path).suffix[1:].lower() or "png"
    if suffix not in _FORMATS:
        raise InputError(f"cannot plot to {path}: use one of .{', .'.join(_FORMATS)}")
    return suffix


@contextmanager
def figure(path: PathLike | None, width: float, height: float) -> Iterator[Any]:
    """Yield a figure of this size in inches. With a path, write it whole when the block ends."""
    from qbt.io._notebook import NotebookFigure

    suffix = None if path is None else picture_format(path)
    drawing = NotebookFigure(figsize=(width, height), layout="constrained")
    yield drawing
    for axes in drawing.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path is None:
        return
    with write_whole(path) as file, _filter_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _FONT_WARNINGS)
        drawing.savefig(file, format=suffix, dpi=_DOTS_PER_INCH)
    if missing := _missing_letters(drawing):
        warn(
            f"the font lacks letters such as {', '.join(missing[:_NAMED_LETTERS])}, so {path} has "
            "boxes for them; set Matplotlib's font.family to a font that has them"
        )


def _missing_letters(drawing: Any) -> list[str]:
    """Return the letters of a figure's texts that none of their fonts has."""
    from matplotlib.font_manager import findfont, get_font
    from matplotlib.text import Text

    missing = set()
    for text in drawing.findobj(Text):
        letters = {letter for letter in text.get_text() if not letter.isascii()}
        for family in text.get_fontfamily() if letters else ():
            properties = text.get_fontproperties().copy()
            properties.set_family(family)
            font = get_font(findfont(properties))
            letters = {letter for letter in letters if not font.get_char_index(ord(letter))}
        missing |= letters
    return sorted(missing)


def literal(label: str) -> str:
    """Escape a user's label, so that Matplotlib does not read it as a formula."""
    return printable(label).replace("$", r"\$")
