"""The reduced grid in quadratic form: r oscillators in 4r states, with H kept in its structure."""

import functools
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy.linalg

from qbt import _memory
from qbt._checks import Array, frozen
from qbt._memo import Memo
from qbt.grid.classical._lifted import LiftedGrid
from qbt.grid.classical._scenario import Event
from qbt.grid.classical._state import LIFTED, StateBlocks
from qbt.grid.classical._swing_kernels import OneWay
from qbt.grid.reduced._block_basis import BlockBasis, check_block_arrays, fault_terms
from qbt.grid.reduced._block_projection import adjust_steady_state, fault_arrays, linear_arrays
from qbt.grid.reduced._form import IDENTITY_DRIFTING, identity_drift
from qbt.grid.reduced._grid import ReducedGrid
from qbt.grid.reduced._reduced_kernels import QuadraticSwing
from qbt.grid.reduced._saved_grid import grid_header, saved_fleet
from qbt.grid.reduced._watch import Watch
from qbt.linalg._qdeim import qdeim_rows
from qbt.simulation._exponential import LinearPart, Remainder
from qbt.systems._dense import DenseTerm
from qbt.systems._exponential_stepper import ExponentialStepper
from qbt.systems._pairs import coefficients, features, pack, project_products
from qbt.systems._reduced import ReducedModel
from qbt.systems._steppers import BLOWN_UP, GeneralStepper, evaluate
from qbt.systems._stored import Header, require_agreement, stored_equations


def project_quadratic(system: LiftedGrid, V: Array, W: Array) -> ReducedModel:
    """The Petrov-Galerkin projection of the lifted system, with V and W for each of its blocks."""
    lifting, linear = system.lifting, system.lifting.linear
    r = V.shape[1]
    mW = linear.m[:, None] * W
    MV = linear.coupling.apply(V)
    by_sines, by_cosines = (mW.T @ part for part in linear.stiffness(V, MV))

    arrays, blocks = linear_arrays(system, V, W, by_sines, LIFTED)
    arrays["A"][blocks.sine, blocks.speed] = np.eye(r)
    arrays["A"][blocks.speed, blocks.sine] = by_sines
    arrays["A"][blocks.speed, blocks.cosine] = by_cosines
    arrays |= fault_arrays(lifting, W, V)

    # The force's tensor holds its antisymmetric and its symmetric part as one array.
    antisymmetric = project_products(mW, [V], [MV.imag], -1.0)
    symmetric = project_products(mW, [V], [MV.real])
    arrays["force"] = antisymmetric - symmetric
    arrays["turning"] = project_products(W, [V], [V])

    watched = V[qdeim_rows(V, r)]
    arrays["sentinels"] = np.zeros((len(watched), 2, blocks.size))
    arrays["sentinels"][:, 0, blocks.sine] = watched
    arrays["sentinels"][:, 1, blocks.cosine] = watched

    model = ReducedGrid(QuadraticForm, grid_header(lifting, r), arrays)
    return ReducedModel(adjust_steady_state(model, lifting))


class _StructuredTerm:
    """The quadratic term, which is written out as a dense H only when someone asks for that."""

    def __init__(self, force: Array, turning: Array, blocks: StateBlocks) -> None:
        self._force = force
        self._turning = turning
        self._blocks = blocks

    @functools.cached_property
    def H(self) -> Array:
        blocks = self._blocks
        _memory.require(blocks.size**3, "the dense H", "use rhs and simulate, or lower the order")
        even = (self._force + self._force.swapaxes(1, 2)) / 2
        odd = (self._force - self._force.swapaxes(1, 2)) / 2
        w, s, c = blocks.speed, blocks.sine, blocks.cosine
        H = np.zeros((blocks.size,) * 3)
        H[w, s, s] = H[w, c, c] = even
        H[w, c, s] = odd
        H[w, s, c] = -odd
        H[s, w, c] = H[s, c, w] = self._turning / 2
        H[c, w, s] = H[c, s, w] = -self._turning / 2
        return frozen(H.reshape(blocks.size, -1))

    def value(self, x: Array) -> Array:
        return DenseTerm(self.H).value(x)

    def jacobian(self, x: Array) -> Array:
        return DenseTerm(self.H).jacobian(x)


