"""What the quadratic and the sampled form share: one pair of bases for angles and speeds."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import scipy.linalg

from qbt._checks import Array
from qbt._errors import warn
from qbt.grid.classical._model import Event, Statics, lifted_state
from qbt.grid.classical._swing_kernels import OneWay
from qbt.grid.network._fleet import OUT_OF_STEP
from qbt.grid.reduced._reduced_grid import ReducedGrid, agree
from qbt.simulation._integrators import Sampling, Trajectories
from qbt.simulation._signals import as_signal
from qbt.systems._reduced import Record

if TYPE_CHECKING:
    from qbt.grid.classical._lifted import LiftedSystem

_SETTLING_TIMES = (0.0, 10.0, 15.0, 30.0, 100.0, 300.0)
_IDLING = 10.0  # 1/s
_GOVERNING = 2  # governor states for each order


class BlockGrid(ReducedGrid):
    """One pair of bases serves each block of oscillators, and the governors have one of their own.

    `V` and `W` are stored as one block. A run reads them only to set or give back full states.
    """

    shapes: ClassVar[dict[str, str]] = {
        name: shape for name, shape in ReducedGrid.shapes.items() if name not in ("H", "N")
    } | {
        "V": "oscillators r",
        "W": "oscillators r",
        "governor_basis": "governors g",
        "fault_p": "terms r extended",
        "fault_q": "terms extended",
        "fault_C": "trips outputs states",
    }
    complex_arrays: ClassVar[tuple[str, ...]] = ("fault_p", "fault_q")
    blocks: ClassVar[int]  # the first of δ, ω, s and c that are states

    @classmethod
    def check(cls, record: Record, arrays: Mapping[str, Array]) -> dict[str, int]:
        sizes = super().check(record, arrays)
        agree(
            sizes["r"] == record.order and sizes["states"] == cls.blocks * sizes["r"] + sizes["g"],
            sizes["full"] == 4 * sizes["oscillators"] + sizes["governors"],
        )
        return sizes

    @classmethod
    def linear_arrays(
        cls, system: "LiftedSystem", V: Array, W: Array, K: Array
    ) -> dict[str, Array]:
        """All but the network's force. Its projected stiffness K tells the modes' frequencies."""
        (n, r), linear, controls = V.shape, system.linear, system.grid.controls
        speeds, size, G = slice(r, 2 * r), controls.size, np.eye(controls.size, 0)
        if size:
            rigid, (s, response) = system.fleet.members(), _spectra(system, W, K)
            G = controls.basis(
                rigid, V @ response, s, size if size <= 4 * r or r == n else _GOVERNING * r
            )

        def right(C: Array) -> Array:
            parts = [C[:, k * n : (k + 1) * n] @ V for k in range(cls.blocks)]
            return np.hstack([*parts, C[:, 4 * n :] @ G])

        def left(B: Array) -> Array:
            parts = [W.T @ B[k * n : (k + 1) * n] for k in range(cls.blocks)]
            return np.vstack([*parts, G.T @ B[4 * n :]])

        A, g = np.zeros((cls.blocks * r + G.shape[1],) * 2), slice(cls.blocks * r, None)
        A[:r, speeds], A[speeds, speeds] = np.eye(r), -W.T @ (linear.d[:, None] * V)
        A[speeds, g] = W.T @ (linear.m[:, None] * (controls.C @ G))
        A[g, speeds], A[g, g] = G.T @ (controls.B[:, :n] @ V), G.T @ (controls.A @ G)
        valves = np.zeros((len(controls.at), len(A)))
        valves[:, speeds] = controls.valves[:, size : size + n] @ V
        valves[:, g] = controls.valves[:, :size] @ G
        after = [right(event.C) for event in system.events.values() if event.tripped is not None]
        return system.common(V, W) | {
            "A": A,
            "B": left(system.B),
            "C": right(system.C),
            "constant": left(system.constant[:, None])[:, 0],
            "governor_basis": G,
            "valves": np.hstack([valves, controls.valves[:, size + n :].toarray()]),
            "one_way": left(system.one_way().T).T,
            "fault_C": np.reshape(after, (len(after), len(system.C), len(A))),
        }

    @staticmethod
    def fault_arrays(system: "LiftedSystem", W: Array, Z: Array) -> dict[str, Array]:
        """The faults' terms, for z = 1 + Z ẑ."""
        changes = [event.change for event in system.events.values()]
        terms = [term for p, q, _ in changes for term in zip(p, q, strict=True)]
        (n, r), size = W.shape, Z.shape[1] + 1
        P, Q = np.zeros((len(terms), r, size), complex), np.zeros((len(terms), size), complex)
        Z = np.column_stack([np.ones(n), Z]) if terms else Z
        for k, (p, q) in enumerate(terms):
            mp = system.linear.m * p
            P[k] = (W.T * mp.real) @ Z + 1j * ((W.T * mp.imag) @ Z)
            Q[k] = q.real @ Z + 1j * (q.imag @ Z)
        return {"fault_p": P, "fault_q": Q}

    def _whole(self, basis: Array, pattern: Any) -> Array:
        return scipy.linalg.block_diag(np.kron(pattern, basis), self.arrays["governor_basis"])

    @property
    def V(self) -> Array:
        sines = np.eye(4, self.blocks, -2) * [1, 0, 0, 0][: self.blocks] * (self.blocks == 2)
        return self._whole(self.arrays["V"], np.eye(4, self.blocks) + sines)

    @property
    def W(self) -> Array:
        return self._whole(self.arrays["W"], np.eye(4, self.blocks))

    def coordinates(self, x: Array) -> Array:
        n = len(self.fleet.bus)
        blocks = x[: self.blocks * n].reshape(self.blocks, n) @ self.arrays["W"]
        return np.append(blocks, x[4 * n :] @ self.arrays["governor_basis"])

    def expand(self, X: Array) -> Array:
        blocks, g = np.split(X, [self.blocks * self.order])
        parts = self.arrays["V"] @ blocks.reshape(self.blocks, self.order, -1)
        return np.concatenate([*parts, self.arrays["governor_basis"] @ g])

    def statics(self, island: int, falling: bool, tripped: int | None) -> Statics:
        r, A, (V, W) = self.order, self.A, (self.arrays[name] for name in "VW")
        speeds, g = slice(r, 2 * r), slice(self.blocks * r, None)
        rigid = self.fleet.members()[:, island] @ W
        rates = A[:, speeds] @ rigid
        rates += self.arrays["one_way"][2 * island + falling :][:1].sum(axis=0)
        settled = np.linalg.solve(1e-9 * np.eye(len(A[g])) - A[g, g], rates[g])
        stiffness = A[speeds, (self.blocks - 2) * r :][:, :r]
        inverse, rest = np.linalg.inv(1e-7 * np.eye(r) - stiffness), np.zeros(len(A))

        def state(angles: Array) -> Array:
            if self.blocks == 2:
                return np.append(angles, rest[r:])
            whole = lifted_state(
                V @ angles, np.zeros(len(V)), np.zeros(len(self.origin) - 4 * len(V))
            )
            return self.coordinates(whole)

        drag, centre = (
            rates[speeds] + A[speeds, g] @ settled,
            self.centre_speeds(tripped)[island, speeds],
        )
        return Statics(state, speeds, drag, rigid, centre, lambda rates: inverse @ rates)

    def one_way(self, event: Event | None) -> OneWay:
        """A tripped machine stays in the basis and idles along, damped so that it stays quiet."""
        rates, tripped = self.arrays["one_way"].copy(), event.tripped if event else None
        centres = self.centre_speeds(tripped) if len(rates) else rates
        if tripped is None:
            return OneWay(centres.copy(), rates)
        own, speeds = np.zeros((3, len(self.A))), self.basis(1)[1]
        own[0, speeds] = self.arrays["V"][tripped]
        own[0] -= self.centre_speeds(tripped)[self.fleet.island[tripped]]
        own[1:, speeds] = -_IDLING * self.arrays["W"][tripped]
        return OneWay(np.vstack([centres, own[:1]]), np.vstack([rates, own[1:]]), 1)

    def inspected(self, result: Trajectories, sampling: Sampling, tripped: int | None) -> Array:
        X = super().inspected(result, sampling, tripped)
        if tripped is not None and X.size and self.order < len(self.fleet.bus):
            idling = (
                self.arrays["V"][tripped]
                - self.centre_speeds(tripped)[self.fleet.island[tripped], self.basis(1)[1]]
            )
            if abs(idling @ X[: self.order]).max() > OUT_OF_STEP:
                warn(
                    "the run left the range in which the reduced model can be trusted: the machine "
                    "that tripped had swung too far; run the full model"
                )
        return X

    def terms(self, event: Event | None) -> tuple[Array, Array]:
        """The event's p, as pairs of doubles, and its q."""
        p, q = event.change[:2] if event else (self.arrays[k][:0] for k in ("fault_p", "fault_q"))
        return np.array(p, order="C").view(float), np.array(q, order="C")

    def settled(self, system: "LiftedSystem") -> Self:
        """The steady-state adjustment away from an equilibrium: δ̂′ = ω̂ − ω̂ₛ."""
        r, x, peak = self.order, np.zeros(len(self.A)), 0.0
        if system.in_equilibrium:
            return self
        for start, stop in itertools.pairwise(_SETTLING_TIMES):
            t = np.linspace(start, stop, 101)
            rest = as_signal(None, t, self.B.shape[1])
            X = self.advance(x, Sampling(t), rest, (1e-7, 1e-9)).samples[0]
            if np.isnan(X).any():
                break
            x, omega, peak = X[-1], X[:, r : 2 * r], max(peak, abs(X[:, r : 2 * r]).max())
            if abs(omega[-20:] - omega[-1]).max() <= 1e-4 * peak:
                constant = self.constant.copy()
                constant[:r] = system.grid.slip @ self.arrays["W"] - omega[-20:].mean(axis=0)
                return self.changed({"constant": constant})
        warn(
            f"the reduced model of order {r} does not settle from its reference point, so its "
            "angles have no steady-state adjustment, and may drift in long runs"
        )
        return self


def _spectra(system: "LiftedSystem", W: Array, K: Array) -> tuple[Array, Array]:
    """Points s along the band of the swings, and the reduced speeds there under random forcing."""
    (squares, shapes), count = np.linalg.eig(K), max(4 * len(K), 100)
    s = 0.3 + 1.1j * np.sqrt(abs(squares).max()) * np.linspace(0, 1, count) ** 1.5
    force = W.T @ system.forcing()[system.layout.rows("speed")]
    force /= np.maximum(np.linalg.norm(force, axis=0), 1e-300)
    rng = np.random.default_rng(0)
    mixed = force @ rng.standard_normal((force.shape[1], count))
    mixed += 1e-3 * rng.standard_normal(mixed.shape)
    return s, shapes @ (np.linalg.solve(shapes, mixed) * s / (s**2 - squares[:, None]))
