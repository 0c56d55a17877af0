"""The swing model, and how it is made from bare parameters."""

from dataclasses import dataclass, field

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
from qbt.io._machine_data import Tally

# Newton's method needs a handful of steps once it is near a solution. The rest are for the
# shortened steps that lead there.
_NEWTON_STEPS = 50
# No step moves an angle by more than this many radians: further out, a sine is unlike its tangent.
_LONGEST_STEP = 1.0
# A step of fewer radians than this is rounding error, so the iteration has stalled.
_STALLED_STEP = 1e-13
# A mismatch of this fraction of the largest power is about what rounding leaves in a row's sum.
_SOLVED = 1e-12
# An imbalance of this fraction of the largest power is put down to the digits of the given data.
_BALANCED = 1e-8


@dataclass(frozen=True)
class Provenance:
    """How a model was made, and what its sources held that it does not.

    Attributes
    ----------
    recipe : dict of str to str
        The "model" and the "convention" of `swing_model`. It is empty for bare parameters.
    estimated : tuple of int
        The numbers of generators whose x′d, whose H and whose D are estimated.
    netted : tuple of Tally
        The units that became negative loads, by the name of their model.
    unused : tuple of Tally
        The DYR records that were not used, by the name of their model.
    """

    recipe: dict[str, str] = field(default_factory=dict)
    estimated: tuple[int, ...] = (0, 0, 0)
    netted: tuple[Tally, ...] = ()
    unused: tuple[Tally, ...] = ()

    @property
    def model(self) -> str | None:
        """The "model" of `swing_model` that made the grid, or None if it has bare parameters."""
        return self.recipe.get("model")


