"""The reduced grid in sampled form: 2r states, and the nonlinear force from a few oscillators.

It reads x″ = the exact linear part + "remainder" · (Re ρ, Im ρ, h), at the sampled oscillators.
There the angles against the centre are a = "angles" x, and ζ = exp(ia) − 1 = ia + ρ. The power is
h = Re(conj(ζ) Mζ), where Mζ ≈ i "by_angles" x + "by_rest" ρ. The arrays "check_angles" and
"check_rest" give a, and the fit of ρ, at a few oscillators that are not sampled: the *sentinels*.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._memo import Memo
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._state import TRIGONOMETRIC, StateBlocks
from qbt.grid.classical._swing_kernels import OneWay
from qbt.grid.network._fleet import OUT_OF_STEP
from qbt.grid.reduced import _sampling
from qbt.grid.reduced._block_basis import BlockBasis, check_block_arrays, fault_terms
from qbt.grid.reduced._block_projection import adjust_steady_state, fault_arrays, linear_arrays
from qbt.grid.reduced._grid import ReducedGrid
from qbt.grid.reduced._reduced_kernels import SampledSwing
from qbt.grid.reduced._saved_grid import grid_header
from qbt.grid.reduced._training import Trainer
from qbt.simulation._exponential import LinearPart, Remainder
from qbt.systems._exponential_stepper import ExponentialStepper
from qbt.systems._pairs import coefficients, product
from qbt.systems._reduced import ReducedModel
from qbt.systems._steppers import GeneralStepper
from qbt.systems._stored import Header, require_agreement, stored_equations

#: The training states for each sampled oscillator: four for each unknown of the least squares.
_TRAINING_STATES = 12

#: A sampled angle, in rad, at which a run has blown up. The fit means nothing out there, and the
#: run would crawl on.
_BLOWN_UP_ANGLE = 30.0

#: The bound on all states, for a model that samples every oscillator and so has no such angle.
_BLOWN_UP_STATE = 1e12

#: A sampled angle that is safely out of step, at which a run for a clearing time is frozen.
_LOST_ANGLE = 1.5 * OUT_OF_STEP

_NONLINEAR_ARRAYS = "angles", "by_angles", "by_rest", "remainder"


def project_sampled(system: LiftedGrid, V: Array, W: Array) -> ReducedModel:
    """Project the linear part exactly, and fit the rest."""
    return ReducedModel(fit_sampled(system, V, W))


def fit_sampled(
    system: LiftedGrid,
    V: Array,
    W: Array,
    effort: float = 1.0,
    suffices: Callable[[ReducedGrid], bool] | None = None,
) -> ReducedGrid:
    """Fit in two rounds: a rough fit on linear runs gives the nonlinear runs for the final one.

    `effort` scales the number of training states. The rough fit is kept if it `suffices`.
    """
    lifting, linear = system.lifting, system.lifting.linear
    n, r = V.shape
    relative = lifting.fleet.relative(V)
    MV = linear.coupling.apply(relative)
    stiffness = (linear.m[:, None] * W).T @ linear.stiffness(relative, MV)[0]
    arrays, blocks = linear_arrays(system, V, W, stiffness, TRIGONOMETRIC)
    arrays["A"][blocks.speed, blocks.angle] = stiffness

    def fitted(states: Array, count: int) -> ReducedGrid:
        nonlinear, interpolant = _sampling.fit(linear, relative, MV, W, states, count)
        faults = fault_arrays(lifting, W, np.hstack([relative, interpolant]))
        return ReducedGrid(SampledForm, grid_header(lifting, r), arrays | nonlinear | faults)

    count = _sampling.sample_count(n, r)
    if count == n:
        return adjust_steady_state(fitted(np.zeros((0, r)), count), lifting)

    swings = slice(blocks.speed.stop)
    trainer = Trainer(lifting, relative, W, arrays["A"][swings, swings])
    states = round(effort * _TRAINING_STATES * count)
    rough = fitted(trainer.linear(states // 4), count // 2)
    if suffices and lifting.in_equilibrium and suffices(rough):
        return rough
    return adjust_steady_state(fitted(trainer.nonlinear(rough.dynamics, states), count), lifting)


@dataclass(frozen=True, eq=False)
class _SampledTerm:
    """The whole nonlinear part, in plain NumPy."""

    arrays: Mapping[str, Array]
    blocks: StateBlocks

    def value(self, x: Array) -> Array:
        zeta, rho, coupled = self._phasors(x)
        return self._on_speeds(rho, (zeta.conj() * coupled).real)

    def jacobian(self, x: Array) -> Array:
        zeta, _, coupled = self._phasors(x)
        d_angles = self.arrays["angles"]
        d_rho = 1j * zeta[:, None] * d_angles
        d_zeta = d_rho + 1j * d_angles
        d_coupled = 1j * self.arrays["by_angles"] + self.arrays["by_rest"] @ d_rho
        d_power = (d_zeta.conj() * coupled[:, None] + zeta.conj()[:, None] * d_coupled).real
        jacobian = np.zeros((self.blocks.size, self.blocks.size))
        jacobian[:, self.blocks.angle] = self._on_speeds(d_rho, d_power)
        return jacobian

    def _phasors(self, x: Array) -> tuple[Array, Array, Array]:
        """ζ, ρ and Mζ."""
        reduced_angles = x[self.blocks.angle]
        angles = self.arrays["angles"] @ reduced_angles
        zeta = np.expm1(1j * angles)
        rho = zeta - 1j * angles
        coupled = 1j * self.arrays["by_angles"] @ reduced_angles + self.arrays["by_rest"] @ rho
        return zeta, rho, coupled

    def _on_speeds(self, rho: Array, power: Array) -> Array:
        rhs = np.zeros((self.blocks.size, *power.shape[1:]))
        sampled = np.concatenate([rho.real, rho.imag, power])
        rhs[self.blocks.speed] = self.arrays["remainder"] @ sampled
        return rhs


class SampledForm:
    """The sampled form. It meets `GridForm`."""

    kind: ClassVar[str] = "sampled grid"
    drifting: ClassVar[str] = "oscillators that are not sampled are mispredicted"

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        self.basis = BlockBasis(arrays)
        self._arrays = arrays
        self._blocks = blocks = self.basis.reduced
        self.equations = stored_equations(header, arrays, _SampledTerm(arrays, blocks))

        A, speeds = arrays["A"], blocks.speed
        by_angles, by_rest = arrays["by_angles"], arrays["by_rest"]
        self._first = coefficients(np.vstack([arrays["angles"], by_angles.real, by_angles.imag]))
        self._second = coefficients(np.vstack([by_rest.real, by_rest.imag]))
        self._force = coefficients(
            arrays["remainder"], A[speeds], arrays["B"][speeds], arrays["constant"][speeds, None]
        )
        self._governing = coefficients(A[blocks.governor, speeds.start :])
        self._memo = Memo()

    @staticmethod
    def check(header: Header, arrays: Mapping[str, Array]) -> dict[str, int]:
        shapes = {
            "angles": "samples r",
            "by_angles": "samples r",
            "by_rest": "samples samples",
            "remainder": "r features",
            "check_angles": "sentinels r",
            "check_rest": "sentinels samples",
        }
        sizes = check_block_arrays(header, arrays, TRIGONOMETRIC, shapes, ("by_angles", "by_rest"))
        require_agreement(
            sizes["samples"] > 0,
            sizes["extended"] == 1 + sizes["r"] + sizes["samples"],
            sizes["features"] == 3 * sizes["samples"],
        )
        return sizes

    def compiled(
        self, batch: int, event: Event | None, one_way: OneWay, until_lost: bool
    ) -> SampledSwing:
        # Beyond this sampled angle, every state's derivative takes this value.
        if until_lost:
            limit = _LOST_ANGLE, 0.0
        else:
            limit = _BLOWN_UP_ANGLE if len(self._arrays["check_angles"]) else np.inf, np.nan
        p, q = fault_terms(self._arrays, event)
        return SampledSwing(
            first=product(self._first, batch),
            second=product(self._second, 2 * batch),
            force=product(self._force, batch),
            governing=product(self._governing, batch),
            steady=-self._arrays["constant"][self._blocks.angle],
            p=p,
            q=q,
            one_way=one_way,
            limit=limit,
            work=np.zeros((4, 2 * self._blocks.oscillators + len(self._second) + 2)),
            whole=True,
        )

    def stepper_of(self, compiled: SampledSwing) -> ExponentialStepper:
        bounds = np.full(self._blocks.size, _BLOWN_UP_STATE)
        return ExponentialStepper(
            linear=lambda: self._memo.get("linear", None, self._linear_part),
            remainder=functools.partial(self._remainder, compiled),
            bounds=bounds,
            usual=lambda: GeneralStepper.of_kernel(compiled, self.equations.jacobian, bounds),
        )

    def drift(self, X: Array) -> Array:
        """Twice the largest error of the fitted z at the sentinels: comparable to s² + c² − 1."""
        reduced_angles = X[..., self._blocks.angle, :]
        angles, misfit = self._watched
        real, imag = (misfit @ part for part in _sampling.remainder_parts(angles @ reduced_angles))
        return 2 * np.sqrt((real * real + imag * imag).max(axis=-2, initial=0))

    def nonlinear_arrays(self) -> dict[str, Array]:
        return {name: self._arrays[name] for name in _NONLINEAR_ARRAYS}

    def eigenvalues(self) -> Array:
        return scipy.linalg.eigvals(self._arrays["A"])

    @functools.cached_property
    def _watched(self) -> tuple[Array, Array]:
        """The angles of samples and sentinels, and the map from their ρ to the sentinels' error."""
        interpolant = self._arrays["check_rest"]
        angles = np.vstack([self._arrays["angles"], self._arrays["check_angles"]])
        return angles, np.hstack([interpolant, -np.eye(len(interpolant))])

    def _linear_part(self) -> LinearPart:
        return LinearPart(self._arrays["A"], self._arrays["B"], self._arrays["constant"])

    def _remainder(self, whole: SampledSwing, precision: type) -> Remainder:
        def matrices() -> list[Array]:
            parts = self._first, self._second, self._arrays["remainder"]
            return [coefficients(part, precision=precision) for part in parts]

        first, second, force = self._memo.get(precision.__name__, None, matrices)
        batch = len(whole.first[1])
        angle, beyond = whole.limit
        holds = beyond == 0
        compiled = whole._replace(
            first=product(first, batch),
            second=product(second, 2 * batch),
            force=product(force, batch),
            limit=(angle, np.inf if holds else beyond),
            whole=False,
        )
        # Without one-way terms, the angles alone give the remainder, and it acts on the speeds.
        speeds, size = self._blocks.speed, self._blocks.size
        if len(whole.one_way.centres):
            return Remainder(compiled, precision, size, (0, size), holds)
        return Remainder(compiled, precision, speeds.start, (speeds.start, speeds.stop), holds)
