"""Other programs on the same grids: ANDES, and pyMOR's POD with DEIM."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import qbt
from benchmarks.study import T

Array = np.ndarray
START = 1e-3  # of events, which ANDES does not take at time zero
REACTANCE = 0.01  # of faults; ANDES's Newton steps often fail to recover from a bolted one


class Andes:
    """A MATPOWER case's EN model as ANDES's classical machines, with loads as impedances."""

    def __init__(self, grid: qbt.SwingModel, step: float) -> None:
        import andes

        logging.getLogger("andes").setLevel(logging.CRITICAL)  # its debug log would slow it
        self.grid, self.step, self._system = grid, step, andes.System

    def prepared(self, bus: int | None = None, clear: float = 0.0, power: Any = ()) -> Any:
        """A system that is solved and initialised, which no timing counts.

        From `START` and for `clear` seconds, `bus` is shorted and the machines get `power` more.
        """
        grid, network = self.grid, self.grid.network
        case, live, base = network.case, network.topology, network.case.base_mva
        system = self._system(default_config=True, no_output=True)
        buses, gen = case.bus[live.buses], case.gen[live.gens]
        for row in buses:
            number = int(row[0])
            system.add("Bus", idx=number, Vn=1, v0=row[7], a0=np.deg2rad(row[8]))
            if row[2:4].any():
                system.add(
                    "PQ", bus=number, Vn=1, p0=row[2] / base, q0=row[3] / base, vmin=0.1, vmax=9
                )
            if row[4:6].any():
                system.add("Shunt", bus=number, Vn=1, Sn=base, g=row[4] / base, b=row[5] / base)
        for row in case.branch[live.branches]:
            ends = {"bus1": int(row[0]), "bus2": int(row[1]), "Vn1": 1, "Vn2": 1, "Sn": base}
            taps = {"tap": row[8] or 1, "phi": np.deg2rad(row[9])}
            system.add("Line", r=row[2], x=row[3], b=row[4], **ends, **taps)
        totals = np.zeros((len(buses), 2))
        np.add.at(totals, live.gen_at, gen[:, 1:3])
        for at in np.unique(live.gen_at):
            row, (p, q) = buses[at], totals[at] / base
            kind, more = ("Slack", {"a0": np.deg2rad(row[8])}) if row[1] == 3 else ("PV", {})
            system.add(kind, idx=int(at), bus=int(row[0]), Vn=1, v0=row[7], p0=p, q0=q, **more)
        counts = np.bincount(live.gen_at)[live.gen_at, None]
        shares = np.divide(
            gen[:, 1:3], totals[live.gen_at], 1.0 / counts * [1, 1], where=totals[live.gen_at] != 0
        )
        for k, at in enumerate(live.gen_at):
            machine = {
                "M": 2 * grid.inertia[k],
                "D": grid.damping[k],
                "xd1": network.impedance[k].imag,
            }
            place = {"bus": int(buses[at, 0]), "gen": int(at), "Sn": base, "Vn": 1}
            system.add("GENCLS", gammap=shares[k, 0], gammaq=shares[k, 1], **machine, **place)
        if bus is not None:
            system.add("Fault", bus=bus, tf=START, tc=START + clear, xf=REACTANCE)
        for k in np.flatnonzero(power):
            target = {"model": "GENCLS", "dev": system.GENCLS.idx.v[k], "src": "tm0", "attr": "v"}
            for t, method in (START, "+"), (START + clear, "-"):
                system.add("Alter", t=t, method=method, amount=power[k], **target)
        system.setup()
        settings = system.TDS.config
        settings.tstep, settings.criteria, settings.no_tqdm = self.step, 0, 1
        system.PFlow.run()
        system.TDS.init()
        return system

    @staticmethod
    def angles(system: Any, until: float) -> Array:
        """The changes of the rotor angles at the times T after `START`, up to `until`."""
        system.TDS.config.tf = START + until
        system.TDS.run(no_summary=True)
        t, delta = np.array(system.dae.ts.t), system.dae.ts.x[:, system.GENCLS.delta.a]
        return np.array([np.interp(START + T[until >= T], t, row - row[0]) for row in delta.T])


def pod_with_deim(
    system: qbt.LiftedSystem, order: int, runs: list[qbt.Run]
) -> Callable[..., Array]:
    """A pulse's outputs on a second-order Galerkin model, trained on `runs` with states.

    The linear part is exact, and DEIM interpolates the rest at twice as many rows as the order.
    """
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.core.logger import log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    grid, root = system.grid, np.sqrt(system.grid.inertia)[:, None]
    (hs, hc), z = grid.coupling.rows(), np.exp(1j * grid.equilibrium)
    M, n = z.conj()[:, None] * (1j * hc - hs) * z, len(z)
    q, m = M.sum(axis=1), grid.omega_r / (2 * grid.inertia)
    L = M.imag - np.diag(q.imag)
    a = np.hstack([run.angles for run in runs]) - grid.equilibrium[:, None]
    a -= grid.inertia @ a / grid.inertia.sum()
    rest = q.real[:, None] - (np.exp(-1j * a) * (M @ np.exp(1j * a))).real - L @ a
    with log_levels({"pymor": "ERROR"}):
        modes = pod(NumpyVectorSpace.from_numpy(root * a), modes=order - 1, rtol=1e-12)[0]
        rows, basis, _ = deim(NumpyVectorSpace.from_numpy(rest / root), modes=2 * order, rtol=1e-12)
    V = np.column_stack([root / np.linalg.norm(root), modes.to_numpy()]) / root
    W, U, r = root**2 * V, root * basis.to_numpy(), V.shape[1]
    mW = (m[:, None] * W).T
    G, D = mW @ U @ np.linalg.inv(U[rows]), W.T @ ((grid.damping / (2 * grid.inertia))[:, None] * V)
    K, M, q, B = mW @ L @ V - G @ L[rows] @ V, M[rows], q.real[rows], W.T @ system.B[n : 2 * n]

    def rhs(_: float, x: Array, force: Array) -> Array:
        z = np.exp(1j * (V @ x[:r]))
        rate = K @ x[:r] - D @ x[r:] + force + G @ (q - (z[rows].conj() * (M @ z)).real)
        return np.concatenate([x[r:], rate])

    def run(u: Array) -> Array:
        x, parts = np.zeros(2 * r), []
        for span, level, inside in ((0, 0.15), u, T < 0.15), ((0.15, T[-1]), 0 * u, T >= 0.15):
            found = solve_ivp(
                rhs, span, x, dense_output=True, args=(B @ level,), rtol=1e-6, atol=1e-8
            )
            x = found.y[:, -1]
            parts.append(found.sol(T[inside])[:r])
        return system.C[:, :n] @ V @ np.hstack(parts)

    return run
