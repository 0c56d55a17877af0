"""A quadratic system from a .mat or .npz file, as benchmark collections store them."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt import _memory
from qbt._errors import InputError, QbtError, warn
from qbt.io._files import PathLike, as_path
from qbt.io.matpower._mat import read_mat
from qbt.systems._quadratic import QuadraticSystem

_PART = re.compile(r"(.+)[_./](data|indices|indptr|shape|format|row|col)")


def load_system(path: PathLike) -> QuadraticSystem:
    """Read A, B and C, and those of H (or Q), N, E, D and x0 that the file has.

    docs/embedding.md lists the ways in which each may be stored.
    """
    path = as_path(path)
    if (suffix := path.suffix.lower()) not in (".mat", ".npz"):
        raise InputError(f"cannot read {path}: a system is stored in a .mat or .npz file")
    variables = read_mat(path) if suffix == ".mat" else _read_npz(path)
    try:
        return _system(path, _unwrapped(variables))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_npz(path: Path) -> dict[str, Any]:
    """The arrays. Parts such as A_data, A_indices and A_indptr come together, as a dict."""
    found: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        _memory.require(size / 8, f"reading {path}", "the file may be damaged")
        with np.load(path, allow_pickle=False) as content:
            for name in content.files:
                try:
                    value = content[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    value = None  # unpickling can run any code
                if (part := _PART.fullmatch(name)) and part[1] not in content.files:
                    found.setdefault(part[1], {})[part[2]] = value
                else:
                    found[name] = value
    except QbtError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(f"{path} is not a readable .npz file ({error})") from None
    return found


def _unwrapped(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of the struct that holds the system, if one does."""
    if "A" in variables:
        return variables
    structs = [k for k, v in variables.items() if isinstance(v, dict) and {"A", "a"} & set(v)]
    if len(structs) > 1:
        raise InputError(f"it holds several systems ({', '.join(structs)}); save one of them alone")
    if not structs:
        return variables
    return {k: v for k, v in variables.items() if k != structs[0]} | variables[structs[0]]


def _sparse(name: str, parts: dict[str, Any], rows: int | None) -> Any:
    """A sparse matrix from its parts. Version 7.3 does not list its number of rows among them."""
    try:
        if "jc" in parts:
            starts, index = (np.ravel(parts.get(key, [])).astype(np.int64) for key in ("jc", "ir"))
            shape = max(rows or 0, index.max(initial=0) + 1), len(starts) - 1
            matrix = sp.csc_array((np.ravel(parts.get("data", [])), index, starts), shape)
        elif "row" in parts:
            return sp.coo_array(
                (parts["data"], (parts["row"], parts["col"])), tuple(parts["shape"])
            )
        else:
            form = np.asarray(parts.get("format", "csr")).astype(str).item()
            entries = parts["data"], parts["indices"], parts["indptr"]
            matrix = {"csr": sp.csr_array, "csc": sp.csc_array}[form](
                entries, tuple(parts["shape"])
            )
        matrix.check_format()
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is no real sparse matrix, or lacks a part ({error})") from None
    return matrix


def _shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind != "O"


class _Variables:
    """A file's variables. Each is taken once, so that what is left has not been used."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.left = dict(variables)

    def take(self, *names: str, rows: int | None = None, number: bool = True) -> Any:
        """The first of `names` that is there, in this letter case or else the other; or None.

        A single number counts only if `number`: files use n, N, h and q for sizes and constants.
        """
        for name in (*names, *(name.swapcase() for name in names)):
            if name not in self.left or (_is_number(self.left[name]) and not number):
                continue
            if (value := self.left.pop(name)) is None:
                raise InputError(
                    f"{name} is a pickled object, or a cell or complex array of version 7.3, which "
                    f"qbt does not open. Use save -v7 or scipy.io.savemat, or store the arrays "
                    f"{name}_data, {name}_indices, {name}_indptr and {name}_shape of a CSR matrix"
                )
            if 0 not in _shape(value):
                return _sparse(name, value, rows) if isinstance(value, dict) else value
        return None

    def need(self, name: str, rows: int | None = None) -> Any:
        if (value := self.take(name, rows=rows)) is None:
            raise InputError(f"there is no matrix {name} among {', '.join(self.left) or 'nothing'}")
        return value

    def suspects(self, n: int) -> list[str]:
        """Unused variables that could be part of a system of n states."""
        return [
            name
            for name, value in self.left.items()
            if value is None
            or isinstance(value, dict)
            or value.dtype.kind == "O"
            or (value.dtype.kind not in "US" and {n, n * n} & set(_shape(value)))
            or name in ("E", "H", "Q", "D", "d", "y0")
        ]


def _bilinear(variables: _Variables, n: int, m: int, matlab: bool) -> Any:
    N = variables.take("N", rows=n, number=n == 1)
    if N is None:
        first = int("N0" not in variables.left)
        names = (f"N{k}" for k in range(first, first + m))
        N = [variables.take(name, f"N_{name[1:]}", rows=n, number=n == 1) for name in names]
        if all(term is None for term in N):
            return None
    elif N.dtype.kind == "O":
        N = list(N.ravel())
    elif N.shape == (n, n, m) and (matlab or n != m):
        return np.moveaxis(N, 2, 0)
    elif N.shape == (n, n * m):
        return [sp.csc_array(N)[:, k * n : (k + 1) * n] for k in range(m)]
    else:
        return N
    return [sp.csr_array((n, n)) if term is None or 0 in _shape(term) else term for term in N]


def _system(path: Path, content: dict[str, Any]) -> QuadraticSystem:
    if {"V", "W", "constant", "output_labels"} <= content.keys():
        raise InputError("this is a reduced model; one that rom.save wrote opens with qbt.load")
    variables, small_letters = _Variables(content), "A" not in content
    A = variables.need("A")
    n = max(_shape(A), default=1)
    if isinstance(content.get("A", content.get("a")), dict) and A.shape[0] < n == A.shape[1]:
        A.resize(n, n)  # its last rows are zero
    B, C = variables.need("B", n), variables.need("C")
    B = B.T if _shape(B) == (1, n) else B  # MATLAB has no plain vectors
    C = C.T if _shape(C) == (n, 1) and n > 1 else C
    m, p = (_shape(B)[1:] or (1,))[0], (_shape(C)[:-1] or (1,))[0]
    H, E = (variables.take(*names, rows=n, number=n == 1) for names in ("HQ", "E"))
    N = _bilinear(variables, n, m, path.suffix.lower() == ".mat")
    D = variables.take("D", rows=p, number="D" in content or small_letters)
    if (x0 := variables.take("x0", "x_0", rows=n)) is not None:
        x0 = np.ravel(x0.toarray() if sp.issparse(x0) else x0)
        x0 = None if x0.size == 1 and x0[0] == 0 else x0
    if _shape(H) == (n, n * n) and not sp.issparse(H) and H.dtype.kind in "biuf":
        H = H.reshape(n, n, n)  # with two states, the matrix has the shape of two entries
    system = QuadraticSystem(A, H, B, C, N, E=E, D=D, x0=x0)
    if unused := variables.suspects(n):
        warn(
            f"{path} also has {', '.join(unused)}, which qbt does not use: it reads "
            "E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0"
        )
    return system
