"""Telling a grid's case from a system's matrices and from a saved model."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

from cyclopts import Parameter

import qbt
from qbt.cli._common import split
from qbt.io.matpower._mat import read_mat

#: A MATLAB file is a grid's if it or one of its structs has all the names of one of these sets:
#: those of a MATPOWER case, or the nominal frequency of a file of swing parameters.
_GRID_NAMES = ({"bus", "gen"}, {"bus", "branch"}, {"bus", "basemva"}, {"omega_r"})


class FileKind(Enum):
    """What the first argument of a command names. The values are the words for a message."""

    CASE = "a grid's case"
    SYSTEM = "a system's file"
    SAVED_MODEL = "a saved model"


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class SystemOptions:
    """How a file becomes a quadratic system.

    Parameters
    ----------
    variables
        Which variable of a system's file holds which matrix, as in A=-sys.K,E=mass,C=B.T.
    ignore
        Variables of a system's file that are no part of the system.
    """

    variables: list[str] | None = None
    ignore: list[str] | None = None

    def check(self, name: str, kind: FileKind) -> None:
        """Refuse these flags for anything but a system's file."""
        if kind is not FileKind.SYSTEM and self != AS_SAVED:
            raise qbt.InputError(f"{name} is {kind.value}, which takes no --variables or --ignore")

    def read(self, path: str) -> "qbt.QuadraticSystem":
        """Read the system in a file with these options."""
        terms: dict[str, str] = {}
        for item in split(self.variables):
            term, _, variable = item.partition("=")
            if not variable or term in (*terms, "path", "ignore"):
                raise qbt.InputError(f'--variables names each matrix once, as C=B.T, not "{item}"')
            terms[term] = variable
        return qbt.load_system(path, ignore=split(self.ignore), **terms)


AS_SAVED = SystemOptions()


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
