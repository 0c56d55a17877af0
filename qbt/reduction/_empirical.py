"""Empirical balancing: the states that runs reach, against what the outputs see along them."""

from typing import Any
import os
import numpy as np

from qbt._checks import Array, number
from qbt._errors import InputError
from qbt.equations._compression import TAU, ColumnSum, compress
from qbt.equations._lyapunov import Lyapunov, automatic_solver
from qbt.reduction._adjoint import Adjoint
from qbt.reduction._bases import Bases, Progress, balance
from qbt.reduction._gramians import EXACT_STATES, residuals
from qbt.reduction._probes import training_runs
from qbt.reduction._stability import check_stability, spectral_alpha
from qbt.systems._system import Reducible


class Empirical:
    title, whole = 'method="empirical"', False
    options: tuple[str, ...] = ("training", "alpha")

    def bases(self, system: Reducible, report: Progress, **options: Any) -> Bases:
        alpha = system.defaults.alpha or spectral_alpha(system)
        check_stability(system, alpha)
        n, blocks = len(system.origin), system.layout.blocks
        runs = system.memo.get("tr", os.environ.get("SPEC"), lambda: training_runs(system, options.get("training")))
        adjoint = Adjoint(system, alpha)
        Xs, Gs, Ls = [], [], []
        mode = os.environ.get("MODE", "")
        for run, U in runs:
            X = run.states - system.origin[:, None]
            Xs.append(X/np.linalg.norm(X))
            pairs = list(adjoint.sweep(run.t, X, U))
            L, G = (np.hstack(p) for p in zip(*pairs))
            if "n" in mode:
                nn = np.linalg.norm(L, axis=0); med = np.median(nn)
                G = G * np.minimum(1, med/nn); L = L*np.minimum(1, med/nn)
            Gs.append(G / np.sqrt(G.shape[1]*len(runs))); Ls.append(L)
        first, higher = residuals(system, alpha)
        lyap = Lyapunov(system.linear, alpha, automatic_solver(system.linear, alpha, first), TAU, blocks)
        S1 = lyap.solve(system.observed(), True, first, None)[0]
        S2 = lyap.solve(np.hstack(Gs), True, higher, None)[0]
        R1 = lyap.solve(system.forcing(), False, first, None)[0]
        system.dbg = np.hstack(Xs), R1, S1, S2, np.hstack(Ls), runs
        return balance(np.hstack(Xs), np.hstack([S1, S2]), system.kept())
