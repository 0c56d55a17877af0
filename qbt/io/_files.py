"""Reading text in the encodings that people use, and writing files whole or not at all."""

import codecs
import errno
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qbt._errors import InputError, QbtError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PAUSES = 0.01, 0.03, 0.1, 0.2  # seconds; virus scanners and indexers let go within these


class FileLocked(QbtError):
    """Another program holds the file that is to be replaced."""


def as_path(path: PathLike) -> Path:
    """The user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected a file's path, not {path!r}")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path) -> bytes:
    """The content of an input file of bounded size."""
    try:
        if path.stat().st_size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                content = file.read(MAX_FILE_BYTES + 1)  # pipes report no size
            if len(content) <= MAX_FILE_BYTES:
                return content
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")


def read_text(path: Path) -> str:
    """The text of a file, with plain line feeds."""
    content = read_bytes(path)
    try:
        text = "\0" if content.startswith(b"PK\x03\x04") else _decode(content)  # a zip archive
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} at byte {error.start}") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save a spreadsheet as CSV, a case as .m")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 8:  # UTF-16 without a mark
        return content.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and syntax are ASCII in every code page; only names and comments depend on it.
        return content.decode("cp1252", errors="replace")


def check_writable(path: PathLike) -> Path:
    """Refuse, before long work, a path that cannot be written."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: the folder {target.parent} is read-only")
    return target


@contextmanager
def write_whole(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is complete."""
    target = check_writable(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {target}: it is not a regular file")
    draft = target.with_name(f".qbt-{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        _replace(draft, target)
    except OSError as error:
        raise QbtError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Windows, and shares that it serves, refuse to replace a file that is open."""
    for pause in *_PAUSES, 0:
        try:
            draft.replace(target)
            return
        except OSError as error:
            if not (isinstance(error, PermissionError) or error.errno == errno.EBUSY):
                raise
            if error.errno == errno.EPERM:  # another user's file in a shared folder
                raise
        time.sleep(pause)
    raise FileLocked(
        f"cannot write {target}: it is open in another program, such as a spreadsheet, "
        "or is read-only; close it there, or choose another name"
    )
