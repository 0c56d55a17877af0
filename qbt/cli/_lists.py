"""Lists on the command line, typed with commas or with spaces."""

import os
import re
from collections.abc import Sequence

_FLAGS = re.compile(r"--(inputs?|outputs?|faults?|bus|buses|u)")
_VALUE = re.compile(r"[-+]?\.?\d|[:,]|[a-z_]{2,}:|(mean|coi)_", re.IGNORECASE)
_FILE = re.compile(r".*\.(raw|m|mat|npz)", re.IGNORECASE)


def joined_lists(arguments: Sequence[str]) -> list[str]:
    """Each list as one word, FLAG=A,B. While the case is yet to come, it ends a list."""
    words, joined = list(arguments), []
    wanted = len(words) > 1 and words[1].startswith("-")
    while words:
        flag, equals, first = (word := words.pop(0)).partition("=")
        if not _FLAGS.fullmatch(flag):
            joined.append(word)
            continue
        values = [first] if equals else []
        while words and not re.match(r"-[-a-z]", words[0]):
            if wanted and values and _is_case(words[0]):
                break
            values.append(words.pop(0))
        joined.append(f"{flag}={','.join(values)}" if values else flag)
    return joined


def _is_case(word: str) -> bool:
    return not _VALUE.match(word) or bool(_FILE.fullmatch(word)) or os.path.isfile(word)
