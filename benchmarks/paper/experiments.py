"""Each experiment, as rows of a table. Only qbt's public interface is used."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import qbt

Row = dict[str, Any]

MODELS = ("en", "sm")
ALPHAS = (1e-3, 5e-3, 1e-2, 5e-2, 1e-1, 5e-1)
TERMS = (1, 3, 5, 7)
ORDERS = {"en": tuple(range(1, 8)), "sm": (*range(1, 10, 2), *range(12, 58, 5))}
T = np.linspace(0, 2, 201)
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


@functools.cache
def lifted(case: str, model: str) -> qbt.LiftedSystem:
    """The paper's setting: pg_sync_models' parameters, a flat start, and the mean angle."""
    return qbt.lift(qbt.swing_model(case, model, convention="pg_sync"), about="flat")


def oscillator_counts() -> list[Row]:
    return [
        {"case": case} | {model: len(lifted(case, model).grid.bus) for model in MODELS}
        for case in ("case57", "case118")
    ]


def _trial(system: Any, order: int, recipe: Row, runs: dict[str, tuple[Row, qbt.Run]]) -> list[Row]:
    """The errors of one reduced model. A breakdown leaves them NaN, and says why."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbt.QbtWarning)  # poor models are part of the experiment
        rom, rows = qbt.reduce(system, order, **recipe), []
        for test, (scenario, full) in runs.items():
            row = {"test": test, "order": order, "states_used": len(rom.A), "breakdown": ""}
            try:
                run = rom.simulate(T, states=True, **scenario, **TIGHT)
            except qbt.SimulationError as error:
                row["breakdown"] = str(error).partition(";")[0]
                rows.append(row | dict.fromkeys(("l2", "largest", "identity"), np.nan))
                continue
            squares = (qbt.identity_error(run) ** 2).sum(axis=0)
            row["l2"], row["largest"] = (
                qbt.l2_error(run, full, relative=False),
                qbt.max_error(run, full),
            )
            rows.append(row | {"identity": np.sqrt(np.trapezoid(squares, T))})
    return rows


def _with_full_runs(system: Any, **scenarios: Row) -> dict[str, tuple[Row, qbt.Run]]:
    return {name: (s, system.simulate(T, **s, **TIGHT)) for name, s in scenarios.items()}


def error_maps(
    model: str,
    orders: Sequence[int],
    alphas: Sequence[float] = ALPHAS,
    terms: Sequence[int] = TERMS,
) -> list[Row]:
    """IEEE 57 over the shift, the order and the number of terms, with qbt's recipe beside."""
    system, rows = lifted("case57", model), []
    runs = _with_full_runs(system, nominal={})
    recipes = [("ritschel", count) for count in terms] + [("balanced", 3)]
    for alpha, (method, count), order in itertools.product(alphas, recipes, orders):
        recipe = {"method": method, "terms": count, "alpha": alpha}
        rows += [{"model": model} | recipe | row for row in _trial(system, order, recipe, runs)]
    return rows


def pod_comparison(model: str, orders: Sequence[int], terms: Sequence[int] = TERMS) -> list[Row]:
    """IEEE 57, with the first angle raised and with u = 1.1. POD is trained on the nominal run."""
    system, rows = lifted("case57", model), []
    raised = 0.1 * np.eye(len(system.grid.bus))[0]
    runs = _with_full_runs(system, angle={"angles": raised}, input={"u": [0.1]})
    training = system.simulate(np.linspace(0, 2, 1001), states=True, **TIGHT)
    recipes = {f"ritschel, N = {count}": {"method": "ritschel", "terms": count} for count in terms}
    recipes |= {"POD": {"method": "pod", "training": [training]}, "qbt's default": {}}
    for (name, recipe), order in itertools.product(recipes.items(), orders):
        rows += [
            {"model": model, "recipe": name} | row for row in _trial(system, order, recipe, runs)
        ]
    return rows


def ieee118(model: str, t: np.ndarray, order: int = 20) -> list[Row]:
    """The mean angle over time: full, by the paper's recipe, and by qbt's."""
    system = lifted("case118", model)
    curves = {"t": t, "full": system.simulate(t, **TIGHT).outputs[0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbt.QbtWarning)
        for method in "ritschel", "balanced":
            curves[method] = (
                qbt.reduce(system, order, method=method).simulate(t, **TIGHT).outputs[0]
            )
    return [{"model": model} | {name: v[k] for name, v in curves.items()} for k in range(len(t))]
