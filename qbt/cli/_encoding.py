"""Output on consoles and pipes that cannot encode every character."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import cast

_ERROR_HANDLER = "qbt.spell"
_SYMBOLS = {"′": "'", "″": "''", "−": "-", "–": "-", "×": "x", "°": "deg"}


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out what a console or a pipe cannot encode, as with Greek letters in cp1252."""
    codecs.register_error(_ERROR_HANDLER, _replace_character)
    with ExitStack() as stack:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_ERROR_HANDLER)
        yield


def _replace_character(error: UnicodeError) -> tuple[str, int]:
    """Give a codec the text for the character that it failed on, and the place to go on from."""
    failure = cast(UnicodeEncodeError, error)  # The streams are only written to.
    return _spelled(failure.object[failure.start]), failure.start + 1


def _spelled(character: str) -> str:
    """Return a Greek letter's name, a symbol's likeness in ASCII, or else a backslash escape."""
    words = unicodedata.name(character, "").split()  # such as GREEK CAPITAL LETTER DELTA
    if words and words[0] == "GREEK":
        return words[-1].title() if "CAPITAL" in words else words[-1].lower()
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    return character.encode("ascii", "backslashreplace").decode()
