"""The container of saved models: a NumPy archive with a JSON header and no pickle."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, QbtError, warn
from qbt.io._files import PathLike, as_path, write_whole

FORMAT = "qbt reduced model"
VERSION = 3
_MAT_VARIABLE = "qbt_archive"  # The variable of a .mat file that holds the archive's bytes.
_MAT_SIGNATURE = b"MATLAB"
_MISLEADING_SUFFIXES = ".m .csv .json .h5 .hdf5 .npy .txt .xlsx .png .pdf .svg .raw .rawx .dyr"


def write_archive(
    path: PathLike,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    for_matlab: Callable[[], dict[str, Any]],
) -> None:
    """Write the archive whole or not at all.

    A path that ends in .mat gets a MATLAB file, which has the variables of `for_matlab()` and the
    archive as one more.
    """
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    suffix = as_path(path).suffix.lower()
    if suffix == ".mat":
        buffer = io.BytesIO()
        np.savez(buffer, header=np.array(text), **arrays)
        archive = np.frombuffer(buffer.getvalue(), np.uint8)
        write_mat(path, for_matlab() | {_MAT_VARIABLE: archive})
        return
    if suffix in _MISLEADING_SUFFIXES.split():
        warn(f"{path} is a NumPy archive, whatever its name says; a saved model is best named .npz")
    with write_whole(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def write_mat(path: PathLike, variables: Mapping[str, Any]) -> None:
    """Write a compressed MATLAB file whole or not at all, with vectors as columns."""
    import scipy.io

    with write_whole(path) as file:
        scipy.io.savemat(file, variables, oned_as="column", do_compression=True)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays. The archive's checksums cover every byte of them."""
    path = as_path(path)
    try:
        source = _find_archive(path)
        _check_members(path, source)
        with np.load(source, allow_pickle=False) as content:
            header = json.loads(str(content["header"]))
            _check_header(path, header)
            return header, {name: content[name] for name in content.files if name != "header"}
    except QbtError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own
        raise InputError(f"{path} is damaged, or not a model saved by qbt ({error})") from None


def _find_archive(path: Path) -> Path | io.BytesIO:
    """Return the file itself, or the archive inside it if it is a MATLAB file."""
    with path.open("rb") as file:
        if file.read(len(_MAT_SIGNATURE)) != _MAT_SIGNATURE:
            return path
        import scipy.io

        variables = scipy.io.loadmat(file, variable_names=[_MAT_VARIABLE])
    if _MAT_VARIABLE not in variables:
        raise _not_a_model(path)
    return io.BytesIO(variables[_MAT_VARIABLE].tobytes())


def _check_members(path: Path, source: Path | io.BytesIO) -> None:
    """Check that the archive has a header, fits in memory and matches its checksums."""
    with zipfile.ZipFile(source) as archive:
        if "header.npy" not in archive.namelist():
            raise _not_a_model(path)
        unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
        floats = unpacked_bytes / 8
        _memory.require(floats, f"reading {path}", "the file may be damaged")
        if (member := archive.testzip()) is not None:
            raise ValueError(f"wrong checksum of {member}")
    if isinstance(source, io.BytesIO):
        source.seek(0)


def _check_header(path: Path, header: Any) -> None:
    """Check that the header is qbt's, in a version of the format that is known."""
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _not_a_model(path)
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has format version {header['version']}, newer than the "
            f"version {VERSION} that this qbt reads; upgrade qbt"
        )


def _not_a_model(path: Path) -> InputError:
    return InputError(f"{path} is not a model saved by qbt")