@dataclass(frozen=True, eq=False)
class SwingModel:
    """A grid as coupled oscillators, each of which obeys the swing equation.

    The angle δᵢ of oscillator i follows

        (2Jᵢ/ω_R) δᵢ″ + (Dᵢ/ω_R) δᵢ′ = Fᵢ − Σⱼ Kᵢⱼ sin(δᵢ − δⱼ − γᵢⱼ).

    Make one with `swing_model` or `SwingModel.from_parameters`, and pass it to `lift` to simulate
    or reduce it. Values are per unit on the system base, and the arrays are read-only.

    Attributes
    ----------
    name : str
        The name of the case.
    inertia : (oscillators,) ndarray
        The inertia constants J, in seconds. That of an infinite bus is infinite.
    damping : (oscillators,) ndarray
        D, in per-unit power for each per unit of speed.
    power : (oscillators,) ndarray
        The net power F, per unit: the mechanical power, less what the oscillator's own
        admittance absorbs. It is often negative at a generator.
    mechanical_power : (oscillators,) ndarray
        The power on each shaft, per unit. A motor's is negative.
    equilibrium : (oscillators,) ndarray
        The angles of the operating point, in radians.
    bus : (oscillators,) ndarray of int
        The number of each oscillator's bus.
    machine_id : tuple of str
        Each oscillator's identifier at its bus.
    bus_names : dict of int to str
        The names of those buses that have one, by number.
    coupling : Coupling
        K and γ. ``coupling.rows()`` gives K sin γ and K cos γ as dense (oscillators, oscillators)
        arrays, and ``coupling.form`` says whether they are held as "rows" or as the "network".
    omega_r : float
        The nominal angular frequency ω_R, in rad/s.
    generators : int
        The number of generators. They are the first oscillators, and any others are motors.
    estimated : int
        The number of generators for which some machine data is estimated.

    Examples
    --------
    >>> import qbt
    >>> grid = qbt.swing_model("case9")
    >>> grid.generators, grid.bus.tolist()
    (3, [1, 2, 3])
    >>> K_sin, K_cos = grid.coupling.rows()
    >>> K_cos.shape
    (3, 3)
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

    # The fields below are private to qbt.
    fleet: Fleet = field(repr=False)
    controls: Governors = field(repr=False)
    #: The equilibrium, or None if none was found.
    angles: Array | None = field(repr=False)
    #: Each oscillator's speed at the equilibrium, in rad/s. It is zero where power is balanced.
    slip: Array = field(repr=False)
    #: None for a model from bare parameters, which therefore runs no faults.
    network: Network | None = field(repr=False)
    provenance: Provenance = field(repr=False)

    def __post_init__(self) -> None:
        """Make the arrays read-only, since the systems lifted from this model share them."""
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def machine_id(self) -> tuple[str, ...]:
        """Each oscillator's identifier at its bus, as in the output "frequency:BUS/ID".

        Returns
        -------
        tuple of str
            One identifier for each oscillator. In a MATPOWER case it is the unit's place at its
            bus, from 1. A motor's is "1".

        Examples
        --------
        >>> import qbt
        >>> qbt.swing_model("case9").machine_id
        ('1', '1', '1')
        """
        return tuple(self.fleet.ids)

    @property
    def bus_names(self) -> dict[int, str]:
        """The names of those buses that have one.

        Returns
        -------
        dict of int to str
            The names by bus number. It is empty if the case names no bus, or there is no case.

        Examples
        --------
        >>> import qbt
        >>> qbt.swing_model("case9").bus_names
        {}
        """
        return self.network.case.names() if self.network else {}

    @property
    def equilibrium(self) -> Array:
        """The angles δ* of the operating point.

        Returns
        -------
        (oscillators,) ndarray
            The angles in radians. For a case, they are those of the machines' internal voltages.

        Raises
        ------
        ConvergenceError
            If the model was made from parameters, and no synchronous state was found.

        Examples
        --------
        >>> import qbt
        >>> qbt.swing_model("case9").equilibrium.shape
        (3,)
        """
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
        """Make a model from the coefficients of the swing equation, without a network.

        Newton's method looks for a state in which the oscillators of each island turn together.
        If it finds none, the model is still made, and reading its `equilibrium` raises an error.

        Parameters
        ----------
        inertia : (oscillators,) array_like
            The inertia constants J, in seconds. They must be positive.
        damping : (oscillators,) array_like
            D, in per-unit power for each per unit of speed. It must not be negative.
        power : (oscillators,) array_like
            The net power F, per unit.
        K : (oscillators, oscillators) array_like
            The strengths of the coupling, per unit. The diagonal is ignored.
        gamma : (oscillators, oscillators) array_like
            The phase shifts γ of the coupling, in radians. The diagonal is ignored.
        omega_r : float
            The nominal angular frequency ω_R, in rad/s.
        equilibrium : (oscillators,) array_like, optional
            The angles, in radians, from which Newton's method starts. The default is zero.

        Returns
        -------
        SwingModel
            A model whose buses count from 1. It cannot run faults, as those need a network.

        Raises
        ------
        InputError
            If an argument has the wrong shape or sign, or is not real and finite.

        Examples
        --------
        One machine sends 0.5 per unit to another over a lossless line, so it leads by 30 degrees.

        >>> import numpy as np
        >>> import qbt
        >>> grid = qbt.SwingModel.from_parameters(
        ...     inertia=[5, 5],
        ...     damping=[10, 10],
        ...     power=[0.5, -0.5],
        ...     K=[[0, 1], [1, 0]],
        ...     gamma=np.zeros((2, 2)),
        ...     omega_r=2 * np.pi * 60,
        ... )
        >>> np.degrees(grid.equilibrium).round(6).tolist()
        [0.0, -30.0]
        """
        J = real_array("inertia", inertia, (None,))
        n = len(J)
        omega_r = number("omega_r", omega_r)
        D = real_array("damping", damping, (n,))
        F = real_array("power", power, (n,))
        _check_oscillators(J, D)

        M = 1j * real_array("K", K, (n, n)) * np.exp(1j * real_array("gamma", gamma, (n, n)))
        np.fill_diagonal(M, 0)
        _, island = connected_components(sp.csr_array(M != 0), directed=False)

        guess = np.zeros(n) if equilibrium is None else real_array("equilibrium", equilibrium, (n,))
        angles, slip = _synchronous_state(M, F, D, island, guess)

        fleet = Fleet(
            weight=J,
            island=island,
            bus=np.arange(1, n + 1),
            ids=("1",) * n,
            omega_r=omega_r,
            base_mva=USUAL_BASE,
        )
        return SwingModel(
            name="model",
            inertia=J,
            damping=D,
            power=F,
            mechanical_power=F,
            bus=fleet.bus,
            coupling=StoredRows(M),
            omega_r=omega_r,
            generators=n,
            estimated=0,
            fleet=fleet,
            controls=governors({}, np.array([F, J, D]), fleet),
            angles=angles,
            slip=slip * omega_r,
            network=None,
            provenance=Provenance(),
        )


def _check_oscillators(J: Array, D: Array) -> None:
    """Refuse a model without oscillators, or one whose inertia or damping has the wrong sign."""
    if len(J) == 0:
        raise InputError("inertia is empty")
    wrong = np.flatnonzero((J <= 0) | (D < 0))
    if len(wrong):
        i = wrong[0]
        raise InputError(
            f"oscillator {i + 1} has inertia {J[i]:g} and damping {D[i]:g}; "
            "the inertia must be positive, and the damping not negative"
        )


def _synchronous_state(
    M: Array, F: Array, D: Array, island: Array, angles: Array
) -> tuple[Array | None, Array]:
    """Solve F − D · slip = Re(conj(z) · Mz), with z = exp(iδ), by Newton's method from `angles`.

    The slip is the per-unit speed at which an island turns as a whole when its power is not
    balanced. Only differences of angles matter, so each island's first angle is held, and the
    island's slip takes its place among the unknowns.

    Returns the angles, or None if there is no convergence, and each oscillator's slip.
    """
    _, held = np.unique(island, return_index=True)
    members = island[:, None] == island[held]  # (oscillators, islands)
    # The floor keeps the tolerances positive for a model without any power or coupling.
    largest_power = max(abs(F).max(), abs(M).sum(axis=1).max(), np.finfo(float).tiny)
    slip = np.zeros(len(F))

    for _ in range(_NEWTON_STEPS):
        z = np.exp(1j * angles)
        rotated = z.conj()[:, None] * M * z
        mismatch = F - D * slip - rotated.real.sum(axis=1)
        largest_mismatch = abs(mismatch).max()
        if largest_mismatch < _SOLVED * largest_power:
            if abs(D * slip).max() < _BALANCED * largest_power:
                slip = np.zeros(len(F))
            return angles, slip

        jacobian = np.diag(rotated.imag.sum(axis=1)) - rotated.imag
        jacobian[:, held] = np.where(members, D[:, None], 0.0)
        # Without damping the Jacobian is singular, and no slip can absorb a small imbalance.
        step = np.linalg.lstsq(jacobian, mismatch)[0]
        if abs(step).max() < _STALLED_STEP and largest_mismatch < _BALANCED * largest_power:
            return angles, slip

        slip_step = members @ step[held]
        step[held] = 0
        fraction = _LONGEST_STEP / max(_LONGEST_STEP, abs(step).max())
        angles = angles + fraction * step
        slip = slip + fraction * slip_step
    return None, np.zeros(len(F))
