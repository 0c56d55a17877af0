"""A quadratic system from a .mat or .npz file, as benchmark collections store them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._checks import Array
from qbt._errors import InputError
from qbt.io._files import PathLike, as_path
from qbt.systems._file_leftovers import check_leftovers
from qbt.systems._file_variables import Variables, read_variables, shape_of
from qbt.systems._quadratic import QuadraticSystem

#: A file that has all these variables holds one of qbt's reduced models.
_REDUCED_MODEL_NAMES = frozenset({"V", "W", "constant", "output_labels"})
_TERMS = ("A", "B", "C", "D", "E", "H", "K", "N", "x0")


def load_system(path: PathLike, *, ignore: Iterable[str] = (), **terms: str) -> QuadraticSystem:
    """Read a quadratic system from a MATLAB or NumPy file.

    The system is E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0. With n states,
    m inputs and p outputs, the file must hold A (n, n), B (n, m) and C (p, n). It may hold H or Q
    (n, n²), N (m matrices of shape (n, n)), E or M (n, n), D (p, m) and x0 (n,). H may also be
    compressed as opinf stores it, with the shape (n, n (n + 1) / 2).

    Parameters
    ----------
    path : str or os.PathLike
        A `.mat` or `.npz` file. Its variables may be dense or sparse, named in either letter case,
        and at the top or in one struct. docs/formats.md lists the ways to store each.
        MATLAB's version 7.3 needs the extra `hdf5`.
    ignore : list of str, optional
        Variables or structs that are no part of the system, whatever their names and shapes.
    **terms : str
        The variable that holds A, B, C, D, E, H, K, N or x0, if it has another name. A minus sign
        may stand before it, and ``.T`` after it: ``A="-sys.stiffness"``, ``C="B.T"``. The outputs'
        quadratic term K is read only if it is named here.

    Returns
    -------
    QuadraticSystem
        The system, in the file's own units.

    Raises
    ------
    InputError
        If the file cannot be read, lacks A, B or C, holds several systems or a reduced model, or
        has matrices whose shapes do not agree. Also if a matrix is a pickled object, since those
        are never opened, and if the file has a further matrix that looks like a term of the model.
    QbtError
        If the file's arrays would not fit in memory.

    Warns
    -----
    QbtWarning
        If the file has other variables of the system's size.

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
    for term in terms:
        if term not in _TERMS:
            raise InputError(f"a system has no term {term}; its terms are {', '.join(_TERMS)}")
    ignored = ignore if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    content = read_variables(path)
    try:
        if content.keys() >= _REDUCED_MODEL_NAMES or {"header", "origin", "V"} <= content.keys():
            raise InputError("this is a reduced model; one that rom.save wrote opens with qbt.load")
        return _build_system(path, Variables(content, terms, map(str, ignored)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _build_system(path: Path, variables: Variables) -> QuadraticSystem:
    """Make the system from a file's variables, unless others of them seem to belong to it."""
    A = variables.require("A")
    n = max(shape_of(A), default=1)
    B, C = _take_input_and_output(variables, n)
    inputs = shape_of(B)[1] if len(shape_of(B)) > 1 else 1
    outputs = shape_of(C)[0] if len(shape_of(C)) > 1 else 1
    terms = {
        "A": A,
        "B": B,
        "C": C,
        "H": _take_quadratic(variables, n),
        "E": _take_mass(variables, n),
        "N": _take_bilinear(variables, n, inputs, is_matlab=path.suffix.lower() == ".mat"),
        "D": _take_feedthrough(variables, outputs, inputs),
        "K": variables.take("K", rows=outputs) if variables.is_named("K") else None,
        "x0": _take_start(variables, n),
    }
    check_leftovers(path, variables.leftovers(), terms.values(), states=n, outputs=outputs)
    return QuadraticSystem(**terms)


def _take_input_and_output(variables: Variables, n: int) -> tuple[Any, Any]:
    """Take B and C. MATLAB has no plain vectors, so one that lies the wrong way is turned."""
    B = variables.require("B", rows=n)
    if _has_constant_called_c(variables, n):
        raise variables.missing("C")
    C = variables.require("C")
    if shape_of(B) == (1, n):
        B = B.T
    if shape_of(C) == (n, 1) and n > 1:
        C = C.T
    return B, C


def _has_constant_called_c(variables: Variables, n: int) -> bool:
    """Tell whether the file has no C, but opinf's terms of x′ = c + A x + H(x⊗x) + B u."""
    if variables.is_named("C") or variables.has("C") or not all(map(variables.has, "ABH")):
        return False
    return variables.shape("c") in ((n,), (n, 1), (1, n))


def _take_mass(variables: Variables, n: int) -> Any:
    """Take E, or else an M of its shape, or return None if there is neither."""
    E = variables.take("E", rows=n, allow_scalar=n == 1)
    if E is None and variables.has("M") and variables.shape("M") in ((n, n), ()):
        return variables.take("M", rows=n, allow_scalar=n == 1)
    return E


def _take_feedthrough(variables: Variables, outputs: int, inputs: int) -> Any:
    """Take D, unless it is the damping matrix beside the M and K of a second-order system."""
    shape = variables.shape("D")
    is_damping = shape == variables.shape("M") == variables.shape("K") != (outputs, inputs)
    if shape and is_damping and not variables.is_named("D"):
        return None
    # A single number called d is the feed-through only if B has a small letter too.
    return variables.take("D", rows=outputs, allow_scalar=variables.has("D") or variables.has("b"))


def _take_quadratic(variables: Variables, n: int) -> Any:
    """Take H, which may be called Q, or return None if there is none."""
    H = variables.take("H", "Q", rows=n, allow_scalar=n == 1)
    if shape_of(H) == (n, n * n) and not sp.issparse(H) and H.dtype.kind in "biuf":
        return H.reshape(n, n, n)  # With two states, the matrix could be taken for two entries.
    return H


def _take_bilinear(variables: Variables, n: int, inputs: int, is_matlab: bool) -> Any:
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


def _take_numbered_bilinear(variables: Variables, n: int, inputs: int) -> list[Any] | None:
    """Take N1, N2, … or N_1, N_2, …. They count from zero if there is an N0."""
    first = 0 if variables.has("N0") else 1
    terms = [
        variables.take(f"N{k}", f"N_{k}", rows=n, allow_scalar=n == 1)
        for k in range(first, first + inputs)
    ]
    if all(term is None for term in terms):
        return None
    return _with_zero_matrices(terms, n)


def _with_zero_matrices(terms: list[Any], n: int) -> list[Any]:
    """Put a zero matrix in place of each term that is missing or empty."""
    return [sp.csr_array((n, n)) if term is None or 0 in shape_of(term) else term for term in terms]


def _take_start(variables: Variables, n: int) -> Array | None:
    """Take x0 as a vector, or return None if it is missing or a single zero."""
    stored = variables.take("x0", "x_0", rows=n)
    if stored is None:
        return None
    x0 = np.ravel(stored.toarray() if sp.issparse(stored) else stored)
    if x0.size == 1 and x0[0] == 0:
        return None
    return x0
