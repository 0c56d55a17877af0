"""The reduced grid in sampled form: 2r states, and the nonlinear force from a few oscillators."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from qbt._checks import Array
from qbt._errors import InputError
from qbt.grid.classical._model import Event, lifted_state
from qbt.grid.network._fleet import OUT_OF_STEP
from qbt.grid.reduced import _sampling, _training
from qbt.grid.reduced._block_grid import BlockGrid
from qbt.grid.reduced._reduced_grid import agree
from qbt.grid.reduced._reduced_kernels import SampledSwing
from qbt.systems._pairs import coefficients, features
from qbt.systems._reduced import Record

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem

_STATES = 12  # training states for each sampled oscillator
_BLOWN_UP = 30.0  # rad; the fit means nothing out there, and the run would crawl on


class SampledGrid(BlockGrid):
    """x″ = the exact linear part + `remainder` · (Re ρ, Im ρ, h), at the sampled oscillators.

    There the angles against the centre are a = `angles` x, with ζ = exp(ia) − 1 = ia + ρ, and
    h = Re(conj(ζ) Mζ), where Mζ ≈ i `by_angles` x + `by_rest` ρ. `check_angles` and `check_rest`
    give a, and the fit of ρ, at oscillators that are not sampled.
    """

    kind, blocks, drifting = "sampled grid", 2, "oscillators that are not sampled are mispredicted"
    shapes: ClassVar[dict[str, str]] = BlockGrid.shapes | {
        "angles": "samples r",
        "by_angles": "samples r",
        "by_rest": "samples samples",
        "remainder": "r features",
        "check_angles": "sentinels r",
        "check_rest": "sentinels samples",
    }
    complex_arrays = (*BlockGrid.complex_arrays, "by_angles", "by_rest")

    @classmethod
    def of(
        cls,
        system: "LiftedSystem",
        V: Array,
        W: Array,
        effort: float = 1.0,
        suffices: Callable[["SampledGrid"], bool] | None = None,
    ) -> "SampledGrid":
        """A rough fit on linear runs gives the nonlinear runs on which the final fit trains.

        `effort` scales the number of training states. The rough fit is kept if it `suffices`.
        """
        r, linear, relative = V.shape[1], system.linear, system.fleet.relative(V)
        MV = linear.coupling.apply(relative)
        K = (linear.m[:, None] * W).T @ linear.stiffness(relative, MV)[0]
        arrays = cls.linear_arrays(system, V, W, K)
        arrays["A"][r : 2 * r, :r] = K

        def fitted(states: Array, count: int) -> SampledGrid:
            found, U = _sampling.fit(system, relative, MV, W, states, count)
            faults = cls.fault_arrays(system, W, np.hstack([relative, U]))
            return cls.made(system, r, arrays | found | faults)

        trainer = _training.Trainer(system, relative, W, arrays["A"][: 2 * r, : 2 * r])
        count = _sampling.sample_count(len(V), r)
        if count == len(V):
            return fitted(np.zeros((0, r)), count).settled(system)
        states = round(effort * _STATES * count)
        rough = fitted(trainer.linear(states // 4), count // 2)
        if suffices and system.in_equilibrium and suffices(rough):
            return rough
        return fitted(trainer.nonlinear(rough, states), count).settled(system)

    @classmethod
    def check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        sizes = super().check(record, arrays)
        r, samples = sizes["r"], sizes["samples"]
        agree(sizes["extended"] == 1 + r + samples, sizes["features"] == 3 * samples, samples)
        return sizes

    @property
    def H(self) -> Array:
        raise InputError('the sampled form is not quadratic, so it has no H: use form="quadratic"')

    def nonlinear_arrays(self) -> dict[str, Array]:
        return {name: self.arrays[name] for name in ("angles", "by_angles", "by_rest", "remainder")}

    def pack(self) -> tuple[Array, ...]:
        r, (a, MV, MU) = self.order, (self.arrays[k] for k in ("angles", "by_angles", "by_rest"))
        speeds, g = slice(r, 2 * r), slice(2 * r, None)
        parts = (
            self.arrays["remainder"],
            self.A[speeds],
            self.B[speeds],
            self.constant[speeds, None],
        )
        return (
            coefficients(np.vstack([a, MV.real, MV.imag])),
            coefficients(np.vstack([MU.real, MU.imag])),
            coefficients(*parts),
            coefficients(self.A[g, r:]),
        )

    def compiled(self, batch: int, event: Event | None = None) -> SampledSwing:
        (first, second, force, governing), r = self.coefficients, self.order
        return SampledSwing(
            (first, features(batch, first), np.empty((batch, len(first)))),
            (second, features(2 * batch, second), np.empty((2 * batch, len(second)))),
            (force, features(batch, force), np.empty((batch, r))),
            (governing, features(batch, governing), np.empty((batch, len(governing)))),
            -self.constant[:r], *self.terms(event), self.one_way(event),
            (_BLOWN_UP if len(self.arrays["check_angles"]) else np.inf, np.nan),
            np.zeros((4, 2 * r + len(second) + 2)),
        )  # fmt: skip

    def until_lost(self, event: Event | None) -> SampledSwing:
        return self.compiled(1, event)._replace(limit=(1.5 * OUT_OF_STEP, 0.0))

    def _sampled(self, x: Array) -> tuple[Array, Array, Array]:
        """ζ, ρ and Mζ."""
        a = self.arrays["angles"] @ x[: self.order]
        zeta = np.expm1(1j * a)
        linear = 1j * self.arrays["by_angles"] @ x[: self.order]
        return zeta, zeta - 1j * a, linear + self.arrays["by_rest"] @ (zeta - 1j * a)

    def _on_speeds(self, rho: Array, h: Array) -> Array:
        out = np.zeros((len(self.A), *h.shape[1:]))
        out[self.basis(1)[1]] = self.arrays["remainder"] @ np.concatenate([rho.real, rho.imag, h])
        return out

    def quadratic(self, x: Array) -> Array:
        """The whole nonlinear part."""
        zeta, rho, coupled = self._sampled(x)
        return self._on_speeds(rho, (zeta.conj() * coupled).real)

    def quadratic_jacobian(self, x: Array) -> Array:
        (zeta, _, coupled), a = self._sampled(x), self.arrays["angles"]
        rho = 1j * zeta[:, None] * a
        moved = 1j * self.arrays["by_angles"] + self.arrays["by_rest"] @ rho
        h = ((rho + 1j * a).conj() * coupled[:, None] + zeta.conj()[:, None] * moved).real
        return np.pad(self._on_speeds(rho, h), ((0, 0), (0, len(x) - self.order)))

    def expand(self, X: Array) -> Array:
        n = len(self.fleet.bus)
        return lifted_state(*np.split(super().expand(X), [n, 2 * n]))

    def drift(self, X: Array) -> Array:
        """Twice the largest error of the fitted z at the sentinels: comparable to s² + c² − 1."""
        a, b = (self.arrays[k] @ X[..., : self.order, :] for k in ("angles", "check_angles"))
        (real, imag), (wanted_real, wanted_imag) = _sampling.rest(a), _sampling.rest(b)
        U = self.arrays["check_rest"]
        squares = (U @ real - wanted_real) ** 2 + (U @ imag - wanted_imag) ** 2
        return 2 * np.sqrt(squares.max(axis=-2, initial=0))

    def bounds(self, size: int) -> Array:
        return np.full(size, 1e12)
