"""A quadratic system from a .mat or .npz file, as benchmark collections store them."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._checks import Array
from qbt._errors import InputError, QbtError, warn
from qbt.io._files import PathLike, as_path
from qbt.io.matpower._mat import read_mat
from qbt.systems._quadratic import QuadraticSystem

#: A name such as A_indptr: that of a sparse matrix, and then that of one of its arrays.
_SPARSE_PART = re.compile(r"(?P<matrix>.+)[_./](?P<part>data|indices|indptr|shape|format|row|col)")
#: A file that has all these variables holds one of qbt's reduced models.
_REDUCED_MODEL_NAMES = frozenset({"V", "W", "constant", "output_labels"})
#: An unused variable with one of these names is reported, whatever its shape.
_SYSTEM_NAMES = ("E", "H", "Q", "D", "d", "y0")
_BYTES_PER_DOUBLE = 8


def load_system(path: PathLike) -> QuadraticSystem:
    """Read a quadratic system from a MATLAB or NumPy file.

    The system is E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0. With n states,
    m inputs and p outputs, the file must hold A (n, n), B (n, m) and C (p, n). It may hold H or Q
    (n, n²), N (m matrices of shape (n, n)), E (n, n), D (p, m) and x0 (n,).

    Parameters
    ----------
    path : str or os.PathLike
        A `.mat` or `.npz` file. Its variables may be dense or sparse, named in either letter case,
        and at the top or in one struct. docs/embedding.md lists the ways to store each.
        MATLAB's version 7.3 needs the extra `hdf5`.

    Returns
    -------
    QuadraticSystem
        The system, in the file's own units.

    Raises
    ------
    InputError
        If the file cannot be read, lacks A, B or C, holds several systems or a reduced model, or
        has matrices whose shapes do not agree. Also if a matrix is a pickled object, since those
        are never opened.
    QbtError
        If the file's arrays would not fit in memory.

    Warns
    -----
    QbtWarning
        If the file has other variables that could be part of the system.

    See Also
    --------
    load : Open a reduced model that qbt has saved.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> import qbt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lags.npz")
    ...     np.savez(path, A=-np.eye(3), B=np.ones((3, 1)), C=np.eye(2, 3))
    ...     qbt.load_system(path)
    QuadraticSystem(states=3, inputs=1, outputs=2)
    """
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise InputError(f"cannot read {path}: a system is stored in a .mat or .npz file")
    content = read_mat(path) if suffix == ".mat" else _read_npz(path)
    try:
        return _build_system(path, _unwrap_struct(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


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


def _unwrap_struct(content: dict[str, Any]) -> dict[str, Any]:
    """If a struct holds the system, put its fields among the file's variables in its place."""
    if "A" in content:
        return content
    structs = [
        name
        for name, value in content.items()
        if isinstance(value, dict) and ("A" in value or "a" in value)
    ]
    if len(structs) > 1:
        raise InputError(f"it holds several systems ({', '.join(structs)}); save one of them alone")
    if not structs:
        return content
    others = dict(content)
    fields = others.pop(structs[0])
    return others | fields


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


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of a variable, or () if it is no array."""
    return getattr(value, "shape", ())


def _is_scalar(value: Any) -> bool:
    """Say whether a variable is a single number, and not a cell array with one element."""
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind != "O"


class _Variables:
    """A file's variables. Each is taken once, so that those that remain have not been used.

    A variable is an array, a sparse matrix, a dict (a struct, or the arrays of a sparse matrix),
    or None if it could not be opened.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self.unused = dict(content)

    def take(self, *names: str, rows: int | None = None, allow_scalar: bool = True) -> Any:
        """Return the first of `names` that is there and not empty, or else None.

        The names are tried as they are, and then in the other letter case. `rows` is the height of
        a sparse matrix that does not state it. A single number counts only if `allow_scalar`,
        since files use n, N, h and q for sizes and constants.
        """
        other_case = [name.swapcase() for name in names]
        for name in (*names, *other_case):
            if name not in self.unused:
                continue
            if _is_scalar(self.unused[name]) and not allow_scalar:
                continue
            value = self.unused.pop(name)
            if value is None:
                raise InputError(
                    f"{name} is a pickled object, or a cell or complex array of version 7.3, which "
                    f"qbt does not open. Use save -v7 or scipy.io.savemat, or store the arrays "
                    f"{name}_data, {name}_indices, {name}_indptr and {name}_shape of a CSR matrix"
                )
            if isinstance(value, dict):
                return _sparse_matrix(name, value, rows)
            if 0 not in _shape(value):
                return value
        return None

    def require(self, name: str, rows: int | None = None) -> Any:
        """Take a matrix that every system has, and raise an error if it is missing."""
        value = self.take(name, rows=rows)
        if value is None:
            others = ", ".join(self.unused) or "nothing"
            raise InputError(f"there is no matrix {name} among {others}")
        return value

    def overlooked(self, n: int) -> list[str]:
        """Return the names of the unused variables that could be part of a system of n states."""
        return [name for name, value in self.unused.items() if _could_be_a_term(name, value, n)]


