"""MATLAB's binary files, as nested dicts of arrays."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qbt._errors import InputError, QbtError, missing_extra
from qbt.io._files import MAX_FILE_BYTES, read_bytes
from qbt.io.matpower._values import check_size

_STRUCT_DEPTH = 2  # A struct in the file is read, and one inside that.

# Version 7.3 is HDF5, whose signature follows a block of MATLAB's own.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512)

# Earlier versions have a header that ends with the byte order. Each variable then has a tag,
# which gives its type and its size.
_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_TAG_BYTES = 8
_COMPRESSED_TYPE = 15


def read_mat(path: Path) -> dict[str, Any]:
    """Return the variables of a .mat file of any version."""
    import scipy.io

    content = read_bytes(path)
    try:
        if any(content.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
            return _read_hdf5(path, content)
        _check_unpacked_size(content)
        variables = scipy.io.loadmat(io.BytesIO(content))
        return {
            name: _structs_as_dicts(value, _STRUCT_DEPTH)
            for name, value in variables.items()
            if not name.startswith("__")  # SciPy adds the header under such names.
        }
    except QbtError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on damaged bytes
        raise InputError(
            f"{path} is not a readable .mat file ({error}); save it again with save -v7"
        ) from None


def _check_unpacked_size(content: bytes) -> None:
    """Unpack each compressed variable once, within the size limit and with its checksum."""
    order = _BYTE_ORDERS.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:  # Version 4 has no header, and no compression.
        return
    offset = _HEADER_BYTES
    bytes_left = MAX_FILE_BYTES
    while offset + _TAG_BYTES <= len(content):
        data_type, size = struct.unpack_from(order + "II", content, offset)
        offset += _TAG_BYTES
        if data_type == _COMPRESSED_TYPE:
            packed = content[offset : offset + size]
            bytes_left -= len(zlib.decompressobj().decompress(packed, bytes_left + 1))
            if bytes_left < 0:
                raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB")
        offset += size


def _structs_as_dicts(value: Any, depth: int) -> Any:
    """Turn the record array that SciPy makes of a struct into a dict, down to `depth` levels."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1 and depth:
        record = value.flat[0]
        return {name: _structs_as_dicts(record[name], depth - 1) for name in value.dtype.names}
    return value


def _read_hdf5(path: Path, content: bytes) -> dict[str, Any]:
    """Read the structs and real arrays of a version 7.3 file; any other variable is None.

    Links and data that lie in other files are never followed.
    """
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
                check_size(elements)
                found[name] = item[()].T  # MATLAB stores by columns
            else:
                found[name] = None
        return found

    with h5py.File(io.BytesIO(content)) as file:
        return fields(file, _STRUCT_DEPTH)
