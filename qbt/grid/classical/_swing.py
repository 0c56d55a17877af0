"""The swing model, and how it is made from bare parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from qbt._checks import Array, frozen, number, real_array
from qbt._errors import ConvergenceError, InputError
from qbt.grid.devices._governors import Governors, governors
from qbt.grid.network._coupling import Coupling, StoredRows
from qbt.grid.network._fleet import USUAL_BASE, Fleet
from qbt.grid.network._network import Network


@dataclass(frozen=True)
class Provenance:
    """How the model was made, and what its sources held that it does not."""

    recipe: dict[str, str] = field(default_factory=dict)
    estimated: tuple[int, ...] = (0, 0, 0)  # generators whose x′d, H and D are estimated
    netted: tuple[Any, ...] = ()
    unused: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class SwingModel:
    """(2J/ω_R) δ″ + (D/ω_R) δ′ = F − Σⱼ Kᵢⱼ sin(δᵢ − δⱼ − γᵢⱼ), one value an oscillator.

    Made by `swing_model` or `from_parameters`. The first `generators` oscillators are generators,
    and `estimated` of those had some machine data estimated. An infinite bus has infinite inertia.
    """

    name: str
    inertia: Array = field(repr=False)
    damping: Array = field(repr=False)
    power: Array = field(repr=False)
    mechanical_power: Array = field(repr=False)
    bus: Array = field(repr=False)
    coupling: Coupling = field(repr=False)
    omega_r: float
    generators: int
    estimated: int
    fleet: Fleet = field(repr=False)
    controls: Governors = field(repr=False)
    angles: Array | None = field(repr=False)
    slip: Array = field(repr=False)  # the frequency of the locked state, if power is unbalanced
    network: Network | None = field(repr=False)
    provenance: Provenance = field(repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def machine_id(self) -> tuple[str, ...]:
        """Each oscillator's identifier at its bus."""
        return tuple(self.fleet.ids)

    @property
    def bus_names(self) -> dict[int, str]:
        """The names of those buses that have one, by number."""
        return self.network.case.names() if self.network else {}

    @property
    def equilibrium(self) -> Array:
        """The angles δ* of the operating point."""
        if self.angles is None:
            raise ConvergenceError(
                f"{self.name}: Newton's method found no synchronous state; "
                'pass equilibrium= to from_parameters, or lift about="flat"'
            )
        return self.angles

    @staticmethod
    def from_parameters(
        inertia: ArrayLike,
        damping: ArrayLike,
        power: ArrayLike,
        K: ArrayLike,
        gamma: ArrayLike,
        omega_r: float,
        *,
        equilibrium: ArrayLike | None = None,
    ) -> "SwingModel":
        """A model from (J, D, F, K, γ, ω_R); the diagonals of K and γ are ignored.

        The equilibrium is found by Newton's method, from `equilibrium` or from zero angles.
        The oscillators' buses count from 1.
        """
        J = real_array("inertia", inertia, (None,))
        n, omega_r = len(J), number("omega_r", omega_r)
        D, F = real_array("damping", damping, (n,)), real_array("power", power, (n,))
        if n == 0:
            raise InputError("inertia is empty")
        for i in np.flatnonzero((J <= 0) | (D < 0))[:1]:
            raise InputError(
                f"oscillator {i + 1} has inertia {J[i]:g} and damping {D[i]:g}; "
                "the inertia must be positive, and the damping not negative"
            )
        M = 1j * real_array("K", K, (n, n)) * np.exp(1j * real_array("gamma", gamma, (n, n)))
        np.fill_diagonal(M, 0)
        island = connected_components(sp.csr_array(M != 0), directed=False)[1]
        guess = np.zeros(n) if equilibrium is None else real_array("equilibrium", equilibrium, (n,))
        angles, slip = _locked_state(M, F, D, island, guess)
        fleet = Fleet(J, island, np.arange(1, n + 1), ("1",) * n, omega_r, USUAL_BASE)
        return SwingModel(
            "model", J, D, F, F, fleet.bus, StoredRows(M), omega_r, n, 0, fleet,
            governors({}, np.array([F, J, D]), fleet), angles, slip * omega_r, None, Provenance(),
        )  # fmt: skip


def _locked_state(
    M: Array, F: Array, D: Array, island: Array, angles: Array
) -> tuple[Array | None, Array]:
    """Solve F − D·slip = Re(conj(z) Mz). Each island's first angle yields its place to a slip."""
    first, slip = np.unique(island, return_index=True)[1], np.zeros(len(F))
    members = island[:, None] == island[first]
    scale = max(abs(F).max(), abs(M).sum(axis=1).max(), 1e-300)
    for _ in range(50):
        z = np.exp(1j * angles)
        rotated = z.conj()[:, None] * M * z
        mismatch = F - D * slip - rotated.real.sum(axis=1)
        if abs(mismatch).max() < 1e-12 * scale:
            return angles, np.where(abs(D * slip).max() < 1e-8 * scale, 0.0, slip)
        jacobian = np.diag(rotated.imag.sum(axis=1)) - rotated.imag
        jacobian[:, first] = D[:, None] * members
        step = np.linalg.lstsq(jacobian, mismatch)[0]
        if abs(step).max() < 1e-13 and abs(mismatch).max() < 1e-8 * scale:
            return angles, slip  # undamped, and balanced to the data's rounding
        shift, step[first] = members @ step[first], 0
        length = 1 / max(1.0, abs(step).max())
        angles, slip = angles + length * step, slip + length * shift
    return None, np.zeros(len(F))