def _could_be_a_term(name: str, value: Any, n: int) -> bool:
    """Say whether a variable's name, kind or shape suggests a part of a system of n states."""
    if name in _SYSTEM_NAMES:
        return True
    if value is None or isinstance(value, dict) or value.dtype.kind == "O":
        return True  # What it holds has not been looked at.
    is_text = value.dtype.kind in "US"
    return not is_text and (n in _shape(value) or n * n in _shape(value))


def _build_system(path: Path, content: dict[str, Any]) -> QuadraticSystem:
    """Make the system from a file's variables, and warn of those that may have been meant too."""
    if content.keys() >= _REDUCED_MODEL_NAMES:
        raise InputError("this is a reduced model; one that rom.save wrote opens with qbt.load")
    variables = _Variables(content)
    A = variables.require("A")
    n = max(_shape(A), default=1)
    was_assembled = isinstance(content.get("A", content.get("a")), dict)
    if was_assembled and A.shape[0] < n == A.shape[1]:
        A.resize(n, n)  # Its last rows are zero, so its entries did not tell its height.

    B, C = _take_input_and_output(variables, n)
    inputs = _shape(B)[1] if len(_shape(B)) > 1 else 1
    outputs = _shape(C)[0] if len(_shape(C)) > 1 else 1
    H = _take_quadratic(variables, n)
    E = variables.take("E", rows=n, allow_scalar=n == 1)
    N = _take_bilinear(variables, n, inputs, is_matlab=path.suffix.lower() == ".mat")
    # A single number called d is the feed-through only if A has a small letter too.
    D = variables.take("D", rows=outputs, allow_scalar="D" in content or "A" not in content)
    x0 = _take_start(variables, n)
    system = QuadraticSystem(A=A, H=H, B=B, C=C, N=N, E=E, D=D, x0=x0)

    overlooked = variables.overlooked(n)
    if overlooked:
        warn(
            f"{path} also has {', '.join(overlooked)}, which qbt does not use: it reads "
            "E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0"
        )
    return system


def _take_input_and_output(variables: _Variables, n: int) -> tuple[Any, Any]:
    """Take B and C. MATLAB has no plain vectors, so one that lies the wrong way is turned."""
    B = variables.require("B", rows=n)
    C = variables.require("C")
    if _shape(B) == (1, n):
        B = B.T
    if _shape(C) == (n, 1) and n > 1:
        C = C.T
    return B, C


def _take_quadratic(variables: _Variables, n: int) -> Any:
    """Take H, which may be called Q, or return None if there is none."""
    H = variables.take("H", "Q", rows=n, allow_scalar=n == 1)
    if _shape(H) == (n, n * n) and not sp.issparse(H) and H.dtype.kind in "biuf":
        return H.reshape(n, n, n)  # With two states, the matrix could be taken for two entries.
    return H


def _take_bilinear(variables: _Variables, n: int, inputs: int, is_matlab: bool) -> Any:
    """Take N in a form that `QuadraticSystem` reads, or return None if there is none."""
    N = variables.take("N", rows=n, allow_scalar=n == 1)
    if N is None:
        return _take_numbered_bilinear(variables, n, inputs)
    if N.dtype.kind == "O":  # It is a cell array.
        return _with_zero_matrices(list(N.ravel()), n)
    # If both fit, MATLAB stacks matrices along the last axis, and NumPy along the first.
    if N.shape == (n, n, inputs) and (is_matlab or n != inputs):
        return np.moveaxis(N, 2, 0)
    if N.shape == (n, n * inputs):
        side_by_side = sp.csc_array(N)
        return [side_by_side[:, k * n : (k + 1) * n] for k in range(inputs)]
    return N


def _take_numbered_bilinear(variables: _Variables, n: int, inputs: int) -> list[Any] | None:
    """Take N1, N2, … or N_1, N_2, …. They count from zero if there is an N0."""
    first = 0 if "N0" in variables.unused else 1
    terms = [
        variables.take(f"N{k}", f"N_{k}", rows=n, allow_scalar=n == 1)
        for k in range(first, first + inputs)
    ]
    if all(term is None for term in terms):
        return None
    return _with_zero_matrices(terms, n)


def _with_zero_matrices(terms: list[Any], n: int) -> list[Any]:
    """Put a zero matrix in place of each term that is missing or empty."""
    return [sp.csr_array((n, n)) if term is None or 0 in _shape(term) else term for term in terms]


def _take_start(variables: _Variables, n: int) -> Array | None:
    """Take x0 as a vector, or return None if it is missing or a single zero."""
    stored = variables.take("x0", "x_0", rows=n)
    if stored is None:
        return None
    x0 = np.ravel(stored.toarray() if sp.issparse(stored) else stored)
    if x0.size == 1 and x0[0] == 0:
        return None
    return x0
