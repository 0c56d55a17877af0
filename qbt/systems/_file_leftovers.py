"""The variables of a file that no term has taken, and whether they could change the model."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from qbt._errors import InputError, warn
from qbt.systems._file_variables import is_scalar, is_text, listing, shape_of

#: The names that files give to terms: the usual letters with an index such as 2, v or _conv, and
#: those of a constant force.
_TERM_NAME = re.compile(r"[A-HJ-NQa-f](\d*|[a-z])(_\w+)?|x_?0|const(ant)?|rhs")
#: The names of terms of the outputs, whose shapes do not have the number of states.
_OUTPUT_NAME = re.compile(r"D(\d+|_\w+)?|y_?0")
#: SLICOT's collection stores these results beside its systems: the Hankel singular values, the
#: Cholesky factors of the Gramians, and a frequency response.
_SLICOT_RESULTS = frozenset({"hsv", "S", "R", "w", "mag"})
#: Collections of systems with a singular E store the pencil's spectral projectors.
_PROJECTORS = frozenset({"Pl", "Pr"})
#: A single number with one of these names may be meant for a matrix, or may be some constant.
_DOUBTFUL_NUMBERS = ("E", "H", "Q", "d")


def check_leftovers(
    path: Path, leftovers: Mapping[str, Any], terms: Iterable[Any], *, states: int, outputs: int
) -> None:
    """Refuse variables that look like further terms, and warn of others of the system's size."""
    results = set(_PROJECTORS)
    if any(_field(name) == "hsv" for name in leftovers):
        results |= _SLICOT_RESULTS
    used = list(terms)
    rest = {
        name: value
        for name, value in leftovers.items()
        if _field(name) not in results and not _adds_nothing(value, used)
    }

    equation = "E x′ = A x + H(x⊗x) + Σ Nₖ x uₖ + B u, y = C x + D u, x(0) = x0"
    further = {n: v for n, v in rest.items() if _looks_like_a_term(_field(n), v, states, outputs)}
    if further:
        raise InputError(
            f"it also has {listing(further)}, which could change the model but has no place in "
            f"{equation}",
            advice='name the term that a variable holds, as in load_system(path, E="NAME") or '
            f"--variables E=NAME, or leave it out with ignore={list(further)} or "
            f"--ignore {','.join(further)}",
        )
    doubtful = {n: v for n, v in rest.items() if _is_doubtful(_field(n), v, states)}
    if doubtful:
        warn(f"{path} also has {listing(doubtful)}, which qbt does not use: it reads {equation}")


def _field(name: str) -> str:
    """Return a variable's name without that of its struct."""
    return name.rpartition(".")[2]


def _is_numeric(value: Any) -> bool:
    """Say whether a variable is a matrix of numbers, and no cell array or unopened one."""
    is_array = isinstance(value, np.ndarray) or sp.issparse(value)
    return is_array and value.dtype.kind in "biufc"


def _adds_nothing(value: Any, used: list[Any]) -> bool:
    """Say whether a variable is text, zero or empty, or a copy of a term that is in use."""
    if not _is_numeric(value):
        return is_text(value)
    if not (value != 0).sum():
        return True
    alike = (term for term in used if _is_numeric(term) and term.shape == value.shape)
    return value.ndim == 2 and any(not (term != value).sum() for term in alike)


def _looks_like_a_term(name: str, value: Any, n: int, outputs: int) -> bool:
    """Say whether a variable has a shape that only a term has, or a term's name and size."""
    shape = shape_of(value)
    if _OUTPUT_NAME.fullmatch(name) and outputs in (shape or (1,)):
        return True
    if is_scalar(value):
        return False
    has_term_name = _TERM_NAME.fullmatch(name) is not None
    if not _is_numeric(value) and not (isinstance(value, dict) and shape):
        return has_term_name  # Its shape is not known.
    operator_widths = (n, n * (n + 1) // 2, n**2, n**3)
    if n > 1 and len(shape) > 1 and shape[0] == n and shape[1] in operator_widths:
        return True
    return has_term_name and (n in shape or n**2 in shape)


def _is_doubtful(name: str, value: Any, n: int) -> bool:
    """Say whether a variable has the system's size, or has not been looked into."""
    if is_scalar(value):
        return name in _DOUBTFUL_NUMBERS
    return not _is_numeric(value) or n in value.shape or n**2 in value.shape
