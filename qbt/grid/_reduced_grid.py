"""A grid reduced with one basis for δ, ω, s and c, kept in its structured form."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from qbt import _memory
from qbt._checks import Array, frozen
from qbt._errors import InputError, warn
from qbt.grid import _faults
from qbt.grid._swing_kernels import ReducedSwing
from qbt.simulation._signals import Signal, as_signal
from qbt.systems._model import evaluate
from qbt.systems._pairs import coefficients, features, pack
from qbt.systems._reduced import Record, ReducedModel

_SETTLING_TIMES = (0.0, 10.0, 15.0, 30.0, 100.0, 300.0)


class ReducedGrid(ReducedModel):
    """`force` and `turning` are (r, r, r), as `ReducedSwing` uses them.

    `V` and `W` are stored as one block. A run reads them only to set or give back full states.
    """

    kind = "grid"
    shapes: ClassVar[dict[str, str]] = {
        name: shape for name, shape in ReducedModel.shapes.items() if name not in ("H", "N")
    } | {
        "V": "oscillators r",
        "W": "oscillators r",
        "force": "r r r",
        "turning": "r r r",
        "inertia": "oscillators",
        "island": "oscillators",
        "fault_p": "terms r extended",
        "fault_q": "terms extended",
    }

    @classmethod
    def _check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        sizes = super()._check(record, arrays)
        terms = sum(len(_faults.stages(_faults.from_json(fault))) for fault in record.faults)
        wanted = 4 * sizes["r"], 4 * sizes["oscillators"], sizes["r"] + 1, terms, record.order
        if wanted != tuple(sizes[name] for name in ("states", "full", "extended", "terms", "r")):
            raise InputError("the sizes do not agree")
        return sizes

    @functools.cached_property
    def H(self) -> Array:
        r, force, turning = self.order, self.arrays["force"], self.arrays["turning"]
        _memory.require((4 * r) ** 3, "the dense H", "use rhs and simulate, or lower the order")
        even, odd = (force + force.swapaxes(1, 2)) / 2, (force - force.swapaxes(1, 2)) / 2
        H = np.zeros((4, r) * 3)
        H[1, :, 2, :, 2] = H[1, :, 3, :, 3] = even
        H[1, :, 3, :, 2], H[1, :, 2, :, 3] = odd, -odd
        H[2, :, 1, :, 3] = H[2, :, 3, :, 1] = turning / 2
        H[3, :, 1, :, 2] = H[3, :, 2, :, 1] = -turning / 2
        return frozen(H.reshape(4 * r, -1))

    @property
    def V(self) -> Array:
        return scipy.linalg.block_diag(*[self.arrays["V"]] * 4)

    @property
    def W(self) -> Array:
        return scipy.linalg.block_diag(*[self.arrays["W"]] * 4)

    def _pack(self) -> tuple[Array, Array]:
        r = self.order
        omega = slice(r, 2 * r)
        parts = self.arrays["force"].reshape(r, -1), self.A[omega, r:], self.B[omega]
        force = coefficients(*parts, self.constant[omega, None])
        return force, coefficients(pack(self.arrays["turning"]) / 2)

    def compiled(self, lanes: int, fault: Any) -> ReducedSwing:
        (force, turning), r = self.coefficients, self.order
        terms = slice(0) if fault is None else self._terms(fault)
        return ReducedSwing(
            force,
            turning,
            -self.constant[:r],
            self.arrays["fault_p"][terms].copy(),
            self.arrays["fault_q"][terms].copy(),
            features(lanes, force),
            features(2 * lanes, turning),
            np.empty((lanes, r)),
            np.empty((2 * lanes, r)),
            np.empty((3, 2 * r)),
        )

    def _terms(self, fault: _faults.Fault) -> slice:
        first, known = 0, [_faults.from_json(fields) for fields in self.record.faults]
        for other in known:
            last = first + len(_faults.stages(other))
            if other == fault:
                return slice(first, last)
            first = last
        raise InputError(
            f"this reduced model was not built for the {fault}, "
            + (f"only for: {'; '.join(map(str, known[:5]))}" if known else "nor for any fault")
            + ". Reduce again with it in lift(..., faults=[...]), or in --faults"
        )

    def switches(self, fault: Any, clear: float | None, t: Array) -> Signal:
        return _faults.switches(fault, clear, t)

    @functools.cached_property
    def _relative_basis(self) -> tuple[Array, Array]:
        """V against the centres of inertia, and the norms of its rows."""
        basis = _faults.from_centre(*(self.arrays[name] for name in ("V", "inertia", "island")))
        return basis, np.linalg.norm(basis, axis=1)

    def slipped(self, X: Array) -> bool:
        """Watches all oscillators, but skips those that provably cannot be far enough out."""
        (basis, norms), angles = self._relative_basis, X[: self.order]
        middle = angles.mean(axis=1)
        spread = np.linalg.norm(angles - middle[:, None], axis=0).max()
        suspects = abs(basis @ middle) + norms * spread > _faults.SLIP
        return bool((abs(basis[suspects] @ angles) > _faults.SLIP).any())

    def _rhs(self, x: Array, u: Array) -> Array:
        return evaluate(self.compiled(1, None), x, u)

    def eigenvalues(self) -> Array:
        core = slice(self.order, 3 * self.order)
        return scipy.linalg.eigvals(self.A[core, core])

    def _coordinates(self, x: Array) -> Array:
        return (x.reshape(4, -1) @ self.arrays["W"]).ravel()

    def expand(self, X: Array) -> Array:
        return (self.arrays["V"] @ X.reshape(4, self.order, -1)).reshape(-1, X.shape[1])

    @functools.cached_property
    def _reach(self) -> Array:
        return abs(self.arrays["W"]).sum(axis=0)

    def bounds(self, size: int) -> Array:
        """A true s or c has coordinates of at most twice `_reach`: ten times that is a blow-up."""
        return np.concatenate([np.full(size // 2, 1e100), np.tile(20 * self._reach, 2)])

    def _at_rest(self, wanted: Array) -> "ReducedGrid":
        """The steady-state adjustment: δ̂′ = ω̂ − ω̂ₛ, so that ω̂ settles as `wanted` does."""
        r, x, peak = self.order, np.zeros(len(self.A)), 0.0
        for start, stop in itertools.pairwise(_SETTLING_TIMES):
            t = np.linspace(start, stop, 101)
            rest = as_signal(None, t, self.B.shape[1])
            X = self.advance(x, t, rest, None, (1e-7, 1e-9)).samples[0]
            if np.isnan(X).any():
                break
            x, omega, peak = X[-1], X[:, r : 2 * r], max(peak, abs(X[:, r : 2 * r]).max())
            if abs(omega[-20:] - omega[-1]).max() <= 1e-4 * peak:
                constant = self.constant.copy()
                constant[:r] = wanted - omega[-20:].mean(axis=0)
                return self._with({"constant": constant})
        warn(
            f"the reduced model of order {r} does not settle from its reference point, so its "
            "angles have no steady-state adjustment, and may drift in long runs"
        )
        return self