class QuadraticForm:
    """The paper's reduced model. It meets `GridForm`.

    Its arrays "force" and "turning" have the shape (r, r, r), as `QuadraticSwing` uses them.
    """

    kind: ClassVar[str] = "grid"
    drifting: ClassVar[str] = IDENTITY_DRIFTING

    def __init__(self, header: Header, arrays: Mapping[str, Array]) -> None:
        self.basis = BlockBasis(arrays)
        self._header = header
        self._arrays = arrays
        self._blocks = blocks = self.basis.reduced
        self._term = _StructuredTerm(arrays["force"], arrays["turning"], blocks)
        self.equations = stored_equations(header, arrays, self._term, self._rhs)

        A, speeds, governors = arrays["A"], blocks.speed, blocks.governor
        self._force = coefficients(
            arrays["force"].reshape(header.order, -1),
            A[speeds, speeds.start :],
            arrays["B"][speeds],
            arrays["constant"][speeds, None],
        )
        self._turning = coefficients(pack(arrays["turning"]) / 2)
        self._governing = coefficients(A[governors, speeds], A[governors, governors])
        self._memo = Memo()

    @staticmethod
    def check(header: Header, arrays: Mapping[str, Array]) -> dict[str, int]:
        shapes = {"force": "r r r", "turning": "r r r", "sentinels": "sentinels 2 states"}
        sizes = check_block_arrays(header, arrays, LIFTED, shapes)
        require_agreement(sizes["extended"] == sizes["r"] + 1, sizes["2"] == 2, sizes["sentinels"])
        return sizes

    def compiled(
        self, batch: int, event: Event | None, one_way: OneWay, until_lost: bool
    ) -> QuadraticSwing:
        r, governing = self._blocks.oscillators, self._governing
        p, q = fault_terms(self._arrays, event)
        return QuadraticSwing(
            force=self._force,
            turning=self._turning,
            steady=-self._arrays["constant"][self._blocks.angle],
            p=p,
            q=q,
            governing=(governing, features(batch, governing), np.empty((batch, len(governing)))),
            one_way=one_way,
            features=features(batch, self._force),
            pairs=features(2 * batch, self._turning),
            forces=np.empty((batch, r)),
            turns=np.empty((2 * batch, r)),
            work=np.empty((3, 2 * r + 2)),
            whole=True,
        )

    def stepper_of(self, compiled: QuadraticSwing) -> ExponentialStepper:
        return ExponentialStepper(
            linear=lambda: self._memo.get("linear", None, self._linear_part),
            remainder=functools.partial(self._remainder, compiled),
            bounds=self._bounds,
            usual=lambda: GeneralStepper.of_kernel(compiled, self.equations.jacobian, self._bounds),
            only_if_stiff=True,
        )

    def drift(self, X: Array) -> Array:
        return identity_drift(self._arrays["sentinels"], X)

    def nonlinear_arrays(self) -> dict[str, Array]:
        return {"H": self._term.H}

    def eigenvalues(self) -> Array:
        blocks = self._blocks
        core = np.r_[blocks.speed, blocks.sine, blocks.governor]
        return scipy.linalg.eigvals(self._arrays["A"][np.ix_(core, core)])

    @functools.cached_property
    def _bounds(self) -> Array:
        """A true s or c − 1 is at most 2 in size. Ten times its projection is a blow-up."""
        reach = 2 * abs(self._arrays["W"]).sum(axis=0)
        bounds = np.full(self._blocks.size, BLOWN_UP)
        bounds[self._blocks.sine] = 10 * reach
        bounds[self._blocks.cosine] = 10 * reach
        return bounds

    @functools.cached_property
    def _one_way(self) -> OneWay:
        """The governors at a limit, with no event."""
        responses = self._arrays["one_way"].copy()
        watch = Watch(saved_fleet(self._header, self._arrays), self.basis)
        centres = watch.centre_speeds(None) if len(responses) else responses
        return OneWay(centres, responses)

    def _linear_part(self) -> LinearPart:
        return LinearPart(self._arrays["A"], self._arrays["B"], self._arrays["constant"])

    def _remainder(self, whole: QuadraticSwing, precision: type) -> Remainder:
        batch, r = whole.forces.shape

        def matrices() -> tuple[Array, Array]:
            force = coefficients(self._force, precision=precision)
            force[:, r * r :] = 0
            return force, coefficients(self._turning, precision=precision)

        force, turning = self._memo.get(precision.__name__, None, matrices)
        compiled = whole._replace(
            force=force,
            turning=turning,
            features=features(batch, force),
            pairs=features(2 * batch, turning),
            forces=np.empty((batch, r), precision),
            turns=np.empty((2 * batch, r), precision),
            whole=False,
        )
        size = self._blocks.size
        return Remainder(compiled, precision, size, (self._blocks.speed.start, size))

    def _rhs(self, x: Array, u: Array) -> Array:
        return evaluate(self.compiled(1, None, self._one_way, False), x, u)
