"""Reduced models: what all have, and the one with a dense quadratic term."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg

from qbt._checks import Array, frozen
from qbt._errors import InputError, warn
from qbt.io._archive import write_archive
from qbt.io._files import PathLike, write_whole
from qbt.systems._model import Model
from qbt.systems._pairs import coefficients, features, pack
from qbt.systems._tensor_kernels import DenseQuadratic

DRIFT_LIMIT = 0.3  # docs/security.md shows how the drift relates to the true error
_LOST_START = 0.1  # the share of an initial state that may lie outside the basis unremarked


@dataclass(frozen=True)
class Record:
    """All of a reduced model that is no array: the header of its file."""

    order: int
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    error: float | None = None
    faults: tuple[dict[str, Any], ...] = ()


class ReducedModel(Model):
    """A small quadratic model, made by `reduce` or `load`.

    `A`, `H`, `B`, `C`, `N` and `constant` are its arrays, and the full state is about `V @ x`.
    """

    _kind: ClassVar[str] = "dense"
    #: The shape of each array, in named sizes that must agree among them.
    _shapes: ClassVar[dict[str, str]] = {
        "A": "states states",
        "B": "states inputs",
        "C": "outputs states",
        "constant": "states",
        "offset": "outputs",
        "origin": "full",
        "singular_values": "values",
        "sentinels": "sentinels two states",
        "H": "states states states",
        "N": "bilinear states states",
        "V": "full states",
        "W": "full states",
    }

    def __init__(self, record: Record, arrays: Mapping[str, Array]) -> None:
        self._record = record
        self._arrays = {name: frozen(np.ascontiguousarray(a)) for name, a in arrays.items()}
        self.A, self.B, self.C = (self._arrays[name] for name in "ABC")
        self.N = tuple(self._arrays.get("N", ()))
        self.constant, self._offset = self._arrays["constant"], self._arrays["offset"]
        self._origin = self._arrays["origin"]
        self.input_labels, self.output_labels = record.input_labels, record.output_labels
        self._is_grid = len(self._arrays["sentinels"]) > 0
        self._coefficients = self._pack()

    def __reduce__(self) -> tuple[type, tuple[Record, dict[str, Array]]]:
        return type(self), (self._record, self._arrays)

    def __repr__(self) -> str:
        return f"ReducedModel(order={self.order}, states={len(self.A)}, error={self.error})"

    @property
    def order(self) -> int:
        """The number of oscillators of a reduced grid, or of states otherwise."""
        return self._record.order

    @property
    def error(self) -> float | None:
        """The worst relative L2 output error over the probe runs; None unless measured."""
        return self._record.error

    @property
    def settings(self) -> Mapping[str, Any]:
        """How the model was made."""
        return MappingProxyType(self._record.settings)

    @property
    def singular_values(self) -> Array:
        """The values by which the basis was ranked. They are no error bound."""
        return self._arrays["singular_values"]

    @property
    def H(self) -> Array:
        """The symmetric quadratic term, (states, states²)."""
        return self._arrays["H"].reshape(len(self.A), -1)

    @property
    def V(self) -> Array:
        """The trial basis, with orthonormal columns."""
        return self._arrays["V"]

    @property
    def W(self) -> Array:
        """The test basis, with WᵀV = I."""
        return self._arrays["W"]

    def save(self, path: PathLike) -> None:
        """Write one file that `qbt.load` reads."""
        write_archive(path, {"kind": self._kind, **asdict(self._record)}, self._arrays)

    def export_mat(self, path: PathLike) -> None:
        """Write the arrays and labels for MATLAB or Octave."""
        import scipy.io

        vectors = {"constant": self.constant, "x0": self._origin, "y0": self._offset}
        content = {name: getattr(self, name) for name in "AHBCVW"} | vectors
        content["N"] = np.stack(self.N, axis=2) if self.N else np.zeros((0, 0))
        content["input_labels"] = np.array(self.input_labels, dtype=object)
        content["output_labels"] = np.array(self.output_labels, dtype=object)
        with write_whole(path) as file:
            scipy.io.savemat(file, content, oned_as="column", do_compression=True)

    def _with(self, arrays: Mapping[str, Array], **changes: Any) -> Self:
        return type(self)(replace(self._record, **changes), self._arrays | dict(arrays))

    def _description(self) -> dict[str, Any]:
        return dict(self.settings)

    def _pack(self) -> Any:
        return coefficients(
            pack(self._arrays["H"]), self.A, self.B, *self.N, self.constant[:, None]
        )

    def _compiled(self, lanes: int, fault: Any) -> Any:
        space = features(lanes, self._coefficients)
        return DenseQuadratic(self._coefficients, len(self.N), space, np.empty(2 * len(self.A)))

    def _quadratic(self, x: Array) -> Array:
        return self._quadratic_jacobian(x) @ x / 2

    def _quadratic_jacobian(self, x: Array) -> Array:
        return 2 * (self.H.reshape(-1, len(x)) @ x).reshape(len(x), -1)

    def _eigenvalues(self) -> Array:
        return scipy.linalg.eigvals(self.A)

    def _coordinates(self, x: Array) -> Array:
        return self.W.T @ x

    def _expand(self, X: Array) -> Array:
        return self.V @ X

    def _restrict(self, x: Array | None) -> Array:
        if x is None or not x.any():
            return np.zeros(len(self.A))
        reduced = self._coordinates(x)
        lost = np.linalg.norm(self._expand(reduced[:, None])[:, 0] - x) / np.linalg.norm(x)
        if lost > _LOST_START:
            warn("part of an initial state lies outside the reduced basis: the run may be far off")
        return reduced

    def _bounds(self, size: int) -> Array:
        # A diverging grid model oscillates ever faster, and would crawl on long before overflow.
        return np.full(size, 1e5 * np.sqrt(len(self._origin)) if self._is_grid else 1e100)

    def _drift(self, X: Array) -> Array:
        """The sentinels' largest |s² + c² − 1| at each time, for states X (..., states, times)."""
        s, c = (self._arrays["sentinels"][:, part] @ X for part in (0, 1))
        return abs(s * s + c * (c + 2)).max(axis=-2)

    def _checked_drift(self, X: Array, t: Array) -> float | None:
        if not self._is_grid:
            return None
        drift = self._drift(X)
        if drift.max() > DRIFT_LIMIT:
            warn(
                f"the run left the range in which the reduced model can be trusted: from t = "
                f"{t[np.argmax(drift > DRIFT_LIMIT)]:.3g}, s² + c² drifts from 1 by up to "
                f"{drift.max():.2g}; raise the order, or run the full model"
            )
        return float(drift.max())

    @classmethod
    def _check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        """Refuse arrays that do not fit together: kernels index them unchecked."""
        sizes = {"two": 2, "inputs": len(record.input_labels), "outputs": len(record.output_labels)}
        for name, shape in cls._shapes.items():
            array = arrays[name]
            found = zip(shape.split(), array.shape, strict=True)
            if any(sizes.setdefault(size, length) != length for size, length in found):
                raise InputError(f"{name} has the wrong shape")
            kind = np.complex128 if name.startswith("fault") else np.float64
            if array.dtype != kind or not np.isfinite(array).all():
                raise InputError(f"{name} has wrong values")
        if sizes.get("bilinear", 0) not in (0, sizes["inputs"]) or not sizes["states"]:
            raise InputError("N or A has the wrong shape")
        return sizes
