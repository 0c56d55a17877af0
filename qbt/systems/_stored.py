"""The data of a reduced model, which is all that its file holds: a header and named arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qbt._checks import Array, frozen
from qbt._errors import InputError
from qbt.simulation._diagnostics import Diagnostic
from qbt.systems._diagnostics import GROWTH, GrowingMode
from qbt.systems._equations import Equations, NonlinearTerm
from qbt.systems._output_terms import StoredOutputTerm

#: The shapes of the arrays that every reduced model has, in named sizes that must agree.
COMMON_SHAPES = {
    "A": "states states",
    "B": "states inputs",
    "C": "outputs states",
    "constant": "states",
    "offset": "outputs",
    "origin": "full",
    "singular_values": "values",
}

#: The arrays that a reduced model has only if it needs them. The size "both" is that of (x, u).
#: `_recovery.py` describes the last three.
_OPTIONAL_SHAPES = {
    "D": "outputs inputs",
    "G": "states inputs inputs",
    "K": "outputs both both",
    "algebraic": "algebraic",
    "V_inputs": "algebraic inputs",
    "V_pairs": "algebraic pairs",
}


@dataclass(frozen=True, kw_only=True)
class Header:
    """All of a reduced model that is not an array."""

    order: int
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    error: float | None = None
    errors: tuple[float, ...] | None = None
    growth: tuple[float, float] = (0.0, 0.0)
    """The rate of a growing mode, and the duration over which it was found harmless."""
    details: dict[str, Any] = field(default_factory=dict)
    """What else a form needs."""

    def diagnose_duration(self, t: Array) -> list[Diagnostic]:
        """Find whether a growing mode matters to a run over the times t."""
        rate, harmless = self.growth
        duration = t[-1] - t[0]
        if duration > harmless and rate * duration > math.log1p(GROWTH):
            return [GrowingMode(exponent=rate * duration, end=t[-1])]
        return []


def read_only(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays as a model keeps them: in C's order, and read-only."""
    return {name: frozen(np.ascontiguousarray(array)) for name, array in arrays.items()}


def reference_arrays(equations: Equations, V: Array, W: Array) -> dict[str, Array]:
    """The arrays that tie a reduced model to its full one."""
    arrays = {"origin": equations.origin, "offset": equations.offset}
    if equations.feedthrough is not None:
        arrays["D"] = equations.feedthrough
    return arrays | {"V": V, "W": W, "singular_values": np.zeros(0)}


def stored_equations(
    header: Header,
    arrays: Mapping[str, Array],
    nonlinear: NonlinearTerm,
    compiled_rhs: Callable[[Array, Array], Array] | None = None,
) -> Equations:
    """The equations of a reduced model."""
    return Equations(
        A=arrays["A"],
        nonlinear=nonlinear,
        N=tuple(arrays.get("N", ())),
        B=arrays["B"],
        constant=arrays["constant"],
        C=arrays["C"],
        offset=arrays["offset"],
        origin=arrays["origin"],
        input_labels=header.input_labels,
        output_labels=header.output_labels,
        feedthrough=arrays.get("D"),
        quadratic_input=arrays.get("G"),
        quadratic_output=StoredOutputTerm.dense(arrays["K"]) if "K" in arrays else None,
        compiled_rhs=compiled_rhs,
    )


def check_arrays(
    header: Header,
    arrays: Mapping[str, Array],
    shapes: Mapping[str, str],
    complex_arrays: tuple[str, ...] = (),
) -> dict[str, int]:
    """Refuse arrays that do not fit together, because the kernels index them unchecked.

    Returns the value of each named size.
    """
    sizes = {"inputs": len(header.input_labels), "outputs": len(header.output_labels)}
    sizes["both"] = len(arrays["A"]) + sizes["inputs"]
    sizes["pairs"] = math.comb(sizes["both"] + 1, 2)
    optional = {name: shape for name, shape in _OPTIONAL_SHAPES.items() if name in arrays}
    shapes = {**shapes, **optional}
    for name, shape in shapes.items():
        array = arrays[name]
        for size, length in zip(shape.split(), array.shape, strict=True):
            if sizes.setdefault(size, length) != length:
                raise InputError(f"{name} has the wrong shape")
        dtype = np.complex128 if name in complex_arrays else np.float64
        if array.dtype != dtype or not np.isfinite(array).all():
            raise InputError(f"{name} has wrong values")
    if sizes.get("quadratic", 0) not in (0, sizes["states"]):
        raise InputError("H has the wrong shape")
    if sizes.get("bilinear", 0) not in (0, sizes["inputs"]) or not sizes["states"]:
        raise InputError("N or A has the wrong shape")
    if "algebraic" in arrays and not np.isin(arrays["algebraic"], np.arange(sizes["full"])).all():
        raise InputError("algebraic has wrong values")
    if header.errors is not None and len(header.errors) != sizes["outputs"]:
        raise InputError("errors has the wrong length")
    return sizes


def require_agreement(*conditions: Any) -> None:
    """Refuse a model's data unless all conditions on its sizes hold."""
    if not all(conditions):
        raise InputError("the sizes do not agree")
