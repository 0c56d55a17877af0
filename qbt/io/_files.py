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

#: The limit on an input file. It is over ten times MATPOWER's largest case, of 82,000 buses.
MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP_SIGNATURE = b"PK\x03\x04"  # An .xlsx file begins with it.
_DOS_END_OF_FILE = "\x1a"
_SAMPLE_BYTES = 400  # A few lines are enough to recognize UTF-16.
# In UTF-16, every second byte of ASCII text is zero. This share allows for much other text.
_UTF16_ZERO_SHARE = 1 / 8
_RETRY_PAUSES = (0.01, 0.03, 0.1, 0.2)  # seconds; virus scanners and indexers let go within these


class FileLocked(QbtError):
    """Another program holds the file that is to be replaced."""


def as_path(path: PathLike) -> Path:
    """Return the user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected a file's path, not {path!r}")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path) -> bytes:
    """Return the content of an input file, or refuse one that is larger than the limit."""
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
    """Return the text of a file in any usual encoding, with plain line feeds."""
    content = read_bytes(path)
    not_text = f"{path} is not a text file; save a spreadsheet as CSV, a case as .m"
    if content.startswith(_ZIP_SIGNATURE):
        raise InputError(not_text)
    try:
        text = _decode(content)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} at byte {error.start}") from None
    if "\0" in text:
        raise InputError(not_text)
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    """Decode by the byte order mark, or else as UTF-16, UTF-8 or a Windows code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    sample = content[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > _UTF16_ZERO_SHARE * len(sample):
        return content.decode("utf-16-le" if odd_zeros > even_zeros else "utf-16-be")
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
    """Open a draft file, which replaces `path` only if the block ends without an error."""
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
    """Move the draft over the target, and retry for a moment if the target is locked.

    Windows, and the shares that it serves, refuse to replace a file that is open.
    """
    for pause in (*_RETRY_PAUSES, 0):
        try:
            draft.replace(target)
            return
        except OSError as error:
            if not _may_be_locked(error):
                raise
        time.sleep(pause)
    raise FileLocked(
        f"cannot write {target}: it is open in another program, such as a spreadsheet, "
        "or is read-only; close it there, or choose another name"
    )


def _may_be_locked(error: OSError) -> bool:
    """Tell whether an error may mean that another program has the file open."""
    if error.errno == errno.EPERM:  # The file is another user's, in a shared folder.
        return False
    return isinstance(error, PermissionError) or error.errno == errno.EBUSY
