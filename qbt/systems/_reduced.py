"""Reduced models: what all have, and the one with a dense quadratic term."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg

from qbt._checks import Array, choice, frozen
from qbt._errors import InputError, warn
from qbt.io._archive import write_archive, write_mat
from qbt.io._files import PathLike
from qbt.simulation._integrators import (
    INTEGRATORS,
    Sampling,
    Trajectories,
    rosenbrock,
    runge_kutta,
)
from qbt.simulation._runge_kutta_kernels import TOO_MANY_STEPS
from qbt.simulation._signals import Signal
from qbt.systems._model import Model
from qbt.systems._pairs import coefficients, features, pack
from qbt.systems._tensor_kernels import DenseQuadratic

GROWTH = 0.1  # a mode that grows by less than this share over a run does not matter to it
_STIFF = 3e3  # the fastest decay rate times the duration, from which Rosenbrock's method wins
_PATIENCE = 100_000  # explicit steps, after which a default run counts as stiff after all
_LOST_START = 0.1  # the share of an initial state that may lie outside the basis unremarked


@dataclass(frozen=True)
class Record:
    """All of a reduced model that is no array: the header of its file."""

    order: int
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    error: float | None = None
    errors: tuple[float, ...] | None = None
    growth: tuple[float, float] = (0.0, 0.0)  # a mode's rate, and how long a run has been judged
    details: dict[str, Any] = field(default_factory=dict)  # what else a form needs


class ReducedModel(Model):
    """A small quadratic model, made by `reduce` or `load`.

    `A`, `H`, `B`, `C`, `D`, `N` and `constant` are its arrays, and the full state is about `V @ x`.
    """

    kind: ClassVar[str] = "dense"
    #: The shape of each array, in named sizes that must agree among them.
    shapes: ClassVar[dict[str, str]] = {
        "A": "states states",
        "B": "states inputs",
        "C": "outputs states",
        "constant": "states",
        "offset": "outputs",
        "origin": "full",
        "singular_values": "values",
        "H": "states states states",
        "N": "bilinear states states",
        "V": "full states",
        "W": "full states",
    }

    complex_arrays: ClassVar[tuple[str, ...]] = ()

    def __init__(self, record: Record, arrays: Mapping[str, Array]) -> None:
        self.record = record
        self.arrays = {name: frozen(np.ascontiguousarray(a)) for name, a in arrays.items()}
        self.A, self.B, self.C = (self.arrays[name] for name in "ABC")
        self.N = tuple(self.arrays.get("N", ()))
        self.constant, self.offset = self.arrays["constant"], self.arrays["offset"]
        self.origin, self.feedthrough = self.arrays["origin"], self.arrays.get("D")
        self.input_labels, self.output_labels = record.input_labels, record.output_labels
        self.coefficients = self.pack()

    def __reduce__(self) -> tuple[type, tuple[Record, dict[str, Array]]]:
        return type(self), (self.record, self.arrays)

    def __repr__(self) -> str:
        return f"ReducedModel(order={self.order}, states={len(self.A)}, error={self.error})"

    @property
    def order(self) -> int:
        """The size of the basis."""
        return self.record.order

    @property
    def error(self) -> float | None:
        """The worst relative L2 error of all outputs pooled, over the probe runs, or None."""
        return self.record.error

    @property
    def errors(self) -> Array | None:
        """Each output's worst relative L2 error over the probe runs; None unless measured."""
        return None if self.record.errors is None else frozen(np.array(self.record.errors))

    @property
    def settings(self) -> Mapping[str, Any]:
        """How the model was made."""
        return MappingProxyType(self.record.settings)

    @property
    def singular_values(self) -> Array:
        """The values by which the basis was ranked. They are no error bound."""
        return self.arrays["singular_values"]

    @property
    def H(self) -> Array:
        """The symmetric quadratic term, (states, states²)."""
        return self.arrays["H"].reshape(len(self.A), -1)

    @property
    def V(self) -> Array:
        """The trial basis, with orthonormal columns."""
        return self.arrays["V"]

    @property
    def W(self) -> Array:
        """The test basis, with WᵀV = I."""
        return self.arrays["W"]

    def save(self, path: PathLike) -> None:
        """Write one file that `qbt.load` reads. Under a name in .mat, MATLAB reads it too."""
        header = {"kind": self.kind, **asdict(self.record)}
        write_archive(path, header, self.arrays, self._for_matlab)

    def export_mat(self, path: PathLike) -> None:
        """Write the arrays and labels for MATLAB or Octave."""
        write_mat(path, self._for_matlab())

    def nonlinear_arrays(self) -> dict[str, Array]:
        """What an export needs beside the linear terms."""
        return {"H": self.H}

    def _for_matlab(self) -> dict[str, Any]:
        vectors = {"constant": self.constant, "x0": self.origin, "y0": self.offset}
        content = {name: getattr(self, name) for name in "ABCDVW"} | vectors
        content["E"] = np.eye(len(self.A))
        content["N"] = np.stack(self.N, axis=2) if self.N else np.zeros((0, 0))
        content["input_labels"] = np.array(self.input_labels, dtype=object)
        content["output_labels"] = np.array(self.output_labels, dtype=object)
        return content | self.nonlinear_arrays()

    def changed(self, arrays: Mapping[str, Array], **changes: Any) -> Self:
        return type(self)(replace(self.record, **changes), self.arrays | dict(arrays))

    def description(self) -> dict[str, Any]:
        return dict(self.settings)

    def pack(self) -> Any:
        return coefficients(pack(self.arrays["H"]), self.A, self.B, *self.N, self.constant[:, None])

    def compiled(self, batch: int) -> Any:
        space = features(batch, self.coefficients)
        return DenseQuadratic(self.coefficients, len(self.N), space, np.empty(2 * len(self.A)))

    def advance(
        self,
        start: Array,
        sampling: Sampling,
        signal: Signal,
        tolerance: tuple[float, float],
        integrator: str | None = None,
        compiled: Any = None,
    ) -> Trajectories:
        compiled = compiled or self.compiled(1)
        name = None if integrator is None else choice("integrator", integrator, INTEGRATORS)
        if self._is_plain(compiled) and name in (None, "rosenbrock"):
            return self.advance_all(start[None], sampling, [signal], tolerance, compiled, name)
        return super().advance(start, sampling, signal, tolerance, name, compiled)

    def advance_all(
        self,
        starts: Array,
        sampling: Sampling,
        signals: Sequence[Signal],
        tolerance: tuple[float, float],
        compiled: Any,
        integrator: str | None = None,
    ) -> Trajectories:
        """A run from each row of `starts`, on a compiled integrator."""
        bounds = self.bounds(starts.shape[1])

        def stiff(rows: Any) -> Trajectories:
            chosen = [signals[k] for k in rows]
            return rosenbrock(
                compiled, self._slopes, starts[rows], sampling, chosen, bounds, tolerance
            )

        explicit = functools.partial(runge_kutta, compiled, starts, sampling, signals, bounds)
        if not self._is_plain(compiled):
            return explicit(tolerance)
        duration, (decay, radius) = sampling.t[-1] - sampling.t[0], self._rates
        if integrator == "rosenbrock" or decay * duration > _STIFF or self.is_stiff(sampling.t):
            return stiff(np.arange(len(starts)))
        result = explicit(tolerance, _PATIENCE + int(100 * radius * duration))
        if len(late := np.flatnonzero(result.status == TOO_MANY_STEPS)):
            for name, part in vars(stiff(late)).items():
                getattr(result, name)[late] = part
        return result

    def _is_plain(self, compiled: Any) -> bool:
        """Whether a right-hand side is that of the arrays A, H and N, and nothing more."""
        return isinstance(compiled, DenseQuadratic) and compiled.coefficients is self.coefficients

    @functools.cached_property
    def _rates(self) -> tuple[float, float]:
        """The fastest decay, and the spectral radius."""
        values = scipy.linalg.eigvals(self.A)
        return float(-values.real.min()), float(abs(values).max())

    @functools.cached_property
    def _slopes(self) -> Array:
        """The flattened Jacobian is (1, x, u) times this."""
        n = len(self.A)
        rows = [self.A.ravel(), 2 * self.H.reshape(n * n, n).T, *(N.ravel() for N in self.N)]
        return np.ascontiguousarray(np.vstack(rows))

    def quadratic(self, x: Array) -> Array:
        return self.quadratic_jacobian(x) @ x / 2

    def quadratic_jacobian(self, x: Array) -> Array:
        return 2 * (self.H.reshape(-1, len(x)) @ x).reshape(len(x), -1)

    def eigenvalues(self) -> Array:
        return scipy.linalg.eigvals(self.A)

    def coordinates(self, x: Array) -> Array:
        return self.W.T @ x

    def expand(self, X: Array) -> Array:
        return self.V @ X

    def restrict(self, x: Array | None) -> Array:
        if x is None or not x.any():
            return np.zeros(len(self.A))
        reduced = self.coordinates(x)
        lost = np.linalg.norm(self.expand(reduced[:, None])[:, 0] - x) / np.linalg.norm(x)
        if lost > _LOST_START:
            warn("part of an initial state lies outside the reduced basis: the run may be far off")
        return reduced

    def judge_duration(self, t: Array) -> None:
        rate, judged = self.record.growth
        if t[-1] - t[0] > judged and (exponent := rate * (t[-1] - t[0])) > math.log1p(GROWTH):
            warn(
                f"the reduced model is unstable, and up to t = {t[-1]:g} a mode "
                f"{grows(exponent)}; compare with the full model, which may be unstable too"
            )

    def drift(self, X: Array) -> Array | None:
        """The form's sign of distrust at each time, for states X (..., states, times), if any."""
        return None

    def doubts(self, X: Array) -> dict[str, str]:
        """What is wrong with a run through the states X: names, and ends of sentences."""
        return {}

    @classmethod
    def check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        """Refuse arrays that do not fit together: kernels index them unchecked."""
        sizes = {"inputs": len(record.input_labels), "outputs": len(record.output_labels)}
        for name, shape in (
            cls.shapes | ({"D": "outputs inputs"} if "D" in arrays else {})
        ).items():
            array = arrays[name]
            found = zip(shape.split(), array.shape, strict=True)
            if any(sizes.setdefault(size, length) != length for size, length in found):
                raise InputError(f"{name} has the wrong shape")
            kind = np.complex128 if name in cls.complex_arrays else np.float64
            if array.dtype != kind or not np.isfinite(array).all():
                raise InputError(f"{name} has wrong values")
        if sizes.get("bilinear", 0) not in (0, sizes["inputs"]) or not sizes["states"]:
            raise InputError("N or A has the wrong shape")
        if record.errors is not None and len(record.errors) != sizes["outputs"]:
            raise InputError("errors has the wrong length")
        return sizes


def grows(exponent: float) -> str:
    """The growth by exp(exponent), in words."""
    if exponent < math.log(2):
        return f"grows by {100 * math.expm1(exponent):.0f} %"
    return f"grows {math.exp(min(exponent, 700)):.3g} times"
