"""The variables of a .mat or .npz file, and which of them stands for which term of a system."""

import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, QbtError
from qbt.io.matpower._mat import read_mat

#: A name such as A_indptr: that of a sparse matrix, and then that of one of its arrays.
_SPARSE_PART = re.compile(r"(?P<matrix>.+)[_./](?P<part>data|indices|indptr|shape|format|row|col)")
#: How a user names a variable: perhaps with a minus sign before it, and a transpose after it.
_REFERENCE = re.compile(r"(?P<minus>-?)\s*(?P<name>.+?)(?P<transpose>\.T|\.?'|ᵀ)?")
_LISTED = 40  # A message names this many variables, which take a few lines.
_BYTES_PER_DOUBLE = 8


def read_variables(path: Path) -> dict[str, Any]:
    """Return a file's variables. The field A of the struct sys has the name sys.A."""
    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise InputError(f"cannot read {path}: a system is stored in a .mat or .npz file")
    return _flattened(read_mat(path)) if suffix == ".mat" else _read_npz(path)


class Variables:
    """A file's variables, which remember whether they have been taken for a term.

    A variable is an array, a sparse matrix, a dict of the arrays of a sparse matrix, or None if it
    could not be opened. `named` holds the user's choice of a variable for some of the terms.
    """

    def __init__(
        self, content: dict[str, Any], named: Mapping[str, str], ignored: Iterable[str]
    ) -> None:
        self._content = content
        self._named = {term: self._reference(term, text) for term, text in named.items()}
        self._claimed = {reference["name"] for reference in self._named.values()}
        self._struct = self._struct_of_system()
        self._ignored = {name for given in ignored for name in self._members(given)}
        self._taken: set[str] = set()

    def is_named(self, term: str) -> bool:
        """Tell whether the user has said which variable a term is."""
        return term in self._named

    def has(self, name: str) -> bool:
        """Tell whether the file has a variable of just this name that may be used."""
        return self._place(name) is not None

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a variable, or () if it is missing or states none."""
        return shape_of(self._content.get(self._place(name) or ""))

    def take(self, *names: str, rows: int | None = None, allow_scalar: bool = True) -> Any:
        """Return the variable for the term `names[0]`, or None if there is none or it is empty.

        Unless the user has named one, `names` are tried as they are, and then in the other letter
        case. `rows` is the height of a sparse matrix that does not state it. A single number counts
        only if `allow_scalar`, since files use n, N, h and q for sizes and constants.
        """
        if self.is_named(names[0]):
            return self._take_named(names[0], rows)
        for name in (*names, *map(str.swapcase, names)):
            place = self._place(name)
            # B and C may be each other's transposes. No other variable serves two terms.
            if place is None or (place in self._claimed and name.upper() not in ("B", "C")):
                continue
            if is_scalar(self._content[place]) and not allow_scalar:
                continue
            value = self._opened(place, rows)
            if 0 not in shape_of(value):
                return value
        return None

    def require(self, term: str, rows: int | None = None) -> Any:
        """Take a matrix that every system has, and raise an error if it is missing."""
        value = self.take(term, rows=rows)
        if value is None:
            raise self.missing(term)
        return value

    def missing(self, term: str) -> InputError:
        """Return the error for a term that the file lacks."""
        example = "B.T" if term == "C" else "NAME"
        meaning = " if C is the transpose of B" if term == "C" else ""
        return InputError(
            f"there is no matrix {term} among {self._listing()}",
            advice=f'say which variable it is, as in load_system(path, {term}="{example}") or '
            f"--variables {term}={example}{meaning}",
        )

    def leftovers(self) -> dict[str, Any]:
        """Return the variables that are neither taken nor ignored, nor part of another system."""
        others = tuple(struct for struct in self._structs_with_a() if struct != self._struct)
        settled = self._taken | self._ignored
        return {
            name: value
            for name, value in self._content.items()
            if name not in settled and not name.startswith(others)
        }

    def _take_named(self, term: str, rows: int | None) -> Any:
        reference = self._named[term]
        if own := self._place(term):
            self._taken.add(own)  # The user has put another variable in its place.
        value = self._opened(reference["name"], None if reference["transpose"] else rows)
        if value.dtype.kind not in "biufcO":
            raise InputError(f"{reference['name']} holds no numbers, so it cannot be {term}")
        if reference["transpose"]:
            value = value.T
        return -1.0 * value if reference["minus"] else value

    def _opened(self, name: str, rows: int | None) -> Any:
        self._taken.add(name)
        value = self._content[name]
        if value is None:
            raise InputError(
                f"{name} is a pickled object, or a cell or complex array of version 7.3, which "
                f"qbt does not open. Use save -v7 or scipy.io.savemat, or store the arrays "
                f"{name}_data, {name}_indices, {name}_indptr and {name}_shape of a CSR matrix"
            )
        if not isinstance(value, dict):
            return value
        matrix = _sparse_matrix(name, value, rows)
        if "jc" in value and name.rpartition(".")[2] in ("A", "a"):
            size = max(matrix.shape)  # If its last rows are zero, its entries hide its height.
            matrix.resize(size, matrix.shape[1])
        return matrix

    def _place(self, name: str) -> str | None:
        """Return the full name of a variable in the system's struct, or else at the top."""
        places = (self._struct + name, name)
        return next((p for p in places if p in self._content and p not in self._ignored), None)

    def _reference(self, term: str, text: Any) -> re.Match[str]:
        match = _REFERENCE.fullmatch(text.strip()) if isinstance(text, str) else None
        if match is None:
            raise InputError(f"{term} must be the name of a variable, not {type(text).__name__}")
        if match["name"] not in self._content:
            raise self._unknown(match["name"])
        return match

    def _members(self, name: str) -> list[str]:
        """Return the full names that a name stands for: a variable, or the fields of a struct."""
        wanted = (name, self._struct + name)
        found = [n for n in self._content if n in wanted or n.startswith(f"{name}.")]
        if not found:
            raise self._unknown(name)
        return found

    def _unknown(self, name: str) -> InputError:
        return InputError(f"there is no variable {name} among {self._listing()}")

    def _structs_with_a(self) -> list[str]:
        """Return the structs that have a field A, each with the dot that follows its name."""
        return list(dict.fromkeys(n[:-1] for n in self._content if n.endswith((".A", ".a"))))

    def _struct_of_system(self) -> str:
        """Return the struct that holds A, with its dot, or "" if A is at the top."""
        if self.is_named("A"):
            struct, dot, _ = self._named["A"]["name"].rpartition(".")
            return struct + dot
        structs = [] if "A" in self._content else self._structs_with_a()
        if len(structs) > 1:
            raise InputError(
                f"it holds several systems ({', '.join(struct[:-1] for struct in structs)})",
                advice=f'choose one, as in load_system(path, A="{structs[0]}A") or '
                f"--variables A={structs[0]}A",
            )
        return structs[0] if structs else ""

    def _listing(self) -> str:
        return listing(self._content) or "nothing"


