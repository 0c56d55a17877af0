"""Lists on the command line, typed with commas or with spaces."""

import os
import re
from collections import deque
from collections.abc import Sequence

#: The flags that take a list.
_LIST_FLAG = re.compile(r"--(inputs?|outputs?|faults?|bus|buses|u)")
#: The start of any flag, which a negative number does not match.
_ANY_FLAG = re.compile(r"-[-a-z]")
_ITEM = re.compile(
    r"""[-+]?\.?\d    # a number, or a fault that starts with its bus
      | [:,]          # a trip without a short circuit, or a comma that stands apart
      | [a-z_]{2,}:   # a kind, as in unit:30; a single letter would be a drive of Windows
      | (mean|coi)_   # an output of the whole grid
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CASE_FILE = re.compile(r".*\.(rawx?|m|mat|npz)", re.IGNORECASE)


def joined_lists(arguments: Sequence[str]) -> list[str]:
    """Rewrite each list as the one word FLAG=A,B, so that the parser sees where it ends."""
    # The case usually follows the command's name. If a flag stands there, it is yet to come.
    case_comes_later = len(arguments) > 1 and arguments[1].startswith("-")
    remaining = deque(arguments)
    joined = []
    while remaining:
        word = remaining.popleft()
        flag, equals, first_item = word.partition("=")
        if not _LIST_FLAG.fullmatch(flag):
            joined.append(word)
            continue
        items = [first_item] if equals else []
        while remaining and not _ANY_FLAG.match(remaining[0]):
            if case_comes_later and items and _is_case(remaining[0]):
                break
            items.append(remaining.popleft())
        joined.append(f"{flag}={','.join(items)}" if items else flag)
    return joined


def _is_case(word: str) -> bool:
    """Tell whether a word after a list names the case, and is not one more item."""
    if _CASE_FILE.fullmatch(word) or os.path.isfile(word):
        return True
    return not _ITEM.match(word)
