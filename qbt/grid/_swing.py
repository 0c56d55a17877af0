"""Swing models: from a solved case (Nishikawa and Motter's EN and SM), or from parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from qbt._checks import Array, choice, frozen, number, real_array
from qbt._errors import ConvergenceError, InputError
from qbt.grid._coupling import Coupling, NetworkForm, StoredRows
from qbt.grid._power_flow import Topology, admittances, power_flow, topology, voltages
from qbt.grid._sparse_lu import SparseLU
from qbt.io import _columns as c
from qbt.io._case import Case
from qbt.io._machines import machine_data
from qbt.io._sources import PARAMETERS, CaseLike, load_source

# Rows are stored while they have at most this many entries for each of the sparse LU's.
# docs/performance.md has the measured crossover.
_ROWS_PER_LU_ENTRY = 4


@dataclass(frozen=True, eq=False)
class Network:
    """What faults need to know of the grid behind the oscillators."""

    case: Case
    topology: Topology
    form: NetworkForm


@dataclass(frozen=True, eq=False)
class SwingModel:
    """(2J/ω_R) δ″ + (D/ω_R) δ′ = F − Σⱼ Kᵢⱼ sin(δᵢ − δⱼ − γᵢⱼ), one value an oscillator.

    Made by `swing_model` or `from_parameters`. The first `generators` oscillators are generators,
    and `estimated` of those had some machine data estimated.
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
    island: Array = field(repr=False)
    _angles: Array | None = field(repr=False)
    _slip: Array = field(repr=False)  # the frequency of the locked state, if power is unbalanced
    network: Network | None = field(repr=False)
    recipe: dict[str, str] = field(repr=False)
    estimated_columns: tuple[int, ...] = field(default=(0, 0, 0), repr=False)  # x′d, H and D

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    @property
    def equilibrium(self) -> Array:
        """The angles δ* of the operating point."""
        if self._angles is None:
            raise ConvergenceError(
                f"{self.name}: Newton's method found no synchronous state; "
                'pass equilibrium= to from_parameters, or lift about="flat"'
            )
        return self._angles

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
        return SwingModel(
            "model", J, D, F, F, np.arange(1, n + 1), StoredRows(M), omega_r, n, 0,
            island, angles, slip * omega_r, None, {},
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


def swing_model(
    case: CaseLike,
    model: str = "en",
    *,
    convention: str = "physical",
    machines: Any = None,
    frequency: float | None = None,
    coupling: str = "auto",
) -> SwingModel:
    """The effective-network ("en") or synchronous-motor ("sm") model of a case.

    `machines` gives x′d, H and D for each generator: a CSV file, a (generators, 3) array or a
    dict of arrays, with NaN for values to estimate. `convention` ("physical" or "pg_sync") rules
    the estimates. `frequency` is in Hz. `coupling` is "rows", "network" or "auto".
    """
    model = choice("model", model, ("en", "sm"))
    convention = choice("convention", convention, ("physical", "pg_sync"))
    coupling = choice("coupling", coupling, ("auto", "rows", "network"))
    source = load_source(case)
    if not isinstance(source, Case):
        if machines is not None or frequency is not None or coupling == "network":
            raise InputError("swing parameters take no machines, frequency or network coupling")
        J, D, F, K, gamma, omega_r = (real_array(key, source[key]) for key in PARAMETERS)
        rate = float(real_array("omega_R", omega_r.ravel(), (1,))[0])
        return SwingModel.from_parameters(J.ravel(), D.ravel(), F.ravel(), K, gamma, rate)
    hertz = number("frequency", (source.frequency or 60.0) if frequency is None else frequency)
    given = machine_data(source, machines)
    solved = power_flow(source)
    grid = topology(solved)
    at, S, shunt_load = _oscillators(solved, grid, model, convention)

    data = _estimates(abs(S if convention == "physical" else S.real) * solved.base_mva)
    given = given[grid.gens]
    data[: len(given)] = np.where(np.isnan(given), data[: len(given)], given)
    reactance, J, D = data.T.copy()

    V, y = voltages(solved, grid), 1 / (1j * reactance)
    E = V[at] + 1j * reactance * np.conj(S / V[at])
    shunt = shunt_load.conj() / abs(V) ** 2
    np.add.at(shunt, at, y)
    Y = sp.csr_array(admittances(solved, grid)[0] + sp.diags_array(shunt))
    lu = SparseLU.of(Y, f"the admittance matrix of {solved.name}, with its machines and loads,")
    through_network = y**2 * lu.inverse_diagonal()[at]
    form = NetworkForm(Y, lu, at, abs(E) * y, abs(E) * y, abs(E) ** 2 * through_network)
    F = S.real - abs(E) ** 2 * (y - through_network).real

    stored = (
        len(at) ** 2 <= _ROWS_PER_LU_ENTRY * lu.entries
        if coupling == "auto"
        else coupling == "rows"
    )
    return SwingModel(
        solved.name,
        J,
        D,
        F,
        S.real.copy(),
        solved.bus[grid.buses[at], c.BUS_I].astype(np.int64),
        StoredRows(form.dense()) if stored else form,
        2 * np.pi * hertz,
        len(given),
        int(np.isnan(given).any(axis=1).sum()),
        grid.island[at],
        np.angle(E),
        np.zeros(len(at)),
        Network(solved, grid, form),
        {"model": model, "convention": convention},
        tuple(np.isnan(given).sum(axis=0).tolist()),
    )


def count_oscillators(network: Network, model: str, convention: str) -> int:
    return len(_oscillators(network.case, network.topology, model, convention)[0])


def _oscillators(case: Case, grid: Topology, model: str, convention: str) -> tuple[Array, ...]:
    """Each oscillator's bus and complex power, and the load that stays as a shunt at each bus."""
    bus, gen = case.bus[grid.buses], case.gen[grid.gens]
    load = (bus[:, c.PD] + 1j * bus[:, c.QD]) / case.base_mva
    motors = np.setdiff1d(np.arange(len(bus) if model == "sm" else 0), grid.gen_at)
    if convention == "physical":
        motors = motors[load[motors] != 0]
    S = np.concatenate([(gen[:, c.PG] + 1j * gen[:, c.QG]) / case.base_mva, -load[motors]])
    load[motors] = 0
    return np.concatenate([grid.gen_at, motors]), S, load


def _estimates(size: Array) -> Array:
    """Nishikawa and Motter's fits of x′d, H and D to a machine's size in MW or MVA."""
    reactance = np.minimum(92.8 * np.maximum(size, 1) ** -1.3, 1)
    return np.column_stack([reactance, np.maximum(0.04 * size, 0.1), np.full(len(size), 50.0)])