def listing(variables: Mapping[str, Any]) -> str:
    """Name variables with their shapes, for a message."""
    items = []
    for name, value in variables.items():
        size = " × ".join(map(str, shape_of(value)))
        items.append(f"{name} ({size})" if size and not is_text(value) else name)
    if len(items) > _LISTED:
        items[_LISTED:] = [f"and {len(items) - _LISTED} more"]
    return ", ".join(items)


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of a variable, or () if it states none."""
    if isinstance(value, dict):
        return tuple(np.ravel(value.get("shape", ())).tolist())
    return getattr(value, "shape", ())


def is_scalar(value: Any) -> bool:
    """Say whether a variable is a single number, and not a cell array with one element."""
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind != "O"


def is_text(value: Any) -> bool:
    """Say whether a variable holds only text."""
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype.kind == "O":
        return all(isinstance(item, str) or is_text(item) for item in value.flat)
    return value.dtype.kind in "US"


def _flattened(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Put the fields of each struct in its place. Version 7.3 stores a sparse matrix like one."""
    flat: dict[str, Any] = {}
    for name, value in content.items():
        if isinstance(value, dict) and not value.keys() & {"jc", "indptr", "row"}:
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _read_npz(path: Path) -> dict[str, Any]:
    """Read the arrays of an .npz file, and turn any failure into an error that names the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        _memory.require(size / _BYTES_PER_DOUBLE, f"reading {path}", "the file may be damaged")
        with np.load(path, allow_pickle=False) as arrays:
            return _group_sparse_parts({name: _read_array(arrays, name) for name in arrays.files})
    except QbtError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own.
        raise InputError(f"{path} is not a readable .npz file ({error})") from None


def _read_array(arrays: np.lib.npyio.NpzFile, name: str) -> Array | None:
    """Return one array, or None if it is pickled, since unpickling can run any code."""
    try:
        return arrays[name]
    except ValueError as error:
        if "pickle" not in str(error):  # NumPy has no class of error for this refusal.
            raise
        return None


def _group_sparse_parts(arrays: dict[str, Any]) -> dict[str, Any]:
    """Gather arrays such as A_data, A_indices and A_indptr in one dict, under the name A."""
    content: dict[str, Any] = {}
    for name, value in arrays.items():
        match = _SPARSE_PART.fullmatch(name)
        if match and match["matrix"] not in arrays:
            parts = content.setdefault(match["matrix"], {})
            parts[match["part"]] = value
        else:
            content[name] = value
    return content


def _sparse_matrix(name: str, parts: dict[str, Any], rows: int | None) -> Any:
    """Assemble a sparse matrix from its arrays, in whichever format they are."""
    try:
        if "jc" in parts:
            return _matlab_sparse(parts, rows)
        if "row" in parts:
            entries = parts["data"], (parts["row"], parts["col"])
            return sp.coo_array(entries, shape=tuple(parts["shape"]))
        return _compressed_sparse(parts)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is no real sparse matrix, or lacks a part ({error})") from None


def _matlab_sparse(parts: dict[str, Any], rows: int | None) -> sp.csc_array:
    """Assemble a matrix of MATLAB's version 7.3, whose arrays do not tell its number of rows.

    It gets `rows` of them, or as many as its entries need if that is more.
    """
    column_starts = np.ravel(parts["jc"]).astype(np.int64)
    row_indices = np.ravel(parts.get("ir", [])).astype(np.int64)
    values = np.ravel(parts.get("data", []))
    height = max(rows or 0, row_indices.max(initial=0) + 1)
    width = len(column_starts) - 1
    matrix = sp.csc_array((values, row_indices, column_starts), shape=(height, width))
    matrix.check_format()
    return matrix


def _compressed_sparse(parts: dict[str, Any]) -> sp.csr_array | sp.csc_array:
    """Assemble a CSR or CSC matrix from the arrays that SciPy keeps of it."""
    format_name = np.asarray(parts.get("format", "csr")).astype(str).item()
    arrays = parts["data"], parts["indices"], parts["indptr"]
    matrix_class = {"csr": sp.csr_array, "csc": sp.csc_array}[format_name]
    matrix = matrix_class(arrays, shape=tuple(parts["shape"]))
    matrix.check_format()
    return matrix
