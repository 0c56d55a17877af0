"""The container of saved models: a NumPy archive with a JSON header and no pickle."""

import io
import json
import re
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
VERSION = 2
_INSIDE = "qbt_archive"
_OTHER_FORMATS = r"\.(m|csv|json|h5|hdf5|npy|txt|xlsx|png|pdf|svg|raw|dyr)"


def write_archive(
    path: PathLike,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    for_matlab: Callable[[], dict[str, Any]],
) -> None:
    """Write the archive whole or not at all. A .mat file has it inside, beside `for_matlab()`."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    if (suffix := as_path(path).suffix.lower()) == ".mat":
        np.savez(packed := io.BytesIO(), header=np.array(text), **arrays)
        write_mat(path, for_matlab() | {_INSIDE: np.frombuffer(packed.getvalue(), np.uint8)})
        return
    if re.fullmatch(_OTHER_FORMATS, suffix):
        warn(f"{path} is a NumPy archive, whatever its name says; a saved model is best named .npz")
    with write_whole(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def write_mat(path: PathLike, variables: Mapping[str, Any]) -> None:
    import scipy.io

    with write_whole(path) as file:
        scipy.io.savemat(file, variables, oned_as="column", do_compression=True)


def _unwrapped(path: Path) -> Any:
    """The file, or the archive inside it if it is MATLAB's; None if that has none."""
    with path.open("rb") as file:
        if file.read(6) != b"MATLAB":
            return path
        import scipy.io

        inside = scipy.io.loadmat(file, variable_names=[_INSIDE]).get(_INSIDE)
    return None if inside is None else io.BytesIO(inside.tobytes())


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays. The archive's checksums cover every byte of them."""
    path = as_path(path)
    foreign = InputError(f"{path} is not a model saved by qbt")
    try:
        if (source := _unwrapped(path)) is None:
            raise foreign
        with zipfile.ZipFile(source) as archive:
            if "header.npy" not in archive.namelist():
                raise foreign
            size = sum(entry.file_size for entry in archive.infolist())
            _memory.require(size / 8, f"reading {path}", "the file may be damaged")
            if (member := archive.testzip()) is not None:
                raise ValueError(f"wrong checksum of {member}")
        if isinstance(source, io.BytesIO):
            source.seek(0)
        with np.load(source, allow_pickle=False) as content:
            header = json.loads(str(content["header"]))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, newer than the "
                    f"version {VERSION} that this qbt reads; upgrade qbt"
                )
            return header, {name: content[name] for name in content.files if name != "header"}
    except QbtError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own
        raise InputError(f"{path} is damaged, or not a model saved by qbt ({error})") from None
