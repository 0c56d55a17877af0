"""MATLAB's binary files, as nested dicts of arrays."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qbt._errors import InputError, QbtError, missing_extra
from qbt.io._files import MAX_FILE_BYTES, read_bytes
from qbt.io.matpower._values import bounded

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DEPTH = 2  # a struct in the file, and one inside that
_COMPRESSED = 15


def read_mat(path: Path) -> dict[str, Any]:
    """The variables of a .mat file of any version."""
    import scipy.io

    content = read_bytes(path)
    try:
        if _HDF5 in (content[:8], content[512:520]):
            return _read_hdf5(path, content)
        _check_unpacked_size(content)
        variables = scipy.io.loadmat(io.BytesIO(content))
        return {name: _plain(v, _DEPTH) for name, v in variables.items() if name[:2] != "__"}
    except QbtError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on damaged bytes
        raise InputError(
            f"{path} is not a readable .mat file ({error}); save it again with save -v7"
        ) from None


def _check_unpacked_size(content: bytes) -> None:
    """Unpack each compressed variable once, within the size limit and with its checksum."""
    order = {b"IM": "<", b"MI": ">"}.get(content[126:128])
    at, room = 128, MAX_FILE_BYTES
    while order and at + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, at)
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(content[at + 8 : at + 8 + size], room + 1))
            if room < 0:
                raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB")
        at += 8 + size


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1 and depth:
        return {name: _plain(value.flat[0][name], depth - 1) for name in value.dtype.names}
    return value


def _read_hdf5(path: Path, content: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        purpose = f"{path} has version 7.3. Save it again with save -v7; reading it as it is"
        raise missing_extra("hdf5", purpose) from None
    elements = 0

    def fields(group: Any, depth: int) -> dict[str, Any]:
        nonlocal elements
        found: dict[str, Any] = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                found[name] = fields(item, depth - 1) if depth else {}
            elif item.attrs.get("MATLAB_empty", 0):
                found[name] = np.zeros((0, 0))
            elif item.dtype.kind in "biuf" and not (item.external or item.is_virtual):
                elements += item.size
                bounded(elements)
                found[name] = item[()].T  # MATLAB stores by columns
            else:
                found[name] = None
        return found

    with h5py.File(io.BytesIO(content)) as file:
        return fields(file, _DEPTH)
