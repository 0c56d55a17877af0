"""Messages on standard error, and standard streams that are full or closed."""

import errno
import os
import shutil
import sys
import textwrap
from contextlib import suppress
from typing import TextIO

#: The errors of a write to an open stream: a full disk or quota, a size limit, or a lost device.
_WRITE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO}


def say(message: str) -> None:
    """Print a message on standard error: wrapped at words on a terminal, and else as one line."""
    from qbt.io._display import printable

    if sys.stderr is None:
        return
    text = printable(" ".join(f"qbt: {message}".splitlines()))
    if sys.stderr.isatty():
        # Paths and flags stay whole, so that they can be copied.
        text = textwrap.fill(
            text,
            shutil.get_terminal_size().columns,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    try:
        print(text, file=sys.stderr)
    except OSError:  # There is nowhere left to say so, and the work can go on.
        discard(sys.stderr)


def is_failed_output(error: OSError) -> bool:
    """Tell whether an error is one of printing. qbt's own files raise a `QbtError` instead."""
    return error.filename is None and error.errno in _WRITE_ERRORS


def discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere, so that Python's last flush does not fail again."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


#: Whether the command is a process of its own, and not called by another program in its process.
is_own_process = False


def remark(text: str) -> None:
    """Say something about the process itself, unless that belongs to another program."""
    if is_own_process:
        say(text)
