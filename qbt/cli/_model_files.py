"""Telling a grid's case from a system's matrices and from a saved model."""

import zipfile
from collections.abc import Iterator, Mapping
from enum import Enum
from pathlib import Path
from typing import Any

from qbt.io.matpower._mat import read_mat

#: A MATLAB file is a grid's if it or one of its structs has all the names of one of these sets:
#: those of a MATPOWER case, or the nominal frequency of a file of swing parameters.
_GRID_NAMES = ({"bus", "gen"}, {"bus", "branch"}, {"bus", "basemva"}, {"omega_r"})


class FileKind(Enum):
    """What the first argument of a command names. The values are the words for a message."""

    CASE = "a grid's case"
    SYSTEM = "a system's file"
    SAVED_MODEL = "a saved model"


def kind_of(name: str) -> FileKind:
    """Tell what a name or a file is. A MATLAB file is a case only if it shows that it is one."""
    path = Path(name).expanduser()
    suffix = path.suffix.lower()
    if suffix != ".mat":
        if _has_header(path):
            return FileKind.SAVED_MODEL
        return FileKind.SYSTEM if suffix == ".npz" else FileKind.CASE
    if not path.is_file():
        return FileKind.CASE
    variables = read_mat(path)
    if "qbt_archive" in variables:
        return FileKind.SAVED_MODEL
    is_grid = any(names >= wanted for names in _names(variables) for wanted in _GRID_NAMES)
    return FileKind.CASE if is_grid else FileKind.SYSTEM


def _has_header(path: Path) -> bool:
    """Tell whether a file is a NumPy archive with the header that a saved model has."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):  # Its reader will say what is wrong.
        return False


def _names(variables: Mapping[str, Any]) -> Iterator[set[str]]:
    """Yield the names at the top of a file, and those in each of its structs, in lower case."""
    yield {name.lower() for name in variables}
    for value in variables.values():
        if isinstance(value, dict):
            yield from _names(value)
