"""The container of saved models: a NumPy archive with a JSON header and no pickle."""

import json
import re
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, QbtError
from qbt.io._files import PathLike, as_path, write_whole

FORMAT = "qbt reduced model"
VERSION = 2
_OTHER_FORMATS = r"\.(mat|m|csv|json|h5|hdf5|npy|txt|xlsx|png|pdf|svg|raw|dyr)"


def check_archive_name(path: PathLike) -> None:
    """Refuse a name that would promise another format."""
    if other := re.fullmatch(_OTHER_FORMATS, as_path(path).suffix.lower()):
        raise InputError(
            f"cannot save to {path}: a saved model is a NumPy archive, so name it .npz"
            + ". For MATLAB, use export_mat" * (other[1] == "mat")
        )


def write_archive(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the archive whole or not at all."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    with write_whole(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays. The archive's checksums cover every byte of them."""
    path = as_path(path)
    foreign = InputError(f"{path} is not a model saved by qbt")
    try:
        with zipfile.ZipFile(path) as archive:
            if "header.npy" not in archive.namelist():
                raise foreign
            size = sum(entry.file_size for entry in archive.infolist())
            _memory.require(size / 8, f"reading {path}", "the file may be damaged")
            if (member := archive.testzip()) is not None:
                raise ValueError(f"wrong checksum of {member}")
        with np.load(path, allow_pickle=False) as content:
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
